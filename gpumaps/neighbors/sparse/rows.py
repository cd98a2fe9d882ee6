"""Sparse rows under a metric."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.neighbors.metrics import OF_OVERLAP, overlap_weights, square_roots
from gpumaps.validation.arrays import Matrix

_POWERS_OF_OTHERS = {"sqeuclidean": ("euclidean", 2.0), "hellinger": ("cosine", 0.5)}
_FARTHEST = 1e100  # Its square can still be added up.


class SparseRows:
    """Rows in the form that the sparse kernels take, under one metric.

    Attributes
    ----------
    matrix : CSR array of float64
        Without stored zeros. Rows have unit length under cosine and correlation, and are bits under jaccard and dice.
    """

    def __init__(self, X: Matrix, metric: str) -> None:
        from gpumaps.neighbors.sparse.distance_kernels import KINDS

        self.metric, (metric, self.exponent) = metric, _POWERS_OF_OTHERS.get(metric, (metric, 1))
        self.kind, self.base_metric = KINDS.index(metric), metric
        self.matrix = matrix = sparse.csr_array(X).astype(np.float64)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        self.n, self.width = matrix.shape
        if self.metric == "hellinger":
            matrix.data = square_roots(matrix.data)
        if metric in OF_OVERLAP:
            matrix.data = overlap_weights(matrix.data, metric)
        if metric in ("cosine", "correlation"):
            summaries = self._normalise(centred=metric == "correlation")
        elif metric == "hamming":
            summaries = np.diff(matrix.indptr).astype(np.float64)
        else:
            matrix.data.clip(-_FARTHEST, _FARTHEST, out=matrix.data)
            summaries = self._per_row(np.add, np.abs(matrix.data) ** (2 if metric == "euclidean" else 1))
        self.arrays = (*csr_arrays(matrix), summaries)

    @cached_property
    def columns(self) -> tuple[np.ndarray, ...]:
        """For each column, the rows that fill it and their values."""
        return csr_arrays(self.matrix.T.tocsr())

    def table(self, left: "SparseRows", rows: slice = slice(None)) -> np.ndarray:
        """Float32 distances from some of `left`'s rows to all of these."""
        from gpumaps.neighbors.sparse.distance_kernels import fill_table

        start, stop, _ = rows.indices(left.n)
        table = np.empty((stop - start, self.n), np.float32)
        fill_table(self.kind, left.part(start, stop), self.arrays, self.columns, self.width, table)
        return self.finished(table)

    def pairs(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Float32 distances from row ``i[p]`` to row ``j[p]``."""
        from gpumaps.neighbors.sparse.distance_kernels import fill_pairs

        result = np.empty(len(i), np.float32)
        fill_pairs(self.kind, self.arrays, i, j, self.width, result)
        return self.finished(result)

    def finished(self, distances: np.ndarray) -> np.ndarray:
        """The metric's distances, from those that the kernels give under its `base_metric`."""
        return distances if self.exponent == 1 else np.minimum(distances, 1e19) ** self.exponent

    def subset(self, rows: np.ndarray) -> "SparseRows":
        """Some of these rows, with the very same values."""
        chosen = copy(self)
        chosen.__dict__.pop("columns", None)
        chosen.matrix, chosen.n = self.matrix[rows], len(rows)
        chosen.arrays = (*csr_arrays(chosen.matrix), self.arrays[3][rows])
        return chosen

    def part(self, start: int, stop: int) -> tuple[np.ndarray, ...]:
        """The `arrays` of consecutive rows."""
        indptr, indices, values, summaries = self.arrays
        return indptr[start : stop + 1], indices, values, summaries[start:stop]

    def _normalise(self, centred: bool) -> np.ndarray:
        values, counts = self.matrix.data, np.diff(self.matrix.indptr)
        values /= np.repeat(self._per_row(np.maximum, np.abs(values)), counts)
        means = self._per_row(np.add, values) / self.width if centred else np.zeros(self.n)
        squares = self._per_row(np.add, (values - np.repeat(means, counts)) ** 2) + (self.width - counts) * means**2
        lengths = np.where(squares > 0, np.sqrt(squares), 1)
        values /= np.repeat(lengths, counts)
        return np.where(squares > 0, means / lengths, np.inf)

    def _per_row(self, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        result, filled = np.zeros(self.n), np.diff(self.matrix.indptr) > 0
        result[filled] = reduction.reduceat(values, self.matrix.indptr[:-1][filled])
        return result


def csr_arrays(matrix: Any) -> tuple[np.ndarray, ...]:
    """A CSR array's parts in fixed types, so that each kernel is compiled once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
