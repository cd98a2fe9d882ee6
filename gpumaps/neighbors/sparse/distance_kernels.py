"""Numba kernels for distances between sparse rows.

Rows are a tuple ``(indptr, indices, values, summaries)``. All metrics but Chebyshev's follow from a summary of
each row and a sum over the columns that two rows share, so most entries need never be visited.
"""

from typing import Any

import numpy as np
from numba import prange

from gpumaps.ops.backends.numba.jit import serial, threaded

KINDS = ("euclidean", "manhattan", "chebyshev", "hamming", "jaccard", "tanimoto", "dice", "cosine", "correlation")
EUCLIDEAN, MANHATTAN, CHEBYSHEV, HAMMING, JACCARD, TANIMOTO, DICE, COSINE, CORRELATION = range(len(KINDS))
_FARTHEST = 3e38


@serial
def shared_term(kind: int, a: float, b: float) -> float:
    """What a column adds to the overlap of two rows; nothing if `a` is 0."""
    if MANHATTAN <= kind <= CHEBYSHEV:
        return abs(a) + abs(b) - abs(a - b)
    if kind == HAMMING:
        return 0.0 if a == 0 else 2.0 if a == b else 1.0
    return min(a, b) if kind == TANIMOTO else a * b


@serial
def from_overlap(kind: int, overlap: float, a: float, b: float, width: int) -> float:
    """The distance between rows with summaries `a` and `b`; -1 if only their differences can tell."""
    if kind >= COSINE:
        # The summary is the scaled row's mean, or infinite if the row has no direction.
        if a == np.inf or b == np.inf:
            return 0.0 if a == b else 1.0
        distance = 1 - overlap + width * a * b
        return distance if distance > 1e-13 else 0.0
    if kind in (JACCARD, TANIMOTO):
        distance = 1 - overlap / (a + b - overlap) if a + b > 0 else 0.0
        return distance if distance > 1e-13 else 0.0
    if kind == DICE:
        return 1 - 2 * overlap / (a + b) if a + b > 0 else 0.0
    if kind == HAMMING:
        return (a + b - overlap) / width
    rest = a + b - (2 * overlap if kind == EUCLIDEAN else overlap)
    if rest < 1e-8 * (a + b):
        return -1.0
    return min(np.sqrt(rest) if kind == EUCLIDEAN else rest, _FARTHEST)


@serial
def by_merging(kind: int, left: Any, i: int, right: Any, j: int, width: int) -> float:
    """The distance between two rows, by walking along both."""
    p, p_stop, q, q_stop = left[0][i], left[0][i + 1], right[0][j], right[0][j + 1]
    total = 0.0
    while p < p_stop or q < q_stop:
        here = left[1][p] if p < p_stop else width
        there = right[1][q] if q < q_stop else width
        a = left[2][p] if here <= there else 0.0
        b = right[2][q] if there <= here else 0.0
        p += here <= there
        q += there <= here
        if kind == CHEBYSHEV:
            total = max(total, abs(a - b))
        elif kind <= MANHATTAN:
            total += (a - b) ** 2 if kind == EUCLIDEAN else abs(a - b)
        elif here == there:
            total += shared_term(kind, a, b)
    if kind > CHEBYSHEV:
        return from_overlap(kind, total, left[3][i], right[3][j], width)
    return min(np.sqrt(total) if kind == EUCLIDEAN else total, _FARTHEST)


@threaded
def fill_pairs(kind: int, rows: Any, first: np.ndarray, second: np.ndarray, width: int, out: np.ndarray) -> None:
    """The distance from row ``first[p]`` to row ``second[p]``."""
    for p in prange(len(out)):
        out[p] = by_merging(kind, rows, first[p], rows, second[p], width)


@threaded
def fill_table(kind: int, left: Any, right: Any, columns: Any, width: int, out: np.ndarray) -> None:
    """The distance from every left row to every right row. `columns` is the right rows, transposed."""
    for row in prange(len(out)):
        i = np.int64(row)
        overlaps = np.zeros(out.shape[1])
        if kind != CHEBYSHEV:
            for p in range(left[0][i], left[0][i + 1]):
                column, value = left[1][p], left[2][p]
                members = columns[1][columns[0][column] : columns[0][column + 1]]
                values = columns[2][columns[0][column] : columns[0][column + 1]]
                for q in range(len(members)):
                    overlaps[np.uint32(members[q])] += shared_term(kind, value, values[q])
        own, summaries, line = left[3][i], right[3], out[i]
        for j in range(len(line)):
            line[j] = -1.0 if kind == CHEBYSHEV else from_overlap(kind, overlaps[j], own, summaries[j], width)
        if kind <= CHEBYSHEV:
            for j in range(len(line)):
                if line[j] < 0:
                    line[j] = by_merging(kind, left, i, right, j, width)
