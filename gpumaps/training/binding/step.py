"""The loss and the gradient of a step: from a tape where the loss allows it, and else from autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gpumaps.losses import Batch
from gpumaps.ops.backends.selection import backend_for
from gpumaps.ops.gradients import recording
from gpumaps.training.binding.replay import Replay, agree
from gpumaps.training.binding.symbols import Symbol
from gpumaps.training.binding.tape import Tape, as_tensor
from gpumaps.training.binding.trace import StandIn, Trace
from gpumaps.training.binding.watch import Watch


def by_autograd(objective: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
    """The value, with its gradient left on the parameters."""
    value = objective(batch)
    value.backward()
    return value


class BoundStep:
    """Differentiates a loss in `points`, which are all that is trained.

    The loss's `forward` runs in every step, so its schedules, branches and side effects are those of an ordinary one.
    But its sums are stand-ins, which cost next to nothing, and the kernels run afterwards.

    Attributes
    ----------
    is_bound : bool or None
        None until an ordinary step has been watched, and its tape has given the same value and gradient or not.
    replay : Replay or None
        If Triton's kernels serve a card.
    """

    def __init__(self, points: Tensor, loss: nn.Module, is_bound: bool | None = None) -> None:
        self.points, self.is_bound, self._modules = points, is_bound, list(loss.modules())
        has_graphs = points.device.type != "cpu" and backend_for("sum_edges", points) == "triton"
        self.replay = Replay(points.device) if has_graphs else None
        self._buffers: dict[Any, Tensor] = {}

    def __call__(self, objective: Callable[[Batch], Any], batch: Batch) -> Tensor:
        """As `by_autograd`."""
        if self.is_bound is False or self._has_hooks() or torch.is_anomaly_enabled():
            return by_autograd(objective, batch)
        tape = Tape(self.points, self._buffers)
        if self.is_bound is None:
            return self._watched(tape, objective, batch)
        if isinstance(result := self._traced(trace := Trace(tape), objective, batch), Tensor):
            self.is_bound = False
            result.backward()
            return result
        tape.send()
        values, self.points.grad = tape.run(result) if self.replay is None else self.replay.run(tape, result)
        tape.write_out(values)
        trace.hand_out(values)
        return as_tensor(values[result]) if self.replay is None else values[result].clone()

    def _has_hooks(self) -> bool:
        return bool(self.points._backward_hooks or self.points._post_accumulate_grad_hooks)

    def _watched(self, tape: Tape, objective: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        with Watch(tape) as watch, recording(self.points, watch):
            value = objective(batch)
        result = _place_of(watch.symbols.get(value), tape)
        value.backward()
        value, self.is_bound = value.detach(), False
        if result is not None and self.points.grad is not None:
            tape.send()
            self.is_bound = agree(tape.run(result), result, value, self.points.grad)
        return value

    def _traced(self, trace: Trace, objective: Callable[[Batch], Any], batch: Batch) -> int | Tensor:
        """The place of the value; or, if the loss did what a tape cannot hold, the value under autograd."""
        states = [vars(batch), *(state for module in self._modules for state in (vars(module), module._buffers))]
        before, tape = [state.copy() for state in states], trace.tape
        try:
            with recording(self.points, trace):
                value = objective(batch)
        except Exception:  # If it is a true fault, the ordinary step raises it again.
            value = None
        if value is None or (tape.is_refused and not trace.is_settled):
            trace.settle(writes=False)
            for state, earlier in zip(states, before, strict=True):
                state.clear()
                state.update(earlier)
            return objective(batch)
        if type(value) is StandIn and not self._has_hooks() and tape.points.is_set_to(self.points):
            return value.symbol.place
        trace.settle()
        return value


def _place_of(value: Any, tape: Tape) -> int | None:
    return value.place if type(value) is Symbol and value.requires_grad and not tape.is_refused else None
