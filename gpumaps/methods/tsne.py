"""t-SNE (van der Maaten and Hinton, 2008)."""

from functools import partial
from typing import ClassVar, Literal

from gpumaps.graph import Data
from gpumaps.losses import CauchySchwarz, KLDivergence, Loss
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.ops.all_pairs.summation import AllPairsMethod, check_method
from gpumaps.training import Momentum, Phase, Plan, Ramp
from gpumaps.validation.arguments import Perplexities, Positive, Tail


class TSNE(NeighborMethod):
    """t-distributed stochastic neighbour embedding, the method most faithful to each row's nearest neighbours.

    Training takes 400 steps of momentum with gains by default: 60 at `early_exaggeration`, 40 in which that is
    released, and 300 at `exaggeration`. A different `max_iter` is shared out in the same proportions.

    Parameters
    ----------
    perplexity : float or list of float
        Roughly how many neighbours each row attends to. Three times as many are searched for. The affinities of several
        are averaged: ``[30, 300]`` keeps more of the broad layout, and takes as long as the largest.
    early_exaggeration : float
        A factor on the attraction while the clusters form.
    exaggeration : float
        The factor on the attraction afterwards. A value near 4 draws a map like UMAP's.
    dof : float
        The degrees of freedom of the kernel ``(1 + d² / dof) ** -dof``. Below 1 its tail is heavier, and clusters split
        more finely.
    divergence : {"kl", "cs"}
        The Kullback-Leibler or the Cauchy-Schwarz divergence. "cs" is MAP IT's loss without marginals, and needs
        ``dof=1``.
    repulsion : {"auto", "exact", "mesh", "barnes_hut"}
        How the repulsion between all pairs is summed. "mesh" and "barnes_hut" approximate it in up to 3 dimensions,
        with force errors of a few per cent. Above that only "exact" is possible, whose time grows as n².
    tail : float
        The share of each row's affinity, in its lightest edges, that is dropped for speed. The default drops about half
        of the edges, and 0 gives the textbook affinities. `history_` is measured against the affinities that were used,
        so compare it with another library's loss only at ``tail=0``.
    learning_rate : float, optional
        The step size, in scikit-learn's units. By default it is n / 4, divided by the current exaggeration.

    Examples
    --------
    The map keeps close neighbours together, and exaggeration contracts it.

    >>> from sklearn.datasets import load_digits
    >>> from sklearn.manifold import trustworthiness
    >>> from gpumaps import TSNE
    >>> X = load_digits().data[:150]
    >>> Z = TSNE(perplexity=15, max_iter=150, random_state=0).fit_transform(X)
    >>> print(trustworthiness(X, Z) > 0.95)
    True
    >>> tighter = TSNE(perplexity=15, exaggeration=4, max_iter=150, random_state=0).fit_transform(X)
    >>> print(tighter.std() < Z.std())
    True
    """

    perplexity: Perplexities = 30.0
    early_exaggeration: Positive = 12.0
    exaggeration: Positive = 1.0
    dof: Positive = 1.0
    divergence: Literal["kl", "cs"] = "kl"
    repulsion: AllPairsMethod = "auto"
    tail: Tail = 0.1

    start_deviation: ClassVar[float] = 1e-4
    _widest_start: ClassVar[float | None] = 20.0
    _term_scales = TermScales(layout=1.5, density=0.32, width=1.0, layout_from=0.2)

    def make_loss(self) -> Loss:
        check_method(self.repulsion, self.n_components, "repulsion")
        if self.divergence == "kl":
            return KLDivergence(self.perplexity, self.dof, self.repulsion, self.tail)
        if self.dof != 1:
            raise ValueError("divergence='cs' has only the Cauchy kernel. Leave dof at 1.")
        return CauchySchwarz(self.perplexity, 0, "exact", self.repulsion, tail=self.tail)

    def make_plan(self, data: Data) -> Plan:
        steps, early, late = self.steps(400), self.early_exaggeration, self.exaggeration
        forming, releasing, given_rate = steps * 3 // 20, steps // 10, self.learning_rate

        def phase(length: int, exaggeration: Ramp) -> Phase:
            def rate(through: float) -> float:  # The largest at which the attraction stays stable.
                return given_rate or data.n / 4 / exaggeration(through)

            return Phase(length, rate, loss={"exaggeration": exaggeration})

        phases = [
            phase(forming, Ramp(early, early)),
            phase(releasing, Ramp(early, late, "geometric")),
            phase(steps - forming - releasing, Ramp(late, late)),
        ]
        return Plan(phases, partial(Momentum, momentum=0.9, max_step=5))
