"""What the spectral methods share: a map made of a graph's slowest modes, by an eigen-solver or by the trainer."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.spectral_axes import MODES_PER_AXIS, independent_axes
from gpumaps.graph.spectral_layout import side_by_side
from gpumaps.linalg.graph_eigenvectors import best_modes, laplacian, slowest_modes, split_parts
from gpumaps.losses.spectral import Spectral
from gpumaps.methods.core.recipe import Recipe
from gpumaps.training import Phase, Plan, Ramp
from gpumaps.training.preconditioned import WhitenedDescent

# With spare axes, descent need not tell the last wanted mode from the next, which may be nearly as slow.
_SPARE_AXES = 4
# Nyström's formula divides by the walk's eigenvalue, which on a few rows can be near 0.
_LEAST_DIVISOR = 0.5


class SpectralRecipe(Recipe, abstract=True):
    """The base of methods on the `Spectral` loss. The parts of a disconnected graph are mapped side by side.

    Parameters
    ----------
    n_neighbors : int
    solver : {"auto", "gradient"}
        "auto" is a sparse eigen-solver. "gradient" reaches the same axes more slowly, from random points or `init`.
    independent : bool
        Make each axis a smooth mixture of eigenvectors that local regression cannot predict from the axes before it,
        and warn if there is none. Use it when a long shape comes out as a horseshoe. It takes ten eigenvectors for
        each axis, and under ``solver="auto"`` up to 160 in all if it needs them.
    pinned, constraint : None
        Eigenvectors allow neither.

    Attributes
    ----------
    eigenvalues_ : array of shape (n_parts, n_components)
        The Laplacian's eigenvalue for each axis of each part; 0 for an axis that a tiny part cannot fill. A mixture of
        eigenvectors has the weighted mean of theirs.
    parts_ : array of shape (n,)
        Each row's connected part, numbered from the largest.
    centers_ : array of shape (n_parts, n_components)
        Where each part's origin is on the map.
    """

    n_neighbors: Annotated[int, Field(ge=2)] = 15
    solver: Literal["auto", "gradient"] = "auto"
    independent: bool = False

    _default_steps: ClassVar[int] = 1000
    _momentum: ClassVar[float] = 0.97
    _map_is_coordinates: ClassVar[bool] = False

    def _axis_lengths(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The deviation to give each mode."""
        return np.ones_like(eigenvalues)

    def _preconditioner(self, loss: Spectral) -> Callable[[Tensor], Tensor]:
        """What turns the loss's gradient into a step, at a rate of 1."""
        return partial(torch.mul, loss.masses.sum() / (2 * loss.masses[:, None]))

    def solve(self, data: Data) -> Tensor | None:
        return self._draw(data, None) if self.solver == "auto" else None

    def make_start(self, data: Data) -> Tensor:
        start = data.rng("start").standard_normal((data.n, self._n_modes + _SPARE_AXES), dtype=np.float32)
        points = torch.from_numpy(start).to(data.device)
        if self._has_init:
            given = super().make_start(data)
            points[:, : data.n_components] *= 1e-2  # What is left keeps the axes independent.
            points[:, : data.n_components] += (given - given.mean(dim=0)) / given.std(dim=0).clamp(min=1e-18)
        return self._spectral.whiten(points)

    def make_plan(self, data: Data) -> Plan:
        momentum = Ramp(0, self._momentum, until=0.05)
        rule = partial(WhitenedDescent, solve=self._preconditioner(self._spectral), whiten=self._spectral.whiten)
        return Plan(
            [Phase(self.steps(self._default_steps), self.learning_rate or 0.8, {}, {"momentum": momentum})], rule
        )

    @property
    def n_links(self) -> int:
        return self.n_neighbors - 1

    def _nystrom(self, neighbors: Neighbors, weights: Tensor) -> Tensor:
        """One step of the walk from each new row, under its `weights`, over the walk's eigenvalues."""
        near = self._in_nearest_part(neighbors)
        parts = self.parts_[near.indices[:, 0].numpy()]
        weights, centres = weights.cpu() * near.distances.isfinite(), torch.from_numpy(self.centers_[parts])
        means = (weights[:, :, None] * self._fit.map[near.indices]).sum(dim=1) / weights.sum(dim=1, keepdim=True)
        divisors = torch.from_numpy(1 - self.eigenvalues_[parts]).clamp(min=_LEAST_DIVISOR)
        return (centres + (means - centres) / divisors).float()

    def _in_nearest_part(self, neighbors: Neighbors) -> Neighbors:
        """New rows' neighbours on the CPU, with those outside the part of the nearest marked absent."""
        near = neighbors.to("cpu")
        parts = torch.from_numpy(self.parts_[near.indices.numpy()])
        return Neighbors(near.indices, near.distances.masked_fill(parts != parts[:, :1], torch.inf))

    def check_params(self) -> None:
        super().check_params()
        if self.solver == "auto":
            self._refuse_init("The eigen-solver takes no init. Leave it out, or use solver='gradient'.")
        if self.pinned is not None or self.constraint is not None:
            raise ValueError(
                f"{type(self).__name__} cannot keep rows pinned or constrained, as its map is made of eigenvectors. "
                "Leave that out, or use MDS or a neighbour method such as UMAP."
            )

    @property
    def _spectral(self) -> Spectral:
        assert isinstance(self.loss_, Spectral)
        return self.loss_

    @property
    def _n_modes(self) -> int:
        return self.n_components * (MODES_PER_AXIS if self.independent and self.n_components > 1 else 1)

    def _map_from_trained(self, data: Data, points: Tensor) -> Tensor:
        return self._draw(data, points.cpu().numpy())

    def _describe(self, data: Data, Z: Tensor) -> None:
        self.parts_: np.ndarray = data.to_all_rows(self._spectral.parts.cpu().numpy())

    def _draw(self, data: Data, trained: np.ndarray | None) -> Tensor:
        """The map, from each part's modes: solved for, or found in the span of `trained` columns."""
        loss, k, rng = self._spectral, data.n_components, data.rng("modes")
        parts = split_parts(loss.host_graph, loss.parts.cpu().numpy())
        self.eigenvalues_, maps, settled, n_independent = np.zeros((len(parts), k)), [], True, []
        for (rows, weights), eigenvalues in zip(parts, self.eigenvalues_, strict=True):
            masses = loss.host_masses[rows]
            if trained is None or len(rows) <= trained.shape[1]:
                solve = partial(slowest_modes, weights, masses, rng=rng)
            else:
                solve = partial(_first, *_first(*best_modes(weights, masses, trained[rows]), self._n_modes))
                settled &= _has_settled(weights, masses, *solve(k))
            if self._n_modes > k and len(rows) > k:
                values, modes, n_found = independent_axes(solve, len(rows), k, rng)
                n_independent.append(n_found)
            else:
                values, modes = solve(k)
            eigenvalues[: len(values)] = values
            axes = modes * self._axis_lengths(values) * (len(rows) / data.n) ** (1 / k)
            maps.append(np.pad(axes, ((0, 0), (0, k - len(values)))))
        if (fewest := min(n_independent, default=k)) < k:
            where = f" in {sum(count < k for count in n_independent)} of the graph's parts" if len(parts) > 1 else ""
            cure = "Lower n_neighbors or add rows" if trained is None else "Use solver='auto', which looks further"
            warnings.warn(
                f"No independent axis was found beyond the first {fewest}{where}, so later axes may only be waves. The "
                f"data may have no more dimensions, or be too thin for its neighbourhoods. {cure}.",
                stacklevel=2,
            )
        if len(parts) > 1:
            cure = "" if data.index.is_graph else " Raise n_neighbors to join them."
            warnings.warn(
                f"The neighbour graph has {len(parts)} separate parts. They are mapped side by side, and the gaps "
                f"between them mean nothing.{cure}",
                stacklevel=2,
            )
        if not settled:
            warnings.warn("The map has not converged. Raise max_iter, or use solver='auto'.", stacklevel=2)
        self.centers_, Z = side_by_side(maps), np.empty((data.n, k), np.float32)
        for (rows, _), points, centre in zip(parts, maps, self.centers_, strict=True):
            Z[rows] = points + centre
        return torch.from_numpy(Z).to(data.device)


def _first(values: np.ndarray, modes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return values[:count], modes[:, :count]


def _has_settled(weights: Any, masses: np.ndarray, values: np.ndarray, modes: np.ndarray) -> bool:
    residuals = laplacian(weights) @ modes / masses[:, None] - modes * values
    return bool((np.sqrt(np.average(residuals**2, axis=0, weights=masses)) <= 0.1 * values + 1e-5).all())
