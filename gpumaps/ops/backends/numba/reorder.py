"""Moving points into a kernel's own order, and its results back.

Threads that wrote to scattered rows would fight over cache lines, so kernels write in their own order.
Only results too large for the cache are moved back by several threads.
"""

from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from gpumaps.ops.backends.numba.jit import axes_of, empty_sums, serial, threaded
from gpumaps.ops.backends.numba.simd import WIDTH
from gpumaps.ops.gradients import RowSums

FEWEST_FOR_THREADS, PART = 1 << 18, 4096
"""From this many points on, they no longer fit in the cache, so threads move them in parts."""


def in_order(points: Tensor, order: np.ndarray) -> np.ndarray:
    """``points[order]``. Taking each point as one opaque item is several times quicker than indexing."""
    items = points.numpy().view(f"V{4 * points.shape[1]}")[:, 0]
    return items.take(order, mode="clip").view(np.float32).reshape(len(order), points.shape[1])


def empty_results(points: Tensor) -> np.ndarray:
    """Room for each slice of 16 points: its values, and then its gradients axis by axis."""
    return np.empty((-(-len(points) // WIDTH), points.shape[1] + 1, WIDTH), np.float32)


def as_row_sums(results: np.ndarray, order: np.ndarray, points: Tensor) -> RowSums:
    """The results of the points ``points[order]``, in the order of `points`."""
    values, gradient = empty_sums(points)
    scatter = _scatter if len(points) < FEWEST_FOR_THREADS else _scatter_in_threads
    scatter(results, order, axes_of(points), values.numpy(), gradient.numpy(), 0, len(points))
    return values, gradient


@threaded
def _scatter_in_threads(
    results: np.ndarray, order: np.ndarray, axes: Any, values: np.ndarray, gradient: np.ndarray, start: int, stop: int
) -> None:
    for part in prange((stop - start + PART - 1) // PART):
        first: Any = start + np.int64(part) * PART
        _scatter(results, order, axes, values, gradient, first, min(first + PART, stop))


@serial
def _scatter(
    results: np.ndarray, order: np.ndarray, axes: Any, values: np.ndarray, gradient: np.ndarray, start: int, stop: int
) -> None:
    for place in range(start, stop):
        row, part, lane = np.uint32(order[place]), np.uint64(place // WIDTH), np.uint64(place % WIDTH)
        values[row] = results[part, 0, lane]
        for axis in range(len(axes)):
            gradient[row, axis] = results[part, axis + 1, lane]
