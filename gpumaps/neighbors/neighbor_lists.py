"""Each row's nearest rows: the result of a search, and what a user can hand to several methods."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.ops import Edges
from gpumaps.ops.symmetrize import symmetrize
from gpumaps.validation.magnitudes import SINGLE_DIGITS, typical_size, unit_for

ROUNDING = 1e-4
"""The share of the largest of a caller's distances by which any may be off."""
LONGEST = 3e38
"""What a distance is cut to if float32 cannot hold it, as infinity marks an absent neighbour."""


@dataclass(frozen=True, eq=False)
class Neighbors:
    """The nearest other rows of each row, nearest first.

    Attributes
    ----------
    indices : int32 tensor of shape (n, k)
    distances : float32 tensor of shape (n, k)
        Infinite where a row has fewer than `k` neighbours; the index there means nothing.
    recall : float or None
        The share of true neighbours found, measured on a sample: 1 for an exact search, None if unknown.
    metric : str or None
        The metric searched under, if known.
    """

    indices: Tensor
    distances: Tensor
    recall: float | None = None
    metric: str | None = None

    @classmethod
    def from_arrays(cls, indices: Any, distances: Any) -> "Neighbors":
        """Check and take another library's neighbours. A row's own number, repeats and -1 are left out."""
        indices, distances = (
            part.detach().cpu() if isinstance(part, Tensor) else torch.from_numpy(np.array(part, order="C"))
            for part in (indices, distances)
        )
        if indices.ndim != 2 or indices.shape != distances.shape or indices.is_floating_point() or 0 in indices.shape:
            raise ValueError("neighbors must be integer indices and their distances, both of shape (n, k).")
        indices = indices.long()
        if indices.max() >= len(indices):
            raise ValueError(f"neighbors names row {int(indices.max())}, but has only {len(indices)} rows.")
        absent = (indices < 0) | (indices == torch.arange(len(indices), device="cpu")[:, None])
        if distances.dtype == torch.float64:
            unit = unit_for(typical_size(distances[:: 1 + len(distances) // 256].numpy()), SINGLE_DIGITS)
            distances = torch.from_numpy(as_single(distances.numpy() / unit))
        distances = distances.float().masked_fill(absent, torch.inf)
        if not (distances >= -ROUNDING * distances.nan_to_num(posinf=0).max()).all():
            raise ValueError("neighbors has a negative or NaN distance. Distances must be 0 or more.")
        indices, order = indices.sort(dim=1)
        distances = distances.gather(1, order).clamp(min=0)
        distances[:, 1:][indices.diff(dim=1) == 0] = torch.inf
        distances, order = distances.sort(dim=1, stable=True)
        k = int(distances.isfinite().sum(dim=1).max())
        return cls(indices.clamp(min=0).gather(1, order).int(), distances).first(k)

    @property
    def k(self) -> int:
        """The number of neighbours a row."""
        return self.indices.shape[1]

    def first(self, k: int) -> "Neighbors":
        """The `k` nearest of each row."""
        return Neighbors(self.indices[:, :k], self.distances[:, :k], self.recall, self.metric)

    def of_rows(self, rows: slice) -> "Neighbors":
        """A copy of those of some rows."""
        return Neighbors(self.indices[rows].clone(), self.distances[rows].clone(), self.recall, self.metric)

    def to(self, device: torch.device | str) -> "Neighbors":
        """These neighbours on `device`."""
        return Neighbors(self.indices.to(device), self.distances.to(device), self.recall, self.metric)

    @property
    def own(self) -> "Neighbors":
        """Those of the rows that this process owns: all, unless they are sharded. What follows reads no others."""
        return self

    def last_distances(self) -> Tensor:
        """The `own` distances, for a caller after whom they are unlikely to be needed, so that they may be freed."""
        return self.own.distances

    def total(self, weights: Tensor) -> Tensor:
        """The sum over all rows of `weights`, which are given for the `own` neighbours."""
        return weights.sum()

    def symmetrize(self, weights: Tensor, overlap: float = 0.0) -> Edges:
        """The symmetric graph of such weights: see `gpumaps.ops.symmetrize.symmetrize`."""
        return symmetrize(self.indices, weights, overlap)

    def nearest_distances(self) -> Tensor:
        """How far each row is from its nearest."""
        return self.first(1).distances[:, 0]

    def lists(self) -> Tensor:
        """Every row's `indices`, with -1 in a gap. Never write to them."""
        return self.indices.masked_fill(self.distances == torch.inf, -1)

    def within(self, limit: float) -> "Neighbors":
        """These neighbours, with those at `limit` or farther marked absent."""
        return replace(self, distances=self.distances.masked_fill(self.distances >= limit, torch.inf))


def as_single(distances: np.ndarray) -> np.ndarray:
    """A float32 copy, in which a finite distance stays finite."""
    if distances.dtype.itemsize > 4:
        distances = np.where(np.isinf(distances), distances, np.minimum(distances, LONGEST))
    return distances.astype(np.float32)
