"""Exact distances and neighbours of a sample of rows, by which a map is judged."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree

from gpumaps.neighbors.dense_search import PointSearch
from gpumaps.neighbors.distances import dense_table, point_pairs, point_table
from gpumaps.neighbors.index import kind_of_input
from gpumaps.neighbors.metrics import Metric, Space, distance_unit, has_points, in_unit, standard_metric
from gpumaps.neighbors.minkowski import Minkowski
from gpumaps.neighbors.precomputed import precomputed_neighbors
from gpumaps.neighbors.sparse.rows import SparseRows
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arrays import as_matrix, dense, row_blocks
from gpumaps.validation.images import flat_rows

_MOST_TREE_COLUMNS = 8


class ExactIndex:
    """Checked rows under a metric. Unlike an `Index`, it measures on the host, and dense rows in float64."""

    has_features = knows_all_distances = True

    def __new__(cls, X: Any = None, metric: Metric = "euclidean") -> Any:
        return super().__new__(cls if kind_of_input(metric).has_features else _GivenDistances)

    def __init__(self, X: Any, metric: Metric = "euclidean") -> None:
        metric = standard_metric(metric)
        X = as_matrix(flat_rows(X))
        X = in_unit(X, distance_unit(X, metric))
        self.X, self.n, self.metric = X, X.shape[0], metric
        self._space = Space.fit(X, str(metric)) if has_points(X, metric) else None
        self._as_dense = callable(metric) or not sparse.issparse(X)
        self.row_size = X.shape[1] if self._as_dense else 1 + X.nnz // self.n

    @own_settings()
    def table(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The distance from each of `rows` to each of `others`; infinite if it was not measured."""
        if isinstance(self.metric, Minkowski):
            return self.metric.table(self.X[rows], self.X[others])
        found = np.empty((len(rows), len(others)))
        for down in row_blocks(len(rows), self.row_size):
            left = self._prepared(rows[down])
            for across in row_blocks(len(others), self.row_size, 1 << 20):
                right = self._prepared(others[across])
                if self._space is not None:
                    found[down, across] = self._space.distances(point_table(left, right, self._space.power)).numpy()
                else:
                    found[down, across] = dense_table(self.metric, left, right) if self._as_dense else right.table(left)
        return found

    @own_settings()
    def pairs(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The same between rows `i` and `j`, which broadcast to the result's shape."""
        ends = np.stack(np.broadcast_arrays(i, j))
        if isinstance(self.metric, Minkowski):
            return self.metric.pairs(self.X, *ends.reshape(2, -1)).reshape(ends.shape[1:])
        found = np.empty(ends[0].size)
        for part in row_blocks(len(found), self.row_size, 1 << 17):
            chosen = ends.reshape(2, -1)[:, part].ravel()
            rows, (a, b) = self._prepared(chosen), np.arange(len(chosen)).reshape(2, -1)
            if self._space is not None:
                raw = point_pairs(rows, torch.from_numpy(a), rows, torch.from_numpy(b), self._space.power)
                found[part] = self._space.distances(raw).numpy()
            elif self._as_dense:
                found[part] = [dense_table(self.metric, rows[[p]], rows[[p + len(a)]]).item() for p in a]
            else:
                found[part] = rows.pairs(a, b)
        return found.reshape(ends.shape[1:])

    @own_settings()
    def neighbors(self, rows: np.ndarray, k: int) -> np.ndarray:
        """The `k` nearest other rows of each of `rows`, nearest first; -1 where fewer are known."""
        if self._space is not None and self.X.shape[1] <= _MOST_TREE_COLUMNS:
            points = self._space.convert(self.X)
            found = KDTree(points, balanced_tree=False).query(points[rows], k + 1, p=self._space.power)[1]
            return other_rows(found, rows, k)
        if self._space is not None:
            search = PointSearch(self._space.points(self.X), self._space.power, "exact")
            return search.exactly_for(torch.from_numpy(rows), k).numpy()
        if not self._as_dense:
            from gpumaps.neighbors.sparse.search import SparseSearch  # Numba is slow to import.

            return SparseSearch(SparseRows(self.X, str(self.metric))).exactly_for(rows, k)[0]
        return _nearest_in_tables(lambda block: self.table(block, np.arange(self.n)), rows, k, self.n)

    def _prepared(self, rows: np.ndarray) -> Any:
        if self._space is not None:
            return torch.from_numpy(self._space.convert(self.X[rows]))
        return dense(self.X[rows]) if self._as_dense else SparseRows(self.X[rows], str(self.metric))


class _GivenDistances(ExactIndex):
    """It reads the distances that an input without features holds."""

    has_features = False

    def __init__(self, X: Any, metric: Metric = "euclidean") -> None:
        kind: Any = kind_of_input(metric)
        self.X, self.metric = kind.read_to_judge(X), metric
        self.n, self.knows_all_distances = self.X.shape[0], not sparse.issparse(self.X)
        self.row_size = 1  # A distance is read, not worked out.

    def table(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.pairs(rows[:, None], others)

    def pairs(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.X[i, j].astype(np.float64), nan=np.inf)

    @own_settings()
    def neighbors(self, rows: np.ndarray, k: int) -> np.ndarray:
        row_size = self.n if self.knows_all_distances else 1 + self.X.nnz // self.n
        return _nearest_in_tables(lambda block: self.X[block], rows, k, row_size)


def _nearest_in_tables(table_of: Callable[[np.ndarray], Any], rows: np.ndarray, k: int, row_size: int) -> np.ndarray:
    blocks = (rows[part] for part in row_blocks(len(rows), row_size, 1 << 23))
    lists = [precomputed_neighbors(table_of(block), k, block, np.float64).lists().numpy() for block in blocks]
    return np.vstack([np.pad(found, ((0, 0), (0, k - found.shape[1])), constant_values=-1) for found in lists])


def other_rows(lists: np.ndarray, rows: np.ndarray, k: int) -> np.ndarray:
    """The first `k` of each row's list other than the row itself, which among duplicates need not come first."""
    return np.take_along_axis(lists, np.argsort(lists == rows[:, None], axis=1, kind="stable")[:, :k], 1)
