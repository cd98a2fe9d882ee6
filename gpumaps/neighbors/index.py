"""Neighbour search under any metric, among a data set's rows or from new rows to them."""

import warnings
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from gpumaps.neighbors.distances import called_pairs, check_calls, point_pairs, point_table
from gpumaps.neighbors.engines import Engine
from gpumaps.neighbors.metrics import (
    OF_OVERLAP,
    ON_ANY_DEVICE,
    Metric,
    Space,
    distance_unit,
    has_points,
    in_unit,
    standard_metric,
)
from gpumaps.neighbors.minkowski import Minkowski
from gpumaps.neighbors.neighbor_lists import Neighbors, as_single
from gpumaps.neighbors.precomputed import precomputed_neighbors
from gpumaps.neighbors.recall import Search
from gpumaps.neighbors.sparse.rows import SparseRows
from gpumaps.neighbors.stacking import stack_rows
from gpumaps.neighbors.streaming import on_device_if_room, open_search
from gpumaps.runtime.caching import computed_once, without_cached
from gpumaps.runtime.device_rows import as_rows, has_room_for_copies, on_host
from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.memory import free_memory, require_memory
from gpumaps.runtime.progress import Verbose, show_progress
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arguments import Count, check_arguments, check_count
from gpumaps.validation.arrays import Matrix, dense, row_blocks, take_rows
from gpumaps.validation.magnitudes import warn_of_extreme_value

# At the peak of a fit, a neighbour has its index, distance and weight, and an edge each way while they are merged.
_BYTES_PER_EDGE, _BYTES_PER_NEW_EDGE = 40, 16
_MOST_BYTES_PER_DENSE_ROW, _BYTES_PER_SPARSE_ROW, _BYTES_PER_ENTRY = 1200, 300, 24
_KINDS: dict[str, type["Index"]] = {}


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
        "correlation", "hellinger", "jaccard", "tanimoto", "dice", "hamming", "haversine", or a function of two rows.
        With "precomputed", `X` is a square matrix of distances, dense or sparse. With "affinity", it is a graph's
        adjacency matrix: a node's neighbours are the ends of its heaviest edges, and then the nodes two steps away.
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


def kind_of_input(metric: Any) -> type["Index"]:
    """The class that answers for what `X` holds under this metric."""
    return _KINDS.get(metric, Index) if isinstance(metric, str) else Index


class Index:
    """The rows of `X`, ready to be searched. Nothing is built until it is needed.

    All distances are those of the rows divided by `unit`. Any other kind of input is a subclass that names its metric,
    and is what this class then makes.
    """

    has_features: ClassVar[bool] = True
    """False if the columns of `X` stand for its rows."""
    is_graph: ClassVar[bool] = False
    """Whether `X` has `affinities` of its own."""
    has_gaps = False
    """Whether the distance between some rows cannot be had."""

    def __init_subclass__(cls, metric: str | None = None) -> None:
        if metric is not None:
            _KINDS[metric] = cls

    def __new__(cls, X: Any = None, metric: Any = None, *others: Any, **options: Any) -> Any:
        return super().__new__(kind_of_input(metric) if cls is Index else cls)

    def __init__(
        self, X: Matrix, metric: Metric, device: torch.device, search: Search = "auto", engine: Engine = "auto"
    ) -> None:
        self.metric, self.device, self.n = standard_metric(metric), device, X.shape[0]
        self._reads_tensors = self.metric in ON_ANY_DEVICE and not sparse.issparse(X)
        self.X = self._checked(X)
        self._options = (search, engine)

    @staticmethod
    def read_new(X: Any, device: torch.device) -> Matrix:
        """A caller's new rows, checked."""
        return as_rows(X, device)

    def among(self, X: Matrix) -> Self:
        """Other rows of the same data, whose distances can be compared with these."""
        other = type(self)(X, self.metric, self.device)
        other.unit = self.unit
        return other

    def subset(self, rows: np.ndarray) -> Self:
        """Some of the rows."""
        return self.among(self.narrowed(take_rows(self.X, rows), rows))

    def narrowed(self, X: Matrix, rows: np.ndarray, places: np.ndarray | None = None) -> Matrix:
        """New rows as the `subset` of these `rows` takes them. `places` says which of it stands for each of ours."""
        return X

    def stacked(self, X: Matrix) -> Matrix:
        """The input with these new rows added."""
        return stack_rows(on_host(self.X), X)

    @property
    def has_axes(self) -> bool:
        """Whether principal axes say anything about distances. Hamming's values may be mere codes."""
        return self.has_features and isinstance(self.metric, str) and self.metric != "hamming"

    def affinities(self) -> Any:
        """The caller's own graph, if `X` is one: a symmetric SciPy array of weights, of which the largest is 1."""
        return None

    def edge_weights(self, distances: Tensor) -> Tensor:
        """The weights of the edges to neighbours at these distances: 1, unless the caller's graph says otherwise."""
        return torch.ones_like(distances)

    def warn_of_suspect_values(self) -> None:
        """Say so if `X` is unlikely to be what the caller means."""
        if self.metric not in ("hamming", "jaccard", "dice"):  # Their values may be mere codes.
            warn_of_extreme_value(self.X)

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
        if callable(self.metric) or has_points(self.X, self.metric):
            return None
        return SparseRows(self.measured(), self.metric)

    @computed_once
    def greatest_distance(self) -> float | None:
        """Just under the distance of two rows that share nothing, if the metric has one."""
        bounded = self.metric in (*OF_OVERLAP, "hamming", "hellinger") or (
            self.metric == "cosine" and self.X.min() >= 0
        )
        return 1 - 1e-6 if bounded else None

    @own_settings()
    def neighbors(self, k: int, queries: Matrix | None = None) -> Neighbors:
        """The `k` nearest rows of each row of `queries`, or else the nearest other rows of each row."""
        queries = None if queries is None else self._asking(queries)
        self._require_room(k, queries)
        return self._nearest(k, queries, np.arange(self.n) if queries is None else None)

    def neighbors_of(self, rows: slice, k: int) -> Neighbors:
        """The `k` nearest other rows of a run of the rows."""
        found = self.neighbors(k + 1, self.X[rows])
        itself = found.indices == torch.arange(rows.start, rows.stop, device=found.indices.device)[:, None]
        # A row need not come first, or at all, among its equals.
        kept = torch.arange(k, device=itself.device) + (itself.cumsum(dim=1)[:, :k] > 0)
        return Neighbors(found.indices.gather(1, kept), found.distances.gather(1, kept), found.recall, found.metric)

    def neighbors_or_gaps(self, k: int, X: Matrix) -> Neighbors:
        """`neighbors` of new rows, of which one that shares nothing with any fitted row has only gaps."""
        found, limit = self.neighbors(min(k, self.n), X), self.greatest_distance()
        return found if limit is None else found.within(limit)

    def kneighbors(self, X: Matrix, k: int) -> tuple[Tensor, Tensor]:
        """For a caller: the distances, in the rows' own units, and the numbers of the `k` nearest to each new row."""
        check_count(k, "n_neighbors")
        if k > self.n:
            raise ValueError(f"n_neighbors is {k}, but there are only {self.n} fitted rows. Ask for at most that many.")
        found = self.neighbors(k, X) if self.has_features else self.neighbors_or_gaps(k, X)
        distances, gaps = found.distances, (0, k - found.k)
        if self.unit != 1:  # The rows' own units may be beyond float32, and a device may have no float64.
            distances = distances.cpu().double() * self.unit ** (2 if self.metric == "sqeuclidean" else 1)
        return pad(distances, gaps, value=torch.inf), pad(found.lists().long(), gaps, value=-1)

    def _nearest(self, k: int, queries: Matrix | None, own: np.ndarray | None) -> Neighbors:
        if isinstance(self.metric, Minkowski):
            rows = self.measured()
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

        One that cannot be had is NaN.
        """
        rows = self._asking(rows)
        if (points := self.points()) is not None:
            ends = points if columns is None else points[torch.as_tensor(columns, device=points.device).long()]
            raw = point_table(self._as_points(rows).to(ends.device), ends, self.space.power)
            return self.space.distances(raw).to(self.device)
        if isinstance(self.metric, Minkowski):
            table = as_single(self.metric.table(rows, self.measured()[slice(None) if columns is None else columns]))
        elif callable(self.metric):
            chosen = np.arange(self.n) if columns is None else np.asarray(columns)
            check_calls(rows.shape[0] * len(chosen))
            i, j = np.repeat(np.arange(rows.shape[0]), len(chosen)), np.tile(chosen, rows.shape[0])
            table = called_pairs(self.metric, self._like_fitted(rows), i, self.X, j).reshape(-1, len(chosen))
        else:
            fitted = self.sparse_rows() if columns is None else SparseRows(self.measured()[columns], self.metric)
            assert fitted is not None
            table = fitted.table(SparseRows(rows, self.metric))
        return torch.from_numpy(table).to(self.device)

    def pair_distances(self, i: np.ndarray | Tensor, j: np.ndarray | Tensor) -> Tensor:
        """Float32 distances, on the device, between fitted rows `i` and `j`, which broadcast to the result's shape.

        One that cannot be had is NaN.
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
        n, each = (self.n, _BYTES_PER_EDGE) if queries is None else (queries.shape[0], _BYTES_PER_NEW_EDGE)
        if n * k * each > 1 << 26:
            beside = self._bytes_of_search() if queries is None and self.has_features else 0
            most = (free_memory(self.device) - beside) // (n * each)
            lower = f"Lower n_neighbors to {most:,} or perplexity to {most // 3:,}, or fit" if most >= 6 else "Fit"
            cure = f"{lower} a sample of the rows and transform the rest."
            what = f"A graph of {k:,} neighbours for each of {n:,} rows"
            require_memory(n * k * each + beside, what, cure, self.device)

    def _bytes_of_search(self) -> int:
        """What a search has yet to take of the host, beside the rows in its form, which are made here."""
        if "_cached__search" in vars(self) or self._options[0] == "exact" or self.device.type != "cpu":
            return 0
        if (points := self.points()) is not None:
            return self.n * min(2 * points.shape[1], _MOST_BYTES_PER_DENSE_ROW)
        rows = self.sparse_rows()
        return 0 if rows is None else _BYTES_PER_SPARSE_ROW * rows.n + _BYTES_PER_ENTRY * rows.matrix.nnz

    def _host_pairs(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        if isinstance(self.metric, Minkowski):
            return self.metric.pairs(self.measured(), i, j)
        if callable(self.metric):
            return called_pairs(self.metric, self.X, i, self.X, j)
        rows = self.sparse_rows()
        assert rows is not None
        return rows.pairs(i, j)

    def _checked(self, X: Matrix) -> Matrix:
        return self._readable(X)

    def _readable(self, rows: Matrix) -> Matrix:
        """Rows on a GPU stay there if it is this index's, and the metric can be worked out on it."""
        return (
            rows if isinstance(rows, Tensor) and self._reads_tensors and rows.device == self.device else on_host(rows)
        )

    def _asking(self, rows: Matrix) -> Matrix:
        """Rows in the `unit`. A `Space` applies it by itself, as it makes points."""
        return self._readable(rows) if has_points(self.X, self.metric) else in_unit(on_host(rows), self.unit)

    @computed_once
    def measured(self) -> Matrix:
        """`X` as it is measured."""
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
    def _search(self) -> Any:
        if (points := self.points()) is not None:
            return open_search(points, self.space.power, self.device, *self._options)
        from gpumaps.neighbors.sparse.search import SparseSearch  # Numba is slow to import.

        rows = self.sparse_rows()
        assert rows is not None
        return SparseSearch(rows, self._options[0])

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__class__ = kind_of_input(self.metric)  # Earlier releases pickled every kind as this class.
