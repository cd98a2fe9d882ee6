"""MAP IT (Jenssen, ICLR 2024)."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

from gpumaps.graph import Data
from gpumaps.losses import CauchySchwarz, Loss
from gpumaps.losses.base import parts_of
from gpumaps.losses.cauchy_schwarz import Affinity, MapKernel
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.ops.all_pairs.summation import AllPairsMethod, check_method
from gpumaps.training import Momentum, Phase, Plan, Ramp
from gpumaps.training.plan import Schedule
from gpumaps.validation.arguments import Count, Perplexities, Share


class MAPIT(NeighborMethod):
    """MAP IT, which aligns the marginal probabilities of neighbourhoods to draw a small map of sharply parted classes.

    Training takes 1,000 steps, with a momentum that goes from 0.5 to 0.8 after the first quarter. Above 10,000 rows the
    default plan gets as far in 400 steps, with a higher rate and a momentum that rises to 0.9. Giving `learning_rate`
    or `non_neighbors` keeps the plan of 1,000 steps at any size.

    Parameters
    ----------
    perplexity : float or list of float
        Roughly how many neighbours each row attends to. The affinities of several are averaged.
    n_neighbors : int
        The size of the neighbourhoods; 5 to 15 is useful. Smaller ones keep loops open that would be pressed into
        lines, and larger ones part classes further.
    gradient : {"paper", "exact"}
        "paper" follows the neighbourhood rule behind the published maps. It is the gradient of no function, so the loss
        in `history_` need not fall, and is no ground for stopping early. "exact" follows the divergence's true
        gradient, and draws a map like t-SNE's.
    pull : "auto" or float
        The share of that rule's pull towards a row's neighbourhood: 1 is the paper's, and 0 leaves a map like
        t-SNE's. The paper's collapses noisy data to dots or a line. "auto" is 1 unless the neighbour graph shows that
        this would happen, and then as much as lets the map open, with a warning.
    repulsion : {"auto", "exact", "mesh", "barnes_hut"}
        How the repulsion between all pairs is summed. "mesh" and "barnes_hut" approximate it in up to 3 dimensions,
        with force errors of a few per cent. Above that only "exact" is possible, whose time grows as n².
    non_neighbors : int, optional
        Estimate the repulsion from this many random rows for each row, as the paper's sampled form does with
        ``3 * n_neighbors``.
    kernel : {"cauchy", "gaussian"}
        The similarity on the map, ``1 / (1 + d²)`` or ``exp(-d²)``. "gaussian" draws fuller clusters with narrower
        gaps.
    affinity : {"perplexity", "fuzzy"}
        Whether to use t-SNE's affinities or UMAP's, with `perplexity` as UMAP's ``n_neighbors``. The maps are much the
        same.
    learning_rate : float, optional
        The step size, in the paper's units. The default is n / 40, which is the paper's 50 at 2,000 rows. Above that
        size it rises in the later steps, up to fourfold in the plan of 1,000 steps and 5.6-fold in that of 400. A rate
        that you give stays constant.
    init : {"auto", "pca", "spectral", "random"} or array of shape (n, n_components)
        Where the points start; "auto" means "pca". The paper's "random" splits more classes in two.

    Attributes
    ----------
    pull_ : float
        The `pull` that was used. `update` keeps it.

    Examples
    --------
    The classes are far more distinct on the map than in the data, though the fit never sees them.

    >>> from sklearn.datasets import load_digits
    >>> from sklearn.metrics import silhouette_score
    >>> from gpumaps import MAPIT
    >>> X, y = load_digits(n_class=4, return_X_y=True)
    >>> X, y = X[:100], y[:100]
    >>> Z = MAPIT(max_iter=150, random_state=0).fit_transform(X)
    >>> print(silhouette_score(Z, y) > silhouette_score(X, y) + 0.1)
    True
    """

    perplexity: Perplexities = 15.0
    n_neighbors: Count = 10
    gradient: Literal["paper", "exact"] = "paper"
    repulsion: AllPairsMethod = "auto"
    non_neighbors: Count | None = None
    kernel: MapKernel = "cauchy"
    affinity: Affinity = "perplexity"
    pull: Literal["auto"] | Share = "auto"

    start_deviation: ClassVar[float] = 1e-4
    _widest_start: ClassVar[float | None] = 8.0
    _cure_for_collapse: ClassVar[str] = "Set a lower pull, or fewer n_neighbors."
    _term_scales = TermScales(layout=1.0, density=0.3, width=0.5, layout_from=0.25)

    def make_loss(self) -> Loss:
        check_method(self.repulsion, self.n_components, "repulsion")
        shared = (self.perplexity, self.n_neighbors, self.gradient, self.repulsion, self.non_neighbors)
        return CauchySchwarz(*shared, kernel=self.kernel, affinity=self.affinity)

    def make_plan(self, data: Data) -> Plan:
        rate = (self.learning_rate or data.n / 40) / 4  # The gradient is 4 times the rule.
        # Large maps settle slowly, and take a higher rate once their clusters have formed.
        boost = 1 if self.learning_rate else min(max(data.n / 2000, 1) ** (1 / 3), 4)
        is_large = data.n > 10_000 and data.defaults.short_plan_for_large_mapit
        momentum: Schedule
        # Sampled gradients are noisy, so their rate stays low.
        if is_large and self.learning_rate is None and self.non_neighbors is None:
            # As far in 400 steps as in 1,000. The momentum rises gently, or it would tear clusters in two.
            steps, forming, settling = self.steps(400), 0.6 * boost * rate, 1.4 * boost * rate
            momentum = Ramp(0.5, 0.9, until=0.2)
        else:
            steps, forming, settling, momentum = self.steps(1000), rate, boost * rate, 0.8
        # The paper names gains, and a change of momentum at step 100. This plan reproduces its table 1.
        phases = [
            Phase(steps // 4, forming, optimizer={"momentum": 0.5}),
            Phase(steps - steps // 4, Ramp(forming, settling, "geometric", 0.5), optimizer={"momentum": momentum}),
        ]
        return Plan(phases, partial(Momentum, gains=False))

    def _whole_plan(self, data: Data) -> Plan:
        plan = super()._whole_plan(data)
        loss = next((part for part in parts_of(self.loss_) if isinstance(part, CauchySchwarz)), None)
        if loss is None:  # A subclass has a loss of its own.
            return plan
        if not hasattr(self, "pull_"):
            self.pull_: float = self._opening_pull(loss, data) if self.pull == "auto" else float(self.pull)
        return replace(plan, phases=[replace(phase, loss={"pull": self.pull_, **phase.loss}) for phase in plan.phases])

    def _opening_pull(self, loss: CauchySchwarz, data: Data) -> float:
        if (pull := loss.opening_pull(data) if data.defaults.adapts_mapit_pull else 1.0) < 1:
            warnings.warn(
                f"MAP IT's rule would collapse this data to dots or a line, so its pull is weakened to {pull:g} of "
                f"the paper's. Set pull={pull:g} to keep that, or pull=1 for the paper's.",
                stacklevel=2,
            )
        return pull

    def _restored(self, content: dict[str, Any], **fields: Any) -> EstimatorFit:
        self.pull_ = content["loss_settings"].get("pull", 1.0)
        return super()._restored(content, **fields)
