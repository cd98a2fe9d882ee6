"""Distances under a metric: among dense points, and by a user's function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.spatial.distance import cdist, squareform
from torch import Tensor

from gpumaps.neighbors.engines.tiles import difference_tables
from gpumaps.neighbors.metrics import OF_OVERLAP, overlap_weights
from gpumaps.runtime.devices import median
from gpumaps.runtime.memory import block_size
from gpumaps.validation.arrays import Matrix, as_matrix, is_tensor, row_blocks
from gpumaps.validation.magnitudes import SINGLE_DIGITS

_MOST_CALLS = 25_000_000
# Products give a squared distance to about 1e-7 of the squared lengths, which is too coarse below this share.
_RELIABLE_SHARE = 1e-3


def point_table(left: Tensor, right: Tensor, power: int) -> Tensor:
    """L1 (`power` 1) or squared L2 distances from every left point to every right one."""
    if power == 1:
        return difference_tables(left[None], right[None], power)[0]
    centre = median(right[:: max(1, len(right) // 64)])
    table = left.new_empty((len(left), len(right)))
    for columns in row_blocks(len(right), right.shape[1], block_size(right.device, 1 << 22, 8)):
        b = right[columns] - centre
        b_squares = torch.linalg.vector_norm(b, dim=1).square()
        for rows in row_blocks(len(left), max(b.shape), block_size(left.device, 1 << 21, 32)):
            a = left[rows] - centre
            a_squares = torch.linalg.vector_norm(a, dim=1, keepdim=True).square()
            block = torch.addmm(b_squares, a, b.T, alpha=-2).add_(a_squares)
            i, j = (block <= 2 * _RELIABLE_SHARE * a_squares).nonzero(as_tuple=True)
            block[i, j] = point_pairs(left[rows], i, right[columns], j, power)
            table[rows, columns] = block
    return table


def point_pairs(left: Tensor, i: Tensor, right: Tensor, j: Tensor, power: int) -> Tensor:
    """The same from ``left[i[p]]`` to ``right[j[p]]``."""
    result = left.new_empty(len(i))
    for part in row_blocks(len(i), left.shape[1], block_size(left.device, 1 << 18, 12)):
        differences = left.index_select(0, i[part]).sub_(right.index_select(0, j[part]))
        result[part] = (differences.abs_() if power == 1 else differences.square_()).sum(dim=1)
    return result


def dense_table(metric: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Float64 distances between dense rows, under a metric that gives no points."""
    if metric not in OF_OVERLAP:
        return cdist(left, right, metric)
    a, b = overlap_weights(left, metric), overlap_weights(right, metric)
    total = a.sum(axis=1, keepdims=True) + b.sum(axis=1)
    are_bits = np.array_equal(a, a != 0) and np.array_equal(b, b != 0)
    unshared = total - 2 * a @ b.T if are_bits else cdist(a, b, "cityblock")
    whole = total if metric == "dice" else (total + unshared) / 2
    return np.divide(unshared, whole, out=np.zeros_like(whole), where=whole > 0)


def check_calls(n_calls: int) -> None:
    """Refuse to call a Python metric for hours."""
    if n_calls > _MOST_CALLS:
        raise ValueError(
            f"A Python metric would be called {n_calls:,} times, and the limit is {_MOST_CALLS:,}. Use a named "
            "metric or fewer rows, or compute the distances yourself and pass metric='precomputed'."
        )


def called_pairs(metric: Callable[..., Any], left: Matrix, i: np.ndarray, right: Matrix, j: np.ndarray) -> np.ndarray:
    """Float32 ``metric(left[i[p]], right[j[p]])``. As in scikit-learn, a sparse row has shape (1, d)."""
    check_calls(len(i))
    firsts, seconds = _single_rows(left, i), _single_rows(right, j)
    result, longest = np.empty(len(i), np.float32), 0.0
    for p, (a, b) in enumerate(zip(i, j, strict=True)):
        value = metric(firsts[a], seconds[b])
        if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]):  # umap-learn's (distance, gradient)
            value = value[0]
        try:
            distance = float(value)
        except (TypeError, ValueError):
            raise TypeError(f"metric must return one number for two rows, but returned {value!r}.") from None
        if not -1e-6 <= distance < 3e38:  # Rounding can take a formula such as 1 - cosine just below 0.
            raise ValueError(f"metric returned {distance} for rows {a} and {b}. Distances are finite and 0 or more.")
        result[p], longest = max(distance, 0.0), max(distance, longest)
    if 0 < longest < 10.0**-SINGLE_DIGITS and len(i) > 1:
        raise ValueError(f"metric returned distances of at most {longest:.6g}, which are too small. Rescale them.")
    return result


def _single_rows(X: Matrix, wanted: np.ndarray) -> dict[int, Any]:
    """Copies, which a user's function cannot spoil the data through."""
    return {row: X[[row]] if sparse.issparse(X) else np.array(X[row]) for row in np.unique(wanted).tolist()}


def as_square(X: Any) -> Any:
    """Condensed distances as a square matrix; anything else as it is."""
    if sparse.issparse(X) or np.ndim(X) != 1:
        return X
    condensed = as_matrix(X[None] if is_tensor(X) else np.asarray(X)[None], allow_nan=True)[0]
    n = (1 + math.isqrt(1 + 8 * len(condensed))) // 2
    if n * (n - 1) // 2 != len(condensed):
        raise ValueError(
            f"Condensed distances number n (n - 1) / 2 for n rows, but X has {len(condensed)}. "
            "Pass the result of scipy.spatial.distance.pdist, or a square matrix."
        )
    return squareform(condensed)
