"""Rows that keep given positions."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.validation.arrays import as_matrix

Pins: TypeAlias = tuple[Tensor, Tensor]
"""Rows, and their positions."""


def read_pins(pinned: Any, data: Data) -> Pins:
    """The rows and the positions that a `pinned` argument gives."""
    if isinstance(pinned, Mapping):
        try:
            rows = np.array([int(str(row)) for row in pinned], dtype=np.int64)
        except ValueError:
            raise ValueError("The keys of pinned must be row numbers, counting from 0.") from None
        positions = as_matrix([np.atleast_1d(point) for point in pinned.values()], "pinned")
    else:
        everyone = as_matrix(pinned, "pinned", allow_nan=True)
        if len(everyone) != data.n:
            raise ValueError(f"pinned has {len(everyone)} rows but X has {data.n}. Mark unpinned rows with NaN.")
        rows = np.flatnonzero(~np.isnan(everyone).all(axis=1))
        positions = everyone[rows]
    if positions.shape[1] != data.n_components or np.isnan(positions).any():
        raise ValueError(f"Each position in pinned must have {data.n_components} numbers, as n_components says.")
    for row in rows[(rows < 0) | (rows >= data.n)][:1]:
        raise ValueError(f"pinned names row {row}, but X's rows are 0 to {data.n - 1}.")
    return torch.from_numpy(rows).to(data.device), torch.tensor(positions.astype(np.float32), device=data.device)


def among_rows(pins: Pins, rows: slice | np.ndarray) -> Pins:
    """Pins by their places among some of the rows, in rising order, which include the pinned ones."""
    if isinstance(rows, slice):
        return pins
    return torch.from_numpy(np.searchsorted(rows, pins[0].cpu().numpy())).to(pins[0].device), pins[1]


def start_at_pins(start: Tensor, rows: Tensor, positions: Tensor) -> Tensor:
    """Turn and move a start so that it best fits the pins, and put the pinned rows on them."""
    if not len(rows):
        return start
    ours, theirs = start[rows] - start[rows].mean(dim=0), positions - positions.mean(dim=0)
    left, _, right = torch.linalg.svd((ours.T @ theirs).cpu())
    moved = (start - start[rows].mean(dim=0)) @ (left @ right).to(start.device) + positions.mean(dim=0)
    return moved.index_put((rows,), positions)
