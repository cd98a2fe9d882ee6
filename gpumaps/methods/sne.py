"""SNE (Hinton and Roweis, 2002)."""

from typing import ClassVar

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.gaussian_kl_divergence import GaussianKLDivergence
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.ops.all_pairs.summation import AllPairsMethod, check_method
from gpumaps.training import Phase, Plan, Ramp
from gpumaps.validation.arguments import Perplexities


class SNE(NeighborMethod):
    """Stochastic neighbour embedding, t-SNE's forerunner, which draws a smooth map whose clusters crowd together.

    Its Gaussian kernel leaves no room for gaps, so it suits continuous shapes better than clusters. With an encoder,
    each row's normaliser is estimated from the mini-batch, and a larger `batch_size` lessens the bias of that estimate.

    Parameters
    ----------
    perplexity : float or list of float
        Roughly how many neighbours each row attends to. The affinities of several are averaged.
    symmetric : bool
        Match joint probabilities over all pairs, as t-SNE does, in place of conditional ones for each row.
    repulsion : {"auto", "exact", "mesh", "barnes_hut"}
        How the repulsion between all pairs is summed. "mesh" and "barnes_hut" approximate it in up to 3 dimensions,
        with force errors of a few per cent. Above that only "exact" is possible, whose time grows as n². Outlying rows,
        whose normaliser is below 0.1, are summed again exactly under every choice; off the CPU, the 128 with the
        smallest normalisers are.
    max_iter : int, optional
        The number of steps, which are the encoder's if there is one. Without an encoder, the default is 400.

    Examples
    --------
    A curved sheet is laid flat with its neighbourhoods intact.

    >>> from sklearn.datasets import make_s_curve
    >>> from sklearn.manifold import trustworthiness
    >>> from gpumaps import SNE
    >>> X, _ = make_s_curve(200, random_state=0)
    >>> Z = SNE(perplexity=10, max_iter=200, random_state=0).fit_transform(X)
    >>> print(trustworthiness(X, Z) > 0.95)
    True
    """

    perplexity: Perplexities = 30.0
    symmetric: bool = False
    repulsion: AllPairsMethod = "auto"

    _widest_start: ClassVar[float | None] = 20.0
    _term_scales = TermScales(layout=0.7, density=0.3, width=0.2)

    def make_loss(self) -> Loss:
        check_method(self.repulsion, self.n_components, "repulsion")
        return GaussianKLDivergence(self.perplexity, self.symmetric, self.repulsion)

    def make_plan(self, data: Data) -> Plan:
        return Plan([Phase(self.steps(400), Ramp(self.learning_rate or 0.3, 0))])
