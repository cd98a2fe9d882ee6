"""Rows that the caller has on the GPU already, and that stay there.

Such a tensor is one more kind of `Matrix`, which only code that knows of it is given. All else reads `Data.X`.
"""

from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.runtime.devices import share, upload
from gpumaps.runtime.memory import allocate, free_memory
from gpumaps.validation.arrays import Matrix, as_matrix, needs_private_copy, private_copy, row_blocks

# Beside a copy of the rows there must be room for the search's copies of it.
_SHARE_FOR_A_COPY = 1 / 7
_STAGED_VALUES = 1 << 23


def as_rows(X: Any, device: torch.device, *, allow_nan: bool = False) -> Matrix:
    """`as_matrix`, except that a dense tensor on the GPU `device` stays there if float32 holds its values."""
    if _may_stay(X, device) and (X.dtype == torch.float32 or has_room_for_copies(X)):
        rows = X.detach().float()
        if torch.stack([rows.amin(), rows.amax()]).isfinite().all():
            return rows
    return as_matrix(X, allow_nan=allow_nan)


def private_rows(X: Any, device: torch.device) -> Any:
    """`private_copy`, on the GPU `device` if `X` is there and it has room."""
    if type(X) is np.ndarray and X.dtype == np.float32 and X.flags.c_contiguous and needs_private_copy(X):
        return allocate(X.shape).copy_(share(X)).numpy()  # On every thread, and aligned for the search.
    if not _may_stay(X, device):
        return private_copy(X)
    return X.detach().to(torch.float32, copy=True) if has_room_for_copies(X) else X.detach().cpu()


def has_room_for_copies(X: Tensor) -> bool:
    """Whether the GPU that holds `X` could search it too."""
    return 4 * X.numel() <= _SHARE_FOR_A_COPY * free_memory(X.device)


def on_host(X: Matrix) -> Matrix:
    """Rows as an array or a sparse matrix."""
    return X.cpu().numpy() if isinstance(X, Tensor) else X


def as_tensor(block: Matrix) -> Tensor:
    """Dense rows as a tensor, where they are. It must not be written to."""
    return block if isinstance(block, Tensor) else share(np.ascontiguousarray(block))


def pick_rows(X: Tensor, rows: np.ndarray) -> Tensor:
    """``X[rows]``, for which the host does not wait."""
    return X[upload(torch.from_numpy(rows.astype(np.int64)), X.device)]


def upload_rows(X: Tensor, rows: Tensor, device: torch.device) -> Tensor:
    """The host's ``X[rows]`` on `device`, through two small buffers: one is filled while the other is copied.

    Pinned memory cannot be swapped out, and torch never gives it back.
    """
    d, is_cuda = X.shape[1], device.type == "cuda"
    uploaded = torch.empty((len(rows), d), dtype=X.dtype, device=device)
    parts = list(row_blocks(len(rows), d, _STAGED_VALUES))
    buffers = [X.new_empty((parts[0].stop, d), pin_memory=is_cuda) for _ in parts[:2]]
    copies: list[Any] = []
    for part, buffer in zip(parts, cycle(buffers)):
        if len(copies) == len(buffers):
            copies.pop(0).synchronize()
        staged = torch.index_select(X, 0, rows[part], out=buffer[: part.stop - part.start])
        uploaded[part].copy_(staged, non_blocking=is_cuda)
        if is_cuda:
            copies.append(torch.cuda.current_stream(device).record_event())
    return uploaded


def row_hashes(X: Tensor) -> np.ndarray:
    """A 64-bit number for each float32 row, the same for equal rows and seldom for others."""
    factors = torch.from_numpy(np.random.default_rng(0).integers(1 << 63, size=X.shape[1]) | 1).to(X.device)
    # Adding turns -0 into 0.
    bits = ((X[rows] + 0.0).contiguous().view(torch.int32) for rows in row_blocks(len(X), X.shape[1], 1 << 23))
    return torch.cat([(block.long() * factors).sum(dim=1) for block in bits]).cpu().numpy().view(np.uint64)


def sum_in_double(parts: Iterable[Tensor]) -> np.ndarray:
    """The sum of tensors, about as float64 would give it. A GPU need not have that, and carries its rounding along."""
    total: Any = 0.0
    lost: Any = 0.0
    for part in parts:
        if part.device.type == "cpu":
            total = total + part.double()
        else:
            before, total = total, total + part
            added = total - before
            lost = lost + ((before - (total - added)) + (part - added))
    return (total.cpu().double() + (lost.cpu().double() if isinstance(lost, Tensor) else 0)).numpy()


def _may_stay(X: Any, device: torch.device) -> bool:
    if not (isinstance(X, Tensor) and X.device == device and device.type != "cpu" and X.layout == torch.strided):
        return False
    return X.ndim == 2 and X.numel() > 0 and (X.dtype == torch.float32 or X.dtype.itemsize <= 2)
