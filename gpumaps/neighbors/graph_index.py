"""A graph of affinities, as a kind of input."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.linalg.graph_eigenvectors import random_walk
from gpumaps.neighbors.distance_index import DistanceIndex
from gpumaps.neighbors.neighbor_lists import Neighbors
from gpumaps.neighbors.precomputed import warn_of_distances
from gpumaps.ops import Edges
from gpumaps.runtime.device_rows import on_host
from gpumaps.validation.arrays import Matrix, as_matrix, dense, row_blocks

_NO_PATH = 1e6


class GraphIndex(DistanceIndex, metric="affinity"):
    """`X` is a graph's adjacency matrix, in which a heavier edge is a closer pair. A new row is its edges to all nodes.

    Where a distance is needed, an edge has the length `d` at which ``exp(1 - d²)`` is its share of the heaviest weight.
    """

    is_graph, unit = True, 1.0

    @staticmethod
    def read_new(X: Any, device: torch.device) -> Matrix:
        return _edges(as_matrix(X))

    @staticmethod
    def read_to_judge(X: Any) -> Matrix:
        return GraphIndex(as_matrix(X), "affinity", torch.device("cpu")).measured()

    def affinities(self) -> Any:
        if not self.X.nnz:
            raise ValueError("The graph has no edge between two nodes, so there is nothing to map.")
        weights = self.X.astype(np.float64)
        weights.data = (weights.data / weights.data.max()).clip(min=1e-30)
        return weights

    def edge_weights(self, distances: Tensor) -> Tensor:
        return (1 - distances.square()).exp().clamp(min=1e-30).where(distances.isfinite(), 0)

    def greatest_distance(self) -> float:
        return _NO_PATH

    def warn_of_suspect_values(self) -> None:
        warn_of_distances(self.X)

    def _checked(self, X: Matrix) -> Matrix:
        """Symmetric, with the heavier of each pair's two weights, and without loops."""
        if X.shape[0] != X.shape[1]:
            raise ValueError(f"metric='affinity' needs a square adjacency matrix, but X has shape {X.shape}.")
        edges = _edges(on_host(X))
        upper = sparse.triu(edges.maximum(edges.T), 1, format="csr")
        return upper + upper.T

    def _asking(self, rows: Matrix) -> Matrix:
        lengths = _edges(rows).astype(np.float64)
        # A new node's edge may be heavier than any fitted one.
        heaviest = np.maximum(dense(lengths.max(axis=1)).ravel(), self.X.max()).repeat(np.diff(lengths.indptr))
        lengths.data = np.sqrt(1 + (np.log(heaviest) - np.log(lengths.data)))
        return lengths

    def _require_room(self, k: int, queries: Matrix | None) -> None:
        super(DistanceIndex, self)._require_room(k, queries)  # Lists are filled up, however few edges there are.

    def _nearest(self, k: int, queries: Matrix | None, own: np.ndarray | None) -> Neighbors:
        if queries is not None:
            return self._with_a_neighbor_each(_heaviest(queries.power(-1), k))
        # Nodes that are two steps away come after all those that are one, in the order of how often a walk gets there.
        walk = random_walk(shuffled_edges(self.affinities()).heaviest(k).to_scipy())
        first_steps = sparse.diags_array((np.diff(self.X.indptr) < k).astype(float)) @ walk
        lengths, longest, found = self.measured(), self.measured().max(), []
        for rows in row_blocks(self.n, k * k):
            far = sparse.coo_array(first_steps[rows] @ walk)
            far.data = (far.row + rows.start != far.col) / (longest * (3 - far.data))
            found.append(_heaviest(_edges(lengths[rows].power(-1).maximum(far)), k))
        indices, distances = torch.cat([f.indices for f in found]), torch.cat([f.distances for f in found])
        return Neighbors(indices, distances, 1.0, self.metric).to(self.device)

    def _with_a_neighbor_each(self, found: Neighbors) -> Neighbors:
        if (alone := found.distances[:, 0].isinf()).any():
            message = f"{int(alone.sum()):,} of the new nodes have no edge, so where they land means nothing."
            warnings.warn(message, stacklevel=2)
            found.indices[alone, 0], found.distances[alone, 0] = int(np.diff(self.X.indptr).argmin()), _NO_PATH
        return found.to(self.device)


def shuffled_edges(graph: Any, symmetric: bool = False) -> Edges:
    """Each node's edges in an order that looks random, but depends only on where they end.

    Of equal edges, `heaviest` would else keep those to the first nodes, which are often of one community.
    """
    rows, hashes = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr)), graph.indices.astype(np.uint64)
    totals = np.append(np.uint64(0), np.cumsum(hashes))
    hashes += np.diff(totals[graph.indptr])[rows] << np.uint64(32)
    for _ in range(2):
        hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(rows << 31 | (hashes >> np.uint64(33)).astype(np.int64))
    parts = (graph.data[order].astype(np.float32), graph.indices[order], graph.indptr)
    return Edges.from_scipy(sparse.csr_array(parts, graph.shape), symmetric)


def _edges(X: Matrix) -> Any:
    """A sparse copy without stored zeros."""
    edges = sparse.csr_array(X, copy=True)
    if edges.nnz and edges.data.min() < 0:
        raise ValueError("Negative values in data: with metric='affinity', X holds weights of 0 or more. Clip them.")
    edges.eliminate_zeros()
    return edges


def _heaviest(nearness: Any, k: int) -> Neighbors:
    """The `k` largest entries of each row, as neighbours at the reciprocal distances."""
    kept, shape = shuffled_edges(nearness).heaviest(k), (nearness.shape[0], k)
    cells = kept.rows, torch.arange(len(kept.indices), device="cpu") - kept.indptr[kept.rows]
    indices = torch.zeros(shape, dtype=torch.int32, device="cpu").index_put_(cells, kept.indices)
    distances = torch.full(shape, torch.inf, dtype=torch.float32, device="cpu").index_put_(
        cells, 1 / kept.weights.float()
    )
    return Neighbors(indices, distances, 1.0)
