"""A loss's sums in a bound step: symbols that note on a tape whatever is done with them."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from gpumaps.training.binding import operations as op

_METADATA = ("shape", "ndim", "dtype", "device", "requires_grad")


class Recorder(Protocol):
    """What a symbol needs of its `Tape`."""

    points: Tensor

    def lift(self, operand: Any) -> "Symbol": ...
    def symbol(self, place: int, shape: tuple[int, ...], requires_grad: bool) -> "Symbol": ...
    def apply(self, operation: op.Operation, *operands: Any) -> "Symbol": ...
    def write(self, target: Tensor, source: "Symbol") -> Tensor: ...
    def refuse(self) -> Any: ...


def _method(operation: op.Operation, reflected: bool = False) -> Callable[..., Any]:
    if reflected:
        return lambda self, other: self.tape.apply(operation, other, self)
    return lambda self, *others: self.tape.apply(operation, self, *others)


def _in_place(operation: op.Operation) -> Callable[..., Any]:
    def method(self: "Symbol", other: Any) -> "Symbol":
        result = self.tape.refuse() if self.shares_memory else self.tape.apply(operation, self, other)
        self.place, self.requires_grad = result.place, result.requires_grad
        return self

    return method


def _refuse(self: "Symbol", *_: Any) -> Any:
    return self.tape.refuse()


class Symbol:
    """Stands for a float32 tensor of one number, or of one for each row, whose value will be at `place` on `tape`."""

    __array_ufunc__ = None  # So that a NumPy number on the left leaves the operation to this class.
    dtype = torch.float32
    shares_memory = False  # With a detached tensor, which a change in place would change too.

    def __init__(self, tape: Recorder, place: int, shape: tuple[int, ...], requires_grad: bool) -> None:
        self.tape, self.place, self.shape, self.requires_grad = tape, place, shape, requires_grad

    add = __add__ = __radd__ = _method(op.ADD)
    sub = __sub__ = _method(op.SUBTRACT)
    mul = __mul__ = __rmul__ = _method(op.MULTIPLY)
    div = __truediv__ = _method(op.DIVIDE)
    pow = __pow__ = _method(op.POWER)
    __rsub__, __rpow__ = _method(op.SUBTRACT, reflected=True), _method(op.POWER, reflected=True)
    __rdiv__ = __rtruediv__ = _method(op.DIVIDE, reflected=True)
    add_ = __iadd__ = _in_place(op.ADD)
    sub_ = __isub__ = _in_place(op.SUBTRACT)
    mul_ = __imul__ = _in_place(op.MULTIPLY)
    div_ = __itruediv__ = _in_place(op.DIVIDE)
    log, log1p, exp, sqrt, square = map(_method, (op.LOG, op.LOG1P, op.EXP, op.SQRT, op.SQUARE))
    clamp_min, clamp_max = _method(op.AT_LEAST), _method(op.AT_MOST)
    # The others fail by themselves.
    __getattr__ = __bool__ = __eq__ = __ne__ = __repr__ = __array__ = __reduce_ex__ = _refuse

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def device(self) -> torch.device:
        return self.tape.points.device

    def neg(self) -> "Symbol":
        return self * -1

    __neg__ = neg

    def reciprocal(self) -> "Symbol":
        return 1 / self

    def clamp(self, min: Any = None, max: Any = None) -> "Symbol":
        raised = self if min is None else self.clamp_min(min)
        return raised if max is None else raised.clamp_max(max)

    def sum(self, dim: int | None = None) -> "Symbol":
        return self.tape.apply(op.SUM, self) if self.shape else self * 1

    def mean(self, dim: int | None = None) -> "Symbol":
        return self.sum() / (self.shape or (1,))[0]

    def detach(self) -> "Symbol":
        detached = self.tape.symbol(self.place, self.shape, False)
        self.shares_memory = detached.shares_memory = True
        return detached

    def to(self, device: torch.device) -> "Symbol":
        return self if isinstance(device, torch.device) and device == self.device else self.tape.refuse()

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        first, *others = arguments
        name, options = function.__name__, options or {}
        tape = next(part.tape for part in (*arguments, *options.values()) if isinstance(part, Symbol))
        if name == "copy_" and isinstance(first, Tensor):
            return tape.write(first, *others)
        changes_a_tensor = name.endswith("_") and not name.startswith("__r") and not isinstance(first, Symbol)
        return tape.refuse() if changes_a_tensor else getattr(tape.lift(first), name)(*others, **options)


def metadata_read_by(function: Any) -> str | None:
    """The attribute, if `function` reads one that a symbol has as a tensor does."""
    name = getattr(getattr(function, "__self__", None), "__name__", None)
    return name if name in _METADATA else None


def each_operand(function: Callable[[Any], Any], nested: Any) -> Any:
    """Tuples, lists and dicts, with `function` applied to all else in them."""
    if type(nested) in (tuple, list):
        return type(nested)(each_operand(function, part) for part in nested)
    if type(nested) is dict:
        return {name: each_operand(function, part) for name, part in nested.items()}
    return function(nested)
