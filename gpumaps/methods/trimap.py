"""TriMap (Amid and Warmuth, 2019)."""

from typing import ClassVar

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.trimap_triplets import TriMapTriplets
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.training import Phase, Plan, Ramp
from gpumaps.validation.arguments import Count, Share, Steps


class TriMap(NeighborMethod):
    """TriMap, which keeps which of two rows is nearer to a third, and so more of the layout than t-SNE or UMAP.

    It needs distances between random rows. Where a precomputed matrix has none, as in a sparse graph, the shortest path
    through one of 32 landmark rows stands in.

    Parameters
    ----------
    n_inliers : int
        The number of neighbours of each row.
    n_outliers : int
        The number of random rows that are set against each neighbour.
    n_random : int
        The number of further triplets for each row, made with two random rows.
    weight_temp : float
        The temperature of the triplets' weights, from 0 to 1. A higher one evens them out, and a lower one favours the
        triplets with the widest gaps in distance.
    max_iter : int, optional
        The number of steps, which are the encoder's if there is one. Without an encoder, the default is 300.

    Examples
    --------
    Distances on the map follow those in the data.

    >>> import numpy as np
    >>> from scipy.spatial.distance import pdist
    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import TriMap
    >>> X = load_iris().data
    >>> Z = TriMap(random_state=0).fit_transform(X)
    >>> print(np.corrcoef(pdist(X), pdist(Z))[0, 1] > 0.8)
    True
    """

    n_inliers: Count = 12
    n_outliers: Count = 4
    n_random: Steps = 3
    weight_temp: Share = 0.5

    _widest_start: ClassVar[float | None] = 20.0
    _term_scales = TermScales(layout=0.015, density=0.008, width=1.0)

    def make_loss(self) -> Loss:
        return TriMapTriplets(self.n_inliers, self.n_outliers, self.n_random, self.weight_temp)

    def make_plan(self, data: Data) -> Plan:
        return Plan([Phase(self.steps(300), Ramp(self.learning_rate or 0.5, 0))])
