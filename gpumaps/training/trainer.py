"""The one training loop."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from itertools import accumulate
from statistics import fmean
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from gpumaps.losses import Batch, Loss
from gpumaps.models import Coordinates
from gpumaps.ops.optimizer_steps import checksum
from gpumaps.runtime.checkpointing import NO_CHECKPOINTS, Checkpointer
from gpumaps.runtime.progress import progress
from gpumaps.runtime.ranks import ONE_PROCESS, Ranks
from gpumaps.training.binding.step import BoundStep, by_autograd
from gpumaps.training.plan import Plan, owners_of, value_at

Callback: TypeAlias = Callable[["Trainer"], bool | None]

READING_INTERVAL = 10
"""Steps between readings of the loss. Only a reading waits for the device."""


class Trainer:
    """Lowers a loss over the parameters of a model, and of the loss itself, by following a plan.

    Parameters
    ----------
    model : torch.nn.Module
        Called with a batch's `inputs` to give its points. If it has a ``constrain(learning_rate)``, that is
        called after each step.
    loss : Loss
        Already prepared.
    plan : Plan
    batches : callable
        Gives the `Batch` of a step, counted from 0. The same step must give the same batch.
    callbacks : sequence of callables
        Each is called with this trainer every 10 steps, or as often as its attribute ``every`` says, and after
        the last. One that returns True ends the training.
    stage : str
        The name on the progress bar.
    ranks : Ranks, optional
        The ``data.ranks`` that train together. Each calls the callbacks, and all stop if one says so.

    Attributes
    ----------
    step : int
        The steps done.
    history : dict
        Lists "step", from 1, and "loss", as each step found it.
    log : dict
        Lists "step" and "value", for "loss", for each term of a sum of losses and for each name given to `record`.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        plan: Plan,
        batches: Callable[[int], Batch],
        callbacks: Sequence[Callback] = (),
        stage: str = "map",
        ranks: Ranks | None = None,
    ) -> None:
        self.model, self.loss, self.plan, self.batches = model, loss, plan, batches
        self.callbacks, self.stage, self.ranks = list(callbacks), stage, ranks or ONE_PROCESS
        self.parameters = [p for p in nn.ModuleList([model, loss]).parameters() if p.requires_grad]
        if not self.parameters:
            raise ValueError("Neither the model nor the loss has a parameter that requires a gradient.")
        self.optimizer = plan.optimizer(self.parameters)
        self.step, self.finished = 0, False
        self.history: dict[str, list[Any]] = {"step": [], "loss": []}
        self._recorded: dict[str, dict[str, list[Any]]] = {}
        self._unread: list[tuple[Tensor, Tensor]] = []
        self._owners = {name: owners_of(loss, name) for phase in plan.phases for name in phase.loss}
        self._bound = self._bind()

    def run(self, checkpointer: Checkpointer = NO_CHECKPOINTS) -> dict[str, list[Any]]:
        """Train to the end of the plan, and return the history."""
        checkpointer.begin(self)
        modules = nn.ModuleList([self.model, self.loss]).train()
        wanted = {READING_INTERVAL, *(getattr(c, "every", READING_INTERVAL) for c in self.callbacks)}
        intervals = wanted.union(*self.ranks.objects(wanted))  # All processes read together, whatever their callbacks.
        self._objective = self.ranks.replicate(self._evaluate, self.model, self.loss)
        steps = progress(range(self.step, 0 if self.finished else self.plan.steps), self.stage)
        with torch.enable_grad():
            for _ in steps:
                self._take_step()
                last = self.step == self.plan.steps
                if last or any(self.step % interval == 0 for interval in intervals):
                    self._read()
                    if last or self.step % READING_INTERVAL == 0:
                        self._record_terms()
                    if hasattr(steps, "set_postfix_str"):
                        steps.set_postfix_str(f"loss {self.history['loss'][-1]:.4g}", refresh=False)
                    self.ranks.match_buffers(self.model, self.loss)
                    if self._callbacks_say_stop(last) or self._has_settled():
                        break
                if not last:
                    checkpointer.after_step(self)
        self.finished = True
        del self._objective  # It refers back to this trainer, which would then outlive its use.
        self._bound = self._bind(self._is_bound())  # A new one holds no memory.
        self._clear_gradients()
        modules.eval()
        checkpointer.end(self)
        return self.history

    @property
    def log(self) -> dict[str, dict[str, list[Any]]]:
        """The losses that have been read, and what has been recorded."""
        return {"loss": {"step": self.history["step"], "value": self.history["loss"]}, **self._recorded}

    def record(self, name: str, value: float) -> None:
        """Add a number to the `log` at this step, and so to the estimator's ``log_``. A callback may call it."""
        if name == "loss":
            raise ValueError("The trainer records 'loss' itself. Choose another name.")
        series = self._recorded.setdefault(name, {"step": [], "value": []})
        series["step"].append(self.step)
        series["value"].append(float(value))

    def state_dict(self) -> dict[str, Any]:
        """All that an equal trainer needs to go on from here. It shares memory with this one."""
        if self._unread:
            self._read()
        return {
            "stage": self.stage,
            "step": self.step,
            "finished": self.finished,
            "model": dict(self.model.state_dict()),
            "loss": dict(self.loss.state_dict()),
            "optimizer": None if self.finished else self.optimizer.state_dict(),
            "history": self.history,
            "recorded": self._recorded,
            "callbacks": [callback.state_dict() for callback in self._callbacks_with_state()],
            "is_bound": self._is_bound(),  # Bound and ordinary steps may round differently.
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""
        self.model.load_state_dict(saved["model"])
        self.loss.load_state_dict(saved["loss"])
        if saved["optimizer"] is not None:
            self.optimizer.load_state_dict(saved["optimizer"])
        for callback, state in zip(self._callbacks_with_state(), saved["callbacks"], strict=True):
            callback.load_state_dict(state)
        self.step, self.finished = saved["step"], saved["finished"]
        self._bound = self._bind(saved.get("is_bound"))
        self.history = {name: list(values) for name, values in saved["history"].items()}
        self._recorded = deepcopy(saved.get("recorded", {}))
        # What a phase sets lasts until another sets it.
        for end in accumulate(phase.steps for phase in self.plan.phases):
            if done := min(end, self.step):
                self._apply_schedules(done - 1)

    def _bind(self, is_bound: bool | None = None) -> BoundStep | None:
        is_free_map = isinstance(self.model, Coordinates) and len(self.parameters) == 1 and self.ranks.size == 1
        return BoundStep(self.parameters[0], self.loss, is_bound) if is_free_map else None

    def _is_bound(self) -> bool | None:
        return None if self._bound is None else self._bound.is_bound

    def _callbacks_with_state(self) -> list[Any]:
        return [callback for callback in self.callbacks if hasattr(callback, "state_dict")]

    def _callbacks_say_stop(self, last: bool) -> bool:
        due = [c for c in self.callbacks if last or self.step % getattr(c, "every", READING_INTERVAL) == 0]
        stops = [_is_true(callback(self)) for callback in due]
        return self.ranks.any(any(stops))[0]

    def _evaluate(self, batch: Batch) -> Tensor:
        value = self.loss(batch.through(self.model), batch)
        if not isinstance(value, Tensor) or value.ndim or not value.requires_grad:
            raise TypeError(f"{type(self.loss).__name__}.forward must return a scalar tensor computed from Z.")
        return value

    def _take_step(self) -> None:
        rate = self._apply_schedules(self.step)
        batch = self.batches(self.step)
        noted = len(self._unread)

        def evaluate() -> Tensor:
            self._clear_gradients()
            value = (self._bound or by_autograd)(self._objective, batch)
            if len(self._unread) == noted:  # A line search evaluates more than once.
                gradients = [p.grad for p in self.parameters if p.grad is not None]
                self._unread.append((value.detach(), checksum(gradients)))
            return value

        self.optimizer.step(evaluate)
        if callable(constrain := getattr(self.model, "constrain", None)):
            with torch.no_grad():
                constrain(rate)
        self.step += 1

    def _apply_schedules(self, step: int) -> float:
        phase, through = self.plan.locate(step)
        for name, schedule in phase.loss.items():
            for owner in self._owners[name]:
                setattr(owner, name, value_at(schedule, through))
        options = {name: value_at(s, through) for name, s in {"lr": phase.learning_rate, **phase.optimizer}.items()}
        for group in self.optimizer.param_groups:
            group.update(options)
        return options["lr"]

    def _clear_gradients(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    def _read(self) -> None:
        """Move the latest losses to the history, and stop at the first step that was not finite."""
        unread, self._unread = torch.stack([number for pair in self._unread for number in pair]).view(-1, 2), []
        # All processes read the same numbers, so they all stop at the same step.
        readings = self.ranks.sum(unread / self.ranks.size).tolist()
        for step, (value, gradient) in enumerate(readings, self.step - len(readings) + 1):
            if not (math.isfinite(value) and math.isfinite(gradient)):
                what = "gradient" if math.isfinite(value) else "loss"
                raise FloatingPointError(
                    f"The {what} of {type(self.loss).__name__} is not finite at step {step}. "
                    "Lower learning_rate, or look in the loss for a division by zero or the logarithm of zero."
                )
            self.history["step"].append(step)
            self.history["loss"].append(value)

    def _record_terms(self) -> None:
        """Log each term of a sum of losses. Like the loss, it is the mean over the processes."""
        if terms := self.loss.latest_terms():
            values = torch.stack([value.to(self.parameters[0].device, torch.float32) for value in terms.values()])
            for name, value in zip(terms, self.ranks.sum(values / self.ranks.size).tolist(), strict=True):
                self.record(name, value)

    def _has_settled(self) -> bool:
        window = self.plan.patience * READING_INTERVAL
        since = self.plan.steps - self.plan.phases[-1].steps
        if self.plan.tolerance is None or self.step % READING_INTERVAL or self.step - since < 2 * window:
            return False
        losses = self.history["loss"]
        before, now = fmean(losses[-2 * window : -window]), fmean(losses[-window:])
        return before - now <= self.plan.tolerance * abs(before)


def for_all_stages(callbacks: Sequence[Callback]) -> list[Callback]:
    """Those that have asked to see the stages before a fit's last one too."""
    return [callback for callback in callbacks if getattr(callback, "all_stages", False)]


def _is_true(result: Any) -> bool:
    """Only True ends the training, and not whatever else a callback's last call happened to return."""
    is_boolean = isinstance(result, bool | np.bool_) or (isinstance(result, Tensor) and result.dtype == torch.bool)
    return is_boolean and bool(result)
