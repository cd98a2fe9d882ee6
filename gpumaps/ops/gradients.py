"""What kernels return, and how autograd differentiates through them, once or more often."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpumaps.runtime.memory import require_memory

RowSums: TypeAlias = tuple[Tensor, Tensor]
"""Each row's sum, of shape (n,), and the gradient of that sum in the row's own point, of shape (n, d)."""

Kernel: TypeAlias = Callable[..., Any]

# About how many numbers autograd keeps for a second derivative: for each pair, and more for each of its dimensions.
_NUMBERS_PER_PAIR, _NUMBERS_PER_DIMENSION = 30, 8
_recorders: dict[int, Any] = {}  # By the id of their points.


class RowSumsWithTotal(tuple[Tensor, Tensor]):
    """`RowSums` whose kernel has also computed `total`, the scalar that its primitive returns, to save launches."""

    total: Tensor

    def __new__(cls, values: Tensor, gradient: Tensor, total: Tensor) -> "RowSumsWithTotal":
        sums = super().__new__(cls, (values, gradient))
        sums.total = total
        return sums


@dataclass(frozen=True)
class ReorderedSums(Sequence[Tensor]):
    """`RowSums` that are still in their kernel's own order. A total needs no moving.

    ``to_rows(tensor, factor, total)`` moves a tensor to the rows' order, scales it and adds it to any `total`.
    """

    values: Tensor
    gradient: Tensor
    to_rows: Callable[..., Tensor]

    def __len__(self) -> int:
        return 2

    def __getitem__(self, place: Any) -> Any:
        return self.to_rows((self.values, self.gradient)[place])


@dataclass
class Rule:
    """A computation that brings its own gradient, and the plain torch that gives its higher derivatives.

    Attributes
    ----------
    forward : callable
        From the inputs, detached, to the result and then any tensors to save.
    backward : callable
        From the upstream gradient, the inputs and the saved tensors to each input's gradient.
    plain : callable
        From the inputs to something with the same gradient, in operations that autograd knows. It is called only
        in a backward pass with ``create_graph=True``, in place of `backward`.
    n_pairs : int
        How many pairs of points `plain` holds at once.
    constants : sequence of tensor or None
        Other tensors that `plain` reads, which must not have been changed in place by then.
    """

    forward: Callable[..., Sequence[Tensor]]
    backward: Callable[..., Sequence[Tensor | None]]
    plain: Callable[..., Tensor]
    n_pairs: int = 0
    constants: Sequence[Tensor | None] = ()

    def __call__(self, *inputs: Tensor) -> Tensor:
        return _ApplyRule.apply(self, *inputs)


class _ApplyRule(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rule: Rule, *inputs: Tensor) -> Tensor:
        result, *saved = rule.forward(*map(Tensor.detach, inputs))
        ctx.save_for_backward(*inputs, *saved)
        ctx.rule, ctx.versions = rule, _versions(rule.constants)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        rule, wanted = ctx.rule, ctx.needs_input_grad[1:]
        if not torch.is_grad_enabled():  # Within a backward pass, it is on only under create_graph=True.
            return None, *rule.backward(upstream, *ctx.saved_tensors)
        if _versions(rule.constants) != ctx.versions:
            raise RuntimeError(
                "A second derivative computes a sum again, but its sources, charges or weights have been changed in "
                "place since the forward pass. Give the sum a clone of them."
            )
        # Views keep these derivatives partial where one input, or a tensor that `plain` reads, comes from another.
        inputs = [part.view_as(part) for part in ctx.saved_tensors[: len(wanted)]]
        require_memory_for_pairs(rule.n_pairs, inputs[0])
        result, moving = rule.plain(*inputs), [part for part in inputs if part.requires_grad]
        if not result.requires_grad:  # As when f is a constant.
            result = result + 0 * moving[0].sum()
        gradients = iter(torch.autograd.grad(result, moving, upstream, create_graph=True, allow_unused=True))
        return None, *(next(gradients) if is_wanted else None for is_wanted in wanted)


def with_second_derivative(
    value: Tensor,
    plain: Callable[[Tensor], Tensor],
    Z: Tensor,
    n_pairs: int = 0,
    constants: Sequence[Tensor | None] = (),
) -> Tensor:
    """`value`, with its own first derivative in `Z` but the higher ones of ``plain(Z)``. See `Rule`."""
    rule = Rule(lambda _, v: [v], lambda upstream, *_: [None, upstream], lambda z, _: plain(z), n_pairs, constants)
    return rule(Z, value)


def _versions(tensors: Sequence[Tensor | None]) -> list[int]:
    return [tensor._version for tensor in tensors if isinstance(tensor, Tensor) and not tensor.is_inference()]


def require_memory_for_pairs(n_pairs: int, points: Tensor) -> None:
    """Raise a `TooLargeError` unless a second derivative over this many pairs of such points fits in memory."""
    require_memory(
        n_pairs * (_NUMBERS_PER_PAIR + _NUMBERS_PER_DIMENSION * points.shape[-1:].numel()) * points.element_size(),
        f"A second derivative (create_graph=True) holds all {n_pairs:,} pairs of a sum at once, which",
        "Take it over fewer rows, or of a loss that samples its pairs.",
        points.device,
    )


@dataclass
class KernelSum:
    """The rows' sums that a kernel gives, or `scale` times their total, and the gradient of that.

    Attributes
    ----------
    kernel : callable
        From the points and some constants to `RowSums`.
    key : tuple or None
        All that `kernel` depends on beside its arguments. Without it, the sum is never part of a bound step.
    as_source : callable, optional
        A kernel gives the gradient of each row's sum in that row's own point. If the points also enter other rows'
        sums, this gives that part of the gradient, from the points and a weight for each row's sum.
    symmetric : bool
        Whether in a total the two parts are equal, so that `as_source` need not be called.
    """

    kernel: Callable[..., RowSums | ReorderedSums] = field(compare=False)
    key: tuple[Any, ...] | None = None
    as_source: Callable[[Tensor, Tensor | None], Tensor] | None = field(default=None, compare=False)
    symmetric: bool = False
    per_row: bool = False
    scale: float = 1.0

    def __call__(
        self, Z: Tensor, plain: Callable[[Tensor], Tensor], n_pairs: int = 0, constants: Sequence[Any] = ()
    ) -> Tensor:
        """The sum over `Z`, for autograd or for whoever is `recording`. The other arguments are as in `Rule`."""

        def ordinary(given: Sequence[Any] = constants) -> Tensor:
            moves: list[Any] = []

            def forward(points: Tensor) -> tuple[Tensor, Tensor]:
                value, gradient, *moves[:] = self.forward(points, *given)
                return value, gradient

            def backward(upstream: Tensor, points: Tensor, gradient: Tensor) -> list[Tensor]:
                return [self.add_gradient(None, upstream, points.detach(), gradient, *moves)]

            return Rule(forward, backward, plain, n_pairs, given)(Z)

        recorder = None if self.key is None else _recorders.get(id(Z))
        return ordinary() if recorder is None else recorder.sum(self, constants, ordinary)

    def forward(self, points: Tensor, *constants: Any) -> tuple[Tensor, Tensor, Callable[..., Tensor] | None]:
        """The result, and the last two arguments of `add_gradient`."""
        sums, to_rows = self.kernel(points.contiguous(), *constants), None
        if isinstance(sums, ReorderedSums) and not self.per_row and (self.as_source is None or self.symmetric):
            values, gradient, to_rows = sums.values, sums.gradient, sums.to_rows
        else:
            values, gradient = sums
        if not self.per_row:
            values = sums.total if isinstance(sums, RowSumsWithTotal) else _scaled(values.sum(), self.scale)
        return values, gradient, to_rows

    def add_gradient(
        self, total: Tensor | None, upstream: Any, points: Tensor, gradient: Tensor, to_rows: Any
    ) -> Tensor:
        """`total`, with this sum's gradient added in place. On the host, the `upstream` of a total may be a number."""
        factor = self.scale * (2 if self.symmetric and not self.per_row else 1)
        if to_rows is not None:
            return to_rows(gradient, float(factor * upstream), total)
        if self.as_source is not None and self.per_row:
            others = self.as_source(points.contiguous(), as_constant(upstream))
            total = others if total is None else total.add_(others)
        elif self.as_source is not None and not self.symmetric:
            gradient = gradient + self.as_source(points.contiguous(), None)
        weights = _scaled(upstream[:, None] if self.per_row else upstream, factor)
        if total is None:
            return gradient * weights
        return total.addcmul_(gradient, weights) if isinstance(weights, Tensor) else total.add_(gradient, alpha=weights)


@contextmanager
def recording(points: Tensor, recorder: Any) -> Iterator[None]:
    """A block in which each `KernelSum` over this very tensor is left to ``recorder.sum``."""
    _recorders[id(points)] = recorder
    try:
        yield
    finally:
        del _recorders[id(points)]


def _scaled(value: Any, factor: float) -> Any:
    return value if factor == 1 else factor * value


def as_constant(tensor: Tensor | None) -> Tensor | None:
    """The tensor as kernels take it: detached, contiguous and in float32."""
    return None if tensor is None else tensor.detach().float().contiguous()


def any_learnable(*tensors: Tensor | None) -> bool:
    return any(tensor is not None and tensor.requires_grad for tensor in tensors)


def check_points(Z: Tensor, sources: Tensor, factors: Tensor | None) -> None:
    if Z.ndim != 2 or sources.ndim != 2 or Z.shape[1] != sources.shape[1]:
        raise ValueError(
            f"Points must be 2-D tensors of one width, not of shapes {tuple(Z.shape)} and {tuple(sources.shape)}."
        )
    if factors is not None and factors.shape != (len(sources),):
        raise ValueError(f"Expected one factor for each of {len(sources)} points, not {tuple(factors.shape)}.")
