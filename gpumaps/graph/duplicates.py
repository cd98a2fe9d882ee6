"""Rows that are the same in the data: finding them, leaving them out of the graph, and giving them one point."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.graph.data import Data
from gpumaps.runtime.device_rows import on_host, row_hashes
from gpumaps.validation.arrays import Matrix, row_blocks

# Most rows differ within a few columns, and need not be read whole.
_FIRST_COLUMNS = 24
# Fewer duplicates than these crowd no neighbours out, and are not worth a second copy of the rows.
_HARMLESS_SHARE, _HARMLESS_COPIES = 0.01, 4


def merge_duplicates(data: Data, marks: Iterable[Any] = (), may_merge: bool = True) -> Data:
    """`data` without its duplicates if they would crowd out true neighbours. Rows differ if any of their `marks` do."""
    if data.rows_are_placeholders() or (not data.index.has_features and sparse.issparse(data.X)):
        return data  # Which rows are equal cannot be known.
    labels = [y.cpu() for y in (data.labels, data.measurements) if y is not None]
    data.duplicates = firsts = find_duplicates(data.matrix, [*labels, *marks])
    may_merge = may_merge and data.may_merge and data.defaults.merges_duplicates and data.given_neighbors is None
    return without_duplicates(data, firsts) if may_merge and firsts is not None and are_many(firsts) else data


def without_duplicates(data: Data, firsts: np.ndarray | None) -> Data:
    """The distinct rows, standing for all. `firsts` is what `find_duplicates` gave."""
    return data if firsts is None else data.standing_for_all(*np.unique(firsts, return_inverse=True))


def one_point_each(Z: Tensor, data: Data) -> Tensor:
    """The map of the caller's rows, from that of `data`. Duplicates that were not merged share a central point."""
    if data.duplicates is None or data.known_neighbors is None:
        return data.to_all_rows(Z)
    points, groups = Z.cpu().numpy(), np.unique(data.duplicates, return_inverse=True)[1]
    sizes = np.bincount(groups)
    means = np.stack([np.bincount(groups, axis) / sizes for axis in points.T], axis=1)
    order = np.lexsort((np.linalg.norm(points - means[groups], axis=1), groups))
    return Z[torch.from_numpy(order[np.cumsum(sizes) - sizes][groups]).to(Z.device)]


def over_all_rows(graph: Any, firsts: np.ndarray | None, left_out: Any = ()) -> Any:
    """A copy of the distinct rows' sparse graph, in which each duplicate has one heaviest edge, to its original.

    The rows that were `left_out` of the graph have no other.
    """
    if firsts is None and not len(left_out):
        return graph.copy()
    firsts = np.arange(graph.shape[0] + len(left_out)) if firsts is None else firsts
    n, edges = len(firsts), graph.tocoo()
    distinct, later = np.setdiff1d(firsts, left_out), np.flatnonzero(firsts != np.arange(n))
    ties = sparse.csr_array((np.full(len(later), graph.max()), (later, firsts[later])), (n, n))
    return sparse.csr_array((edges.data, (distinct[edges.row], distinct[edges.col])), (n, n)) + ties + ties.T


def find_duplicates(X: Matrix, marks: Iterable[Any] = ()) -> np.ndarray | None:
    """For each row the first that equals it, in `X` and in each array of `marks`; None if no row is repeated."""
    (n, d), rows = X.shape, np.arange(X.shape[0])
    beside = [np.nan_to_num(np.asarray(mark, np.float64).reshape(n, -1), nan=np.inf) for mark in marks]
    if isinstance(X, np.ndarray) and d > _FIRST_COLUMNS:
        rows = rows[_repeated(_hashes(X, rows, slice(None, None, d // _FIRST_COLUMNS + 1)))]
    keys = sum((_hashes(mark, rows, seed=seed) for seed, mark in enumerate(beside, 1)), _hashes(X, rows))
    _, starts, places = np.unique(keys, return_index=True, return_inverse=True)
    firsts = np.arange(n)
    firsts[rows] = rows[starts][places]
    duplicates = np.flatnonzero(firsts != np.arange(n))
    for block in row_blocks(len(duplicates), 1 + X.nnz // n if sparse.issparse(X) else d):  # Hashes can collide.
        later = duplicates[block]
        differ = sum(on_host((table[later] != table[firsts[later]]).sum(axis=1)) for table in (X, *beside)) > 0
        firsts[later[differ]] = later[differ]
    return firsts if (firsts != np.arange(n)).any() else None


def are_many(firsts: np.ndarray) -> bool:
    """Whether the duplicates are enough to take the places of true neighbours, and there are rows besides."""
    copies = np.bincount(firsts)
    n_distinct = np.count_nonzero(copies)
    return bool(n_distinct > 1) and bool(
        n_distinct < (1 - _HARMLESS_SHARE) * len(firsts) or copies.max() > _HARMLESS_COPIES
    )


def row_keys(X: Matrix) -> np.ndarray:
    """A 64-bit number for each row on the host, the same for equal rows of any type and seldom for others."""
    return _hashes(X, np.arange(X.shape[0]))


def _repeated(keys: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[places] > 1


def _hashes(X: Matrix, rows: np.ndarray, columns: slice = slice(None), seed: int = 0) -> np.ndarray:
    """A sum over each row's entries, to which a zero adds nothing, whether it is stored or not."""
    if isinstance(X, Tensor):
        return row_hashes(X[:, columns])[rows]
    factors = np.random.default_rng(seed).integers(1 << 63, size=X.shape[1], dtype=np.uint64)[columns] | np.uint64(1)
    if sparse.issparse(X):
        totals = np.append(np.uint64(0), np.cumsum(_mixed(X.data, factors[X.indices])))
        return np.diff(totals[X.indptr])[rows]
    keys = np.empty(len(rows), np.uint64)
    for block in row_blocks(len(rows), len(factors), 1 << 16):
        keys[block] = _mixed(X[:, columns][rows[block]], factors).sum(axis=1)
    return keys


def _mixed(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # Adding turns -0 into 0.
    bits = (bits ^ (bits >> np.uint64(32))) * factors
    return bits ^ (bits >> np.uint64(29))
