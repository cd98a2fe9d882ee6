"""Moving points into a kernel's own order, and its results back.

Threads that wrote to scattered rows would fight over cache lines. So both moves read scattered rows and write in order.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from gpumaps.ops.backends.numba.jit import PART, in_parts, serial, threaded
from gpumaps.ops.backends.numba.simd import WIDTH, prefetch
from gpumaps.ops.gradients import ReorderedSums

AHEAD = 64
"""How many rows before its turn a scattered row is sent for."""
_MOST_CACHED = 1 << 19  # Values.


def take_rows(source: Tensor, factor: float = 1.0, total: Tensor | None = None, *, rows: np.ndarray) -> Tensor:
    """``factor * source[rows]``, of points or of one number a row. It is added to any `total`, in place."""
    array = source.numpy()
    taken = np.empty((len(rows), *array.shape[1:]), np.float32) if total is None else total.numpy()
    settings = (np.float32(factor), total is not None, (0,) * (array.shape[1] if array.ndim > 1 else 1))
    in_parts(_take, _take_in_threads, len(rows), array.reshape(-1), rows, settings, taken.reshape(-1))
    return torch.from_numpy(taken) if total is None else total


def places_in(order: np.ndarray) -> np.ndarray:
    """Where each row is in an order of all rows."""
    places = np.full(len(order), -1, np.int32)
    if order.view(np.uint32).max(initial=0) < len(order):
        places[order] = np.arange(len(order), dtype=np.int32)
    if places.min(initial=0) < 0:
        raise ValueError("A ring's order must hold each row number once. Make it with Ring.draw.")
    return places


def empty_results(points: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Room for a value and a gradient at each point, in whole slices of 16."""
    n = len(points) + -len(points) % WIDTH
    return np.empty(n, np.float32), np.empty((n, points.shape[1]), np.float32)


def as_row_sums(values: np.ndarray, gradient: np.ndarray, places: np.ndarray) -> ReorderedSums:
    """The results of rows that a kernel had at these `places`."""
    return ReorderedSums(
        torch.from_numpy(values[: len(places)]), torch.from_numpy(gradient), partial(take_rows, rows=places)
    )


@threaded
def _take_in_threads(
    start: int, stop: int, source: np.ndarray, rows: np.ndarray, settings: Any, taken: np.ndarray
) -> None:
    factor, adds, axes = settings
    for part in prange((stop - start + PART - 1) // PART):
        first: Any = start + np.int64(part) * PART
        for run in range(first, min(first + PART, stop), AHEAD):
            for place in range(run + AHEAD, min(run + 2 * AHEAD, stop) if len(source) > _MOST_CACHED else 0):
                prefetch(source, np.int64(rows[np.uint64(place)]) * len(axes))
            _take(run, min(run + AHEAD, stop), source, rows, (factor, adds, axes), taken)


@serial
def _take(start: int, stop: int, source: np.ndarray, rows: np.ndarray, settings: Any, taken: np.ndarray) -> None:
    factor, adds, axes = settings
    d = len(axes)
    for place in range(start, stop):
        row = np.int64(rows[np.uint64(place)])
        for axis in range(d):
            entry, value = np.uint64(place * d + axis), factor * source[np.uint64(row * d + axis)]
            taken[entry] = taken[entry] + value if adds else value
