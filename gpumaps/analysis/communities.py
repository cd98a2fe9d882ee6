"""Nested communities of a graph, and how well they come back in resamples of its nodes.

The finest are Leiden's (Traag, Waltman and van Eck, 2019). Runs at other resolutions would not nest in those, so each
coarser level merges the one before, for as long as that raises the modularity at its own resolution.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from gpumaps.analysis.agreement import best_overlaps

RESOLUTIONS = (0.05, 0.15, 0.4, 1.0, 3.0)
# The fewest and the most. A large graph gets fewer, as its clusters vary less and cost more to find.
_N_ROUNDS, _N_RESAMPLES, _VISITED_NODES = (2, 4), (3, 8), 100_000
_MOST_NODES_REFINED = 250_000  # Beyond it a round takes seconds, and a second one changes little.


def find_communities(graph: sparse.csr_array, rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each node's community at each of the `RESOLUTIONS`, and for each of those the communities' stabilities.

    That is the mean Jaccard overlap with the best match, at any resolution, among a random half of the nodes.
    """
    n = graph.shape[0]
    n_rounds, n_resamples = (int(np.clip(_VISITED_NODES // n, *bounds)) for bounds in (_N_ROUNDS, _N_RESAMPLES))
    if n > _MOST_NODES_REFINED:
        n_rounds, n_resamples = 1, 2
    halves = [np.sort(rng.permutation(n)[: (n + 1) // 2]) for _ in range(n_resamples)]
    own, *others = rng.spawn(1 + n_resamples)
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:  # Leiden takes one thread, and lets others run.
        whole = pool.submit(_nested, graph, own, n_rounds)
        again = list(pool.map(lambda nodes, rng: _nested(graph[nodes][:, nodes], rng, 1), halves, others))
    levels = whole.result()
    return levels, [_stability(labels, halves, again) for labels in levels.T]


def _nested(graph: sparse.csr_array, rng: np.random.Generator, n_rounds: int) -> np.ndarray:
    """The nodes without an edge share one community."""
    homes = _leiden(graph, RESOLUTIONS[-1], rng, n_rounds)
    edges = graph.tocoo()
    levels, coarse = [homes], _Graph(edges.row, edges.col, edges.data, graph.sum(axis=1)).contracted(homes)
    for resolution in RESOLUTIONS[-2::-1]:
        while (joined := coarse.best_pairs_joined(resolution)) is not None:
            coarse, homes = coarse.contracted(joined), joined[homes]
        levels.append(homes)
    return np.column_stack(levels[::-1])


def _stability(labels: np.ndarray, halves: list[np.ndarray], again: list[np.ndarray]) -> np.ndarray:
    overlaps = [
        np.max([best_overlaps(labels[nodes], after, labels.max() + 1) for after in levels.T], axis=0)
        for nodes, levels in zip(halves, again, strict=True)
    ]
    return np.nansum(overlaps, axis=0) / np.maximum(np.isfinite(overlaps).sum(axis=0), 1)


def _leiden(graph: sparse.csr_array, resolution: float, rng: np.random.Generator, n_rounds: int) -> np.ndarray:
    from graspologic_native import leiden_csr

    labels = np.full(graph.shape[0], -1)
    if graph.nnz:
        parts = graph.indptr.astype(np.int64), graph.indices.astype(np.int32), graph.data
        seed = int(rng.integers(1, 1 << 31))
        found = leiden_csr(*parts, len(labels), resolution=resolution, iterations=n_rounds, seed=seed)[1]
        labels[list(found)] = list(found.values())
        labels[np.diff(graph.indptr) == 0] = -1
    return np.unique(labels, return_inverse=True)[1]


class _Graph(NamedTuple):
    """A graph of communities. The library's Leiden cannot merge those, as it leaves loops out of a node's degree."""

    firsts: np.ndarray
    seconds: np.ndarray
    weights: np.ndarray
    degrees: np.ndarray

    def contracted(self, labels: np.ndarray) -> "_Graph":
        """With a node for each label, and each edge between two of them once in either direction."""
        firsts, seconds, n = labels[self.firsts], labels[self.seconds], labels.max() + 1
        crosses = firsts != seconds
        pairs, places = np.unique(firsts[crosses] * n + seconds[crosses], return_inverse=True)
        return _Graph(
            *np.divmod(pairs, n), np.bincount(places, self.weights[crosses]), np.bincount(labels, self.degrees)
        )

    def best_pairs_joined(self, resolution: float) -> np.ndarray | None:
        """Labels that join each pair of nodes that are each other's best, if that gains; None if no pair does."""
        ratios = self.weights * self.degrees.sum() / self.degrees[self.firsts] / self.degrees[self.seconds]
        gaining = np.flatnonzero((ratios > resolution) & (self.firsts < self.seconds))
        if not len(gaining):
            return None
        pairs = np.column_stack([self.firsts, self.seconds])[gaining[np.argsort(-ratios[gaining], kind="stable")]]
        is_best, labels = np.zeros(pairs.size, bool), np.arange(len(self.degrees))
        is_best[np.unique(pairs, return_index=True)[1]] = True
        kept, joining = pairs[is_best.reshape(-1, 2).all(axis=1)].T
        labels[joining] = kept
        return np.unique(labels, return_inverse=True)[1]
