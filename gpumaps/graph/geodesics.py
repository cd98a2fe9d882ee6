"""Shortest paths through a neighbour graph, on the host."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from gpumaps.graph.data import Data
from gpumaps.neighbors.neighbor_lists import Neighbors, as_single
from gpumaps.runtime.progress import progress
from gpumaps.validation.arrays import row_blocks

_MOST_CANDIDATES = 6000
_MOST_PARTS_ALL_JOINED = 16
_NO_LENGTH = 1e-300  # Sparse arithmetic would drop an edge of length zero.


def undirected(rows: np.ndarray, columns: np.ndarray, lengths: np.ndarray, n: int) -> Any:
    """A symmetric sparse graph of the edges whose length is finite. None may be listed twice in one direction."""
    known = np.isfinite(lengths) & (rows != columns)
    places = (rows[known].astype(np.int32), columns[known].astype(np.int32))
    graph = sparse.csr_array((lengths[known].astype(np.float64) + _NO_LENGTH, places), shape=(n, n))
    return graph.maximum(graph.T)


def path_lengths(graph: Any, sources: np.ndarray) -> np.ndarray:
    """The float32 length of the shortest path from every row to each of `sources`, of shape (n, m)."""
    lengths = np.empty((graph.shape[0], len(sources)), np.float32)
    for part in progress(list(row_blocks(len(sources), graph.shape[0], 1 << 20)), "shortest paths"):
        lengths[:, part] = as_single(dijkstra(graph, indices=sources[part])).T
    return lengths


def connected_graph(data: Data, neighbors: Neighbors) -> Any:
    """The graph of `neighbors`, with its parts joined at their closest pairs."""
    columns, lengths = neighbors.indices.cpu().numpy().ravel(), neighbors.distances.cpu().numpy().ravel()
    graph = undirected(np.repeat(np.arange(data.n), neighbors.k), columns, lengths, data.n)
    n_parts, parts = connected_components(graph, directed=False)
    found = n_parts
    while n_parts > 1:
        graph = graph.maximum(_bridges(data, parts, n_parts))
        before, (n_parts, parts) = n_parts, connected_components(graph, directed=False)
        if n_parts == before:
            require_one_part(graph)
    if found > 1:
        warnings.warn(
            f"The neighbour graph has {found} disconnected parts, which were joined at their closest pairs. "
            "Distances between them mean little; raise n_neighbors to connect them.",
            stacklevel=2,
        )
    return graph


def _bridges(data: Data, parts: np.ndarray, n_parts: int) -> Any:
    """An edge between every two of a few parts, or from each of many to its nearest."""
    candidates = np.arange(data.n)
    if sampled := data.n > _MOST_CANDIDATES and data.index.has_features:
        drawn = data.rng("bridges").choice(data.n, _MOST_CANDIDATES, replace=False)
        candidates = np.union1d(drawn, np.unique(parts, return_index=True)[1])
    owners = parts[candidates]
    goals = [np.flatnonzero(owners == part) for part in range(n_parts)] if n_parts <= _MOST_PARTS_ALL_JOINED else []
    ends = np.empty((len(candidates), len(goals) or 1), np.int64)
    gaps = np.empty(ends.shape)
    for block in row_blocks(len(candidates), len(candidates), 1 << 22):
        table = _table(data, candidates[block], candidates)
        table[owners[block, None] == owners] = np.inf
        nearest = [goal[table[:, goal].argmin(axis=1)] for goal in goals] or [table.argmin(axis=1)]
        ends[block] = np.stack(nearest, axis=1)
        gaps[block] = np.take_along_axis(table, ends[block], axis=1)
    order = np.argsort(gaps, axis=None, kind="stable")
    keys = (owners[:, None] * ends.shape[1] + np.arange(ends.shape[1])).ravel()
    best = order[np.unique(keys[order], return_index=True)[1]]
    best = best[np.isfinite(gaps.ravel()[best])]
    heads, tails = candidates[best // ends.shape[1]], candidates[ends.ravel()[best]]
    if sampled:  # A sample's closest pair is near the true one, so walk from it.
        for _ in range(3):
            heads, tails = _nearest_in_part(data, heads, parts, parts[tails]), heads
    heads, tails = np.unique(np.stack([heads, tails]), axis=1)
    return undirected(heads, tails, data.index.pair_distances(heads, tails).cpu().numpy(), data.n)


def _nearest_in_part(data: Data, rows: np.ndarray, parts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    nearest = np.empty_like(rows)
    for block in row_blocks(len(rows), data.n, 1 << 23):
        nearest[block] = np.where(wanted[block, None] == parts, _table(data, rows[block]), np.inf).argmin(axis=1)
    return nearest


def _table(data: Data, rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    table = data.index.distances(data.matrix[rows], columns).cpu().numpy()
    return np.where(np.isnan(table), np.inf, table)


def require_one_part(graph: Any) -> Any:
    """A graph of known distances, or a ValueError if they do not tie all rows together."""
    n_parts, parts = connected_components(graph, directed=False)
    if n_parts > 1:
        raise ValueError(
            f"The distances fall into {n_parts} parts with none known between them, such as those of rows 0 and "
            f"{int((parts != parts[0]).argmax())}. Give at least one distance between the parts, or map each by itself."
        )
    return graph
