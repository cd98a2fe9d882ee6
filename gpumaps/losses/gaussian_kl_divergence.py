"""SNE's loss (Hinton and Roweis, 2002)."""

import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.neighborhoods import conditional_probabilities
from gpumaps.losses.batch import Batch
from gpumaps.losses.kl_divergence import KLDivergence
from gpumaps.ops.all_pairs.gaussian import GAUSSIAN_SPACING, gaussian
from gpumaps.ops.all_pairs.summation import AllPairsMethod, check_method
from gpumaps.validation.arguments import Perplexities, check_arguments


class GaussianKLDivergence(KLDivergence):
    """``KL(P ‖ Q)`` with the map similarity ``exp(-s)``: the mean over rows, each with a distribution of its own.

    Parameters
    ----------
    perplexity : float or list of float
        About how many neighbours each row attends to. The affinities of several are averaged.
    symmetric : bool
        Compare one distribution over all pairs instead, as t-SNE does.
    repulsion : {"auto", "exact", "mesh", "barnes_hut"}
        How to sum over all pairs.

    Attributes
    ----------
    affinities : Edges
        P: each row sums to 1, or with `symmetric` all of them together.
    exaggeration : float
        A factor on the attraction, for schedules to set.
    """

    merges_repeats = True

    def __init__(
        self, perplexity: Perplexities = 30.0, symmetric: bool = False, repulsion: AllPairsMethod = "auto"
    ) -> None:
        check_arguments(GaussianKLDivergence, locals())
        super().__init__(perplexity, repulsion=repulsion)
        self.symmetric = symmetric

    def prepare(self, data: Data) -> None:
        if self.symmetric:
            super().prepare(data)
            return
        check_method(self.repulsion, data.n_components, "repulsion")
        self.affinities = conditional_probabilities(data, self.perplexity)
        self.entropies = -self.affinities.reweighted(lambda p: torch.xlogy(p, p)).degrees()

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        attraction = batch.edge_sum(Z, self.affinities, lambda s: s, per_row=not self.symmetric)
        if self.symmetric:
            normaliser = batch.all_pairs_sum(Z, gaussian, method=self.repulsion, spacing=GAUSSIAN_SPACING)
            return self.exaggeration * attraction + normaliser.clamp(min=1e-20).log() + self.negative_entropy
        divergences = attraction + batch.log_gaussian_sums(Z, method=self.repulsion) - batch.pick(self.entropies)
        # No divergence is negative, but an estimate that misses a row's map neighbours can be, and without limit.
        return batch.row_sum(divergences.clamp(min=0) + (self.exaggeration - 1) * attraction) / batch.n
