"""UMAP (McInnes, Healy and Melville, 2018)."""

from functools import partial
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.supervision import as_measurements, with_classes_apart
from gpumaps.losses import FuzzyCrossEntropy, Loss
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.training import Adam, Phase, Plan, Ramp
from gpumaps.training.problem import Fit
from gpumaps.validation.arguments import NonNegative, Positive, Share

_CLASS_SPACING = 16.0


class UMAP(NeighborMethod):
    """Uniform manifold approximation and projection, which draws compact clusters with clear gaps.

    ``fit(X, y)`` makes a supervised map, in which -1 marks a row without a label. Repulsion rises to its full strength
    over the first 40% of the steps, which keeps clusters from splitting. `history_` has the loss at full repulsion
    throughout.

    Parameters
    ----------
    n_neighbors : int
        The size of a neighbourhood, counting the row itself. A larger one gives a broader view with less detail.
    min_dist : float
        How tightly points may pack. Take a value near 0 for clustering, or 0.5 for an airy picture.
    spread : float
        The scale of the map.
    negative_sample_rate : float
        The weight of repulsion against attraction. More repulsion keeps more neighbours and narrows the gaps.
    target_weight : float
        How much ``fit(X, y)`` weakens the edges between classes, from 0 to 1. Even 0 weakens them.
    target_metric : {"categorical", "euclidean", "l2", "manhattan", "l1"}, optional
        By default `y` holds classes. Under any of the last four it holds one measurement for each row, or NaN, and each
        edge is weakened by the gap between the measurements at its ends.
    a, b : float, optional
        The parameters of the similarity ``1 / (1 + a d^2b)``, in place of `min_dist` and `spread`. Give both or
        neither.
    max_iter : int, optional
        The number of steps, which are the encoder's if there is one. Without an encoder, the default is 500, or 300
        above 10,000 rows.

    Examples
    --------
    Labels pull apart classes that overlap in the data.

    >>> from sklearn.datasets import make_blobs
    >>> from sklearn.metrics import silhouette_score
    >>> from gpumaps import UMAP
    >>> X, y = make_blobs(150, n_features=5, cluster_std=8, random_state=0)
    >>> plain = UMAP(max_iter=100, random_state=0).fit_transform(X)
    >>> plain.shape
    (150, 2)
    >>> supervised = UMAP(max_iter=100, random_state=0).fit_transform(X, y)
    >>> print(silhouette_score(supervised, y) > silhouette_score(plain, y))
    True
    """

    n_neighbors: Annotated[int, Field(ge=2)] = 15
    min_dist: NonNegative = 0.1
    spread: Positive = 1.0
    negative_sample_rate: NonNegative = 7.0
    target_weight: Share = 0.5
    target_metric: Literal["categorical", "euclidean", "l2", "manhattan", "l1"] | None = None
    a: Positive | None = None
    b: Positive | None = None

    takes_labels: ClassVar[bool] = True
    _widest_start: ClassVar[float | None] = 20.0

    def make_loss(self) -> Loss:
        shared = (self.n_neighbors, self.min_dist, self.spread, self.negative_sample_rate, self.target_weight)
        loss = FuzzyCrossEntropy(*shared, a=self.a, b=self.b)
        loss.shows_full_repulsion = True
        return loss

    def make_start(self, data: Data) -> Tensor:
        start = super().make_start(data)
        is_free = isinstance(self.init, str) and self.pinned is None and data.defaults.classes_start_apart
        if not is_free or data.labels is None or (data.labels < 0).any():
            return start
        # Only the start keeps apart classes that no edge joins. Side by side, they would press each other into bars.
        return with_classes_apart(start, data.labels, _CLASS_SPACING * self.spread)

    def make_plan(self, data: Data) -> Plan:
        rate = Ramp(self.learning_rate or 0.5 * self.spread, 0)
        # Full repulsion from the start would tear clusters in two.
        repulsion = Ramp(0.006, 1, "geometric", until=0.4)
        phase = Phase(self.steps(500 if data.n <= 10_000 else 300), rate, loss={"repulsion_weight": repulsion})
        return Plan([phase], partial(Adam, betas=(0.8, 0.99)))

    @property
    def _term_scales(self) -> TermScales:
        return TermScales(
            layout=4.6, density=1.5, width=0.5 * self.spread, layout_from=0.17, density_from=0.75, n_partners=6
        )

    def _speck(self, fit: Fit) -> float:
        return super()._speck(fit) * self.spread

    def _make_data(self, X: Any, y: Any, **options: Any) -> Data:
        if y is None or self.target_metric in (None, "categorical"):
            return super()._make_data(X, y, **options)
        data = super()._make_data(X, None, **options)
        data.measurements = as_measurements(y, data)
        return data
