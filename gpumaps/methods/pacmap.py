"""PaCMAP (Wang, Huang, Rudin and Shaposhnik, 2021)."""

from functools import partial
from typing import ClassVar

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.pacmap_pairs import PaCMAPPairs
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.training import Adam, Phase, Plan, Ramp
from gpumaps.validation.arguments import Count, NonNegative


class PaCMAP(NeighborMethod):
    """Pairwise controlled manifold approximation, which settles the broad layout first and then the clusters.

    Unlike the paper's, its far pairs are drawn afresh in each step, and the learning rate falls to 0 in the last phase.

    It needs distances between random rows. Where a precomputed matrix has none, as in a sparse graph, the shortest path
    through one of 32 landmark rows stands in.

    Parameters
    ----------
    n_neighbors : int
        The number of near pairs for each row.
    mid_near_ratio : float
        The number of mid-near pairs for each near one. They hold the broad layout.
    far_ratio : float
        The number of far pairs for each near one. More of them spread clusters out.
    max_iter : int, optional
        The number of steps, which are the encoder's if there is one. Without an encoder, the default is 450, shared
        among the three phases as 2 : 2 : 5.

    Examples
    --------
    Of three clusters, the two that are close in the data stay closer on the map.

    >>> from sklearn.datasets import make_blobs
    >>> from numpy.linalg import norm
    >>> from gpumaps import PaCMAP
    >>> X, y = make_blobs(150, centers=[[0, 0, 0], [6, 0, 0], [30, 0, 0]], random_state=0)
    >>> Z = PaCMAP(max_iter=150, random_state=0).fit_transform(X)
    >>> first, second, third = (Z[y == label].mean(axis=0) for label in range(3))
    >>> print(norm(first - second) < norm(first - third))
    True
    """

    n_neighbors: Count = 10
    mid_near_ratio: NonNegative = 0.5
    far_ratio: NonNegative = 2.0

    start_deviation: ClassVar[float] = 0.05
    _widest_start: ClassVar[float | None] = 20.0
    _term_scales = TermScales(layout=0.7, density=0.4, width=0.5)

    def make_loss(self) -> Loss:
        return PaCMAPPairs(self.n_neighbors, self.mid_near_ratio, self.far_ratio)

    def make_plan(self, data: Data) -> Plan:
        steps, rate = self.steps(450), self.learning_rate or 1.0
        early = 2 * steps // 9
        phases = [
            Phase(early, rate, loss={"near_weight": 2, "mid_near_weight": Ramp(1000, 3)}),
            Phase(early, rate, loss={"near_weight": 3, "mid_near_weight": 3}),
            # Far pairs are drawn afresh in each step, so the rate has to fall. Its mean stays the same.
            Phase(steps - 2 * early, Ramp(2 * rate, 0), loss={"near_weight": 1, "mid_near_weight": 0}),
        ]
        return Plan(phases, partial(Adam, betas=(0.9, 0.999)))
