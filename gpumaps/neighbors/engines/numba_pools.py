"""Selecting the nearest of a pool of candidates, without sorting them.

A pool is an int32 row of distances and then of as many points. Distances are compared by their bits.
"""

from typing import Any

import numpy as np

from gpumaps.ops.backends.numba.jit import serial
from gpumaps.ops.backends.numba.simd import WIDTH, count_bits
from gpumaps.ops.backends.numba.sorting import keys_below

NO_LIMIT = int(np.float32(np.inf).view(np.int32))


@serial
def bracket(keys: np.ndarray, start: int, length: int, k: int, slack: int) -> tuple[Any, ...]:
    """Limits, with how many distances lie below each: fewer than `k`, and at most `slack` more unless they tie.

    `length` is a multiple of 16. If fewer than `k` are finite, the upper limit is none.
    """
    least, most, n_high = np.int32(NO_LIMIT), np.int32(0), np.int32(0)
    for place in range(start, start + length):
        key = keys[np.uint64(place)]
        least, most = min(least, key), max(most, key if key < NO_LIMIT else np.int32(0))
        n_high = np.int32(n_high + (key < NO_LIMIT))
    if n_high < k:
        return 0, 0, NO_LIMIT, n_high
    low, n_low, high, rounds = int(least), 0, int(least if k == 1 else most) + 1, 0
    while n_high > k + slack and high - low > 1:
        # Halving the values usually takes few rounds, and halving their bits never takes many.
        value = (np.int32(low).view(np.float32) + np.int32(high).view(np.float32)) * np.float32(0.5)
        middle = (
            min(max(int(np.float32(value).view(np.int32)), low + 1), high - 1) if rounds < 12 else (low + high) >> 1
        )
        below, rounds = 0, rounds + 1
        for first in range(start, start + length, WIDTH):
            below += count_bits(keys_below(keys, first, middle))
        low, n_low, high, n_high = (middle, below, high, n_high) if below < k else (low, n_low, middle, np.int32(below))
    return low, n_low, high, n_high


@serial
def cut_pool(pool: np.ndarray, count: int, k: int, slack: int) -> tuple[int, int]:
    """Keep the `k` to ``k + slack`` nearest of a pool. Returns how many, and a limit that excludes no better one."""
    room, length = len(pool) // 2, -(-count // WIDTH) * WIDTH
    for place in range(count, length):
        pool[np.uint64(place)] = NO_LIMIT
    low, n_low, high, n_high = bracket(pool, np.int64(0), length, k, slack)
    tied = n_high > k + slack
    kept, spare = 0, k - n_low if tied else count
    for place in range(count):
        key = pool[np.uint64(place)]
        pool[np.uint64(kept)], pool[np.uint64(room + kept)] = key, pool[np.uint64(room + place)]
        borderline = (key >= low) & (key < high)
        kept += (key < low) | (borderline & (spare > 0))
        spare -= borderline
    return kept, low if tied else high
