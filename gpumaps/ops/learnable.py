"""Finding the learnable tensors that a pair function reads, and evaluating it with others in their place."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

MOST_NUMBERS = 16
"""Each learnable number costs a pass over the pairs, so a function with more of them is left to autograd."""


class _Replacing(TorchFunctionMode):
    """Within its block, torch's functions are given ``replace(tensor)`` for each tensor that was not made there."""

    def __init__(self, replace: Callable[[Tensor], Tensor], *own: Tensor) -> None:
        super().__init__()
        self._replace, self._own = replace, {id(tensor): tensor for tensor in own}

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        named = {name: self._given(option) for name, option in (options or {}).items()}
        result = function(*map(self._given, arguments), **named)
        self._own.update((id(part), part) for part in (result if isinstance(result, tuple) else [result]))
        return result

    def _given(self, operand: Any) -> Any:
        if type(operand) in (list, tuple):
            return type(operand)(map(self._given, operand))
        return self._replace(operand) if isinstance(operand, Tensor) and id(operand) not in self._own else operand


def _replacing(f: Callable[..., Tensor], replace: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    def replaced(*inputs: Tensor) -> Tensor:
        with _Replacing(replace, *inputs):
            return f(*inputs)

    return replaced


def detached(f: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`f`, with all that it reads held constant."""
    return _replacing(f, Tensor.detach)


def reading(f: Callable[..., Tensor], tensors: Sequence[Tensor], others: Sequence[Tensor]) -> Callable[..., Tensor]:
    """`f`, reading `others` in place of `tensors`."""
    by_id = dict(zip(map(id, tensors), others, strict=True))
    return _replacing(f, lambda tensor: by_id.get(id(tensor), tensor))


class HostValues(NamedTuple):
    """A function's `values`, which autograd can differentiate in the host's `copies` of its `learnable` tensors."""

    values: Tensor
    learnable: list[Tensor]
    copies: list[Tensor]


def on_host(f: Callable[..., Tensor], *inputs: Tensor) -> HostValues | None:
    """`f` of float64 `inputs` on the host, wherever the tensors that it reads are; None if that cannot be had."""
    learnable: dict[int, Tensor] = {}
    copies: dict[int, Tensor] = {}

    def copy(tensor: Tensor) -> Tensor:
        if not tensor.requires_grad:
            return tensor.cpu()
        if not torch.is_grad_enabled():
            raise RuntimeError("An autograd function would send its gradient to the original.")
        if id(tensor) not in copies:
            learnable[id(tensor)] = tensor
            if sum(map(Tensor.numel, learnable.values())) > MOST_NUMBERS:
                raise RuntimeError("It has too many learnable numbers.")
            copies[id(tensor)] = tensor.detach().cpu().double().requires_grad_()
        return copies[id(tensor)]

    try:
        with torch.enable_grad():
            values = _replacing(f, copy)(*(part.clone() for part in inputs))
    except RuntimeError:  # If it is a true fault, the reference path raises it again.
        return None
    return HostValues(values, [*learnable.values()], [*copies.values()]) if values.shape == inputs[0].shape else None


def slope_and_derivatives(found: HostValues, s: Tensor) -> list[Tensor]:
    """The derivative of each of the values in its own entry of `s`, and then in each learnable number."""
    if not found.values.requires_grad:
        return [torch.zeros_like(s)] * (1 + sum(map(Tensor.numel, found.copies)))
    # A gradient is linear in the upstream one, so differentiating in that tells each value's own part.
    upstream = torch.ones_like(found.values, requires_grad=True)
    slope, *gradients = torch.autograd.grad(
        found.values, [s, *found.copies], upstream, create_graph=bool(found.copies), materialize_grads=True
    )
    numbers = [number for gradient in gradients for number in gradient.flatten()]
    derivatives = [torch.autograd.grad(n, upstream, retain_graph=True, materialize_grads=True)[0] for n in numbers]
    return [slope.detach(), *derivatives]
