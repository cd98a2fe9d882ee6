"""Taping an ordinary step, so that a loss meets symbols only once it has been seen not to mind."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from gpumaps.ops.gradients import KernelSum
from gpumaps.training.binding.symbols import Symbol, each_operand, metadata_read_by
from gpumaps.training.binding.tape import Tape


class Watch(TorchFunctionMode):
    """Within its block the loss gets real tensors, and all that it does with its sums is done to symbols too."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape, self.symbols, self._is_in_a_sum = tape, WeakIdKeyDictionary(), False

    def sum(self, kernel_sum: KernelSum, operands: Sequence[Any], ordinary: Callable[[], Tensor]) -> Tensor:
        """As `Tape.sum`."""
        self._is_in_a_sum = True
        try:
            return self._follow(ordinary(), lambda: self.tape.sum(kernel_sum, each_operand(self._symbol, operands)))
        finally:
            self._is_in_a_sum = False

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **options or {})
        if self._is_in_a_sum or metadata_read_by(function):
            return result
        operands: list[Any] = []
        each_operand(operands.append, (arguments, options))
        if any(self._symbol(operand) is not operand for operand in operands):
            symbolic = each_operand(self._symbol, (arguments, options))
            return self._follow(result, lambda: Symbol.__torch_function__(function, types, *symbolic))
        # The tape would not have written it yet.
        self.tape.is_refused |= any(isinstance(part, Tensor) and self.tape.write_to(part) for part in operands)
        return result

    def _symbol(self, operand: Any) -> Any:
        return self.symbols.get(operand, operand) if isinstance(operand, Tensor) else operand

    def _follow(self, result: Tensor, note: Callable[[], Any]) -> Tensor:
        try:
            if not self.tape.is_refused and isinstance(symbol := note(), Symbol):
                self.symbols[result] = symbol
        except Exception:  # Torch has just done it, so the fault is the symbol's.
            self.tape.is_refused = True
        return result
