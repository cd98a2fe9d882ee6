"""LargeVis's loss (Tang, Liu, Zhang and Mei, 2016)."""

from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.neighborhoods import joint_probabilities, new_row_weights
from gpumaps.losses.fuzzy_cross_entropy import FuzzyCrossEntropy
from gpumaps.ops import Edges
from gpumaps.validation.arguments import Count, NonNegative, Perplexities, Positive, check_arguments

_NEGATIVES_PER_EDGE = 5


class PerplexityCrossEntropy(FuzzyCrossEntropy):
    """`FuzzyCrossEntropy` on t-SNE's affinities, scaled to a mean degree of 1, with the similarity ``1 / (1 + s)``.

    Parameters
    ----------
    perplexity : float or list of float
        About how many neighbours each row attends to. The affinities of several are averaged.
    gamma : float
        The weight of each of the five negative samples that an edge stands against.
    n_samples, max_force
        As in `FuzzyCrossEntropy`.
    """

    merges_repeats = True

    def __init__(
        self,
        perplexity: Perplexities = 30.0,
        gamma: NonNegative = 7.0,
        n_samples: Count = 32,
        max_force: Positive | None = 1.0,
    ) -> None:
        check_arguments(PerplexityCrossEntropy, locals())
        super().__init__(negative_sample_rate=_NEGATIVES_PER_EDGE * gamma, n_samples=n_samples, max_force=max_force)
        self.perplexity, self.gamma = perplexity, gamma
        self.a = self.b = 1.0

    def make_affinities(self, data: Data) -> Edges:
        joint = joint_probabilities(data, self.perplexity)
        return joint.reweighted(lambda p: p * data.n)

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor:
        return new_row_weights(neighbors, self.perplexity, edges.n_rows)
