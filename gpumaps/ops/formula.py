"""The arithmetic that makes a loss of its sums. In torch, each operation on a scalar and its derivative is a launch."""

from collections.abc import Callable

from torch import Tensor

from gpumaps.ops.backends.selection import backend_for, find_kernel
from gpumaps.ops.backends.tracing import trace
from gpumaps.ops.gradients import Rule


def combine(formula: Callable[..., Tensor], *sums: Tensor) -> Tensor:
    """``formula(*sums)``, which a GPU works out in one launch, together with its derivatives.

    Parameters
    ----------
    formula : callable
        Scalar arithmetic without side effects. One launch serves ``+``, ``-``, ``*``, ``/`` and the methods `log`,
        `exp`, `sqrt`, `square`, `clamp` and `detach`, over up to 8 sums and 8 Python numbers. Any other formula
        runs in plain torch.
    *sums : tensors of shape ()

    Returns
    -------
    tensor of shape ()
    """
    first = sums[0]
    if backend_for("formula", first) and all(_is_scalar_like(part, first) for part in sums):
        program = trace(formula, len(sums))
        if program is not None and (kernel := find_kernel("formula", first)):
            inputs = (part if place in program.differentiable else part.detach() for place, part in enumerate(sums))
            # The program keeps the numbers that the formula read, which a schedule may change before a backward pass.
            return Rule(lambda *parts: kernel(list(parts), program), _scaled_derivatives, program.run)(*inputs)
    return formula(*sums)


def _is_scalar_like(part: Tensor, first: Tensor) -> bool:
    return isinstance(part, Tensor) and (part.ndim, part.dtype, part.device) == (0, first.dtype, first.device)


def _scaled_derivatives(upstream: Tensor, *saved: Tensor) -> tuple[Tensor, ...]:
    return (saved[-1] * upstream).unbind()
