"""Distances between all rows, or from all rows to some: given, measured or partly missing."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gpumaps.graph.data import Data
from gpumaps.graph.geodesics import path_lengths, require_one_part, undirected
from gpumaps.neighbors.distances import as_square
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.precomputed import checked_distances
from gpumaps.validation.arrays import Matrix, as_matrix, row_blocks

_PATH_EDGES = 32


class GivenDistances(Data):
    """`Data` from distances alone, which may be condensed, or missing: NaN, or not stored in a sparse matrix."""

    def __init__(self, X: Any, **options: Any) -> None:
        D = as_matrix(as_square(X), allow_nan=True)
        if D.shape[0] != D.shape[1]:
            checked_distances(D)
        gaps = not sparse.issparse(D) and bool(np.isnan(D.min()))
        if gaps:
            D = np.where(np.isnan(D), D.T, D)
            np.fill_diagonal(D, np.nan_to_num(D.diagonal()))
        super().__init__(np.nan_to_num(D) if gaps else D, metric="precomputed", **options)
        if (diagonal := self.X.diagonal()).max() > 1e-3 * self.X.max():
            row = int(diagonal.argmax())
            raise ValueError(
                f"The distance matrix has a diagonal that is not zero: X[{row}, {row}] is {diagonal[row]:g}. "
                "Turn similarities into distances first."
            )
        if gaps:
            self.X = self.index.X = np.maximum(D, 0)


def distance_table(index: Index, columns: np.ndarray) -> Tensor:
    """The distances from every row to the rows numbered `columns`. A missing one is NaN."""
    table = torch.empty((index.n, len(columns)), dtype=torch.float32, device=index.device)
    for rows in row_blocks(index.n, max(len(columns), min(index.X.shape[1], 4096)), 1 << 22):
        table[rows] = index.distances(index.X[rows], columns)
    table[torch.from_numpy(columns).to(index.device), torch.arange(len(columns), device=index.device)] = 0
    return table


def known_graph(D: Matrix) -> Any:
    """The stored entries of a sparse matrix of distances, each in both directions."""
    stored = D.tocoo()
    graph = undirected(stored.row, stored.col, stored.data, D.shape[0])
    tolerance = 1e-4 * D.max()
    longer = graph[stored.row, stored.col] if stored.nnz else stored.data
    for place in np.flatnonzero((longer - stored.data > tolerance + 1e-290) & (stored.row != stored.col))[:1]:
        i, j = stored.row[place], stored.col[place]
        raise ValueError(
            f"The distance matrix is not symmetric: X[{i}, {j}] is {D[i, j]:g} but X[{j}, {i}] is {D[j, i]:g}. "
            "Store one value for each pair."
        )
    return require_one_part(graph)


def filled_by_paths(data: Data, table: Tensor, columns: np.ndarray) -> Tensor:
    """A `distance_table` whose gaps are filled with the shortest paths through known distances."""
    graph = known_graph(data.index.measured()) if sparse.issparse(data.X) else _thinned_graph(data)
    return torch.where(table.isnan(), torch.from_numpy(path_lengths(graph, columns)).to(table.device), table)


def require_connected(data: Data) -> None:
    """Raise a ValueError if the known distances of a dense matrix do not tie all rows together."""
    _thinned_graph(data)


def _thinned_graph(data: Data) -> Any:
    """Each row's shortest known distances and some others, which are enough for short paths."""
    D, n, rng = data.X, data.n, data.rng("paths")
    if n > 8 * _PATH_EDGES:
        kept = np.zeros((n, n), bool)
        for rows in row_blocks(n, n):
            block = D[rows]
            for keys in (block, block * 0 + rng.random(block.shape, np.float32)):  # NaN sorts last.
                np.put_along_axis(kept[rows], keys.argpartition(_PATH_EDGES, axis=1)[:, :_PATH_EDGES], True, axis=1)
        graph = _graph_of(D, kept)
        if connected_components(graph, directed=False)[0] == 1:
            return graph
    return require_one_part(_graph_of(D, ~np.isnan(D)))


def _graph_of(D: np.ndarray, kept: np.ndarray) -> Any:
    rows, columns = kept.nonzero()
    return undirected(rows, columns, D[kept], len(D))
