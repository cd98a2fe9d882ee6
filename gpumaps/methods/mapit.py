"""MAP IT (Jenssen, ICLR 2024)."""

from functools import partial
from typing import ClassVar, Literal

from gpumaps.graph import Data
from gpumaps.losses import CauchySchwarz, Loss
from gpumaps.losses.cauchy_schwarz import Affinity, MapKernel
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.ops.all_pairs.summation import AllPairsMethod, check_method
from gpumaps.training import Momentum, Phase, Plan, Ramp
from gpumaps.training.plan import Schedule
from gpumaps.validation.arguments import Count, Perplexity


class MAPIT(NeighborMethod):
    """Aligns the marginal probabilities of neighbourhoods, not pairs: a small map of sharply parted classes.

    Parameters
    ----------
    perplexity : float
    n_neighbors : int
        The size of the neighbourhoods; 5 to 15 is useful. Fewer keep loops open that 10 presses into lines.
    gradient : {"paper", "exact"}
        The paper's rule, or the divergence's true gradient, which draws a map like t-SNE's.
        The rule lowers no function, so `history_` need not fall under it.
    repulsion : {"auto", "exact", "mesh", "barnes_hut"}
        How to sum over all pairs.
    non_neighbors : int, optional
        Sample this many other rows for each row instead; the paper takes ``3 * n_neighbors``.
    kernel : {"cauchy", "gaussian"}
        The similarity on the map, ``1 / (1 + s)`` or ``exp(-s)``.
    affinity : {"perplexity", "fuzzy"}
        t-SNE's affinities, or UMAP's with `perplexity` as UMAP's ``n_neighbors``.
    learning_rate : float, optional
        In the paper's units. By default n / 40, which is its 50 at 2,000 rows; above that size it
        rises up to fourfold in the later steps. Above 10,000 rows, the default is a quicker plan of 400 steps.
    init : str or array
        By default "pca". The paper's "random" tears more classes in two.
    """

    perplexity: Perplexity = 15.0
    n_neighbors: Count = 10
    gradient: Literal["paper", "exact"] = "paper"
    repulsion: AllPairsMethod = "auto"
    non_neighbors: Count | None = None
    kernel: MapKernel = "cauchy"
    affinity: Affinity = "perplexity"

    start_deviation: ClassVar[float] = 1e-4
    _widest_start: ClassVar[float | None] = 8.0
    _term_scales = TermScales(layout=1.0, density=0.3, width=0.5, layout_from=0.25)

    def make_loss(self) -> Loss:
        check_method(self.repulsion, self.n_components, "repulsion")
        shared = (self.perplexity, self.n_neighbors, self.gradient, self.repulsion, self.non_neighbors)
        return CauchySchwarz(*shared, kernel=self.kernel, affinity=self.affinity)

    def make_plan(self, data: Data) -> Plan:
        rate = (self.learning_rate or data.n / 40) / 4  # The gradient is 4 times the rule.
        # Large maps settle slowly, and take a higher rate once their clusters have formed.
        boost = 1 if self.learning_rate else min(max(data.n / 2000, 1) ** (1 / 3), 4)
        is_large = data.n > 10_000 and data.checkpointer.plan_version > 1
        momentum: Schedule
        if is_large and self.learning_rate is None and self.non_neighbors is None:  # Sampling's noise bears no haste.
            # As far in 400 steps as in 1,000. The momentum rises gently, or it would tear clusters in two.
            steps, forming, settling = self.steps(400), 0.6 * boost * rate, 1.4 * boost * rate
            momentum = Ramp(0.5, 0.9, until=0.2)
        else:
            steps, forming, settling, momentum = self.steps(1000), rate, boost * rate, 0.8
        phases = [
            Phase(steps // 4, forming, optimizer={"momentum": 0.5}),
            Phase(steps - steps // 4, Ramp(forming, settling, "geometric", 0.5), optimizer={"momentum": momentum}),
        ]
        return Plan(phases, partial(Momentum, gains=False))
