"""The sum over pairs that each have a target distance."""

from torch import Tensor

from gpumaps.ops.backends.selection import find_kernel
from gpumaps.ops.gradients import KernelSum, as_constant, with_second_derivative
from gpumaps.ops.reference import in_blocks, stress_total
from gpumaps.validation.arrays import row_blocks

_BLOCK_SIZE = 1 << 24


def stress_sum(Z: Tensor, sources: Tensor, targets: Tensor, weights: Tensor | None = None, start: int = 0) -> Tensor:
    """The sum of ``w_ij (δ_ij - |z_i - s_j|)²`` over every row of `Z` and of `sources`.

    Only `Z` gets a gradient, but that gradient is differentiable in `sources` too. So where the sources are the map's
    own points and the caller counts each pair once, the second derivative is that of the stress.

    Parameters
    ----------
    Z : tensor of shape (n, d)
    sources : tensor of shape (m, d)
    targets : tensor of shape (n, start + m) or wider
    weights : tensor like `targets`, optional
    start : int
        The column of `targets` and `weights` that belongs to the first source.

    Returns
    -------
    tensor of shape ()
    """
    fits = targets.ndim == 2 and len(targets) == len(Z) and 0 <= start <= targets.shape[1] - len(sources)
    if not fits or Z.shape[1] != sources.shape[1] or (weights is not None and weights.shape != targets.shape):
        raise ValueError(
            f"Targets and weights of shape {tuple(targets.shape)}, from column {start}, do not pair points of shape "
            f"{tuple(Z.shape)} with sources of shape {tuple(sources.shape)}."
        )
    window, n_pairs, constants = slice(start, start + len(sources)), len(Z) * len(sources), (sources, targets, weights)

    def plain(points: Tensor, others: Tensor = sources) -> Tensor:
        blocks = [
            (points[rows], others, targets[rows, window], None if weights is None else weights[rows, window])
            for rows in row_blocks(len(points), others.numel(), _BLOCK_SIZE)
        ]
        totals = in_blocks(stress_total, blocks, n_pairs)
        return totals.sum() if totals.ndim else totals

    if kernel := find_kernel("sum_stress", Z):
        others = (as_constant(sources), targets, weights, start)
        return KernelSum(lambda points, *_: kernel(points, *others))(Z, plain, n_pairs, constants)
    return with_second_derivative(plain(Z, sources.detach()), plain, Z, n_pairs, constants)
