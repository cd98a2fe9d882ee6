"""Contrastive losses: each row is to be more like its positives than like other rows."""

import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.neighborhoods import nearest_rows
from gpumaps.graph.supervision import classmates, needs_neighbors
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges
from gpumaps.ops.triplets import Triplets
from gpumaps.validation.arguments import Count, Positive, check_arguments

_NEGATIVES_PER_POSITIVE = 4


class InfoNCE(Loss):
    """The mean of ``-log(q⁺ / (q⁺ + m q̄))``, with the similarity ``q = 1 / (1 + s)``.

    ``q⁺`` is the geometric mean of a row's similarity to its positives, ``q̄`` its mean similarity to all other
    rows and `m` is `n_negatives`. Positives are rows of the same class; for a row without one, its neighbours.

    Parameters
    ----------
    n_neighbors : int
        The positives of a row.
    n_negatives : float
        How many rows a positive is to be told from. More spreads clusters out.
    views : bool
        Make a row without a class its own positive, for batches that augment every row they read.

    Attributes
    ----------
    positives : Edges
    """

    merges_repeats = True

    def __init__(self, n_neighbors: Count = 15, n_negatives: Positive = 16.0, views: bool = False) -> None:
        check_arguments(InfoNCE, locals())
        super().__init__()
        self.n_neighbors, self.n_negatives, self.views = n_neighbors, n_negatives, views

    def prepare(self, data: Data) -> None:
        self.positives = Edges.from_rows(*_positives(data, self.n_neighbors, self.views))

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        surprise = batch.edge_sum(Z, self.positives, torch.log1p, per_row=True)
        # A mesh's error can exceed the sum of a row that lies far out.
        others = batch.all_pairs_sum(Z, lambda s: 1 / (1 + s), per_row=True).clamp(min=0)
        return batch.row_sum(torch.log1p(surprise.exp() * others * (self.n_negatives / (batch.n - 1)))) / batch.n


class ContrastiveTriplet(Loss):
    """The mean of ``-log(q_ij / (q_ij + q_ik))`` for positives `j` and random rows `k` of other classes.

    Parameters
    ----------
    n_neighbors, views
        As in `InfoNCE`.

    Attributes
    ----------
    triplets : Triplets
    """

    merges_repeats = True

    def __init__(self, n_neighbors: Count = 15, views: bool = False) -> None:
        check_arguments(ContrastiveTriplet, locals())
        super().__init__()
        self.n_neighbors, self.views = n_neighbors, views

    def prepare(self, data: Data) -> None:
        near, weights = (
            part.repeat(1, _NEGATIVES_PER_POSITIVE) for part in _positives(data, self.n_neighbors, self.views)
        )
        shifts = torch.from_numpy(data.rng("negatives").integers(1, data.n, near.shape)).to(data.device)
        far = (torch.arange(data.n, device=data.device)[:, None] + shifts) % data.n
        if data.labels is not None:
            weights = weights * ((data.labels[far] != data.labels[:, None]) | (data.labels[:, None] < 0))
            if not (data.is_batch or (data.labels != data.labels[0].clamp(min=0)).any()):
                raise ValueError("Triplets need two classes, but y has one. Leave y out to use neighbours.")
        self.triplets = Triplets.from_pairs(near, far, _summing_to_one(weights))

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        return batch.triplet_sum(Z, self.triplets, torch.log1p) / batch.n


def _positives(data: Data, count: int, views: bool) -> tuple[Tensor, Tensor]:
    """Each row's positives, and their weights."""
    if not needs_neighbors(data, views):
        mates = classmates(data, count)
        return mates, torch.full(mates.shape, 1 / count, dtype=torch.float32, device=data.device)
    neighbors = nearest_rows(data, count)
    indices, present = neighbors.indices, neighbors.distances.isfinite()
    if data.labels is not None:
        labelled = data.labels[:, None] >= 0
        indices, present = classmates(data, neighbors.k).where(labelled, indices), present | labelled
    return indices, _summing_to_one(present.float())


def _summing_to_one(weights: Tensor) -> Tensor:
    return weights / weights.sum(dim=1, keepdim=True).clamp(min=1e-30)
