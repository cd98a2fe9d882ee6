"""The random pairs that a sampled sum runs over."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.runtime.devices import upload

# A longer ring's shifts lie within a window, which may be anywhere. Each is still uniform, and as the order is random
# so are its partners. But memory is read once for all of them, and not once for each.
_MOST_CACHED_ROWS, _WINDOW = 1 << 17, 1 << 12


@dataclass(frozen=True, eq=False)
class Ring:
    """Negative samples: the rows in a random circular order, each paired with those some fixed shifts away.

    Every pair of rows is one shift apart, so uniform shifts sample all pairs evenly. The partners of
    consecutive positions are consecutive too, so kernels read contiguous memory.

    Attributes
    ----------
    order : int32 tensor of shape (n,)
        The row at each position.
    shifts : int64 array
        Each lies in ``1..n - 1``, and pairs a position with those that far ahead and that far behind.
    """

    order: Tensor
    shifts: np.ndarray

    @classmethod
    def draw(
        cls,
        n: int,
        n_samples: int,
        rng: np.random.Generator,
        device: torch.device | str = "cpu",
        order: Tensor | None = None,
    ) -> "Ring":
        """Give each of `n` rows `n_samples` partners (rounded up to even), keeping `order` if given."""
        if n_samples < 1:
            raise ValueError(f"n_samples must be at least 1; got {n_samples}.")
        if order is None:
            order = torch.from_numpy(rng.permutation(n).astype(np.int32))
            order = upload(order, torch.device(device))
        count = (n_samples + 1) // 2
        if n <= _MOST_CACHED_ROWS:
            return cls(order, rng.integers(1, max(n, 2), size=count))
        return cls(order, 1 + (rng.integers(n - 1) + rng.integers(_WINDOW, size=count)) % (n - 1))

    @property
    def inverse_share(self) -> float:
        """How many pairs each sampled pair stands for."""
        return (len(self.order) - 1) / (2 * len(self.shifts))

    @property
    def shifts_ahead(self) -> Any:
        """How far ahead each partner of a row is, as in a circular order those behind are also ahead."""
        n = len(self.order)
        if isinstance(self.shifts, Tensor):  # A bound step has put them on the device.
            return torch.cat([self.shifts, n - self.shifts]).long() % n
        return np.concatenate([self.shifts, n - self.shifts]) % n


@dataclass(frozen=True, eq=False)
class RingPositions:
    """A slice of `rows`, and their `positions` in a `Ring.order`: int32, in rising order."""

    rows: slice
    positions: Tensor

    @classmethod
    def of(cls, order: Tensor, rows: slice) -> "RingPositions":
        """Find these rows in a `Ring.order`."""
        return cls(rows, order.argsort()[rows].sort().values.int())
