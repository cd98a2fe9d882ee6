"""One step's sums and arithmetic, written down as the loss asks for them and worked out afterwards."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from gpumaps.ops.gradients import KernelSum
from gpumaps.runtime.devices import upload
from gpumaps.training.binding.operations import SUM, Operation
from gpumaps.training.binding.symbols import Symbol

_NUMBERS = (float, int, np.floating, np.integer)
_POINTS, _NOTHING, _ONE = range(3)  # The first places of every tape.


class UnbindableError(Exception):
    """A loss does something with its sums that a tape cannot hold."""


class Call(NamedTuple):
    """`operation` on the values at the places `operands` gives that at `place`."""

    place: int
    operation: Operation | KernelSum
    operands: tuple[int, ...]
    # For each operand that wants a gradient: which one it is, and whether it was broadcast over the rows.
    wanted: tuple[tuple[int, bool], ...] = ()


class Tape:
    """The calls of a step over `points`, and what they are given.

    Tensors are copied into `buffers`, which last from step to step, and numbers stand apart from the calls. So steps
    that differ only in their schedules and random draws have one `signature`, and read the same memory.
    """

    def __init__(self, points: Tensor, buffers: dict[Any, Tensor]) -> None:
        self.points, self._buffers, self.is_on_host = points.detach(), buffers, points.device.type == "cpu"
        self.calls: list[Call] = []
        self.writes: dict[int, tuple[Tensor, int]] = {}  # By the address of their target's storage.
        self.is_refused = False
        self._given: list[Any] = [self.points, None, None]
        self._numbers: dict[int, Any] = {_ONE: 1}
        self._draws: dict[int, np.ndarray] = {}
        self._layout: list[Any] = [points.data_ptr()]
        self._from_host: Any = None

    @property
    def signature(self) -> Any:
        """Equal for two tapes that make the same launches with the same arguments."""
        return self.calls, self._layout, list(self._numbers)

    def refuse(self) -> NoReturn:
        self.is_refused = True  # In case the loss catches the error.
        raise UnbindableError

    def symbol(self, place: int, shape: tuple[int, ...], requires_grad: bool) -> Symbol:
        if not torch.is_grad_enabled():  # It may be within an autograd function, which has a gradient of its own.
            self.refuse()
        return Symbol(self, place, shape, requires_grad)

    def lift(self, operand: Any) -> Symbol:
        """A number or a tensor as a symbol."""
        if type(operand) is Symbol:
            return operand if operand.tape is self else self.refuse()
        if isinstance(operand, _NUMBERS):
            self._numbers[place := self._new_place()] = operand
            return Symbol(self, place, (), False)
        if not isinstance(operand, Tensor) or operand.dtype != torch.float32 or operand.shape not in self._shapes():
            self.refuse()
        if (
            operand.device.type == "cpu"
            and not operand.ndim
            and not operand.requires_grad
            and not self.write_to(operand)
        ):
            return self.lift(operand.item())
        return Symbol(self, self._place_of(operand), operand.shape, False)

    def apply(self, operation: Operation, *operands: Any) -> Symbol:
        """Note an elementwise operation, or a sum over the rows."""
        if len(operands) != len(operation.derivatives):
            self.refuse()
        symbols = [self.lift(operand) for operand in operands]
        shape = symbols[0].shape or symbols[-1].shape
        wanted = [(which, s.shape != shape) for which, s in enumerate(symbols) if s.requires_grad]
        self.calls.append(Call(place := self._new_place(), operation, tuple(s.place for s in symbols), tuple(wanted)))
        return self.symbol(place, () if operation is SUM else shape, bool(wanted))

    def sum(self, kernel_sum: KernelSum, operands: Sequence[Any]) -> Symbol:
        """Note a sum over the points."""
        places = (_POINTS, *map(self._place_of, operands))
        self.calls.append(Call(place := self._new_place(), kernel_sum, places))
        return self.symbol(place, self._shapes()[kernel_sum.per_row], True)

    def write(self, target: Tensor, source: Symbol) -> Tensor:
        """Note ``target.copy_(source)``, as `Batch.remember` does."""
        if (source.requires_grad and torch.is_grad_enabled()) or target.shape != source.shape:
            self.refuse()
        if target.requires_grad or target.dtype != source.dtype or self.write_to(target):
            self.refuse()
        self.writes[_storage(target)] = target, source.place
        return target

    def write_to(self, tensor: Tensor) -> tuple[Tensor, int] | None:
        """The write that is still to be done to this tensor's storage, if any."""
        return self.writes.get(_storage(tensor)) if self.writes and not tensor.is_sparse else None

    def send(self) -> None:
        """Put the step's numbers and draws on the device, in one copy for which the host does not wait."""
        with np.errstate(all="ignore"):
            numbers = np.array(list(self._numbers.values()), np.float32)
        parts: list[Any] = [numbers, *self._draws.values()]
        if self.is_on_host:
            self._from_host = parts
            return
        words = torch.from_numpy(np.concatenate([numbers.view(np.int32), *parts[1:]], dtype=np.int32))
        sent = upload(words, self.points.device, out=self._buffer("words", words))
        self._from_host = (sent, [len(part) for part in parts])

    def run(self, result: int) -> tuple[list[Any], Tensor]:
        """The value at every place, and the gradient in the points of that at `result`. First `send`."""
        values = self._starting_values()
        saved: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # The trainer reports what is not finite.
            for place, operation, operands, _ in self.calls:
                inputs = [values[operand] for operand in operands]
                if isinstance(operation, KernelSum):
                    value, *saved[place] = operation.forward(*inputs)
                else:
                    value = operation.function(*inputs)
                values[place] = self._lightened(value)
            slopes, gradient = {result: values[_ONE]}, None
            for place, operation, operands, wanted in reversed(self.calls):
                if (upstream := slopes.pop(place, None)) is None:
                    continue
                if isinstance(operation, KernelSum):
                    gradient = operation.add_gradient(gradient, upstream, self.points, *saved.pop(place))
                    continue
                inputs = [values[operand] for operand in operands]
                for which, was_broadcast in wanted:
                    slope, operand = operation.derivatives[which](upstream, values[place], *inputs), operands[which]
                    slope = self._lightened(slope.sum()) if was_broadcast else slope
                    slopes[operand] = slopes[operand] + slope if operand in slopes else slope
        assert gradient is not None
        return values, gradient

    def run_ordinarily(self, sums: Sequence[Callable[..., Tensor]]) -> list[Any]:
        """The value at every place, under autograd. Each of `sums` takes the constants of a sum, in their order."""
        values, remaining = list(self._given), iter(sums)
        for place, value in (*((place, float(n)) for place, n in self._numbers.items()), *self._draws.items()):
            values[place] = value
        with torch.enable_grad():
            for place, operation, operands, wanted in self.calls:
                inputs = [value.detach() if isinstance(value := values[at], Tensor) else value for at in operands]
                for which, _ in wanted:
                    inputs[which] = values[operands[which]]
                is_sum = isinstance(operation, KernelSum)
                values[place] = next(remaining)(inputs[1:]) if is_sum else operation.function(*inputs)  # type: ignore[union-attr]
        return values

    def write_out(self, values: list[Any]) -> None:
        """Do the writes."""
        for target, place in self.writes.values():
            target.copy_(as_tensor(values[place]).detach())

    def _starting_values(self) -> list[Any]:
        values, parts = list(self._given), self._from_host
        if not self.is_on_host:
            first, *others = torch.split(*parts)
            parts = [first.view(torch.float32).unbind(), *others]
        for place, value in zip([*self._numbers, *self._draws], [*parts[0], *parts[1:]], strict=True):
            values[place] = value
        return values

    def _lightened(self, value: Any) -> Any:
        return np.float32(value.item()) if self.is_on_host and type(value) is Tensor and not value.ndim else value

    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        return (), self.points.shape[:1]

    def _new_place(self, given: Tensor | None = None) -> int:
        self._given.append(given)
        return len(self._given) - 1

    def _place_of(self, operand: Any) -> int:
        if operand is None:
            return _NOTHING
        if isinstance(operand, np.ndarray):
            self._draws[place := self._new_place()] = operand
            self._layout.append((place, len(operand)))
            return place
        if not isinstance(operand, Tensor):
            return self.lift(operand).place
        if operand.requires_grad or operand.device != self.points.device:
            self.refuse()
        if write := self.write_to(operand):
            return write[1] if operand is write[0] else self.refuse()
        if operand.ndim == 2 and operand.is_set_to(self.points):
            return _POINTS
        # The loss may change the tensor before the tape is run.
        return self._new_place(self._buffer(len(self._layout), operand).copy_(operand))

    def _buffer(self, name: Any, like: Tensor) -> Tensor:
        buffer = self._buffers.get(name)
        if buffer is None or (buffer.shape, buffer.dtype) != (like.shape, like.dtype):
            buffer = self._buffers[name] = self.points.new_empty(like.shape, dtype=like.dtype)
        self._layout.append((len(self._given), like.shape, like.dtype))
        return buffer


def as_tensor(value: Any) -> Tensor:
    """A value of a tape that was run."""
    return value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, np.float32))


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata
