"""A map under any loss."""

from typing import Any, ClassVar

from pydantic import InstanceOf

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.named import as_loss
from gpumaps.methods.recipe import Recipe
from gpumaps.training import Plan


class Map(Recipe):
    """Lowers a loss of your own, or a weighted sum of losses.

    Parameters
    ----------
    loss : Loss or mapping
        It is copied, and the prepared copy is `loss_`. A mapping, as in YAML, goes from the names of losses to
        their arguments and an optional ``weight``. Labels given to `fit` reach it as ``data.labels``.
    plan : Plan, optional
        By default, `max_iter` (500) steps of Adam, at a rate that falls from `learning_rate` (0.5) to 0.
    **shared
        See `Recipe`.
    """

    loss: Any = None
    plan: InstanceOf[Plan] | None = None

    takes_labels: ClassVar[bool] = True

    def make_loss(self) -> Loss:
        return as_loss(self.loss)

    def make_plan(self, data: Data) -> Plan:
        return super().make_plan(data) if self.plan is None else self.plan
