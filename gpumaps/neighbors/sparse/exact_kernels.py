"""Numba kernels that pick the truly nearest sparse rows.

A shortlist is a pair of arrays, of rows and of their distances, nearest first.
"""

from typing import Any

import numpy as np
from numba import prange

from gpumaps.neighbors.sparse.distance_kernels import JACCARD, from_overlap
from gpumaps.ops.backends.numba.jit import serial, threaded

# Marks a row as met without adding to its overlap.
_TRACE = 1e-300


@serial
def scramble(a: int, b: int) -> int:
    """A pseudo-random 31-bit number for a pair."""
    x = np.uint64(a + 1) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(b)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x >> np.uint64(33))  # type: ignore[return-value]


@serial
def offer(rows: np.ndarray, scores: np.ndarray, row: int, score: float) -> None:
    """Put a row that beats the last of a shortlist in its place."""
    place = len(rows) - 1
    while place and scores[place - 1] > score:
        rows[place], scores[place] = rows[place - 1], scores[place - 1]
        place -= 1
    rows[place], scores[place] = row, score


@threaded
def select(table: np.ndarray, own: np.ndarray, found: np.ndarray) -> None:
    """The columns of each row's smallest entries, other than `own`. Ties fall at random, so as to make no hubs."""
    bits = table.view(np.int32)
    for i in prange(len(table)):
        keys = np.full(found.shape[1], np.iinfo(np.int64).max)
        line, rows, skipped, worst = bits[i], found[i], own[i], keys[-1]
        for j in range(len(line)):
            key = np.int64(line[j]) << 32
            if key <= worst and j != skipped and (key := key | scramble(skipped, j)) < worst:
                offer(rows, keys, j, key)
                worst = keys[-1]


@threaded
def select_among_sharing(
    kind: int,
    left: Any,
    right: Any,
    columns: Any,
    width: int,
    own: np.ndarray,
    n_parts: int,
    found: np.ndarray,
    distances: np.ndarray,
) -> None:
    """As `select` on the table from left rows to right ones, but only for the pairs that share a column.

    It serves cosine and Jaccard, on positive values. A pair whose overlap is under `least` cannot be among the nearest.
    """
    n, k = len(right[3]), found.shape[1]
    for part in prange(n_parts):
        overlaps, touched = np.zeros(n), np.empty(n + 1, np.uint32)
        keys, distance = np.empty(k, np.int64), np.empty(1, np.float32)
        bits = distance.view(np.int32)
        for i in range(np.int64(part), len(found), n_parts):
            count, own_size = 0, left[3][i] if kind == JACCARD else 1.0
            for p in range(left[0][i], left[0][i + 1]):
                start, stop, value = columns[0][left[1][p]], columns[0][left[1][p] + 1], left[2][p]
                members, values = columns[1][start:stop], columns[2][start:stop]
                for q in range(len(members)):
                    j = np.uint32(members[q])
                    touched[np.uint64(count)], before = j, overlaps[j]
                    overlaps[j], count = max(before + value * values[q], _TRACE), count + (before == 0)
            keys[:], least = np.iinfo(np.int64).max, 0.0
            for j in touched[:count]:
                overlap, overlaps[j] = overlaps[j], 0.0
                if overlap >= least and j != own[i]:
                    distance[0] = from_overlap(kind, overlap, left[3][i], right[3][j], width)
                    key = np.int64(bits[0]) << 32 | scramble(own[i], np.int64(j))
                    if key < keys[-1]:
                        offer(found[i], keys, j, key)
                        bits[0] = keys[-1] >> 32  # A place that is still empty reads as NaN.
                        least = (1 - 1e-6 - distance[0]) * own_size if distance[0] < 1 else 0.0
            for place in range(k):
                bits[0] = keys[place] >> 32
                distances[i, place] = distance[0]
