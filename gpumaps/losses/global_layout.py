"""A term that keeps the broad layout, to add to a loss over neighbours."""

import math

import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.local_scaling import random_others
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.losses.running_mean import RunningMeans
from gpumaps.ops import Edges
from gpumaps.runtime.devices import kth_smallest
from gpumaps.validation.arguments import Count, Steps, check_arguments

_LONGEST_SHARE = 0.03
# Added to the mean squared distance, so that a map that starts as a speck feels a bounded force.
_SOFTENING = 0.01


class GlobalLayout(Loss):
    """How poorly distances `d` on the map correlate with distances `δ` in the data, over random pairs of rows.

    It is ``mean(t²) · (1 - cos(t, d))``, which is about 1 less Pearson's correlation and ignores the map's scale.
    The targets `t` are `δ` in units of its standard deviation. In many dimensions all distances are much alike,
    which no map can draw, so their mean is lowered to at most ``√(2 n_components)``, that of a round cloud.
    Where a precomputed graph has no distance, the shortest path through one of 32 landmark rows stands in.

    Parameters
    ----------
    n_partners : int
        The other rows drawn, once, for each row.
    n_hops : int
        `δ` is measured between rows so many random steps along the neighbour graph from the pair's. A noisy row is
        far from everything, and would else be flung out of its cluster.

    Attributes
    ----------
    pairs, targets : Edges
        The pairs, with weights that sum to 1; and with those weights times `t`.
    global_strength : float
        A factor on the whole, for schedules to set.
    """

    merges_repeats = True
    n_hops = 0  # For a loss that was pickled without it.

    def __init__(self, n_partners: Count = 8, *, n_hops: Steps = 1) -> None:
        check_arguments(GlobalLayout, locals())
        super().__init__()
        self.n_partners, self.n_hops, self.global_strength = n_partners, n_hops, 1.0

    @property
    def n_links(self) -> int:
        return 1

    def prepare(self, data: Data) -> None:
        n_hops = self.n_hops if data.defaults.layout_between_neighbors else 0
        others, distances = random_others(data, self.n_partners, "global layout", n_hops)
        targets = _targets(distances, data.n_components)
        partners, share = data.own_part(Neighbors(others, targets)), 1 / (2 * others.numel())
        self.pairs = partners.symmetrize(torch.full_like(partners.own.distances, share))
        self.targets = partners.symmetrize(partners.own.distances * share)
        self.target_norm = float(targets.square().mean().sqrt())
        self.running_means = RunningMeans(2, data.device)

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        return None  # A new row takes its place in the layout from its neighbours.

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        if self.training and not self.global_strength:
            return Z.new_zeros(())
        sums = batch.edge_sum(Z, self.targets, torch.sqrt), batch.edge_sum(Z, self.pairs, lambda s: s)
        product, square = self.running_means(Z, batch, *sums)
        return (self.global_strength * self.target_norm) * (self.target_norm - product / (square + _SOFTENING).sqrt())


def _targets(distances: Tensor, n_components: int) -> Tensor:
    # The longest are cut short, or a few outliers would be all that counts.
    longest = kth_smallest(distances.flatten(), math.ceil((1 - _LONGEST_SHARE) * distances.numel()))
    relative = distances.clamp(max=longest) / longest.clamp(min=1e-37)
    targets = relative / relative.std().clamp(min=1e-4)
    return (targets - (targets.mean() - math.sqrt(2 * n_components)).clamp(min=0)).clamp(min=0)
