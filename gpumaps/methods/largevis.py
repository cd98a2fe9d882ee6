"""LargeVis (Tang, Liu, Zhang and Mei, 2016)."""

from typing import ClassVar

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.perplexity_cross_entropy import PerplexityCrossEntropy
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.training import Phase, Plan, Ramp
from gpumaps.validation.arguments import NonNegative, Perplexities


class LargeVis(NeighborMethod):
    """LargeVis, which puts t-SNE's affinities under UMAP's kind of loss and draws a map between theirs.

    Parameters
    ----------
    perplexity : float or list of float
        Roughly how many neighbours each row attends to. The affinities of several are averaged.
    gamma : float
        The weight of each of the five random pairs that repel for every edge. A lower one draws tighter clusters.
    max_iter : int, optional
        The number of steps, which are the encoder's if there is one. Without an encoder, the default is 400.

    Examples
    --------
    With less repulsion, the first species of iris takes less room.

    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import LargeVis
    >>> X = load_iris().data
    >>> usual = LargeVis(max_iter=100, random_state=0).fit_transform(X)
    >>> tight = LargeVis(gamma=1, max_iter=100, random_state=0).fit_transform(X)
    >>> print(tight[:50].std(axis=0).sum() < usual[:50].std(axis=0).sum())
    True
    """

    perplexity: Perplexities = 30.0
    gamma: NonNegative = 7.0

    _widest_start: ClassVar[float | None] = 20.0
    _term_scales = TermScales(layout=0.8, density=0.3, width=1.0)

    def make_loss(self) -> Loss:
        loss = PerplexityCrossEntropy(self.perplexity, self.gamma)
        loss.shows_full_repulsion = True
        return loss

    def make_plan(self, data: Data) -> Plan:
        # Full repulsion from the start would tear clusters in two.
        repulsion = Ramp(0.001, 1, "geometric", until=0.5)
        return Plan([Phase(self.steps(400), Ramp(self.learning_rate or 1.0, 0), loss={"repulsion_weight": repulsion})])
