"""PaCMAP's loss (Wang, Huang, Rudin and Shaposhnik, 2021)."""

import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.affinities import fuzzy_weights
from gpumaps.graph.local_scaling import random_others, scaled_neighbors
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges
from gpumaps.ops.symmetrize import symmetrize
from gpumaps.validation.arguments import Count, NonNegative, check_arguments

_DRAWS_PER_MID_PAIR = 6


class PaCMAPPairs(Loss):
    """Bounded terms for near, mid-near and far pairs, per row.

    With ``t = 1 + s`` they are ``t / (10 + t)``, ``t / (10000 + t)`` and ``1 / (1 + t)``. A row's near pairs are
    its nearest by locally scaled distance, and a mid-near pair is the second closest of six random rows. Far
    pairs are drawn afresh in each step, from all other rows.

    Parameters
    ----------
    n_neighbors : int
        The near pairs of a row.
    mid_near_ratio, far_ratio : float
        The mid-near and the far pairs for each near one.

    Attributes
    ----------
    near, mid_near : Edges
        A pair is stored in both directions, each with half its weight.
    near_weight, mid_near_weight : float
        Factors on those two terms, for schedules to set.
    """

    merges_repeats = True

    def __init__(
        self, n_neighbors: Count = 10, mid_near_ratio: NonNegative = 0.5, far_ratio: NonNegative = 2.0
    ) -> None:
        check_arguments(PaCMAPPairs, locals())
        super().__init__()
        self.n_neighbors, self.mid_near_ratio, self.far_ratio = n_neighbors, mid_near_ratio, far_ratio
        self.near_weight, self.mid_near_weight = 1.0, 1.0

    @property
    def n_links(self) -> int:
        return getattr(self, "_n_near", self.n_neighbors)

    def prepare(self, data: Data) -> None:
        near, squares, _ = scaled_neighbors(data, self.n_neighbors, "n_neighbors")
        self._n_near = near.shape[1]  # Fewer than asked for, among few rows.
        self.near = symmetrize(near, squares.isfinite().float() / 2)
        self.mid_near = _mid_near_pairs(data, round(self.mid_near_ratio * self._n_near))

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        n_far = self.far_ratio * self._n_near
        pull = self.near_weight * batch.edge_sum(Z, self.near, lambda s: (1 + s) / (11 + s))
        if self.mid_near_weight and self.mid_near is not None:
            pull = pull + self.mid_near_weight * batch.edge_sum(Z, self.mid_near, lambda s: (1 + s) / (10001 + s))
        push = batch.sampled_sum(Z, lambda s: 1 / (2 + s), min(max(round(n_far), 16), 64))
        return (pull + push * (n_far / (batch.n - 1))) / batch.n

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        return fuzzy_weights(neighbors.distances) if edges is self.near else None


def _mid_near_pairs(data: Data, count: int) -> Edges | None:
    if not count:
        return None
    others, distances = random_others(data, count * _DRAWS_PER_MID_PAIR, "mid-near pairs")
    seconds = distances.reshape(data.n, count, -1).topk(2, largest=False).indices[..., 1:]
    chosen = others.reshape(data.n, count, -1).gather(2, seconds)[..., 0]
    return symmetrize(chosen, torch.full(chosen.shape, 0.5, dtype=torch.float32, device=data.device))
