"""Coordinates that keep given values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.linalg.small_factors import turned_to_fit
from gpumaps.models.constraints import Constraint
from gpumaps.models.followers import find_followers
from gpumaps.validation.arrays import as_matrix


class Pins(Constraint):
    """Holds `rows` at their `places`, except where those are NaN, after whatever the constraint `first` does.

    Unlike a user's constraint, it goes by the numbers of the rows, and writes to the points that it is given.
    """

    def __init__(self, rows: Tensor, places: Tensor, first: Constraint | None = None) -> None:
        self.rows, self.places, self.first = rows, places, first or Constraint()

    @classmethod
    def of(cls, places: np.ndarray, data: Data, with_followers: bool) -> "Pins":
        """The pins among the rows of `data`, from what `read_pins` gave."""
        places = places[data.rows]
        rows = np.flatnonzero(~np.isnan(places).all(axis=1))
        whole = np.flatnonzero(~np.isnan(places).any(axis=1))
        followers = find_followers(whole, places[whole], data) if with_followers else None
        return cls(torch.from_numpy(rows).to(data.device), torch.from_numpy(places[rows]).to(data.device), followers)

    def start(self, Z: Tensor) -> Tensor:
        """The start turned and moved to best fit the pins."""
        return self._hold(self.first.start(turned_to_fit(Z, self.rows, self.places))) if len(self.rows) else Z

    def project(self, Z: Tensor) -> Tensor:
        return self._hold(self.first.project(Z))

    def place(self, points: Tensor) -> Tensor:
        return self._hold(self.first.place(points))

    def _hold(self, points: Tensor) -> Tensor:
        return points.index_put_((self.rows,), torch.where(self.places.isnan(), points[self.rows], self.places))


def read_pins(pinned: Any, n: int, n_components: int) -> np.ndarray:
    """A `pinned` argument as a float32 array with a place for every row, and NaN where that is free."""
    places = np.full((n, n_components), np.nan, np.float32)
    if pinned is None or (isinstance(pinned, Mapping) and not pinned):
        return places
    if isinstance(pinned, Mapping):
        try:
            rows = np.array([int(str(row)) for row in pinned], dtype=np.int64)
        except ValueError:
            raise ValueError("The keys of pinned must be row numbers, counting from 0.") from None
        points = [[np.nan if x is None else x for x in np.atleast_1d(point)] for point in pinned.values()]
        given = as_matrix(points, "pinned", allow_nan=True)
    else:
        given, rows = as_matrix(pinned, "pinned", allow_nan=True), np.arange(n)
        if len(given) != n:
            raise ValueError(f"pinned has {len(given)} rows but X has {n}. Mark unpinned rows with NaN.")
    if given.shape[1] != n_components:
        raise ValueError(
            f"Each position in pinned must have {n_components} numbers, as n_components says. NaN leaves one free."
        )
    for row in rows[(rows < 0) | (rows >= n)][:1]:
        raise ValueError(f"pinned names row {row}, but X's rows are 0 to {n - 1}.")
    places[rows] = given
    return places


def marks_of(places: np.ndarray | None) -> list[np.ndarray]:
    """What tells equal rows apart that are pinned: their places, and one that is wholly pinned is by itself."""
    return [] if places is None else [places, np.where(np.isnan(places).any(axis=1), -1, np.arange(len(places)))]
