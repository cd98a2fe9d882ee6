"""Neighbour search under any metric, among a data set's rows or from new rows to them."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.neighbors.distances import called_pairs, check_calls, point_pairs, point_table
from gpumaps.neighbors.engines import Engine
from gpumaps.neighbors.metrics import ON_ANY_DEVICE, Metric, Space, distance_unit, has_points, in_unit, standard_metric
from gpumaps.neighbors.minkowski import Minkowski
from gpumaps.neighbors.neighbor_lists import Neighbors, as_single
from gpumaps.neighbors.precomputed import checked_distances, precomputed_neighbors
from gpumaps.neighbors.recall import Search
from gpumaps.neighbors.sparse.rows import SparseRows
from gpumaps.neighbors.streaming import on_device_if_room, open_search
from gpumaps.runtime.caching import computed_once, without_cached
from gpumaps.runtime.device_rows import as_rows, has_room_for_copies, on_host
from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.memory import free_memory, require_memory
from gpumaps.runtime.progress import Verbose, show_progress
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arguments import Count, check_arguments
from gpumaps.validation.arrays import Matrix, dense, row_blocks

# At the peak of a fit, a neighbour has its index, distance and weight, and an edge each way while they are merged.
_BYTES_PER_EDGE, _BYTES_PER_LINK = 40, 16


def nearest_neighbors(
    X: Any,
    n_neighbors: Count = 90,
    *,
    metric: Metric = "euclidean",
    search: Search = "auto",
    engine: Engine = "auto",
    device: Any = "auto",
    verbose: Verbose = "auto",
) -> Neighbors:
    """Find each row's nearest other rows, once, to hand to several methods as ``fit(X, neighbors=...)``.

    Parameters
    ----------
    X : array, data frame, sparse matrix or tensor of shape (n, d)
    n_neighbors : int
        The default is enough for every method's default. At most ``n - 1`` are returned.
    metric : str, mapping or callable
        "euclidean", "sqeuclidean", "manhattan", "chebyshev", ``{"name": "minkowski", "p": 3}``, "cosine",
        "correlation", "hellinger", "jaccard", "hamming", "haversine", or a function of two rows. With "precomputed",
        `X` is a square matrix of distances, dense or sparse.
    search : {"auto", "exact", "approximate"}
        "auto" is exact on small data. An approximate search widens until it finds about 96% of the true
        neighbours of a sample of rows, and warns if it cannot reach 90%.
    engine : {"auto", "faiss", "numba", "torch"}
        For dense rows. Only "torch" runs on a GPU.
    device : str or torch.device
    verbose : bool or "auto"

    Returns
    -------
    Neighbors
    """
    check_arguments(nearest_neighbors, locals())
    device = resolve_device(device)
    index = Index(as_rows(X, device), metric, device, search, engine)
    if index.n < 2:
        raise ValueError("X has 1 sample, which has no neighbours. Pass at least 2 rows.")
    if index.unit != 1:
        warnings.warn(f"Float32 cannot hold these distances, so they are those of X / {index.unit:.6g}.", stacklevel=2)
    with show_progress(verbose):
        return index.neighbors(min(n_neighbors, index.n - 1))


class Index:
    """The rows of `X`, ready to be searched. Nothing is built until it is needed.

    All distances are those of the rows divided by `unit`.
    """

    def __init__(
        self, X: Matrix, metric: Metric, device: torch.device, search: Search = "auto", engine: Engine = "auto"
    ) -> None:
        self.metric, self.device, self.n = standard_metric(metric), device, X.shape[0]
        self._reads_tensors = self.metric in ON_ANY_DEVICE and not sparse.issparse(X)
        self.X = checked_distances(on_host(X)) if metric == "precomputed" else self._readable(X)
        self._options = (search, engine)

    def among(self, X: Matrix) -> "Index":
        """Other rows of the same data, whose distances can be compared with these."""
        other = Index(X, self.metric, self.device)
        other.unit = self.unit
        return other

    @cached_property
    def unit(self) -> float:
        """1, unless float32 could not hold the distances between the rows as they are."""
        return distance_unit(self.X, self.metric)

    @cached_property
    def space(self) -> Space:
        """How rows become points, if there are `points`."""
        assert isinstance(self.metric, str)
        return Space.fit(self.X, self.metric, self.unit)

    @computed_once
    def points(self) -> Tensor | None:
        """Float32 points laid out as the metric says, on the device if they fit; None if there are no dense ones."""
        return self._as_points(self.X) if has_points(self.X, self.metric) else None

    @computed_once
    def sparse_rows(self) -> SparseRows | None:
        """The rows as the sparse kernels take them, under a named metric that gives no `points`."""
        if callable(self.metric) or self.metric == "precomputed" or has_points(self.X, self.metric):
            return None
        return SparseRows(self._measured(), self.metric)

    @computed_once
    def greatest_distance(self) -> float | None:
        """Just under the distance of two rows that share nothing, if the metric has one."""
        bounded = self.metric in ("jaccard", "hamming", "hellinger") or (self.metric == "cosine" and self.X.min() >= 0)
        return 1 - 1e-6 if bounded else None

    @own_settings()
    def neighbors(self, k: int, queries: Matrix | None = None) -> Neighbors:
        """The `k` nearest rows of each row of `queries`, or else the nearest other rows of each row."""
        queries = None if queries is None else self._asking(queries)
        self._require_room(k, queries)
        own = np.arange(self.n) if queries is None else None
        if self.metric == "precomputed":
            table = self._measured() if queries is None else checked_distances(queries, self.n)
            found = precomputed_neighbors(table, k, own)
            for i in found.distances[:, 0].isinf().nonzero()[:1, 0].tolist():
                raise ValueError(f"Row {i} of the precomputed distances has no neighbour. Store one for each row.")
            return found.to(self.device)
        if isinstance(self.metric, Minkowski):
            rows = self._measured()
            return self.metric.neighbors(rows if queries is None else queries, rows, k, own).to(self.device)
        if callable(self.metric):
            table = self._called_table() if queries is None else self.distances(queries).cpu().numpy()
            found = precomputed_neighbors(table, k, own)
            return Neighbors(found.indices, found.distances, 1.0).to(self.device)
        if self.sparse_rows() is not None:
            indices, distances, recall = self._search().nearest(k, queries)
            return Neighbors(indices, distances, recall, self.metric).to(self.device)
        indices, raw, recall = self._search().nearest(k, None if queries is None else self._as_points(queries))
        return Neighbors(indices, self.space.distances(raw), recall, self.metric)

    def distances(self, rows: Matrix, columns: np.ndarray | None = None) -> Tensor:
        """Dense float32 distances, on the device, from any `rows` to the fitted rows or to those numbered `columns`.

        Under "precomputed", `rows` are distances to all fitted rows already, and one that is not stored is NaN.
        """
        rows = self._asking(rows)
        if (points := self.points()) is not None:
            ends = points if columns is None else points[torch.as_tensor(columns, device=points.device).long()]
            raw = point_table(self._as_points(rows).to(ends.device), ends, self.space.power)
            return self.space.distances(raw).to(self.device)
        if self.metric == "precomputed":
            table = np.maximum(_with_gaps(rows if columns is None else rows[:, columns]), 0)
        elif isinstance(self.metric, Minkowski):
            table = as_single(self.metric.table(rows, self._measured()[slice(None) if columns is None else columns]))
        elif callable(self.metric):
            chosen = np.arange(self.n) if columns is None else np.asarray(columns)
            check_calls(rows.shape[0] * len(chosen))
            i, j = np.repeat(np.arange(rows.shape[0]), len(chosen)), np.tile(chosen, rows.shape[0])
            table = called_pairs(self.metric, self._like_fitted(rows), i, self.X, j).reshape(-1, len(chosen))
        else:
            fitted = self.sparse_rows() if columns is None else SparseRows(self._measured()[columns], self.metric)
            assert fitted is not None
            table = fitted.table(SparseRows(rows, self.metric))
        return torch.from_numpy(table).to(self.device)

    def pair_distances(self, i: np.ndarray | Tensor, j: np.ndarray | Tensor) -> Tensor:
        """Float32 distances, on the device, between fitted rows `i` and `j`, which broadcast to the result's shape.

        Under "precomputed", one that is not stored is NaN.
        """
        first, second = torch.broadcast_tensors(*(torch.as_tensor(part, device=self.device) for part in (i, j)))
        shape, first, second = first.shape, first.reshape(-1).long(), second.reshape(-1).long()
        if (points := self.points()) is not None:
            raw = point_pairs(points, first.to(points.device), points, second.to(points.device), self.space.power)
            return self.space.distances(raw).reshape(shape).to(self.device)
        values = self._host_pairs(first.cpu().numpy().copy(), second.cpu().numpy().copy())
        return torch.from_numpy(as_single(values)).to(self.device).reshape(shape)

    def distances_from_each(self, others: Tensor, order: Tensor | None = None) -> Tensor:
        """`pair_distances` from each fitted row ``i`` to the rows ``others[i]``, by the search's quicker kernel.

        Visiting the rows in an `order` in which they share their `others` keeps those in the cache.
        """
        if (points := self.points()) is None or points.device != others.device:
            return self.pair_distances(np.arange(self.n)[:, None], others)
        return self.space.distances(self._search().engine.rerank(points, points, others, self.space.power, order))

    def _require_room(self, k: int, queries: Matrix | None) -> None:
        n, each = (self.n, _BYTES_PER_EDGE) if queries is None else (queries.shape[0], _BYTES_PER_LINK)
        if self.metric == "precomputed" and sparse.issparse(stored := self.X if queries is None else queries):
            k = min(k, int(np.diff(stored.indptr).max()))
        if n * k * each > 1 << 26:
            most = free_memory(self.device) // (n * each)
            lower = f"Lower n_neighbors to {most:,} or perplexity to {most // 3:,}, or fit" if most >= 6 else "Fit"
            cure = f"{lower} a sample of the rows and transform the rest."
            require_memory(n * k * each, f"A graph of {k:,} neighbours for each of {n:,} rows", cure, self.device)

    def _host_pairs(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        if isinstance(self.metric, Minkowski):
            return self.metric.pairs(self._measured(), i, j)
        if callable(self.metric):
            return called_pairs(self.metric, self.X, i, self.X, j)
        if (rows := self.sparse_rows()) is not None:
            return rows.pairs(i, j)
        if not len(i):
            return np.empty(0)
        if not sparse.issparse(self.X):
            return self._measured()[i, j]
        places = self._places()[i, j]
        return np.where(places > 0, self._measured().data[places - 1], np.where(i == j, 0, np.nan))

    def _readable(self, rows: Matrix) -> Matrix:
        """Rows on a GPU stay there if it is this index's, and the metric can be worked out on it."""
        return (
            rows if isinstance(rows, Tensor) and self._reads_tensors and rows.device == self.device else on_host(rows)
        )

    def _asking(self, rows: Matrix) -> Matrix:
        """Rows in the `unit`. A `Space` applies it by itself, as it makes points."""
        return self._readable(rows) if has_points(self.X, self.metric) else in_unit(on_host(rows), self.unit)

    @computed_once
    def _measured(self) -> Matrix:
        return self._asking(self.X)

    def _as_points(self, rows: Matrix) -> Tensor:
        if isinstance(rows, Tensor):
            if self.space.shift is None and has_room_for_copies(rows):
                return self.space.points_on_device(rows)
            rows = on_host(rows)
        if not sparse.issparse(rows):
            return on_device_if_room(self.space.points(rows), self.device)
        parts = [self.space.points(rows[part].toarray()) for part in row_blocks(*rows.shape)]
        return on_device_if_room(torch.cat(parts), self.device)

    def _like_fitted(self, rows: Matrix) -> Matrix:
        """A user's function gets two rows of one kind."""
        if sparse.issparse(self.X):
            return sparse.csr_array(rows)
        return dense(rows)

    def _called_table(self) -> np.ndarray:
        assert callable(self.metric)
        check_calls(self.n * (self.n - 1) // 2)
        i, j = np.triu_indices(self.n, 1)
        table = np.zeros((self.n, self.n), np.float32)
        table[i, j] = table[j, i] = called_pairs(self.metric, self.X, i, self.X, j)
        return table

    @computed_once
    def _places(self) -> Matrix:
        """Where each entry of a sparse `X` is stored, from 1, which tells a stored zero from a gap."""
        return sparse.csr_array((np.arange(1, self.X.nnz + 1), self.X.indices, self.X.indptr), shape=self.X.shape)

    @computed_once
    def _search(self) -> Any:
        if (points := self.points()) is not None:
            return open_search(points, self.space.power, self.device, *self._options)
        from gpumaps.neighbors.sparse.search import SparseSearch  # Numba is slow to import.

        rows = self.sparse_rows()
        assert rows is not None
        return SparseSearch(rows, self._options[0])

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)


def _with_gaps(D: Matrix) -> np.ndarray:
    if not sparse.issparse(D):
        return as_single(D)
    table, stored = np.full(D.shape, np.nan, np.float32), D.tocoo()
    table[stored.row, stored.col] = as_single(stored.data)
    return table
