"""Spreading charges onto a mesh and gathering its field, in 2-D. A 1-D mesh is treated as four equal rows."""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from gpumaps.ops.backends.numba.jit import empty_sums, or_empty, serial, threaded
from gpumaps.ops.backends.numba.simd import (
    WIDTH,
    add_square,
    dot,
    load,
    repeat_point,
    store_points,
    take_fours,
    zeros,
)
from gpumaps.ops.gradients import RowSums
from gpumaps.ops.grid import Grid, plain_gather, plain_spread

_TILE = 256
# The weights of a point's four nodes, as cubics in how far it is through its cell: a row a power, the highest first.
_SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]], np.float32) / 6
_SLOPES = _SPLINE[:3] * np.array([[3], [2], [1]], np.float32)
# The same for the 16 nodes of a square, down and across.
_SQUARE = np.stack([np.repeat(_SPLINE, 4, axis=1), np.tile(_SPLINE, 4)])


def spread(points: Tensor, charges: Tensor | None, grid: Grid) -> Tensor:
    """See `gpumaps.ops.backends.selection`."""
    if points.shape[1] > 2:
        return plain_spread(points, charges, grid)
    # Each part of the points has a mesh of its own, so the order of the sums is fixed.
    n_parts = max(1, min(torch.get_num_threads(), 16 * len(points) // grid.n_cells))
    parts = points.new_zeros((n_parts, *_as_plane(grid.shape)))
    _spread(points.numpy(), or_empty(charges), _frame(grid), _SQUARE, parts.numpy())
    return parts.reshape(-1, *grid.shape).sum(dim=0)


def gather(points: Tensor, potential: Tensor, grid: Grid, own: float = 0.0) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    if points.shape[1] > 2:
        return plain_gather(points, potential, grid, own)
    values, gradient = empty_sums(points)
    plane = potential.expand(_as_plane(grid.shape)).contiguous().numpy()
    _gather(points.numpy(), plane, _frame(grid), _SPLINE, _SLOPES, np.float32(own), values.numpy(), gradient.numpy())
    return values, gradient


def _as_plane(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (4, *shape)[-2:]


def _frame(grid: Grid) -> np.ndarray:
    return np.array([grid.origin[0], grid.origin[-1], 1 / grid.spacing], np.float32)


@serial
def _locate(points: np.ndarray, frame: np.ndarray, height: int, width: int, nodes: np.ndarray, through: Any) -> None:
    """Each point's first node, and how far it is through its cell, down and across. NaN stays on the mesh."""
    (n, d), flat, top, left, scale = points.shape, points.ravel(), frame[0], frame[1], frame[2]
    one, last_line, last_column = np.float32(1), np.float32(height - 3), np.float32(width - 3)
    for row in range(n):
        down = (flat[2 * row] - top) * scale if d == 2 else one
        across = (flat[2 * row + 1] - left) * scale if d == 2 else (flat[row] - left) * scale
        line = np.int32(min(down, last_line) if down > one else one)
        column = np.int32(min(across, last_column) if across > one else one)
        nodes[row] = (line - 1) * width + column - 1
        through[0, row], through[1, row] = down - np.float32(line), across - np.float32(column)


@threaded
def _spread(points: np.ndarray, charges: np.ndarray, frame: np.ndarray, square: np.ndarray, parts: np.ndarray) -> None:
    n, (n_parts, height, width) = len(points), parts.shape
    for part in prange(n_parts):
        nodes, through = np.empty(_TILE, np.int32), np.empty((2, _TILE), np.float32)
        stop, plane = n * (np.int64(part) + 1) // n_parts, parts[part]
        for first in range(n * np.int64(part) // n_parts, stop, _TILE):
            count = min(_TILE, stop - first)
            _locate(points[first : first + count], frame, height, width, nodes, through)
            for row in range(count):
                down, across = load(square, 0), load(square, 4 * WIDTH)
                for power in range(1, 4):
                    down = down * through[0, row] + load(square, power * WIDTH)
                    across = across * through[1, row] + load(square, (4 + power) * WIDTH)
                if len(charges):
                    down = down * charges[first + row]
                add_square(plane, nodes[row], width, down * across)


@threaded
def _gather(
    points: np.ndarray,
    plane: np.ndarray,
    frame: np.ndarray,
    spline: np.ndarray,
    slopes: np.ndarray,
    own: np.float32,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    (n, d), (height, width), four = points.shape, plane.shape, (0, 0, 0, 0)
    for tile in prange((n + _TILE - 1) // _TILE):
        first = np.int64(tile) * _TILE
        count = min(_TILE, n - first)
        nodes, through = np.zeros(_TILE, np.int32), np.zeros((2, _TILE), np.float32)
        found = np.empty((3, _TILE), np.float32)
        _locate(points[first : first + count], frame, height, width, nodes, through)
        for row in range(0, count, WIDTH):
            down, across = load(through, row), load(through, _TILE + row)
            weights, rises = repeat_point(spline, 0, four), repeat_point(slopes, 0, four)
            for power in range(1, 4):
                weights = weights * across + repeat_point(spline, 4 * power, four)
            for power in range(1, 3):
                rises = rises * across + repeat_point(slopes, 4 * power, four)
            value, rise_down, rise_across = zeros((0,)), zeros((0,)), zeros((0,))
            for a in range(4):
                line = take_fours(plane, a * width, nodes, row)
                weight = ((down * spline[0, a] + spline[1, a]) * down + spline[2, a]) * down + spline[3, a]
                level = dot(line, weights)
                value = value + weight * level
                rise_down = rise_down + ((down * slopes[0, a] + slopes[1, a]) * down + slopes[2, a]) * level
                rise_across = rise_across + weight * dot(line, rises)
            store_points(found, row, 0, value - own)
            store_points(found, _TILE + row, 0, rise_down * frame[2])
            store_points(found, 2 * _TILE + row, 0, rise_across * frame[2])
        for row in range(count):
            place = np.uint64(first + row)
            values[place], gradient[place, 0] = found[0, row], found[1, row]
            gradient[place, d - 1] = found[2, row]
