"""A batch of a few long points, such as a hidden layer's, whose sums all read one table of distances."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpumaps.graph.target_distances import TargetDistances
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges, use_backend
from gpumaps.ops.lookup_table import PairFunction
from gpumaps.ops.reference import TINY, at_weights, of_squares
from gpumaps.ops.triplets import Triplets


class WideBatch(Batch):
    """The sums of `Batch`. A matrix product gives the table far sooner than differences would, and compiles nothing."""

    def edge_sum(
        self,
        Z: Tensor,
        edges: Edges,
        f: Callable[..., Tensor],
        *,
        per_row: bool = False,
        one_sided: bool = False,
        charges: Tensor | None = None,
        max_force: float | None = None,
        with_weights: bool = False,
    ) -> Tensor:
        s = _entries(_squared_distances(Z, Z.detach() if one_sided else Z), edges.rows, edges.indices)
        factors, f = (1.0, at_weights(f, edges.weights)) if with_weights else (edges.weights, f)
        terms = factors * of_squares(f, s if edges.scales is None else s * edges.scales, max_force)
        terms = terms if charges is None else terms * charges.index_select(0, edges.indices)
        return terms.new_zeros(self.n).index_add(0, edges.rows, terms) if per_row else terms.sum()

    def sampled_sum(self, Z: Tensor, f: PairFunction, n_samples: int = 16, **options: Any) -> Tensor:
        with use_backend("torch"):
            return super().sampled_sum(Z, f, n_samples, **options)

    def all_pairs_sum(self, Z: Tensor, f: PairFunction, *, per_row: bool = False, **options: Any) -> Tensor:
        terms = of_squares(f, _to_others(_squared_distances(Z, Z)), None)
        return terms.sum(dim=1) if per_row else terms.sum()

    def log_gaussian_sums(self, Z: Tensor, **options: Any) -> Tensor:
        return _to_others(_squared_distances(Z, Z)).neg().logsumexp(dim=1)

    def triplet_sum(self, Z: Tensor, triplets: Triplets, f: PairFunction) -> Tensor:
        table = 1 + _squared_distances(Z, Z)
        near, far = (_entries(table, triplets.rows, others) for others in (triplets.indices, triplets.far))
        return (triplets.weights * f(near / far)).sum()

    def mean_stress(self, Z: Tensor, targets: TargetDistances) -> Tensor:
        if targets.sampled or targets.graph is not None:
            return super().mean_stress(Z, targets)
        wanted, weights = targets.to_landmarks(Z)
        errors = ((_squared_distances(Z, Z) + TINY).sqrt() - wanted).square()
        return _to_others(errors if weights is None else errors * weights).mean()


def _squared_distances(points: Tensor, others: Tensor) -> Tensor:
    centre = points.detach().mean(dim=0)
    a, b = points - centre, others - centre
    squares = a.square().sum(dim=1, keepdim=True) + b.square().sum(dim=1)
    # Pairs closer than the product's rounding have no direction, and so feel no force.
    return torch.addmm(squares, a, b.T, alpha=-2).clamp(min=4 * torch.finfo(a.dtype).eps * squares.detach())


def _entries(table: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return table.flatten().index_select(0, rows * len(table) + columns)


def _to_others(table: Tensor) -> Tensor:
    """Each row without its entry on the diagonal."""
    n = len(table)
    return table.flatten()[1:].reshape(n - 1, n + 1)[:, :-1].reshape(n, n - 1)
