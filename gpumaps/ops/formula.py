"""A name that losses may use for the arithmetic that joins their sums."""

from collections.abc import Callable

from torch import Tensor


def combine(formula: Callable[..., Tensor], *sums: Tensor) -> Tensor:
    """``formula(*sums)``. Writing the formula out is as quick.

    Parameters
    ----------
    formula : callable
    *sums : tensors of shape ()

    Returns
    -------
    tensor of shape ()
    """
    return formula(*sums)
