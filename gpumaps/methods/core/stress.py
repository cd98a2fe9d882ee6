"""What the methods that keep distances share: the classical start, the solvers, and landmarks for new rows."""

from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.initialization import make_start
from gpumaps.linalg.classical_scaling import classical_scaling, triangulate
from gpumaps.losses.stress import Landmarks, Stress
from gpumaps.methods.core.recipe import Recipe
from gpumaps.out_of_sample.placement import landmark_blocks, settle_by_stress
from gpumaps.runtime.devices import median
from gpumaps.training import Phase, Plan, Ramp
from gpumaps.training.preconditioned import Majorization
from gpumaps.validation.arrays import Matrix

_MOST_START_LANDMARKS, _MOST_PATH_STARTS = 1024, 256
_MOST_INVERTED_ROWS = 2000
_JITTER = 1e-4


class StressRecipe(Recipe, abstract=True):
    """The base of methods on `Stress`. The map is in the units of the distances.

    Parameters
    ----------
    n_landmarks : int, optional
        Use only the distances to this many rows, drawn at random.
    init : {"auto", "pca", "spectral", "random"} or array
        "auto" is classical scaling, and random points for the further starts of `n_init`.
    learning_rate : float, optional
        As a multiple of the Guttman transform's step; 1 by default.

    Attributes
    ----------
    stress_ : float
        ``Σ w (δ - d)²`` over all pairs of the returned map; an estimate if there are landmarks.
    solver_ : str
        The solver that was used.
    landmarks_ : array
        The rows that new rows are placed against.
    triangulation_ : array of shape (m, 1 + n_components) or None
        For the classical solver: the landmarks' mean squared distances, and the matrix from those to the map.
    eigenvalues_ : array of shape (n_components,)
        Only for the classical solver: those of the doubly centred squared distances, largest first, and 0 for an axis
        that they do not fill. With landmarks, or with missing distances, they are estimates.
    """

    n_landmarks: Landmarks | None = None

    solver: ClassVar[str]

    def _distances_to_landmarks(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        """Those of new rows, on the CPU. A missing one is NaN."""
        raise NotImplementedError

    @property
    def eigenvalues_(self) -> np.ndarray:
        """Each is the sum of squares along its axis of the classical map."""
        if self.solver_ != "classical" or self.encoder is not None:
            raise AttributeError("Only classical scaling has eigenvalues_. Fit with solver='classical' and no encoder.")
        points = self._fit.map.double().cpu().numpy()
        return len(points) * points.var(axis=0)

    def check_params(self) -> None:
        super().check_params()
        if self.solver == "classical":
            self._refuse_init("solver='classical' has a closed form and takes no init. Use solver='gradient'.")
        if self.n_landmarks is not None and self.n_landmarks <= self.n_components:
            raise ValueError(f"n_landmarks={self.n_landmarks} cannot span {self.n_components} dimensions. Raise it.")

    def solve(self, data: Data) -> Tensor | None:
        if self.solver != "classical":
            return None
        targets = self._stress.targets
        # Filling the gaps of all rows by paths would take long.
        layout, means, weights = self._classical_scaling(data, targets.has_gaps and data.n > _MOST_INVERTED_ROWS)
        if not targets.has_gaps:
            self.triangulation_: np.ndarray | None = np.column_stack([means * targets.unit**2, weights / targets.unit])
        return layout * targets.unit

    def make_start(self, data: Data) -> Tensor:
        unit = self._stress.targets.unit
        if self._has_init or data.start_number:
            self._stress.targets.require_room()
            return make_start(self.init if self._has_init else "random", data, unit / 2)
        layout = self._classical_scaling(data, roughly=True)[0]
        # Jitter parts coincident points, and gives a use to axes that the start does not fill.
        spread = (layout - median(layout)).norm(dim=1).median()
        return (layout + _JITTER * spread * make_start("random", data, 1.0)) * unit

    def make_plan(self, data: Data) -> Plan:
        solver, loss, rate = self._chosen_solver(), self._stress, self.learning_rate or 1.0
        # The exact transform moves all rows together, which pins or a constraint would upset.
        solve = loss.inverse_curvature(exact=solver == "smacof" and self.pinned is None and self.constraint is None)
        rule = partial(Majorization, solve=solve, momentum=0.0 if solver == "smacof" else 0.8)
        if loss.targets.sampled:
            return Plan([Phase(self.steps(200), Ramp(rate, rate / 200, "geometric"))], rule)
        steps = self.steps(300 if loss.targets.graph is None else 2000)
        return Plan([Phase(steps, rate)], rule, tolerance=1e-4, patience=1)

    def place(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        """By triangulation, or else by lowering each row's stress against the landmarks, from its nearest row."""
        points = []
        for rows, near in landmark_blocks(X, neighbors, len(self.landmarks_)):
            distances = self._distances_to_landmarks(rows, near)
            if self.triangulation_ is None:
                points.append(self._settle(distances, near))
                continue
            gaps = distances.isnan().any(dim=1)
            block = triangulate(distances, self.triangulation_[:, 0], self.triangulation_[:, 1:])
            points.append(torch.where(gaps[:, None], self._settle(distances, near), block) if gaps.any() else block)
        return torch.cat(points)

    def _classical_scaling(self, data: Data, roughly: bool) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The layout, in the targets' unit, and what triangulates rows into it. `roughly` takes fewer landmarks."""
        targets = self._stress.targets
        targets.require_room()
        places = np.arange(len(targets.landmarks))
        most = max(_MOST_PATH_STARTS if targets.has_gaps else _MOST_START_LANDMARKS, 4 * self.n_components)
        if roughly and len(places) > most:
            places = data.rng("start landmarks").permutation(places)[:most]
        table = targets.complete(places)
        among = table if len(places) == data.n and not targets.sampled else table[targets.landmarks[places]]
        means, weights = classical_scaling(among, self.n_components, data.rng("classical"))
        return triangulate(table, means, weights), means, weights

    def _describe(self, data: Data, Z: Tensor) -> None:
        self.triangulation_ = getattr(self, "triangulation_", None)
        self.solver_ = self._chosen_solver()
        self.landmarks_ = np.arange(data.whole.n)[data.rows][self._stress.targets.landmarks]
        self.stress_ = self._stress.measure(Z[data.rows].to(data.device))
        self._stress.targets.forget_tables()

    @property
    def _stress(self) -> Stress:
        assert isinstance(self.loss_, Stress)
        return self.loss_

    def _chosen_solver(self) -> str:
        targets = self._stress.targets
        if self.solver != "auto":
            return self.solver
        if targets.sampled:
            return "stochastic"
        unequal = targets.sammon or targets.has_gaps
        costly = targets.graph is not None or (unequal and targets.data.n > _MOST_INVERTED_ROWS)
        return "gradient" if costly else "smacof"

    def _settle(self, distances: Tensor, neighbors: Neighbors) -> Tensor:
        sammon = getattr(self, "weights", None) == "sammon"
        points = settle_by_stress(self._fit.map, self.landmarks_, distances, neighbors, sammon, self._as_targets)
        return points / self._fit.constraint.unit

    def _as_targets(self, distances: Tensor) -> Tensor:
        """The distances on the map that these in the data call for."""
        return distances
