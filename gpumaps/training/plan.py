"""What the trainer is to do: phases, and schedules within them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from operator import getitem, setitem
from typing import Any, Literal, TypeAlias

from pydantic import InstanceOf
from torch import nn

from gpumaps.losses.base import WeightedSum
from gpumaps.training.optimizers import Adam
from gpumaps.validation.arguments import Count, Finite, NonNegative, Positive, Steps, check_arguments, unknown_name

Schedule: TypeAlias = float | Callable[[float], float]
"""A constant, or a function of how far through its phase a step is, from 0 up to but not including 1."""


@dataclass(frozen=True)
class Ramp:
    """A schedule that moves from `start` to `stop`, and then stays there.

    Parameters
    ----------
    start, stop : float
    shape : {"linear", "geometric", "cosine"}
    until : float
        The share of the phase after which `stop` is reached.
    """

    start: Finite
    stop: Finite
    shape: Literal["linear", "geometric", "cosine"] = "linear"
    until: Positive = 1.0

    def __post_init__(self) -> None:
        check_arguments(Ramp, vars(self))
        if self.shape == "geometric" and not (min(self.start, self.stop) > 0 or max(self.start, self.stop) < 0):
            raise ValueError(f"A geometric Ramp from {self.start} to {self.stop} would meet 0. Make it 'linear'.")

    def __call__(self, progress: float) -> float:
        share = min(progress / self.until, 1.0)
        if self.shape == "geometric":
            return self.start * (self.stop / self.start) ** share
        if self.shape == "cosine":
            share = (1 - math.cos(math.pi * share)) / 2
        return self.start + (self.stop - self.start) * share


@dataclass(frozen=True)
class Phase:
    """A run of steps under one set of schedules.

    Parameters
    ----------
    steps : int
    learning_rate : float or callable
    loss : mapping of str to float or callable
        Attributes to set on the loss, or on each part of it that has them, such as ``exaggeration``. In a sum of
        losses, ``"Stress.weight"`` is one term's weight, and ``"KLDivergence.exaggeration"`` its own attribute.
    optimizer : mapping of str to float or callable
        Options to set on the optimiser, such as ``momentum``.
    """

    steps: Steps
    learning_rate: Schedule
    loss: Mapping[str, Schedule] = field(default_factory=dict)
    optimizer: Mapping[str, Schedule] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_arguments(Phase, vars(self))


@dataclass(frozen=True)
class Plan:
    """Phases to run in turn, with one optimiser.

    Parameters
    ----------
    phases : sequence of Phase
    optimizer : callable
        Makes the optimiser from a list of parameters: `Adam`, `Momentum`, or any class in ``torch.optim``.
    tolerance : float, optional
        End the last phase early once the mean loss of `patience` readings, of 10 steps each, is not this
        share below that of the readings before.
    patience : int
    """

    phases: Sequence[InstanceOf[Phase]]
    optimizer: Callable[..., Any] = Adam
    tolerance: NonNegative | None = None
    patience: Count = 3

    def __post_init__(self) -> None:
        check_arguments(Plan, vars(self))

    @property
    def steps(self) -> int:
        """The most steps that it takes."""
        return sum(phase.steps for phase in self.phases)

    def locate(self, step: int) -> tuple[Phase, float]:
        """The phase that a step, counted from 0, falls in, and how far through that phase it is."""
        for phase in self.phases:
            if step < phase.steps:
                return phase, step / phase.steps
            step -= phase.steps
        raise IndexError("The plan has fewer steps than that.")


def value_at(schedule: Schedule, progress: float) -> float:
    """What a schedule gives so far through its phase."""
    return schedule(progress) if callable(schedule) else schedule


def loss_settings(plan: Plan, steps_done: int) -> dict[str, float]:
    """The loss's scheduled attributes, as so many steps leave them. What a phase sets lasts until another sets it."""
    settings: dict[str, float] = {}
    for phase in plan.phases:
        if (done := min(steps_done, phase.steps)) > 0:
            settings |= {name: value_at(schedule, (done - 1) / phase.steps) for name, schedule in phase.loss.items()}
        steps_done -= phase.steps
    return settings


def stretched(plan: Plan, steps: int, learning_rate: Schedule, loss: Mapping[str, Schedule]) -> list[Phase]:
    """A plan's schedules of the loss, over so many steps in all. The rate and those in `loss` span all the phases."""

    def within(first: int, last: int, schedule: Schedule) -> Schedule:
        return lambda through: value_at(schedule, (first + through * (last - first)) / steps)

    phases = []
    bounds = pairwise(accumulate((phase.steps for phase in plan.phases), initial=0))
    for phase, (begin, end) in zip(plan.phases, bounds, strict=True):
        first, last = begin * steps // plan.steps, end * steps // plan.steps
        spanning = {name: within(first, last, schedule) for name, schedule in loss.items()}
        # An earlier phase may have shrunk to no step, and what it sets must last all the same.
        settings = {**loss_settings(plan, begin), **phase.loss, **spanning}
        phases.append(Phase(last - first, within(first, last, learning_rate), settings))
    return phases


def owners_of(loss: nn.Module, name: str) -> list[Any]:
    """What a schedule of this name sets it on: the parts of a loss that have such a number, or those of one term."""
    term_name, _, attribute = name.rpartition(".")
    if term_name:
        whole, place = _find_term(loss, term_name)
        if attribute == "weight":
            return [_Alias(whole.weights, place)]
        return [_Alias(owner, attribute) for owner in owners_of(whole.terms[place], attribute)]
    owners = [module for module in loss.modules() if isinstance(getattr(module, name, None), int | float)]
    if not owners:
        raise ValueError(f"A phase sets {name!r}, but {type(loss).__name__} has no number of that name.")
    return owners


def _find_term(loss: nn.Module, name: str) -> tuple[WeightedSum, int]:
    """The sum that has this term, and its place there. As in a mapping of losses, case and underscores do not count."""
    sums = [module for module in loss.modules() if isinstance(module, WeightedSum)]
    if not sums:
        raise ValueError(f"A phase names the term {name!r}, but {type(loss).__name__} is not a sum of losses.")
    for whole in sums:
        for place, known in enumerate(whole.names):
            if known.lower().replace("_", "") == name.lower().replace("_", ""):
                return whole, place
    raise ValueError(unknown_name("term", name, [known for whole in sums for known in whole.names]))


class _Alias:
    """Under whatever name it is read or set, this is one attribute of a module, or one entry of a list."""

    def __init__(self, holder: Any, key: Any) -> None:
        read, write = (getitem, setitem) if isinstance(holder, list) else (getattr, setattr)
        vars(self).update(_read=partial(read, holder, key), _write=partial(write, holder, key))

    def __getattr__(self, name: str) -> Any:
        if "." not in name:  # Copying and pickling look for special methods.
            raise AttributeError(name)
        return self._read()

    def __setattr__(self, name: str, value: float) -> None:
        self._write(value)


def set_on_loss(loss: nn.Module, settings: Mapping[str, float]) -> dict[str, float]:
    """Set scheduled attributes, and return what they were."""
    before = {}
    for name, value in settings.items():
        for owner in owners_of(loss, name):
            before[name] = getattr(owner, name)
            setattr(owner, name, value)
    return before
