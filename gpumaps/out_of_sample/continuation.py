"""Training on from an earlier map: the problem, its plan, and what holds rows near their places."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.tether import Tethered
from gpumaps.models import Coordinates
from gpumaps.models.pins import Pins
from gpumaps.out_of_sample.arrivals import width_of
from gpumaps.runtime.devices import median
from gpumaps.training import Plan, whole_batches
from gpumaps.training.plan import Schedule, loss_settings, set_on_loss, value_at
from gpumaps.training.problem import Problem

_SLACK = 0.01  # In widths of the map.


class Continuation:
    """A fit that goes on from an earlier map, in which the *held* rows have their places already."""

    def find_neighbors(self, data: Data) -> None:
        """Give `data` what is known of its neighbours, before the loss is prepared."""

    def pose(self, data: Data, loss: Loss, plan: Plan, pins: Pins | None) -> Problem:
        """The problem, from the method's own prepared loss and its plan."""
        raise NotImplementedError


def continued(data: Data, loss: Loss, plan: Plan, model: Coordinates, held: np.ndarray, tether: float) -> Problem:
    """The problem of training `model` with the `held` rows `tethered`, as strongly as suits the plan's last step."""
    set_on_loss(loss, loss_settings(plan, plan.steps))
    return Problem(data, tethered(loss, data, model.points.detach().clone(), held, tether), [model], plan)


def ending(plan: Plan, skipped: float, length: float) -> Plan:
    """A plan without its first `skipped` share, with the rest done in the share `length` of all its steps."""
    first, phases = math.floor(skipped * plan.steps), []
    pace = length * plan.steps / (plan.steps - first)
    on_loss: dict[str, Schedule] = {}
    on_optimizer: dict[str, Schedule] = {}
    for phase in (phase for phase in plan.phases if phase.steps):
        done, first = min(first, phase.steps), max(first - phase.steps, 0)
        if done == phase.steps:  # What a phase sets lasts until another sets it.
            on_loss |= {name: value_at(s, 1 - 1 / done) for name, s in phase.loss.items()}
            on_optimizer |= {name: value_at(s, 1 - 1 / done) for name, s in phase.optimizer.items()}
            continue
        rest = partial(_rest_of, since=done / phase.steps)
        on_loss |= {name: partial(rest, s) for name, s in phase.loss.items()}
        on_optimizer |= {name: partial(rest, s) for name, s in phase.optimizer.items()}
        steps, rate = math.ceil(pace * (phase.steps - done)), partial(rest, phase.learning_rate)
        phases.append(replace(phase, steps=steps, learning_rate=rate, loss=on_loss, optimizer=on_optimizer))
        on_loss, on_optimizer = {}, {}
    return replace(plan, phases=phases)


def _rest_of(schedule: Schedule, progress: float, since: float) -> float:
    return value_at(schedule, since + (1 - since) * progress)


def tethered(loss: Loss, data: Data, start: Tensor, held: np.ndarray, strength: float) -> Loss:
    """The loss with the `held` rows tied to their start.

    Losses differ in scale by orders of magnitude. So `strength` is a share of the force with which this one itself
    pulls back a typical row that is a little out of place.
    """
    slack = _SLACK * width_of(start.cpu().numpy()[held])
    noise = torch.from_numpy(data.rng("tether").standard_normal(start.shape, dtype=np.float32)).to(start.device)
    with torch.enable_grad():
        shaken = (start + slack * noise).requires_grad_()
        (gradient,) = torch.autograd.grad(loss(shaken, whole_batches(data)(0)), shaken)
    force = strength * median(gradient.norm(dim=1))
    return Tethered(loss, start, force * torch.from_numpy(held).to(start.device), slack)
