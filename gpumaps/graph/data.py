"""What a loss is prepared from."""

import warnings
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.neighbors.index import Index
from gpumaps.neighbors.metrics import Metric
from gpumaps.neighbors.neighbor_lists import ROUNDING, Neighbors
from gpumaps.neighbors.precomputed import neighbors_in_graph
from gpumaps.neighbors.remeasured import sparing_memory
from gpumaps.runtime.caching import computed_once, without_cached
from gpumaps.runtime.checkpointing import NO_CHECKPOINTS, Defaults
from gpumaps.runtime.device_rows import as_rows, on_host
from gpumaps.runtime.memory import free_memory
from gpumaps.runtime.ranks import ONE_PROCESS, active_ranks
from gpumaps.validation.arrays import Matrix, sample_rows
from gpumaps.validation.labels import are_continuous, encode

T = TypeVar("T")

# A row's nearest neighbour is nearer than a random row nearly always, and by chance half the time.
_COMPARED_ROWS, _FEWEST_COMPARED, _LEAST_AGREEMENT = 500, 10, 0.7
_GRAPH_NEIGHBORS = 15


class Data:
    """The rows to be mapped, and whatever is worked out from them once and shared.

    Parameters
    ----------
    X : array of shape (n, d)
    labels : array of shape (n,), optional
    n_components : int
        The dimensions of the map.
    metric : str
    neighbors : Neighbors, (indices, distances) or sparse matrix, optional
        Used in place of a search.
    device : str or torch.device
    seed : int

    Attributes
    ----------
    X : ndarray or SciPy CSR array
        Checked, and perhaps the caller's own memory: never write to it.
    matrix : the same, or a float32 tensor
        The rows, on the host or the GPU. If the caller had them on the GPU, reading `X` copies them to the host.
    n : int
    labels : int64 tensor of shape (n,) or None
        Classes numbered from 0, and -1 for a row without one.
    """

    may_merge = True  # False if duplicates must stay, whatever the loss allows.
    duplicates: np.ndarray | None = None  # If there are some, the first that equals each of the caller's rows.
    places: np.ndarray | None = None  # If they were merged, which of these rows stands for each of the caller's.
    sample: Any = None  # The `StreamSample`, if these are the rows of one.
    _whole: "Data | None" = None

    def __init__(
        self,
        X: Any,
        labels: Any = None,
        *,
        n_components: int = 2,
        metric: Metric = "euclidean",
        neighbors: Any = None,
        device: torch.device | str = "cpu",
        seed: int = 0,
    ) -> None:
        self.index = Index(as_rows(X, torch.device(device)), metric, torch.device(device))
        self.n: int = self.index.n
        self.n_components, self.seed = n_components, seed
        self.metric, self.device = self.index.metric, self.index.device
        self.labels = None if labels is None else _class_numbers(labels, self.n, self.device)
        self.measurements: Tensor | None = None  # Continuous labels, for a method that asks for them.
        self.rows: slice | np.ndarray = slice(None)  # Which of the caller's rows these are.
        self.row_shape: tuple[int, ...] = tuple(self.matrix.shape[1:])
        self.is_batch = False  # One of many, which may by chance have few rows or one class.
        self.start_number = 0  # Which of a fit's `n_init` starts is being made.
        self.given_neighbors = None if neighbors is None else self._checked(neighbors).to(self.device)
        self.found_neighbors: dict[int, Neighbors] = {}
        self.ranks, self.checkpointer = ONE_PROCESS, NO_CHECKPOINTS  # A fit sets its own while it runs.

    @property
    def matrix(self) -> Matrix:
        """The rows, on the host or the GPU."""
        return self.index.X

    @cached_property
    def X(self) -> Matrix:
        """The rows on the host."""
        return on_host(self.matrix)

    @property
    def whole(self) -> "Data":
        """All of the caller's rows, for which these may stand."""
        return self._whole or self

    @property
    def defaults(self) -> Defaults:
        """Today's, unless the fit is of an earlier run."""
        return self.checkpointer.defaults

    @property
    def known_neighbors(self) -> Neighbors | None:
        """The most neighbours that were given or have been searched for. A graph's are always at hand."""
        if not self.found_neighbors and self.index.is_graph:
            self.neighbors(_GRAPH_NEIGHBORS, at_least=1)
        return self.given_neighbors or self.found_neighbors.get(max(self.found_neighbors, default=0))

    def neighbors(self, k: int, at_least: int | None = None) -> Neighbors:
        """Each row's `k` nearest other rows, or all ``n - 1`` of them.

        Neighbours that the caller gave, or stored in a sparse matrix, may number as few as `at_least`. A row at the
        metric's greatest distance is no neighbour.
        """
        k = min(k, self.n - 1)
        searched = min((count for count in self.found_neighbors if count >= k), default=k)
        if self.given_neighbors is None and searched not in self.found_neighbors:
            found = self.ranks.search(self.index, k, self.checkpointer.search)
            self.found_neighbors[k] = sparing_memory(found, self.index)
        neighbors = self.given_neighbors or self.found_neighbors[searched]
        needed = min(k, k if at_least is None else at_least)
        if neighbors.k < needed:
            raise ValueError(
                f"This method needs {needed} neighbours a row, but was given {neighbors.k}. "
                f"Compute {k}, or lower n_neighbors or perplexity."
            )
        neighbors = self.own_part(neighbors.first(k)) if self.given_neighbors else neighbors.first(k)
        limit = self.index.greatest_distance()
        # If no two rows share anything, there is no better graph to be had.
        return neighbors if limit is None or neighbors.nearest_distances().min() >= limit else neighbors.within(limit)

    def warn_of_few_rows(self, name: str, wanted: float, used: float) -> None:
        """Say that an argument is lowered to suit the rows, unless they are only a batch."""
        if not self.is_batch:
            shown = used if isinstance(used, int) else f"{used:.3g}"
            warnings.warn(f"{name}={wanted:g} is too large for {self.n} rows; using {shown}.", stacklevel=3)

    def isolated_rows(self) -> Tensor | None:
        """A mask of the rows that `neighbors` left without any, if there are some."""
        if self.index.is_graph:
            isolated = torch.from_numpy(np.diff(self.X.indptr) == 0).to(self.device)
        elif self.known_neighbors is None or self.index.greatest_distance() is None:
            return None
        else:
            isolated = self.neighbors(1).nearest_distances().isinf()
        return isolated if isolated.any() else None

    @computed_once
    def rows_are_placeholders(self) -> bool:
        """Whether the rows say nothing about the given neighbours, as when a caller with only a graph passes zeros."""
        if self.given_neighbors is None or not self.index.has_features:
            return False
        rng, nearest = self.rng("placeholders"), self.given_neighbors.first(1).to("cpu")
        lengths = nearest.distances[:, 0].numpy()
        rows = np.flatnonzero((lengths > ROUNDING * lengths[np.isfinite(lengths)].max(initial=0)) & (lengths < np.inf))
        rows = rows[sample_rows(len(rows), _COMPARED_ROWS, rng)]
        if len(rows) < _FEWEST_COMPARED:
            return False
        others = np.column_stack([nearest.indices[rows], rng.integers(self.n, size=(len(rows), 4))])
        gaps = self.index.pair_distances(rows[:, None], others)
        return bool((gaps[:, :1] < gaps[:, 1:]).float().mean() < _LEAST_AGREEMENT)

    def subset(self, rows: np.ndarray) -> "Data":
        """Some of the rows, in the same fit."""
        part = self._over(self.index.subset(rows), rows)
        chosen = torch.from_numpy(rows).to(self.device)
        part.labels, part.measurements = (None if y is None else y[chosen] for y in (self.labels, self.measurements))
        return part

    def with_other_rows(self, X: Matrix, seed: int) -> "Data":
        """Other rows of the same kind, without labels, as one of many batches. Their searches are not checkpointed."""
        other = self._over(self.index.among(X), slice(None))
        other.labels = other.measurements = None
        other.seed, other.is_batch, other.checkpointer = seed, True, NO_CHECKPOINTS
        return other

    def standing_for_all(self, rows: np.ndarray, places: np.ndarray) -> "Data":
        """The `subset` of these `rows`, of which the one at ``places[i]`` stands for row `i`."""
        part = self.subset(rows)
        part.places, part._whole = places, self
        return part

    def to_all_rows(self, values: Any) -> Any:
        """An entry for each of the caller's rows, from an array or a tensor with one for each of these."""
        return values if self.places is None else values[self.places]

    def for_start(self, number: int) -> "Data":
        """The same rows and neighbours, for making one of several starts. All but start 0 have seeds of their own."""
        if not number:
            return self
        other = copy(self)
        other.start_number, other.seed = number, int(self.rng("starts", number).integers(1 << 32))
        return other

    def sharing(self, device: torch.device) -> AbstractContextManager[None]:
        """A block in which the work on these rows is divided among the processes of `use_ranks`, if there are any."""
        return active_ranks.get().sharing(self, device)

    def own_part(self, neighbors: Neighbors) -> Neighbors:
        """Lists for every row, as `neighbors` would give them: each process keeps those of its own rows."""
        return self.ranks.shard_neighbors(neighbors)

    def for_each_row(self, compute: Callable[[np.ndarray], Tensor]) -> Tensor:
        """What `compute` gives for the numbers of all rows. Each process computes it for its own."""
        return self.ranks.gather(compute(np.arange(self.n)[self.ranks.rows(self.n)]), self.n)

    def agreed(self, value: T) -> T:
        """The first process's value. All must decide alike, even if they round differently."""
        return self.ranks.objects(value)[0]

    def end_fit(self) -> None:
        """Let go of what only a running fit needs. A later search finds the same neighbours."""
        for data in (self, self.whole):
            data.found_neighbors, data.ranks, data.checkpointer = {}, ONE_PROCESS, NO_CHECKPOINTS
            data.sample = None

    def rng(self, purpose: str, *numbers: int) -> np.random.Generator:
        """A generator that depends only on the seed and its arguments, so that no use of one disturbs another."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), *numbers])

    def _over(self, index: Index, rows: slice | np.ndarray) -> "Data":
        other = copy(self)
        other.__dict__ = without_cached(other)
        vars(other).pop("X", None)
        other.index, other.n, other.rows, other.found_neighbors = index, index.n, rows, {}
        other.duplicates = other.places = other._whole = None
        return other

    def _checked(self, neighbors: Any) -> Neighbors:
        if isinstance(neighbors, tuple) and len(neighbors) == 2:
            neighbors = Neighbors.from_arrays(*neighbors)
        elif sparse.issparse(neighbors):
            neighbors = neighbors_in_graph(neighbors)
        if not isinstance(neighbors, Neighbors):
            raise TypeError(
                "neighbors must come from gpumaps.nearest_neighbors, or be a pair (indices, distances) or a sparse "
                "matrix of distances."
            )
        if len(neighbors.indices) != self.n:
            raise ValueError(f"neighbors has {len(neighbors.indices)} rows but X has {self.n}. Compute them from X.")
        if not 0 <= neighbors.indices.min() <= neighbors.indices.max() < self.n:
            raise ValueError("neighbors names rows that X does not have. Use Neighbors.from_arrays to mark gaps.")
        if neighbors.metric not in (None, self.metric):
            raise ValueError(f"neighbors were found under metric={neighbors.metric!r}. Give the method that metric.")
        return neighbors


def device_with_room(device: torch.device, n_bytes: float) -> torch.device:
    """`device`, or the host if any process lacks room on it for its share of a graph of so many bytes."""
    ranks = active_ranks.get()
    if device.type == "cpu" or not ranks.any(n_bytes / ranks.size > free_memory(device))[0]:
        return device
    if not ranks.rank:
        message = f"{device} has no room for the graph and the non-parametric embedding, so they are made on the CPU."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return torch.device("cpu")


def _class_numbers(labels: Any, n: int, device: torch.device) -> Tensor | None:
    codes = encode(labels, n, "y")[0]
    if are_continuous(labels):
        warnings.warn(
            "y looks like measurements, not classes, so it is not used. Bin it, or give UMAP a target_metric.",
            stacklevel=2,
        )
        return None
    return torch.from_numpy(codes.astype(np.int64)).to(device)
