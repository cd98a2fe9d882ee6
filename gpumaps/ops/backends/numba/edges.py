"""Sums over edges, over a layout of the graph made for SIMD and for the cache."""

from typing import Any, NamedTuple

import numpy as np
from numba import prange
from torch import Tensor

from gpumaps.ops.backends.numba.jit import axes_of, or_empty, serial, threaded
from gpumaps.ops.backends.numba.lookup import evaluate, evaluate_at_level, unpack
from gpumaps.ops.backends.numba.reorder import as_row_sums, empty_results, places_in, take_rows
from gpumaps.ops.backends.numba.simd import (
    WIDTH,
    load,
    load_rows,
    prefetch,
    squared_norm,
    store_points,
    store_rows,
    take,
    zeros,
)
from gpumaps.ops.edges import Edges
from gpumaps.ops.gradients import ReorderedSums
from gpumaps.ops.lookup_table import Table

_PATCH_ROWS = 512
_AHEAD = 512  # Edges. The processor's own prefetching stops at the end of each page.
# Below this the points fit in the fastest caches in any order.
_FEWEST_ROWS_TO_REORDER = 8192


class Slices(NamedTuple):
    """Edges in slices of 16 rows, one row to a lane, each padded with weightless edges to its longest row."""

    rows: np.ndarray  # The row in each lane of each slice.
    starts: np.ndarray  # Where each slice's edges start.
    columns: np.ndarray  # Places in `rows`, if `reorders_columns`.
    weights: np.ndarray
    scales: np.ndarray
    reorders_columns: bool
    places: np.ndarray  # Where each row is in `rows`.


def sum_edges(targets: Tensor, sources: Tensor, edges: Edges, table: Table, charges: Tensor | None) -> ReorderedSums:
    """See `gpumaps.ops.backends.selection`."""
    slices = edges.derived("slices", lambda: _lay_out(edges))
    own = take_rows(targets, rows=slices.rows)
    if slices.reorders_columns:
        sources = own if sources.data_ptr() == targets.data_ptr() else take_rows(sources, rows=slices.rows)
        charges = None if charges is None else take_rows(charges, rows=slices.rows)
    points = (own.numpy(), sources.numpy(), None if charges is None else charges.numpy())
    results, scales = empty_results(targets), slices.scales if len(slices.scales) else None
    _sum_edges(*points, *slices[1:4], scales, *unpack(table), axes_of(targets), *results)
    return as_row_sums(*results, slices.places)


@threaded
def _sum_edges(
    targets: np.ndarray,
    sources: np.ndarray,
    charges: np.ndarray | None,
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray | None,
    entries: np.ndarray,
    cauchy: np.ndarray,
    form: int,
    axes: Any,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    for part in prange(len(starts) - 1):
        first = np.int64(part) * WIDTH
        here = load_rows(targets, first, axes)
        total, pull = zeros((0,)), zeros(axes)
        # Far ends are fetched a turn early, so that the arithmetic never waits for them.
        ends = take(sources, columns, starts[part], axes) if len(sources) else here
        for edge in range(starts[part], starts[part + 1], WIDTH):
            prefetch(columns, edge + _AHEAD)
            prefetch(weights, edge + _AHEAD)
            difference, ends = here - ends, take(sources, columns, edge + WIDTH, axes)
            s, weight = squared_norm(difference), load(weights, edge)
            if scales is not None:
                s = s * load(scales, edge)
            if entries.ndim == 3:  # The table has the weight in it.
                value, slope = evaluate_at_level(entries, s, weight)
                weight = zeros((0,)) + 1.0
            else:
                value, slope = evaluate(entries, cauchy, form, s)
            if charges is not None:
                weight = weight * take(charges, columns, edge, (0,))
            if scales is not None:
                slope = slope * load(scales, edge)
            total = total + weight * value
            pull = pull + weight * slope * difference
        store_points(values, first, 0, total)
        store_rows(gradient, first, pull * 2.0)


def _lay_out(edges: Edges) -> Slices:
    indptr, indices = edges.indptr.contiguous().numpy(), edges.indices.int().contiguous().numpy()
    n, lengths = edges.n_rows, np.diff(indptr)
    spans_edges = indptr[0] == 0 and indptr[-1] == len(indices) and (lengths >= 0).all()
    if not spans_edges or (len(indices) and not 0 <= indices.min() <= indices.max() < edges.n_columns):
        raise ValueError("The edges' indptr must rise from 0 to their number, and their indices lie below n_columns.")
    order = np.arange(n, dtype=np.int32)
    reorder = n == edges.n_columns >= _FEWEST_ROWS_TO_REORDER
    if reorder:
        _grow_patches(indptr, indices, np.zeros(n, np.bool_), order)
    # Rows of like length share a slice, so that little of it is padding.
    order = order[np.lexsort((-lengths[order], np.arange(n) // _PATCH_ROWS))]
    places = places_in(order)
    starts = np.concatenate([[0], np.cumsum(lengths[order[::WIDTH]]) * WIDTH])
    weights = edges.weights.float().contiguous().numpy()
    scales = or_empty(None if edges.scales is None else edges.scales.float().contiguous())
    slices = Slices(
        np.pad(order, (0, -n % WIDTH)),
        starts,
        np.zeros(starts[-1] + WIDTH, np.int32),
        np.zeros(starts[-1], np.float32),
        np.ones(starts[-1] if len(scales) else 0, np.float32),
        reorder,
        places,
    )
    columns = places if reorder else np.arange(edges.n_columns, dtype=np.int32)
    _fill_slices(indptr, indices, weights, scales, columns, order, *slices[1:5])
    return slices


@serial
def _grow_patches(indptr: np.ndarray, indices: np.ndarray, seen: np.ndarray, order: np.ndarray) -> None:
    """Order the rows in patches grown breadth-first, each beside the latest that has room, to keep neighbours near."""
    rims, tried = np.empty(len(order), np.int32), np.zeros(len(order), np.int32)
    filled = n_rims = unseen = 0
    while filled < len(order):
        seed = -1
        while seed < 0 and n_rims:
            row = rims[n_rims - 1]
            edge, tried[row] = indptr[row] + tried[row], tried[row] + 1
            if edge == indptr[row + 1]:
                n_rims -= 1
            elif not seen[indices[edge]]:
                seed = indices[edge]
        while seed < 0:
            seed, unseen = -1 if seen[unseen] else unseen, unseen + 1
        seen[seed], order[filled] = True, seed
        done, filled = filled, filled + 1
        full = done + _PATCH_ROWS
        while done < filled < full:
            for edge in range(indptr[order[done]], indptr[order[done] + 1]):
                if not seen[indices[edge]]:
                    seen[indices[edge]], order[filled] = True, indices[edge]
                    filled += 1
            done += 1
        for place in range(filled - 1, done - 1, -1):
            rims[n_rims], n_rims = order[place], n_rims + 1


@threaded
def _fill_slices(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    places: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    sliced_columns: np.ndarray,
    sliced_weights: np.ndarray,
    sliced_scales: np.ndarray,
) -> None:
    for position in prange(len(order)):
        place = np.int64(position)
        slot = starts[place // WIDTH] + place % WIDTH
        for edge in range(indptr[order[place]], indptr[order[place] + 1]):
            sliced_columns[slot], sliced_weights[slot] = places[indices[edge]], weights[edge]
            if len(scales):
                sliced_scales[slot] = scales[edge]
            slot += WIDTH
