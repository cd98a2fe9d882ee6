"""Neighbour search under any metric, among a data set's rows or from new rows to them."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpumaps.arguments import Count, check_arguments
from gpumaps.graph.engines import Engine
from gpumaps.graph.metrics import Metric, Space
from gpumaps.graph.neighbors import Neighbors, check_distances, precomputed_neighbors
from gpumaps.graph.search import PointSearch, Search
from gpumaps.inputs import Matrix, as_matrix
from gpumaps.ops.devices import resolve_device
from gpumaps.progress import Verbose, show_progress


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
    X : array, data frame or tensor of shape (n, d)
    n_neighbors : int
        The default is enough for every method's default. At most ``n - 1`` are returned.
    metric : str
        With "precomputed", `X` is a square matrix of distances, dense or sparse.
    search : {"auto", "exact", "approximate"}
        "auto" is exact on small data. An approximate search widens until it finds about 96% of the true
        neighbours of a sample of rows, and warns if it cannot reach 90%.
    engine : {"auto", "faiss", "numba", "torch"}
        Only "torch" runs on a GPU.
    device : str or torch.device
    verbose : bool or "auto"

    Returns
    -------
    Neighbors
    """
    check_arguments(nearest_neighbors, locals())
    index = Index(as_matrix(X), metric, resolve_device(device), search, engine)
    if index.n < 2:
        raise ValueError("X has 1 sample, which has no neighbours. Pass at least 2 rows.")
    with show_progress(verbose):
        return index.neighbors(min(n_neighbors, index.n - 1))


class Index:
    """The rows of `X`, ready to be searched. Nothing is built until it is needed."""

    def __init__(
        self,
        X: Matrix,
        metric: Metric,
        device: torch.device,
        search: Search = "auto",
        engine: Engine = "auto",
    ) -> None:
        if metric == "precomputed":
            check_distances(X)
        self.X, self.metric, self.device, self.n = X, metric, device, X.shape[0]
        self._options = (search, engine)

    @cached_property
    def space(self) -> Space:
        """How rows become points."""
        return Space.fit(self.X, self.metric)

    @cached_property
    def points(self) -> Tensor | None:
        """Float32 points on the device whose layout follows the metric; None if there are only distances."""
        return None if self.metric == "precomputed" else self.space.points(self.X).to(self.device)

    def neighbors(self, k: int, queries: Matrix | None = None) -> Neighbors:
        """The `k` nearest rows of each row of `queries`, or else the nearest other rows of each row."""
        if self.metric == "precomputed":
            if queries is not None:
                check_distances(queries, self.n)
            return precomputed_neighbors(self.X if queries is None else queries, k, queries is None).to(self.device)
        points = None if queries is None else self.space.points(queries).to(self.device)
        indices, raw, recall = self._search.nearest(k, points)
        return Neighbors(indices, self.space.distances(raw), recall, self.metric)

    @cached_property
    def _search(self) -> PointSearch:
        assert self.points is not None
        return PointSearch(self.points, self.space.power, *self._options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("points", "_search")}
