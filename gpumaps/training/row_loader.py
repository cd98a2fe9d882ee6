"""Feeding rows to an encoder, a few at a time, from wherever they are kept."""

from copy import copy
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from gpumaps.runtime.device_rows import pick_rows
from gpumaps.runtime.devices import upload, working_dtype
from gpumaps.runtime.progress import progress
from gpumaps.validation.arrays import row_blocks

_BLOCK_ROWS = 1024


class Rows:
    """A matrix's rows, on the host or on the device, read onto a device in this `shape`."""

    is_fixed = True  # A row is the same whenever it is read.

    def __init__(self, source: Any, shape: tuple[int, ...], device: torch.device) -> None:
        self.source, self.shape, self.device = source, shape, device

    def __len__(self) -> int:
        return self.source.shape[0]

    def over(self, source: Any) -> Self:
        """Another matrix's rows, read in the same way."""
        other = copy(self)
        other.source = self.source.over(source) if isinstance(self.source, Rows) else source
        return other

    def read(self, rows: np.ndarray) -> Tensor:
        """The rows with these numbers."""
        if isinstance(self.source, Tensor):
            return pick_rows(self.source, rows).reshape(len(rows), *self.shape).to(self.device)
        block = self.source[rows]
        block = torch.from_numpy(block.toarray() if sparse.issparse(block) else np.ascontiguousarray(block))
        if block.dtype == torch.float64:
            block = block.to(working_dtype(self.source, self.device))
        return upload(block.reshape(len(rows), *self.shape), self.device)

    def through(self, module: nn.Module | Any, rows: np.ndarray | None = None, to: Any = "cpu") -> Tensor:
        """What a module in evaluation mode gives for these rows, or for all, gathered on the device `to`."""
        rows = np.arange(len(self)) if rows is None else rows
        blocks = list(row_blocks(len(rows), max(int(np.prod(self.shape)), 1024), 1024 * _BLOCK_ROWS))
        # One tensor, as small results kept between large temporaries can stop the allocator from ever reusing those.
        results = torch.empty(0, device="cpu")
        with torch.no_grad():
            for block in progress(blocks, "encoding"):
                part = module(self.read(rows[block])).to(to)
                if block.start == 0:
                    results = part.new_empty((len(rows), *part.shape[1:]))
                results[block] = part
        return results
