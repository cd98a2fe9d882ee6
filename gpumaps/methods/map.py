"""A map under any loss."""

from typing import Any, ClassVar

from pydantic import InstanceOf
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.base import weighted_terms
from gpumaps.losses.decoders import without_decoders
from gpumaps.losses.registry import as_loss
from gpumaps.methods.core.recipe import Recipe
from gpumaps.training import Phase, Plan, Ramp


class Map(Recipe):
    """A map that minimises a loss of your own, or a weighted sum of losses.

    Parameters
    ----------
    loss : Loss, str or mapping
        The loss is copied, and the prepared copy is `loss_`. A mapping, as in YAML, goes from the names of losses to
        their arguments and an optional ``weight``. Labels given to `fit` reach the loss as ``data.labels``.
    plan : Plan, optional
        The training schedule. The default is `max_iter` (500) steps of Adam, at a rate that falls from `learning_rate`
        (0.5) to 0. Under losses that have a `map_unit`, as `Stress` has, the start and the default rate are scaled to
        that; for distances above 1e8, use `MDS`. Other losses draw at a scale of 1, so bring the data to about that
        scale before adding `Stress` to one.

    Examples
    --------
    UMAP's loss keeps the neighbours, and some of MDS's keeps the distances.

    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import Map
    >>> from gpumaps.losses import FuzzyCrossEntropy, Stress
    >>> loss = FuzzyCrossEntropy(n_neighbors=10) + 0.5 * Stress()
    >>> model = Map(loss=loss, max_iter=100, random_state=0).fit(load_iris().data)
    >>> model.embedding_.shape
    (150, 2)
    >>> model.history_["loss"][-1] < model.history_["loss"][0]
    True
    """

    loss: Any = None
    plan: InstanceOf[Plan] | None = None

    takes_labels: ClassVar[bool] = True

    def make_loss(self) -> Loss:
        return as_loss(self.loss)

    def check_params(self) -> None:
        super().check_params()
        if self.plan is not None and self.encoder is None and (self.max_iter, self.learning_rate) != (None, None):
            raise ValueError("A plan has its own steps and rates. Leave out plan, or max_iter and learning_rate.")

    def make_plan(self, data: Data) -> Plan:
        if self.plan is not None:
            return self.plan
        return Plan([Phase(self.steps(500), Ramp(self.learning_rate or 0.5 * self._map_unit(), 0))])

    def make_start(self, data: Data) -> Tensor:
        start = super().make_start(data)
        return start * self._map_unit() if isinstance(self.init, str) else start

    def _map_unit(self) -> float:
        loss = without_decoders(self.loss_)
        units = [term.map_unit or 0.0 for term, _ in ([] if loss is None else weighted_terms(loss))]
        return min(units, default=0.0) or 1.0  # A term without a unit draws at a scale of 1.
