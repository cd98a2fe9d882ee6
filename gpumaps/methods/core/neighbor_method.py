"""What the methods that keep neighbours share: further terms, for the broad layout and for density."""

from dataclasses import dataclass, replace
from functools import partial

from gpumaps.graph import Data
from gpumaps.losses import Density, GlobalLayout, Loss
from gpumaps.methods.core.recipe import Recipe
from gpumaps.models.networks import Head
from gpumaps.training import Plan
from gpumaps.validation.arguments import NonNegative

_RISE = 0.1  # The share of a plan's steps over which a term comes in.


@dataclass(frozen=True)
class TermScales:
    """What makes a weight of 1 the right one beside a method's own loss.

    Attributes
    ----------
    layout, density : float
        Factors on `GlobalLayout` and on `Density`.
    width : float
        That of `Density`, in the units of the method's maps.
    layout_from : float
        The share of the steps before `GlobalLayout` comes in. It would tear up a map that is still a speck.
    density_from : float
        The same for `Density`. Room is made within clusters, so it can wait, which saves time.
    n_partners : int
        That of `GlobalLayout`. A method whose own steps are cheap takes fewer.
    """

    layout: float = 1.0
    density: float = 0.4
    width: float = 1.0
    layout_from: float = 0.0
    density_from: float = 0.6
    n_partners: int = 8


class NeighborMethod(Recipe, abstract=True):
    """The base of methods that keep each row's neighbours, and can be asked to keep more.

    Parameters
    ----------
    global_weight : float
        How much to keep the distances between far rows, and so the layout of clusters. 1 is the setting to take;
        it can break a loop that spans long distances.
    density_weight : float
        How much to give sparse regions of the data more room than dense ones. 1 is the setting to take.

    Attributes
    ----------
    loss_ : Loss
        With either weight above 0, a sum whose ``terms[0]`` is the method's own loss.
    """

    global_weight: NonNegative = 0.0
    density_weight: NonNegative = 0.0

    @property
    def _term_scales(self) -> TermScales:
        return TermScales()

    @property
    def _default_head(self) -> Head:
        # A few thousand anchors cover a map of few dimensions, and not one of many.
        return "anchors" if self.n_components <= 10 else "linear"

    def _whole_loss(self) -> Loss:
        loss, scales = super()._whole_loss(), self._term_scales
        if self.global_weight:
            loss = loss + GlobalLayout(scales.n_partners) * (self.global_weight * scales.layout)
        if self.density_weight:
            loss = loss + Density(width=scales.width) * (self.density_weight * scales.density)
        return loss

    def _whole_plan(self, data: Data) -> Plan:
        plan, scales = super()._whole_plan(data), self._term_scales
        if self.global_weight and scales.layout_from:
            plan = _bringing_in(plan, "global_strength", scales.layout_from)
        return _bringing_in(plan, "density_strength", scales.density_from) if self.density_weight else plan


def _bringing_in(plan: Plan, name: str, start: float) -> Plan:
    """The plan, with an attribute of the loss that rises from 0 to 1 after the share `start` of all its steps."""

    def strength(earlier_steps: int, steps: int, through: float) -> float:
        progress = (earlier_steps + through * steps + 1) / max(plan.steps, 1)
        return min(max((progress - start) / _RISE, 0.0), 1.0)

    phases, earlier_steps = [], 0
    for phase in plan.phases:
        phases.append(replace(phase, loss={**phase.loss, name: partial(strength, earlier_steps, phase.steps)}))
        earlier_steps += phase.steps
    return replace(plan, phases=phases)
