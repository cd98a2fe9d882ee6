"""The sum of a matrix's singular values, without the wait for the device that a decomposition causes."""

import torch
from torch import Tensor

from gpumaps.ops.gradients import with_second_derivative

# Each round raises a small singular value by half, so these reach one of 1e-7 of the largest.
_ROUNDS = 46


def nuclear_norm(matrix: Tensor) -> Tensor:
    """The sum of the singular values of a tall matrix. Its gradient is the matrix's polar factor."""
    if matrix.device.type == "cpu":
        norm = torch.linalg.svdvals(matrix).sum()
    else:
        norm = (_polar_factor(matrix.detach()) * matrix).sum()
    # Unlike a decomposition, the iteration has a second derivative where singular values are equal.
    return with_second_derivative(norm, lambda moving: (_polar_factor(moving) * moving).sum(), matrix)


def _polar_factor(matrix: Tensor) -> Tensor:
    """The Newton-Schulz iteration, which takes every singular value from between 0 and 1 to 1."""
    factor = matrix / torch.linalg.vector_norm(matrix).clamp(min=torch.finfo(matrix.dtype).tiny)
    for _ in range(_ROUNDS):
        factor = torch.addmm(factor, factor, factor.T @ factor, beta=1.5, alpha=-0.5)
    return factor
