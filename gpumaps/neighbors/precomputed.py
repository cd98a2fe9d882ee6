"""Distances that the caller has computed: checking them, and reading neighbours from them."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.spatial.distance import cdist

from gpumaps.neighbors.neighbor_lists import ROUNDING, Neighbors, as_single
from gpumaps.validation.arrays import Matrix, as_matrix, row_blocks
from gpumaps.validation.magnitudes import SINGLE_DIGITS, spaced_sample, typical_size, unit_for

_JUDGED_ROWS, _FEWEST_JUDGED, _SIMILAR = 150, 200, 0.2
_LONG_LIST = 256


def checked_distances(D: Matrix, n_columns: int | None = None, symmetric: bool = True) -> Matrix:
    """`D` with rounding below zero made 0, if it holds distances among its rows or to `n_columns` others."""
    if n_columns is None and D.shape[0] != D.shape[1]:
        raise ValueError(f"metric='precomputed' needs a square matrix of distances, but X has shape {D.shape}.")
    values = D.data if sparse.issparse(D) else D
    lowest = np.fmin.reduce(values, axis=None, initial=0)  # NaN marks a missing one.
    if lowest < 0 and lowest < -ROUNDING * np.fmax.reduce(values, axis=None, initial=0):
        raise ValueError(
            "Negative values in data: with metric='precomputed', X must hold distances, which are never negative. "
            "Turn similarities into distances first."
        )
    if lowest < 0:
        clipped = np.maximum(values, 0)
        D = sparse.csr_array((clipped, D.indices, D.indptr), D.shape) if sparse.issparse(D) else clipped
    if n_columns is not None or sparse.issparse(D) or not symmetric:
        return D
    tolerance = ROUNDING * np.nanmax(D)
    for rows in row_blocks(*D.shape):
        for offset, j in np.argwhere(np.abs(D[rows] - D[:, rows].T) > tolerance)[:1]:
            i = rows.start + offset
            raise ValueError(
                f"The distance matrix is not symmetric: X[{i}, {j}] is {D[i, j]:g} but X[{j}, {i}] is {D[j, i]:g}. "
                "Pass (X + X.T) / 2."
            )
    return D


def unit_of(D: Matrix) -> float:
    """What distances are divided by: 1, unless float32 could not hold them."""
    sample = spaced_sample(D)
    return float(unit_for(typical_size(sample.data if sparse.issparse(D) else sample), SINGLE_DIGITS))


def warn_of_similarities(D: Matrix, name: str) -> None:
    """Warn if the larger entries of a square matrix join the rows that are more alike in their other entries."""
    if _likeness_of_large_entries(D) > _SIMILAR:
        warnings.warn(
            f"{name} looks like similarities, as its larger entries join rows that are more alike, but it is read as "
            "distances. Convert it, as by 1 - S, or fit a graph of weights with metric='affinity'.",
            stacklevel=2,
        )


def warn_of_distances(weights: Matrix) -> None:
    """Warn if the heavier edges of a graph join the nodes that have fewer neighbours in common."""
    if _likeness_of_large_entries(weights) < -_SIMILAR:
        warnings.warn(
            "X looks like distances, as its larger entries join nodes that are less alike, but they are read as "
            "weights. If they are distances, use metric='precomputed'.",
            stacklevel=2,
        )


def _likeness_of_large_entries(D: Matrix) -> float:
    """How an entry's size correlates with how alike its two rows are, in a sample; 0 if there are too few to tell."""
    rows = np.sort(np.random.default_rng(0).permutation(D.shape[0])[:_JUDGED_ROWS])
    if sparse.issparse(D):
        pattern = sparse.csr_array((np.ones(D.nnz, np.float32), D.indices, D.indptr), D.shape)
        stored = D[rows].tocoo()
        owners, columns, entries = (part[rows[stored.row] != stored.col] for part in (*stored.coords, stored.data))
        likeness = (pattern[rows] @ pattern.T)[owners, columns] if len(owners) else entries  # Shared neighbours.
    else:
        among = np.nan_to_num(D[np.ix_(rows, rows)].astype(np.float64))
        owners, columns = np.nonzero(~np.eye(len(rows), dtype=bool))
        entries, likeness = among[owners, columns], -cdist(among, among, "cityblock")[owners, columns]
    return _correlation_within_rows(owners, entries, likeness) if len(owners) >= _FEWEST_JUDGED else 0.0


def neighbors_in_graph(graph: Any) -> Neighbors:
    """The neighbours that a caller's sparse matrix of distances stores."""
    if graph.shape[0] != graph.shape[1]:
        raise ValueError(f"A sparse matrix of neighbors must be square, but has shape {graph.shape}.")
    D = checked_distances(as_matrix(graph, "neighbors"))
    warn_of_similarities(D, "neighbors")
    # Lists are all as long as the longest, which a few hubs must not decide.
    longest = max(int(np.quantile(np.diff(D.indptr), 0.99)), _LONG_LIST)
    found = precomputed_neighbors(D / unit_for(typical_size(D.data), SINGLE_DIGITS), longest, np.arange(D.shape[0]))
    return Neighbors(found.indices, found.distances).first(int(found.distances.isfinite().sum(dim=1).max()))


def precomputed_neighbors(D: Matrix, k: int, own: np.ndarray | None, dtype: Any = np.float32) -> Neighbors:
    """The `k` smallest entries of each row, or of those stored if `D` is sparse, other than its `own` column."""
    n, found = D.shape[0], []
    convert = as_single if dtype == np.float32 else lambda values: values.astype(dtype)
    width = max(int(np.diff(D.indptr).max()), 1) if sparse.issparse(D) else D.shape[1]
    # Columns are read in a shuffled order, so that ties do not favour the first rows.
    shuffled = np.random.default_rng(0).permutation(width)
    for rows in row_blocks(n, width):
        if sparse.issparse(D):
            places = D.indptr[rows, None] + shuffled
            stored = places < D.indptr[1:][rows, None]
            columns, values = np.zeros(places.shape, np.int32), np.full(places.shape, np.inf, dtype)
            columns[stored], values[stored] = D.indices[places[stored]], convert(D.data[places[stored]])
        else:
            values = np.nan_to_num(convert(D[rows][:, shuffled]), nan=np.inf)
            columns = np.tile(shuffled.astype(np.int32), (len(values), 1))
        if own is not None:
            values[columns == own[rows, None]] = np.inf
        nearest, order = torch.from_numpy(values).topk(min(k, width), dim=1, largest=False)
        found.append((torch.from_numpy(columns).gather(1, order), nearest))
    indices, distances = (torch.cat(parts) for parts in zip(*found, strict=True))
    return Neighbors(indices, distances, 1.0, "precomputed")


def _correlation_within_rows(owners: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """Of ranks, each less its row's mean, as rows in dense and in thin regions differ in both."""
    from scipy.stats import rankdata

    counts = np.bincount(owners).clip(min=1)
    a, b = (ranks - (np.bincount(owners, ranks) / counts)[owners] for ranks in map(rankdata, (a, b)))
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1.0))
