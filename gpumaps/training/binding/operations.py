"""The arithmetic that may join a loss's sums in a bound step, and its derivatives.

An operand is a tensor or, on the host, a NumPy scalar, which is many times as quick as a tensor of one entry.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Operation(NamedTuple):
    """A function, and for each operand a function from ``(upstream, result, *operands)`` to its gradient."""

    function: Callable[..., Any]
    derivatives: tuple[Callable[..., Any], ...]


def _elementwise(name: str) -> Callable[..., Any]:
    in_numpy, in_torch = getattr(np, name), getattr(torch, name)

    def function(*operands: Any) -> Any:
        has_tensors = any(isinstance(operand, Tensor) for operand in operands)
        return in_torch(*map(torch.as_tensor, operands)) if has_tensors else in_numpy(*operands)

    return function


def _only_where(mask: Any, upstream: Any) -> Any:
    """A product with the mask would turn an infinite gradient into NaN."""
    if isinstance(mask, Tensor):
        return torch.where(mask, upstream, 0.0)
    return upstream if mask else np.float32(0)


ADD = Operation(operator.add, (lambda g, *_: g, lambda g, *_: g))
SUBTRACT = Operation(operator.sub, (lambda g, *_: g, lambda g, *_: -g))
MULTIPLY = Operation(operator.mul, (lambda g, _, x, y: g * y, lambda g, _, x, y: g * x))
DIVIDE = Operation(operator.truediv, (lambda g, _, x, y: g / y, lambda g, ratio, x, y: -g * (ratio / y)))
LOG = Operation(_elementwise("log"), (lambda g, _, x: g / x,))
LOG1P = Operation(_elementwise("log1p"), (lambda g, _, x: g / (x + 1),))
EXP = Operation(_elementwise("exp"), (lambda g, power, x: g * power,))
SQRT = Operation(_elementwise("sqrt"), (lambda g, root, x: g / (2 * root),))
SQUARE = Operation(lambda x: x * x, (lambda g, _, x: g * (2 * x),))
POWER = Operation(
    operator.pow,
    (
        lambda g, _, x, y: _only_where(y != 0, g * (y * x ** (y - 1))),
        lambda g, power, x, y: g * power * LOG.function(x),
    ),
)
AT_LEAST = Operation(
    _elementwise("maximum"), (lambda g, _, x, y: _only_where(x >= y, g), lambda g, _, x, y: _only_where(x < y, g))
)
AT_MOST = Operation(
    _elementwise("minimum"), (lambda g, _, x, y: _only_where(x <= y, g), lambda g, _, x, y: _only_where(x > y, g))
)
SUM = Operation(torch.sum, (lambda g, _, x: g * torch.ones_like(x),))
