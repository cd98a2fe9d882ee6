"""Sums over sampled pairs and over all pairs."""

from typing import Any

import numpy as np
from numba import prange
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from gpumaps.ops.backends.numba.jit import PART, axes_of, empty_sums, in_parts, or_empty, serial, threaded
from gpumaps.ops.backends.numba.lookup import evaluate, unpack
from gpumaps.ops.backends.numba.reorder import AHEAD, as_row_sums, empty_results, places_in, take_rows
from gpumaps.ops.backends.numba.simd import (
    WIDTH,
    load,
    load_points,
    prefetch,
    put,
    repeat_point,
    squared_norm,
    store_points,
    store_rows,
    take,
    without_lane,
    zeros,
)
from gpumaps.ops.gradients import ReorderedSums, RowSums
from gpumaps.ops.lookup_table import Table
from gpumaps.ops.negative_sampling import Ring, RingPositions

# Adding up in runs keeps float32 sums of very many terms accurate.
_RUN = 2048
_TILE = 512
# A copy of a ring's order, and each row's place in it. The steps of a fit share one order.
_known_orders = WeakIdKeyDictionary()


def sum_ring(
    points: Tensor, ring: Ring, table: Table, weights: Tensor | None, own: RingPositions | None = None
) -> ReorderedSums:
    """See `gpumaps.ops.backends.selection`."""
    n, d = points.shape
    order, places = _known_orders.get(ring.order, (None, None))
    if order is None or not np.array_equal(ring.order.numpy(), order):
        order = np.array(ring.order.numpy(), np.int32)
        order, places = _known_orders[ring.order] = order, places_in(order)
    if own is not None:
        return _sum_at_positions(points, order, ring.shifts_ahead, table, weights, own)
    # A row for each axis and one for the weights, running on past the end so that no load has to wrap round.
    permuted = np.empty((d + 1, n + 2 * WIDTH), np.float32)
    arguments = (points.numpy(), or_empty(weights), order, axes_of(points), permuted)
    in_parts(_permute, _permute_in_threads, permuted.shape[1], *arguments)
    results = empty_results(points)
    _sum_ring(permuted, n, ring.shifts_ahead, *unpack(table), axes_of(points), *results)
    return as_row_sums(*results, places)


def sum_exact(targets: Tensor, sources: Tensor | None, table: Table, charges: Tensor | None) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    values, gradient = empty_sums(targets)
    rows = np.arange(len(targets) + WIDTH, dtype=np.int32).clip(max=len(targets) - 1)
    others = targets if sources is None else sources
    arguments = (*unpack(table), axes_of(targets), values.numpy(), gradient.numpy())
    _sum_exact(targets.numpy(), rows, others.numpy(), or_empty(charges), sources is None, *arguments)
    return values, gradient


def _sum_at_positions(
    points: Tensor, order: np.ndarray, shifts: np.ndarray, table: Table, weights: Tensor | None, own: RingPositions
) -> ReorderedSums:
    positions, results = own.positions.numpy(), empty_results(points[own.rows])
    halves = np.full(len(order), 0.5, np.float32) if weights is None else weights.numpy()[order] / 2
    padded = np.pad(positions, (0, -len(positions) % WIDTH))
    permuted = take_rows(points, rows=order).numpy()
    _sum_scattered_ring(permuted, halves, padded, shifts, *unpack(table), axes_of(points), *results)
    return as_row_sums(*results, places_in(order[positions] - np.int32(own.rows.start)))


@threaded
def _permute_in_threads(
    start: int, stop: int, points: np.ndarray, weights: np.ndarray, order: np.ndarray, axes: Any, permuted: np.ndarray
) -> None:
    for part in prange((stop - start + PART - 1) // PART):
        first: Any = start + np.int64(part) * PART
        _permute(first, min(first + PART, stop), points, weights, order, axes, permuted)


@serial
def _permute(
    start: int, stop: int, points: np.ndarray, weights: np.ndarray, order: np.ndarray, axes: Any, permuted: np.ndarray
) -> None:
    n, d = len(points), len(axes)
    for position in range(start, stop):
        ahead = np.int64(order[min(position + AHEAD, n - 1)])
        prefetch(points, ahead * d)
        prefetch(weights, ahead)
        row = np.uint32(order[position if position < n else position % n])
        for axis in range(d):
            permuted[axis, position] = points[row, axis]
        permuted[d, position] = weights[row] * np.float32(0.5) if len(weights) else np.float32(0.5)


@threaded
def _sum_ring(
    permuted: np.ndarray,
    n: int,
    shifts: np.ndarray,
    entries: np.ndarray,
    cauchy: np.ndarray,
    form: int,
    axes: Any,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    d, stride = len(axes), permuted.shape[1]
    # A tile of positions at a time, shift by shift, so that memory is read in a few long runs.
    for tile in prange((n + _TILE - 1) // _TILE):
        start: Any = np.int64(tile) * _TILE
        results = np.empty(_TILE * (d + 1), np.float32)
        for draw in range(len(shifts)):
            for first in range(start, min(start + _TILE, n), WIDTH):
                other, at = first + shifts[draw], (first - start) * (d + 1)
                other = other - n if other >= n else other
                difference = load_points(permuted, first, stride, axes) - load_points(permuted, other, stride, axes)
                weight = load(permuted, d * stride + first) + load(permuted, d * stride + other)
                value, slope = evaluate(entries, cauchy, form, squared_norm(difference))
                total, pull = weight * value, 2.0 * weight * slope * difference
                if draw:
                    total, pull = total + load(results, at), pull + load_points(results, at + WIDTH, WIDTH, axes)
                if draw < len(shifts) - 1:
                    store_points(results, at, WIDTH, total)
                    store_points(results, at + WIDTH, WIDTH, pull)
                else:
                    store_points(values, first, 0, total)
                    store_rows(gradient, first, pull)


@threaded
def _sum_scattered_ring(
    permuted: np.ndarray,
    half_weights: np.ndarray,
    positions: np.ndarray,
    shifts: np.ndarray,
    entries: np.ndarray,
    cauchy: np.ndarray,
    form: int,
    axes: Any,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    n = len(permuted)
    for tile in prange((len(positions) + _TILE - 1) // _TILE):
        start: Any = np.int64(tile) * _TILE
        others = np.empty(WIDTH, np.int32)
        for first in range(start, min(start + _TILE, len(positions)), WIDTH):
            here, own_half = take(permuted, positions, first, axes), take(half_weights, positions, first, (0,))
            total, pull = zeros((0,)), zeros(axes)
            for shift in shifts:
                for lane in range(WIDTH):
                    other = positions[first + lane] + shift
                    others[lane] = other - n if other >= n else other
                difference = here - take(permuted, others, 0, axes)
                weight = own_half + take(half_weights, others, 0, (0,))
                value, slope = evaluate(entries, cauchy, form, squared_norm(difference))
                total = total + weight * value
                pull = pull + weight * slope * difference
            store_points(values, first, 0, total)
            store_rows(gradient, first, pull * 2.0)


@threaded
def _sum_exact(
    targets: np.ndarray,
    rows: np.ndarray,
    sources: np.ndarray,
    charges: np.ndarray,
    skip_own: bool,
    entries: np.ndarray,
    cauchy: np.ndarray,
    form: int,
    axes: Any,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    for part in prange((len(targets) + WIDTH - 1) // WIDTH):
        first = np.int64(part) * WIDTH
        here = take(targets, rows, first, axes)
        total, pull = zeros((0,)), zeros(axes)
        for start in range(0, len(sources), _RUN):
            run_total, run_pull = zeros((0,)), zeros(axes)
            for source in range(start, min(start + _RUN, len(sources))):
                difference = here - repeat_point(sources, source * len(axes), axes)
                value, slope = evaluate(entries, cauchy, form, squared_norm(difference))
                if len(charges):
                    value, slope = value * charges[source], slope * charges[source]
                if skip_own and first <= source < first + WIDTH:
                    value, slope = without_lane(value, source - first), without_lane(slope, source - first)
                run_total = run_total + value
                run_pull = run_pull + slope * difference
            total, pull = total + run_total, pull + run_pull
        count = min(WIDTH, len(targets) - first)
        put(values, rows, first, count, total)
        put(gradient, rows, first, count, pull * 2.0)
