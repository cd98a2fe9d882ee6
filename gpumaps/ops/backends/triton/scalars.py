"""The Triton kernel that runs a traced formula. Each register carries its derivative in every input."""

# Triton reads annotations as types of its own, so only compile-time constants have them.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpumaps.ops.backends.tracing import FIRST_RESULT, MOST_CONSTANTS, MOST_INPUTS, N_REGISTERS, Operation, Program
from gpumaps.ops.backends.triton.launch import launch
from gpumaps.runtime.devices import upload

_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _AT_LEAST, _AT_MOST, _LOG, _EXP, _SQRT, _DETACH = (
    tl.constexpr(int(operation)) for operation in Operation
)
_INPUTS, _FIRST_RESULT, _REGISTERS = map(tl.constexpr, (MOST_INPUTS, FIRST_RESULT, N_REGISTERS))


def formula(inputs: list[Tensor], program: Program) -> tuple[Tensor, Tensor]:
    """See `gpumaps.ops.backends.selection`."""
    first = inputs[0]
    value, derivatives = first.new_empty(()), first.new_empty(len(inputs))
    code = _code_on(first.device, tuple(program.instructions))
    padded = (
        *(inputs + [first] * MOST_INPUTS)[:MOST_INPUTS],
        *(program.constants + [0.0] * MOST_CONSTANTS)[:MOST_CONSTANTS],
    )
    launch(_formula, 1, first.device, value, derivatives, len(inputs), code, len(code), *padded, ROWS=1)
    return value, derivatives


@lru_cache(maxsize=64)
def _code_on(device: torch.device, instructions: tuple[tuple[int, int, int], ...]) -> Tensor:
    with torch.inference_mode(False):
        return upload(torch.tensor(instructions, dtype=torch.int32, device="cpu"), device)


@triton.jit
def _fill(values, first, a, b, c, d, e, f, g, h):
    """Eight registers from ``first`` on, set to these numbers."""
    place = tl.arange(0, _REGISTERS) - first
    values = tl.where(place == 0, a, tl.where(place == 1, b, tl.where(place == 2, c, tl.where(place == 3, d, values))))
    return tl.where(place == 4, e, tl.where(place == 5, f, tl.where(place == 6, g, tl.where(place == 7, h, values))))


@triton.jit
def _read(values, slopes, register):
    chosen = tl.arange(0, _REGISTERS) == register
    return tl.sum(tl.where(chosen, values, 0.0), axis=0), tl.sum(tl.where(chosen[:, None], slopes, 0.0), axis=0)


@triton.jit
def _operate(operation, x, y):
    """The result, and its derivatives in ``x`` and in ``y``. What is left over is `Operation.DETACH`."""
    zero = tl.full((), 0, tl.float32)
    one = zero + 1
    result, in_x, in_y = x, zero, zero
    if operation == _ADD:
        result, in_x, in_y = x + y, one, one
    elif operation == _SUBTRACT:
        result, in_x, in_y = x - y, one, -one
    elif operation == _MULTIPLY:
        result, in_x, in_y = x * y, y, x
    elif operation == _DIVIDE:
        result, in_x, in_y = x / y, 1 / y, -(x / y) / y
    elif operation == _LOG:
        result, in_x = tl.log(x), 1 / x
    elif operation == _EXP:
        result, in_x = tl.exp(x), tl.exp(x)
    elif operation == _SQRT:
        result, in_x = tl.sqrt(x), 0.5 / tl.sqrt(x)
    elif operation != _DETACH:
        # A NaN on either side comes through.
        bounded = tl.where(operation == _AT_LEAST, x < y, x > y) | (y != y)
        result, in_x, in_y = tl.where(bounded, y, x), tl.where(bounded, zero, one), tl.where(bounded, one, zero)
    return result, in_x, in_y


@triton.jit
def _chain(factor, slopes):
    """An input that a register does not depend on stays out of it, even beside an infinite factor."""
    return tl.where(slopes == 0, 0.0, factor) * tl.where(factor == 0, 0.0, slopes)


@triton.jit(do_not_specialize=["n_inputs", "n_instructions"])
def _formula(
    value, derivatives, n_inputs, code, n_instructions,
    x0, x1, x2, x3, x4, x5, x6, x7, c0, c1, c2, c3, c4, c5, c6, c7, ROWS: tl.constexpr,
):  # fmt: skip
    registers, inputs = tl.arange(0, _REGISTERS), tl.arange(0, _INPUTS)
    values = _fill(tl.full((_REGISTERS,), 0, tl.float32), _INPUTS, c0, c1, c2, c3, c4, c5, c6, c7)
    values = _fill(
        values, 0,
        tl.load(x0), tl.load(x1), tl.load(x2), tl.load(x3), tl.load(x4), tl.load(x5), tl.load(x6), tl.load(x7),
    )  # fmt: skip
    slopes = (registers[:, None] == inputs[None, :]).to(tl.float32)
    place = tl.full((), 0, tl.int64)
    for step in range(n_instructions):
        x, x_slopes = _read(values, slopes, tl.load(code + (place + 1)))
        y, y_slopes = _read(values, slopes, tl.load(code + (place + 2)))
        result, in_x, in_y = _operate(tl.load(code + place), x, y)
        written = registers == _FIRST_RESULT + step
        values = tl.where(written, result, values)
        slopes = tl.where(written[:, None], (_chain(in_x, x_slopes) + _chain(in_y, y_slopes))[None, :], slopes)
        place += 3
    last, last_slopes = _read(values, slopes, n_instructions + _FIRST_RESULT - 1)
    tl.store(value, last)
    tl.store(derivatives + inputs.to(tl.int64), last_slopes, mask=inputs < n_inputs)
