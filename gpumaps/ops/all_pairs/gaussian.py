"""The logarithm of each row's Gaussian sum, which a plain sum loses for a row far from all others."""

import torch
from torch import Tensor

from gpumaps.ops.all_pairs.summation import AllPairsMethod, all_pairs_sum, choose_kernel
from gpumaps.ops.reference import in_blocks
from gpumaps.runtime.memory import block_size
from gpumaps.validation.arrays import row_blocks

GAUSSIAN_SPACING = 0.3
"""A mesh step that resolves ``exp(-s)``."""

# A smaller sum could be mostly the mesh's own error, or have underflowed.
_LEAST_TRUSTED = 0.1
_ROWS_SUMMED_AGAIN = 128
_BLOCK_SIZE, _BYTES_EACH = 1 << 23, 32
_LEAST_EXPONENT = -60.0


def gaussian(s: Tensor) -> Tensor:
    """``exp(-s)``."""
    return torch.exp(-s)


def log_gaussian_sums(Z: Tensor, *, sources: Tensor | None = None, method: AllPairsMethod = "auto") -> Tensor:
    """``log Σ_j exp(-|z_i - z_j|²)`` for each row ``i``, over the other rows or over all of `sources`.

    Rows with a small sum are summed again exactly, in logarithms, whatever the `method`. Off the CPU, where
    counting them would make the host wait, the 128 smallest are. Any further small sum counts as 0.1 and has no
    gradient, so attraction pulls its row inwards until it is among those 128 or its sum is no longer small.
    """
    rows = torch.arange(len(Z), device=Z.device)
    if choose_kernel(Z.detach(), sources, gaussian, method if sources is None else "exact", GAUSSIAN_SPACING) is None:
        return _exactly(Z, rows, sources)
    sums = all_pairs_sum(Z, gaussian, per_row=True, sources=sources, method=method, spacing=GAUSSIAN_SPACING)
    if Z.device.type == "cpu":
        outlying = rows[sums.detach() < _LEAST_TRUSTED]
    else:
        outlying = sums.detach().topk(min(_ROWS_SUMMED_AGAIN, len(Z)), largest=False).indices
    logs = sums.clamp(min=_LEAST_TRUSTED).log()
    return logs.scatter(0, outlying, _exactly(Z, outlying, sources)) if len(outlying) else logs


def _exactly(Z: Tensor, rows: Tensor, sources: Tensor | None) -> Tensor:
    def block_logs(points: Tensor, others: Tensor, chosen: Tensor) -> Tensor:
        targets = points.index_select(0, chosen)
        gaps = [targets[:, axis, None] - others[:, axis] for axis in range(Z.shape[1])]
        exponents = -sum((gap.square() for gap in gaps[1:]), gaps[0].square())
        if sources is None:
            exponents = exponents.scatter(1, chosen[:, None], -torch.inf)
        largest = exponents.detach().amax(dim=1, keepdim=True)
        # Smaller terms are negligible, and would be denormal numbers, which are slow.
        return (exponents - largest).clamp(min=_LEAST_EXPONENT).exp().sum(dim=1).log() + largest[:, 0]

    others = Z if sources is None else sources
    size = block_size(Z.device, _BLOCK_SIZE, _BYTES_EACH)
    blocks = [(Z, others, rows[block]) for block in row_blocks(len(rows), others.numel(), size)]
    return in_blocks(block_logs, blocks, len(rows) * len(others))
