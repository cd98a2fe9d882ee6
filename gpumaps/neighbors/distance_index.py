"""Distances that the caller has computed, as a kind of input."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.neighbors.distances import as_square
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.metrics import in_unit
from gpumaps.neighbors.neighbor_lists import Neighbors, as_single
from gpumaps.neighbors.precomputed import checked_distances, precomputed_neighbors, unit_of, warn_of_similarities
from gpumaps.runtime.caching import computed_once
from gpumaps.runtime.device_rows import on_host
from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arrays import Matrix, as_matrix


class DistanceIndex(Index, metric="precomputed"):
    """`X` is a square matrix of distances, and a new row is its distances to all fitted rows.

    NaN, or no entry in a sparse matrix, marks one that is missing.
    """

    has_features = False

    @staticmethod
    def read_new(X: Any, device: torch.device) -> Matrix:
        return as_matrix(X, allow_nan=True)

    @staticmethod
    def read_to_judge(X: Any) -> Matrix:
        """The distances by which a map is judged. They may be condensed, and need not be symmetric."""
        D = checked_distances(as_matrix(as_square(X), allow_nan=True), symmetric=False)
        return in_unit(D, unit_of(D))

    @property
    def has_gaps(self) -> bool:  # type: ignore[override]
        return sparse.issparse(self.X) or bool(np.isnan(self.X.min()))

    @cached_property
    def unit(self) -> float:
        return unit_of(self.X)

    def sparse_rows(self) -> None:
        return None

    def narrowed(self, X: Matrix, rows: np.ndarray, places: np.ndarray | None = None) -> Matrix:
        if places is None or not sparse.issparse(X):
            return X[:, rows]
        stored = X.tocoo()  # It may hold a distance only to a row that the subset stands for.
        ends, once = np.unique([stored.row, places[stored.col]], axis=1, return_index=True)
        return sparse.csr_array((stored.data[once], tuple(ends)), (X.shape[0], len(rows)))

    def stacked(self, X: Matrix) -> Matrix:
        old, n, (m, width) = self.X, self.n, X.shape
        if width != n + m:
            raise ValueError(
                f"With metric={self.metric!r}, X needs {n + m} columns, not {width}: those of the {n} fitted rows, "
                f"and then those of the {m} new ones."
            )
        if sparse.issparse(old) != sparse.issparse(X):
            kind = "sparse" if sparse.issparse(old) else "dense"
            raise ValueError(f"The fitted distances were a {kind} matrix. Give the new ones as a {kind} matrix too.")
        if sparse.issparse(old):
            return sparse.vstack([sparse.hstack([old, X[:, :n].T]), X], format="csr", dtype=old.dtype)
        require_memory(width**2 * old.itemsize, "The distances among all rows", "Give a sparse matrix of near pairs.")
        return np.block([[old, X[:, :n].T.astype(old.dtype)], [X.astype(old.dtype)]])

    def warn_of_suspect_values(self) -> None:
        warn_of_similarities(self.X, "X")
        super().warn_of_suspect_values()

    def neighbors_of(self, rows: slice, k: int) -> Neighbors:
        return self.neighbors(k).of_rows(rows)

    def neighbors_or_gaps(self, k: int, X: Matrix) -> Neighbors:
        return precomputed_neighbors(self._asking(X[:, : self.n]), k, None)

    def distances(self, rows: Matrix, columns: np.ndarray | None = None) -> Tensor:
        D = self._asking(rows) if columns is None else self._asking(rows)[:, columns]
        if sparse.issparse(D):
            stored, D = D.tocoo(), np.full(D.shape, np.nan, np.float32)
            D[stored.row, stored.col] = as_single(stored.data)
        return torch.from_numpy(np.maximum(as_single(D), 0)).to(self.device)

    def _checked(self, X: Matrix) -> Matrix:
        return checked_distances(on_host(X))

    def _nearest(self, k: int, queries: Matrix | None, own: np.ndarray | None) -> Neighbors:
        found = precomputed_neighbors(
            self.measured() if queries is None else checked_distances(queries, self.n), k, own
        )
        for i in found.distances[:, 0].isinf().nonzero()[:1, 0].tolist():
            raise ValueError(f"Row {i} of the precomputed distances has no neighbour. Store one for each row.")
        return found.to(self.device)

    def _require_room(self, k: int, queries: Matrix | None) -> None:
        stored = self.X if queries is None else queries
        super()._require_room(min(k, int(np.diff(stored.indptr).max())) if sparse.issparse(stored) else k, queries)

    def _host_pairs(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        if not len(i):
            return np.empty(0)
        if not sparse.issparse(self.X):
            return self.measured()[i, j]
        places = self._places()[i, j]
        return np.where(places > 0, self.measured().data[places - 1], np.where(i == j, 0, np.nan))

    @computed_once
    def _places(self) -> Matrix:
        """Where each entry of a sparse `X` is stored, from 1, which tells a stored zero from a gap."""
        return sparse.csr_array((np.arange(1, self.X.nnz + 1), self.X.indices, self.X.indptr), shape=self.X.shape)
