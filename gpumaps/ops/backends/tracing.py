"""Writing a formula of scalars down as a short program, which one kernel can run whatever the formula."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from numbers import Real
from typing import Any, NoReturn

import torch
from torch import Tensor

MOST_INPUTS = MOST_CONSTANTS = 8
N_REGISTERS = 64
"""They hold the inputs, then the constants, and then the result of each instruction in turn."""
FIRST_RESULT = MOST_INPUTS + MOST_CONSTANTS

Operation = IntEnum("Operation", "ADD SUBTRACT MULTIPLY DIVIDE AT_LEAST AT_MOST LOG EXP SQRT DETACH")
_BINARY = (operator.add, operator.sub, operator.mul, operator.truediv, torch.clamp_min, torch.clamp_max)
_IN_TORCH: dict[int, Any] = dict(
    zip(Operation, (*_BINARY, torch.log, torch.exp, torch.sqrt, torch.detach), strict=True)
)


@dataclass
class Program:
    """Instructions, each an `Operation` and the two registers that it reads. The last one gives the result.

    Constants stand apart, so a schedule that changes them leaves the instructions as they are.
    `differentiable` has the places of the inputs that get a gradient.
    """

    instructions: list[tuple[int, int, int]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    differentiable: frozenset[int] = frozenset()

    def run(self, *inputs: Tensor) -> Tensor:
        """The result, in plain torch."""
        registers: dict[int, Any] = dict(enumerate(inputs)) | dict(enumerate(self.constants, MOST_INPUTS))
        for place, (operation, left, right) in enumerate(self.instructions, FIRST_RESULT):
            operands = (left, right) if operation <= len(_BINARY) else (left,)
            registers[place] = _IN_TORCH[operation](*(registers[operand] for operand in operands))
        return registers[max(registers)]


def trace(formula: Callable[..., Any], n_inputs: int) -> Program | None:
    """The program of a formula, or None if it is too long or does something that no instruction does."""
    program = Program()
    try:
        result = formula(*(_Symbol(program, place, frozenset([place])) for place in range(n_inputs)))
    except Exception:  # Torch refuses a symbol in many ways. A true fault is raised again when tensors are given.
        return None
    if not isinstance(result, _Symbol) or result.register < FIRST_RESULT:
        return None
    del program.instructions[result.register - FIRST_RESULT + 1 :]
    program.differentiable = result.inputs
    fits = n_inputs <= MOST_INPUTS and len(program.constants) <= MOST_CONSTANTS and result.register < N_REGISTERS
    return program if fits else None


def _method(operation: Operation, reflected: bool = False) -> Callable[..., "_Symbol"]:
    def method(self: "_Symbol", other: Any = None) -> "_Symbol":
        operand = self if other is None else self.lift(other)
        left, right = (operand, self) if reflected else (self, operand)
        instructions = self.program.instructions
        instructions.append((int(operation), left.register, right.register))
        inputs = frozenset() if operation == Operation.DETACH else left.inputs | right.inputs
        return _Symbol(self.program, FIRST_RESULT + len(instructions) - 1, inputs)

    return method


class _Symbol:
    """Stands for a scalar tensor: a register, and the inputs that its gradient reaches."""

    __array_ufunc__ = None  # So that a NumPy number on the left leaves the operation to this class.

    def __init__(self, program: Program, register: int, inputs: frozenset[int]) -> None:
        self.program, self.register, self.inputs = program, register, inputs

    __add__ = __radd__ = _method(Operation.ADD)
    __mul__ = __rmul__ = square = _method(Operation.MULTIPLY)
    __sub__, __rsub__ = _method(Operation.SUBTRACT), _method(Operation.SUBTRACT, reflected=True)
    __truediv__, __rtruediv__ = _method(Operation.DIVIDE), _method(Operation.DIVIDE, reflected=True)
    clamp_min, clamp_max = _method(Operation.AT_LEAST), _method(Operation.AT_MOST)
    log, exp, sqrt, detach = map(_method, (Operation.LOG, Operation.EXP, Operation.SQRT, Operation.DETACH))

    def __neg__(self) -> "_Symbol":
        return self * -1

    def clamp(self, min: Any = None, max: Any = None) -> "_Symbol":
        raised = self if min is None else self.clamp_min(min)
        return raised if max is None else raised.clamp_max(max)

    def lift(self, operand: Any) -> "_Symbol":
        """An operand as a symbol."""
        if isinstance(operand, _Symbol):
            return operand
        if not isinstance(operand, Real):
            raise TypeError("Only numbers can be constants.")
        constants, number = self.program.constants, float(operand)
        if number not in constants:
            constants.append(number)
        return _Symbol(self.program, MOST_INPUTS + constants.index(number), frozenset())

    def _refuse(self, *others: Any) -> NoReturn:
        raise TypeError("A program cannot branch on a value.")

    __bool__ = __eq__ = __ne__ = _refuse
