"""A term that keeps density, after den-SNE and densMAP (Narayan, Berger and Cho, 2021)."""

import math

import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.losses.running_mean import RunningMeans, at_values, is_whole
from gpumaps.ops import Edges
from gpumaps.runtime.devices import kth_smallest
from gpumaps.validation.arguments import Count, Positive, check_arguments

_N_NEIGHBORS = 15
_EXTREME_SHARE = 0.01
# Keeps the logarithm finite where a row's neighbours all lie on its point, or all far away.
_MARGIN = 1e-4
# Added to the variance of the map's radii, or differences too slight to see would count as a perfect match.
_VARIANCE_SHIFT = 0.1
# How much one mini-batch, which draws only a few of a row's edges, counts in that row's running mean.
_LATEST_SHARE = 0.3


class Density(Loss):
    """How poorly the room round each row on the map correlates with that in the data.

    It is ``1 - cov(e, r) / √(var(e) + 0.1)``. Here `r` is the logarithm of a row's mean distance to its neighbours
    in the data, standardised, and ``e = log((1 - q) / q)``, where `q` is the mean of ``1 / (1 + s / width²)`` over
    its edges to and from them on the map.

    Parameters
    ----------
    n_neighbors : int, optional
        By default 15, or as many as an earlier term has searched for if that is fewer.
    width : float
        A length on the map, about that between neighbours. Much farther ones hardly count.

    Attributes
    ----------
    near : Edges
    log_radii : tensor of shape (n,)
        `r`.
    density_strength : float
        A factor on the whole, for schedules to set.
    """

    merges_repeats = True

    def __init__(self, n_neighbors: Count | None = None, width: Positive = 1.0) -> None:
        check_arguments(Density, locals())
        super().__init__()
        self.n_neighbors, self.width, self.density_strength = n_neighbors, width, 1.0

    @property
    def n_links(self) -> int:
        return 1

    def prepare(self, data: Data) -> None:
        searched = _N_NEIGHBORS if data.known_neighbors is None else data.known_neighbors.k
        neighbors = data.neighbors(self.n_neighbors or min(searched, _N_NEIGHBORS), at_least=1)
        distances = neighbors.own.distances
        present = distances.isfinite().float()
        self.near = neighbors.symmetrize(present)
        radii = (distances.nan_to_num(posinf=0) / present.sum(dim=1, keepdim=True).clamp(min=1)).sum(dim=1)
        degrees = self.near.degrees()
        self.log_radii = _standardized_logs(self.near.gather_rows(radii.where(present[:, 0] > 0, torch.inf)))
        # Together they take a row's sum to its mean, within the margins. A row without edges stays at one half.
        self._factors = (1 - 2 * _MARGIN) / degrees.clamp(min=1)
        self._offsets = torch.full_like(degrees, _MARGIN).masked_fill_(degrees == 0, 0.5)
        self.register_buffer("closeness", torch.full_like(degrees, 0.5))
        self.running_means = RunningMeans(3, data.device)

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        return None  # A new row lands among neighbours that have their room already.

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        if self.training and not self.density_strength:
            return Z.new_zeros(())
        unit, remembered = self.width**2, self.get_buffer("closeness")
        totals = batch.edge_sum(Z, self.near, lambda s: 1 / (1 + s / unit), per_row=True)
        q = batch.pick(self._offsets) + totals * batch.pick(self._factors)
        if not is_whole(Z, batch):
            q = at_values(batch.pick(remembered).to(q).lerp(q.detach(), _LATEST_SHARE), q)
        if self.training:
            batch.remember(remembered, q)
        e = (q.reciprocal() - 1).log()
        sums = (batch.row_sum(values) for values in (e * batch.pick(self.log_radii), e, e.square()))
        product, total, square = self.running_means(Z, batch, *sums)
        variance = (square / batch.n - (total / batch.n).square()).clamp(min=0)
        return self.density_strength * (1 - product / batch.n / (variance + _VARIANCE_SHIFT).sqrt())


def _standardized_logs(radii: Tensor) -> Tensor:
    """Of mean 0, with the extremes drawn in, such as the radius 0 of a row among its duplicates."""
    usual = radii[(radii > 0) & radii.isfinite()]
    if not len(usual):
        return torch.zeros_like(radii)
    least, most = (kth_smallest(usual, math.ceil(share * len(usual))) for share in (_EXTREME_SHARE, 1 - _EXTREME_SHARE))
    logs = (radii.clamp(least, most) / most).log()
    # Radii that differ by only a few per cent, as on a lattice, should not be drawn as dense and sparse parts.
    return (logs - logs.mean()) / logs.std().clamp(min=0.05)
