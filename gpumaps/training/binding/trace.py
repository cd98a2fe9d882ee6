"""Taping a step without computing it. The loss gets empty tensors, which turn into real ones if it needs them."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import _is_fwd_grad_enabled

from gpumaps.ops.gradients import KernelSum
from gpumaps.training.binding import operations as op
from gpumaps.training.binding.symbols import Symbol, each_operand, metadata_read_by
from gpumaps.training.binding.tape import Tape, UnbindableError, as_tensor

_NOWHERE = torch.device("meta")


def _arithmetic(operation: op.Operation) -> Any:
    def method(self: "StandIn", other: Any) -> Tensor:
        if type(other) not in (StandIn, float, int):
            return getattr(Tensor, f"__{operation.function.__name__}__")(self, other)
        noted = self.owner.follow(lambda: self.symbol.tape.apply(operation, self.symbol, _symbol(other)))
        return operation.function(self, other) if noted is None else noted

    return method


class StandIn(Tensor):
    """A tensor without values, which hands all that is done with it on to its `symbol`."""

    symbol: Symbol
    owner: "Trace"

    # The commonest operations skip torch's dispatch, which takes longer than noting them.
    __add__ = __radd__ = _arithmetic(op.ADD)
    __sub__ = _arithmetic(op.SUBTRACT)
    __mul__ = __rmul__ = _arithmetic(op.MULTIPLY)
    __truediv__ = _arithmetic(op.DIVIDE)

    def hand_to(self, record: dict[int, Any], key: int) -> None:
        """Have the value put in `record` once it is known, which costs far less than keeping a stand-in."""
        self.owner.awaited.append((record, key, self.symbol.place))

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if name := metadata_read_by(function):
            return getattr(arguments[0].symbol, name)
        operands: list[Any] = []
        each_operand(operands.append, (arguments, options))
        first = next(operand for operand in operands if type(operand) is StandIn)
        symbolic = each_operand(_symbol, (arguments, options))
        noted = first.owner.follow(lambda: Symbol.__torch_function__(function, types, *symbolic), first)
        return function(*arguments, **options or {}) if noted is None else noted

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:
        raise UnbindableError  # Torch has got hold of it from within, where it cannot be swapped.


class Trace:
    """Gives a loss a `StandIn` for each sum, until it does what the tape cannot hold. Then the trace `is_settled`."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.is_settled = tape, False
        self.awaited: list[tuple[dict[int, Any], int, int]] = []
        self._ordinary_sums: list[Callable[..., Tensor]] = []
        self._given: list[weakref.ref[StandIn]] = []

    def sum(self, kernel_sum: KernelSum, operands: Sequence[Any], ordinary: Callable[..., Tensor]) -> Tensor:
        """As `Tape.sum`."""
        if self.is_settled:
            return ordinary()
        self._ordinary_sums.append(ordinary)
        noted = self.follow(lambda: self.tape.sum(kernel_sum, [*map(_symbol, operands)]))
        return ordinary() if noted is None else noted

    def follow(self, note: Callable[[], Any], operand: StandIn | None = None) -> Tensor | None:
        """What the loss gets for something that was noted. If it cannot be: None, and all stand-ins are real."""
        try:
            noted = note()
        except Exception:  # If it is a true fault, torch raises it again.
            noted = None
        if isinstance(noted, Tensor):
            return noted
        if isinstance(noted, Symbol):
            return operand if operand is not None and noted is operand.symbol else self._stand_in(noted)
        if not _is_fwd_grad_enabled():  # An autograd function has taken its inputs as they were.
            self.tape.refuse()
        self.settle()
        return None

    def settle(self, writes: bool = True) -> None:
        """Work out the tape under autograd, and go on with real tensors."""
        if not self.is_settled:
            values, self.is_settled = self.tape.run_ordinarily(self._ordinary_sums), True
            if writes:
                self.tape.write_out(values)
            self.hand_out(values)

    def hand_out(self, values: list[Any]) -> None:
        """Turn each stand-in that something still refers to into its value."""
        self._ordinary_sums.clear()  # They refer to their charges.
        for record, key, place in self.awaited:
            record[key] = values[place].detach() if isinstance(values[place], Tensor) else values[place]
        self.awaited.clear()
        kept = [stand_in for reference in self._given if (stand_in := reference()) is not None]
        self._given.clear()  # A tensor cannot be swapped while it has a weak reference.
        owners: dict[int, Tensor] = {}  # What was detached shares its memory, as in torch.
        for stand_in in sorted(kept, key=lambda each: not each.symbol.requires_grad):
            place = stand_in.symbol.place
            with torch.set_grad_enabled(stand_in.symbol.requires_grad):
                real = owners[place].data if place in owners else as_tensor(values[place]).clone()
            torch.utils.swap_tensors(stand_in, real)
            owners.setdefault(place, stand_in)

    def _stand_in(self, symbol: Symbol) -> StandIn:
        # On no real device, so that torch refuses to take it as another tensor's data.
        stand_in = Tensor._make_wrapper_subclass(StandIn, symbol.shape, dtype=symbol.dtype, device=_NOWHERE)
        stand_in.symbol, stand_in.owner = symbol, self
        self._given.append(weakref.ref(stand_in))
        return stand_in


def _symbol(operand: Any) -> Any:
    return operand.symbol if type(operand) is StandIn else operand
