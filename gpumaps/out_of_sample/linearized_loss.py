"""A loss as new rows feel it, when the fitted map is frozen.

One more row changes each of a loss's sums only slightly, so the loss changes by those changes times its
derivatives in the sums. One pass over the fitted map finds the sums and the derivatives, whatever the loss.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps import ops
from gpumaps.graph import Neighbors
from gpumaps.graph.target_distances import TargetDistances
from gpumaps.losses.base import Loss, weighted_terms
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges
from gpumaps.ops.all_pairs.gaussian import GAUSSIAN_SPACING, gaussian
from gpumaps.ops.all_pairs.static_field import StaticField
from gpumaps.ops.all_pairs.summation import AllPairsMethod
from gpumaps.ops.learnable import detached
from gpumaps.ops.lookup_table import PairFunction
from gpumaps.ops.reference import at_weights, edge_rows, triplet_rows
from gpumaps.ops.triplets import Triplets

_FAR_ROWS_PER_EDGE = 4


@dataclass(frozen=True)
class _Term:
    """One sum of a loss. A new row's part in it is ``Σ_j slope_j · charges_j · f``, over `edges` or all rows."""

    result: Tensor
    f: Callable[..., Tensor]
    charges: Tensor | float
    max_force: float | None = None
    edges: Edges | None = None
    spacing: float = 0.5
    with_weights: bool = False

    def held_constant(self, like: Tensor) -> "_Term":
        """The term with nothing left to learn in `f`, so that one table serves every step of placing."""
        with torch.enable_grad():
            is_learnable = self.f(*(like.new_ones(1) for _ in range(1 + self.with_weights))).requires_grad
        return replace(self, f=detached(self.f)) if is_learnable else self


class _Recorder(Batch):
    """The whole batch, noting every sum that it is asked for."""

    def __init__(self, Z: Tensor) -> None:
        super().__init__(len(Z))
        self.map, self.sums_the_map = Z, True
        self.terms: list[_Term] = []
        self.targets: list[TargetDistances] = []
        self.overwritten: list[tuple[Tensor, Tensor]] = []

    def edge_sum(self, Z: Tensor, edges: Edges, f: Callable[..., Tensor], **options: Any) -> Tensor:
        one_sided, charges = options.pop("one_sided", False), options.get("charges")
        result = super().edge_sum(Z, edges, f, one_sided=True, **options)
        # A row is at both ends of as many edges as it owns.
        factors = (1.0 if one_sided else 2.0) * (1.0 if charges is None else charges.detach())
        term = _Term(result.requires_grad_(), f, factors, options.get("max_force"), edges)
        return self._note(Z, replace(term, with_weights=options.get("with_weights", False)))

    def sampled_sum(self, Z: Tensor, f: PairFunction, n_samples: int = 16, **options: Any) -> Tensor:
        result, weights = super().sampled_sum(Z, f, n_samples, **options), options.get("weights")
        factors = 2.0 if weights is None else weights + weights.mean()
        return self._note(Z, _Term(result.requires_grad_(), f, factors, options.get("max_force")))

    def all_pairs_sum(self, Z: Tensor, f: PairFunction, *, spacing: float = 0.5, **options: Any) -> Tensor:
        result = super().all_pairs_sum(Z, f, spacing=spacing, **options)
        return self._note(Z, _Term(result.requires_grad_(), f, 2.0, spacing=spacing))

    def log_gaussian_sums(self, Z: Tensor, *, method: AllPairsMethod = "auto") -> Tensor:
        result = super().log_gaussian_sums(Z, method=method)
        # The logarithm's slope, but no steeper than it is once the new row has added its own part to a sum.
        factors = 2 / (1 + result.detach().exp())
        return self._note(Z, _Term(result.requires_grad_(), gaussian, factors, spacing=GAUSSIAN_SPACING))

    def triplet_sum(self, Z: Tensor, triplets: Triplets, f: PairFunction) -> Tensor:
        return self._note(Z, _Term(super().triplet_sum(Z, triplets, f).requires_grad_(), f, 2.0, edges=triplets))

    def mean_stress(self, Z: Tensor, targets: TargetDistances) -> Tensor:
        self.targets.append(targets)
        return Z.new_zeros(())

    def remember(self, per_row: Tensor, values: Tensor) -> None:
        self.overwritten.append((per_row, per_row.clone()))
        super().remember(per_row, values)

    def _note(self, Z: Tensor, term: _Term) -> Tensor:
        self.sums_the_map &= Z.shape == self.map.shape and torch.equal(Z, self.map)
        self.terms.append(term)
        return term.result


@contextmanager
def _frozen(loss: Loss) -> Iterator[None]:
    """What the loss computes from its parameters in the block is a constant, which every step of placing can use."""
    learnable = [parameter for parameter in loss.parameters() if parameter.requires_grad]
    for parameter in learnable:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in learnable:
            parameter.requires_grad_(True)


class LinearizedLoss:
    """The forces that a prepared `loss` puts on a new row, given the fitted map `Z`.

    If the loss is only the stress of some `targets`, new rows can lower that as it is, and there are no forces.
    """

    def __init__(self, loss: Loss, Z: Tensor) -> None:
        self.Z, self._loss = Z, loss
        self._fields: list[StaticField] = []
        self._edge_terms: list[tuple[_Term, Tensor, float]] = []
        recorder = _Recorder(Z)
        with torch.enable_grad(), _frozen(loss):
            value, unplaced = Z.new_zeros(()), []
            for part, weight in weighted_terms(loss):
                n_sums = len(recorder.terms)
                value = value + weight * part(Z, recorder)
                if len(recorder.terms) == n_sums:
                    unplaced.append(type(part).__name__)
            results = [term.result for term in recorder.terms]
            slopes = torch.autograd.grad(value, results, allow_unused=True) if results else ()
        for buffer, before in reversed(recorder.overwritten):
            buffer.copy_(before)
        is_stress = len(weighted_terms(loss)) == len(recorder.targets) == 1 and not recorder.terms
        self.targets = recorder.targets[0] if is_stress and recorder.targets[0].reach_new_rows else None
        if self.targets is not None:
            return
        if not recorder.sums_the_map:
            warnings.warn(
                f"{type(loss).__name__} changes Z before summing over it, so new rows cannot be moved under it. "
                "Each is put amid its neighbours' points; fit with an encoder to do better.",
                stacklevel=2,
            )
            return
        if unplaced:
            warnings.warn(
                f"New rows are placed without {' and '.join(unplaced)}, which the batch's sums do not cover. "
                "Fit with an encoder to have them follow the whole loss.",
                stacklevel=2,
            )
        for term, slope in zip((term.held_constant(Z) for term in recorder.terms), slopes, strict=True):
            if slope is None or not slope.any():
                continue
            # A per-row slope is taken to be much the same for a new row as for the rows near it.
            charges = (slope * term.charges * len(Z)).expand(len(Z)).contiguous()
            if term.edges is None:
                self._fields.append(StaticField(Z, term.f, charges, term.spacing, term.max_force))
            else:
                self._edge_terms.append((term, charges, float(term.edges.weights.sum()) / len(Z)))

    def for_rows(self, neighbors: Neighbors) -> "Placement":
        """The loss of the new rows that have these nearest fitted rows."""
        pulls = []
        for term, charges, degree in self._edge_terms:
            assert term.edges is not None
            weights = self._loss.link(term.edges, neighbors)
            if weights is not None:
                weights = weights * (degree / weights.sum(dim=1, keepdim=True).clamp(min=1e-30))
                indices = neighbors.indices[:, : weights.shape[1]]
                if term.with_weights:
                    pulls.append(self._pull_with_weights(indices, weights, charges[indices], term))
                else:
                    pull = self._triplet_pull if isinstance(term.edges, Triplets) else self._pull
                    pulls.append(pull(indices, weights * charges[indices], term))
        return Placement(pulls, list(self._fields))

    def _triplet_pull(self, indices: Tensor, weights: Tensor, term: _Term) -> Callable[[Tensor], Tensor]:
        """Each edge is set against far rows that look random, but depend only on the fitted row that it ends in."""
        n, near = len(self.Z), indices.repeat(1, _FAR_ROWS_PER_EDGE)
        rng = np.random.default_rng(0)
        shuffled, shifts = (
            torch.from_numpy(part).to(near.device) for part in (rng.permutation(n), rng.integers(n, size=near.shape[1]))
        )
        weights = weights.repeat(1, _FAR_ROWS_PER_EDGE) / _FAR_ROWS_PER_EDGE
        triplets = Triplets.from_pairs(near, shuffled[(near + shifts) % n], weights, n)
        return lambda Z: triplet_rows(Z, self.Z, triplets, term.f)

    def _pull(self, indices: Tensor, weights: Tensor, term: _Term) -> Callable[[Tensor], Tensor]:
        edges = Edges.from_rows(indices, weights, len(self.Z))
        return lambda Z: ops.edge_sum(Z, edges, term.f, per_row=True, sources=self.Z, max_force=term.max_force)

    def _pull_with_weights(
        self, indices: Tensor, weights: Tensor, charges: Tensor, term: _Term
    ) -> Callable[[Tensor], Tensor]:
        """In plain torch, as a table over these weights would make each row's place depend on the other new rows."""
        assert term.edges is not None
        edges = Edges.from_rows(indices, charges * (weights != 0), len(self.Z))
        # The function may have no value beyond the graph's own weights, as log(1 - w) has none above 1.
        f = at_weights(term.f, weights.clamp(*term.edges.weights.aminmax()))
        return lambda Z: edge_rows(Z, self.Z, edges, f, None, term.max_force)


class Placement(Loss):
    """The sum of new rows' energies. The rows do not feel each other."""

    def __init__(self, pulls: list[Callable[[Tensor], Tensor]], fields: list[Callable[[Tensor], Tensor]]) -> None:
        super().__init__()
        self.pulls, self.fields = pulls, fields

    def energies(self, Z: Tensor) -> Tensor:
        """Each row's own loss."""
        return torch.stack([term(Z) for term in (*self.pulls, *self.fields)]).sum(dim=0)

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        return self.energies(Z).sum()
