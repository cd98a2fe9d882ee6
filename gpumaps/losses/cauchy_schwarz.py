"""MAP IT's loss (Jenssen, ICLR 2024)."""

from itertools import islice
from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.affinities import fuzzy_weights
from gpumaps.graph.contraction import contraction_rates
from gpumaps.graph.neighborhoods import fuzzy_graph, joint_probabilities, new_row_weights
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges
from gpumaps.ops.all_pairs.gaussian import GAUSSIAN_SPACING, gaussian
from gpumaps.ops.all_pairs.summation import AllPairsMethod, check_method
from gpumaps.validation.arguments import Count, Perplexities, Steps, Tail, check_arguments

MapKernel: TypeAlias = Literal["cauchy", "gaussian"]
Affinity: TypeAlias = Literal["perplexity", "fuzzy"]

# Rates of contraction, where a small map's repulsion expands it at 1. Beyond the first an axis of the map barely grows.
# Beyond the second too few further modes do, and clusters are dots on a curve. A weaker pull aims at the third.
_AXIS_RATE, _DETAIL_RATE, _OPEN_RATE = 0.7, 1.5, 0.6
_FURTHER_MODES, _MOST_ESTIMATES = 6, 6


def _cauchy(s: Tensor) -> Tensor:
    return 1 / (1 + s)


def _cauchy_squared(s: Tensor) -> Tensor:
    return (1 + s) ** -2


def _gaussian_squared(s: Tensor) -> Tensor:
    return torch.exp(-2 * s)


# Each kernel's q, its square, and a mesh step that resolves the square.
_KERNELS = {
    "cauchy": (_cauchy, _cauchy_squared, 0.25),
    "gaussian": (gaussian, _gaussian_squared, GAUSSIAN_SPACING / 2**0.5),
}


class CauchySchwarz(Loss):
    """The Cauchy-Schwarz divergence ``-log(Σ p q / √(Σ p² · Σ q²))``, with marginals over neighbourhoods.

    `p` is a pair's affinity and `q` its kernel on the map. The pairs in a row's neighbourhood, its `n_neighbors`
    heaviest edges, count as one term: their marginal sum. Every other pair is a term of its own.

    Parameters
    ----------
    perplexity : float or list of float
    n_neighbors : int
        With 0 there are no marginals, and this is t-SNE under the Cauchy-Schwarz divergence.
    gradient : {"paper", "exact"}
        "exact" is the value's derivative, and draws a map like t-SNE's. "paper" is MAP IT's neighbourhood rule
        (times 4, the scale of the exact one). It is one-sided and the gradient of no function, so the value
        need not fall as it is followed.
    repulsion : {"auto", "exact", "mesh", "barnes_hut"}
    non_neighbors : int, optional
        Estimate the sum over all pairs from this many sampled rows each, instead.
    tail : float
        As in `KLDivergence`.
    kernel : {"cauchy", "gaussian"}
        `q` is ``1 / (1 + s)`` or ``exp(-s)``.
    affinity : {"perplexity", "fuzzy"}
        `p` is t-SNE's joint probability, or UMAP's weight with `perplexity` as UMAP's ``n_neighbors``.

    Attributes
    ----------
    affinities : Edges
    exaggeration : float
        A factor on the attraction, for schedules to set.
    pull : float
        Likewise, the share of the paper's rule that is followed: 0 leaves the gradient for plain pairs.
    """

    # Its maps hold neighbours so close that jittered inputs make an encoder inflate them.
    tolerates_jitter = False
    merges_repeats = True
    # For a loss that was pickled without them.
    kernel: MapKernel = "cauchy"
    affinity: Affinity = "perplexity"
    pull = 1.0

    def __init__(
        self,
        perplexity: Perplexities = 15.0,
        n_neighbors: Steps = 10,
        gradient: Literal["paper", "exact"] = "paper",
        repulsion: AllPairsMethod = "auto",
        non_neighbors: Count | None = None,
        tail: Tail = 0.0,
        *,
        kernel: MapKernel = "cauchy",
        affinity: Affinity = "perplexity",
    ) -> None:
        check_arguments(CauchySchwarz, locals())
        super().__init__()
        if tail and affinity == "fuzzy":
            raise ValueError("tail trims t-SNE's affinities, not UMAP's. Leave out tail, or affinity='fuzzy'.")
        if np.size(perplexity) > 1 and affinity == "fuzzy":
            raise ValueError(
                "UMAP's affinities have one size of neighbourhood. Give one perplexity, or leave out affinity."
            )
        self.perplexity, self.n_neighbors, self.gradient, self.tail = perplexity, n_neighbors, gradient, tail
        self.repulsion, self.non_neighbors, self.kernel, self.affinity = repulsion, non_neighbors, kernel, affinity
        self.exaggeration = 1.0

    @property
    def has_true_gradient(self) -> bool:  # type: ignore[override]
        return self.gradient == "exact" or not self.n_neighbors

    def prepare(self, data: Data) -> None:
        check_method(self.repulsion, data.n_components, "repulsion")
        if self.affinity == "fuzzy":  # They need not sum to 1: neither the value nor the rule depends on p's scale.
            self.affinities = fuzzy_graph(data, max(round(float(np.max(self.perplexity))), 2))
        else:
            self.affinities = joint_probabilities(data, self.perplexity, self.tail)
        p_norm = self.affinities.total(torch.square)
        if self.n_neighbors:
            self.near_p = self.affinities.heaviest(self.n_neighbors)
            self.near = self.near_p.reweighted(torch.ones_like)
            self.marginal_p = self.near_p.degrees()
            self.register_buffer("marginal_q", self.near.degrees())
            p_norm += self.marginal_p.square().sum() - self.near_p.total(torch.square)
        self.log_p_norm = float(p_norm.log()) / 2

    def opening_pull(self, data: Data) -> float:
        """The `pull` under which a map of the prepared rows opens: 1, unless the paper's rule would collapse it.

        While a map is small the rule is linear, so which of the graph's modes grow is known beforehand.
        """
        if self.has_true_gradient:
            return 1.0
        charges = self.marginal_p * (data.n / self.affinities.total(torch.abs))
        estimates = contraction_rates(self.near, charges, data.n_components + _FURTHER_MODES, data.rng("contraction"))
        for rates in islice(estimates, _MOST_ESTIMATES):
            axis, detail = float(rates.modes[: data.n_components][-1]), max(float(rates.modes[-1]), rates.detail)
            if data.agreed(axis <= _AXIS_RATE and detail <= _DETAIL_RATE):
                return 1.0
        # The rule pulls so many times as hard as the plain pairs' gradient, and the rates are in proportion.
        strength = max(float(self.near.total(lambda _: charges[self.near.own.indices])) / data.n, 1.01)
        return data.agreed(round(min(max((strength * _OPEN_RATE / detail - 1) / (strength - 1), 0), 1), 2))

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        if self.affinity == "fuzzy":
            weights = fuzzy_weights(neighbors.distances)
        else:
            weights = new_row_weights(neighbors, self.perplexity, edges.n_rows)
        if edges is self.affinities:
            return weights
        return weights[:, : self.n_neighbors] if edges is self.near_p else weights[:, : self.n_neighbors].sign()

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        q, q_squared, spacing = _KERNELS[self.kernel]
        pq = batch.edge_sum(Z, self.affinities, q)
        if self.non_neighbors is None:
            qq = batch.all_pairs_sum(Z, q_squared, method=self.repulsion, spacing=spacing)
        else:
            qq = batch.sampled_sum(Z, q_squared, self.non_neighbors)
        if not self.n_neighbors:
            return self._divergence(pq, qq)

        one_sided = self.gradient == "paper"
        marginal_q = batch.edge_sum(Z, self.near, q, per_row=True, one_sided=one_sided)
        near_pq = batch.edge_sum(Z, self.near_p, q, one_sided=one_sided)
        near_qq = batch.edge_sum(Z, self.near, q_squared, one_sided=one_sided)
        marginal_pq = batch.row_sum(batch.pick(self.marginal_p) * marginal_q)
        sums = (pq, qq, near_pq, near_qq, marginal_pq, batch.row_sum(marginal_q.square()))
        if not one_sided:
            return self._with_marginals(*sums)

        batch.remember(self.get_buffer("marginal_q"), marginal_q)
        c1, c2 = (total.detach().to(self.marginal_p.device) for total in (pq, qq))
        charges = self.marginal_p / c1 - self.get_buffer("marginal_q") / c2
        return self._with_rule(batch.edge_sum(Z, self.near, q, one_sided=True, charges=charges), *sums)

    def _with_marginals(
        self, pq: Tensor, qq: Tensor, near_pq: Tensor, near_qq: Tensor, marginal_pq: Tensor, marginal_qq: Tensor
    ) -> Tensor:
        return self._divergence(marginal_pq + (pq - near_pq).clamp(min=0), marginal_qq + (qq - near_qq).clamp(min=0))

    def _with_rule(
        self, charged: Tensor, pq: Tensor, qq: Tensor, near_pq: Tensor, near_qq: Tensor, *marginals: Tensor
    ) -> Tensor:
        """That value, but the gradient for plain pairs, with each neighbour's (p, q) swapped for its marginals."""
        swap = 2 * (near_pq / pq.detach() - charged) - near_qq / qq.detach()
        rule = self._divergence(pq, qq) + self.pull * swap
        return self._with_marginals(pq, qq, near_pq, near_qq, *marginals).detach() + (rule - rule.detach())

    def _divergence(self, pq: Tensor, qq: Tensor) -> Tensor:
        return qq.log() / 2 - self.exaggeration * pq.log() + self.log_p_norm
