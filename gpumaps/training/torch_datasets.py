"""Rows that are more than a table: a torch Dataset, token ids, or rows changed at random as they are read."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.runtime.devices import borrowed_generators
from gpumaps.training.row_loader import Rows


class DatasetRows(Rows):
    """The items of a torch Dataset, read when they are asked for. Of a tuple, the first part is the row."""

    def __init__(self, source: Any, device: torch.device) -> None:
        if not len(source):
            raise ValueError("The Dataset is empty.")
        first = _item(source, 0)
        super().__init__(source, tuple(first.shape), device)
        self.dtype = first.dtype

    def __len__(self) -> int:
        return len(self.source)

    def read(self, rows: np.ndarray) -> Tensor:
        items = [_item(self.source, row) for row in rows.tolist()]
        for row, item in zip(rows, items, strict=True):
            if item.shape != self.shape:
                raise ValueError(
                    f"Item {row} of the Dataset has shape {tuple(item.shape)}, but item 0 has {self.shape}. "
                    "Pad or crop them to one shape."
                )
        block = torch.stack(items)
        for row in rows[~block.isfinite().reshape(len(rows), -1).all(dim=1).cpu().numpy()][:1]:
            raise ValueError(f"Item {row} of the Dataset contains NaN or infinity. Drop it or fill the value in.")
        return block.to(self.device, non_blocking=True)


class IntegerRows(Rows):
    """Rows given back the integer type that they had before they were checked as a table of floats."""

    def __init__(self, source: Any, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(source, shape, device)
        self.dtype = dtype

    def read(self, rows: np.ndarray) -> Tensor:
        block = Rows(self.source, self.shape, torch.device("cpu")).read(rows)
        whole = block.to(self.dtype)
        if not (whole == block).all():
            raise ValueError(f"The encoder was fitted on {self.dtype}, which cannot hold the values of X.")
        return whole.to(self.device, non_blocking=True)


class AugmentedRows(Rows):
    """Other rows, passed through `augment`. Torch's generators are seeded for each call, and put back after it."""

    is_fixed = False

    def __init__(self, rows: Rows, augment: Callable[[Tensor], Tensor], seed: int) -> None:
        super().__init__(rows, rows.shape, rows.device)
        self.augment, self.seed = augment, seed

    def __len__(self) -> int:
        return len(self.source)

    def read(self, rows: np.ndarray) -> Tensor:
        block = self.source.read(rows)
        with borrowed_generators(block.device) as seed:
            seed(zlib.crc32(rows.tobytes(), self.seed % 2**32))
            views = self.augment(block)
        if not isinstance(views, Tensor) or views.shape != block.shape:
            found = f"shape {tuple(views.shape)}" if isinstance(views, Tensor) else f"a {type(views).__name__}"
            raise ValueError(
                f"augment must return a tensor of the shape it is given, {tuple(block.shape)}; got {found}."
            )
        return views


def _item(dataset: Any, row: int) -> Tensor:
    item = dataset[row]
    item = item[0] if isinstance(item, tuple) else item
    try:
        return torch.as_tensor(item).detach()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"A Dataset must give tensors, or tuples that start with one; item {row} is a {type(item).__name__}."
        ) from None
