"""t-SNE's loss."""

import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.neighborhoods import joint_probabilities, new_row_weights
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges
from gpumaps.ops.all_pairs.summation import AllPairsMethod, check_method
from gpumaps.validation.arguments import Perplexities, Positive, Tail, check_arguments


class KLDivergence(Loss):
    """``KL(P ‖ Q)``, between Gaussian affinities in the data and Student's t similarities on the map.

    Parameters
    ----------
    perplexity : float or list of float
        About how many neighbours each row attends to. The affinities of several are averaged.
    dof : float
        Similarity is ``(1 + s / dof) ** -dof``. Below 1 the tail is heavier, and clusters split more finely.
    repulsion : {"auto", "exact", "mesh", "barnes_hut"}
        How to sum over all pairs.
    tail : float
        The share of each row's affinity, in its lightest edges, that is dropped for speed.

    Attributes
    ----------
    affinities : Edges
        P.
    exaggeration : float
        A factor on the attraction, for schedules to set.
    """

    merges_repeats = True

    def __init__(
        self, perplexity: Perplexities = 30.0, dof: Positive = 1.0, repulsion: AllPairsMethod = "auto", tail: Tail = 0.0
    ) -> None:
        check_arguments(KLDivergence, locals())
        super().__init__()
        self.perplexity, self.dof, self.repulsion, self.tail = perplexity, dof, repulsion, tail
        self.exaggeration = 1.0

    def prepare(self, data: Data) -> None:
        check_method(self.repulsion, data.n_components, "repulsion")
        self.affinities = joint_probabilities(data, self.perplexity, self.tail)
        self.negative_entropy = float(self.affinities.total(lambda p: torch.xlogy(p, p)))

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        return new_row_weights(neighbors, self.perplexity, edges.n_rows)

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        dof = self.dof
        attraction = batch.edge_sum(Z, self.affinities, lambda s: dof * torch.log1p(s / dof))
        normaliser = batch.all_pairs_sum(
            Z, lambda s: (1 + s / dof) ** -dof, method=self.repulsion, spacing=0.5 * min(dof, 1) ** 0.5
        )
        return self.exaggeration * attraction + normaliser.log() + self.negative_entropy
