"""Triton kernels for sums over stored lists: edges, a mini-batch's edges and triplets."""

# Triton reads annotations as types of its own, so only compile-time constants have them.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpumaps.ops.backends.triton.tiles import (
    add_up,
    launch_sums,
    load_points,
    look_up,
    look_up_at_level,
    own_places,
    store_sums,
    tiling,
)
from gpumaps.ops.edges import Edges
from gpumaps.ops.gradients import RowSums, as_constant
from gpumaps.ops.lookup_table import Table
from gpumaps.ops.triplets import Triplets

# A row's last round fills half its lanes on average, so only long rows get many.
_FEW_LANES, _MANY_LANES, _LONG_ROW = 4, 16, 48
_ANCHOR, _NEAR, _FAR = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


class _Memberships(NamedTuple):
    """For each row, every triplet that it is in. So a triplet is listed three times, and no two rows share a sum."""

    order: Tensor
    indptr: Tensor
    roles: Tensor
    firsts: Tensor  # The other two rows, in the order anchor, near, far.
    seconds: Tensor
    weights: Tensor


def sum_edges(targets: Tensor, sources: Tensor, edges: Edges, table: Table, charges: Tensor | None) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    n, d = targets.shape
    order = edges.derived("longest first", lambda: _longest_first(edges.indptr))
    graph = (order, edges.indptr.long().contiguous(), edges.indices.contiguous(), as_constant(edges.weights))
    arguments = (table.on(targets.device), sources, charges, *graph, as_constant(edges.scales))
    lanes = _MANY_LANES if len(edges.indices) >= _LONG_ROW * n else _FEW_LANES
    return launch_sums(_sum_edges, targets, n, *arguments, BY_LEVEL=table.entries.ndim == 3, **tiling(d, lanes))


def sum_drawn(
    targets: Tensor, ends: Tensor, weights: Tensor, scales: Tensor | None, table: Table
) -> tuple[RowSums, Tensor]:
    """See `gpumaps.ops.backends.selection`."""
    (n, d), ends_gradient = targets.shape, torch.empty_like(ends)
    arguments = (table.on(targets.device), ends, ends_gradient, weights.shape[1], weights, scales)
    return launch_sums(_sum_drawn, targets, n, *arguments, **tiling(d, _FEW_LANES)), ends_gradient


def sum_triplets(points: Tensor, triplets: Triplets, table: Table) -> RowSums:
    """Each row's sum as an anchor, and the gradient of the whole sum in that row."""
    (n, d), memberships = points.shape, triplets.derived("memberships", lambda: _list_memberships(triplets))
    return launch_sums(_sum_triplets, points, n, table.on(points.device), *memberships, **tiling(d, _MANY_LANES))


def _longest_first(indptr: Tensor) -> Tensor:
    """A program runs as long as its longest row, so rows of like length share one. The slowest start first."""
    return indptr.diff().argsort(descending=True, stable=True).int()


def _list_memberships(triplets: Triplets) -> _Memberships:
    anchors, near, far = triplets.rows.int(), triplets.indices.int(), triplets.far.int()
    owners, places = torch.cat([anchors, near, far]).sort(stable=True)
    indptr = torch.searchsorted(owners, torch.arange(triplets.n_rows + 1, dtype=torch.int32, device=owners.device))
    roles = (places // max(len(anchors), 1)).to(torch.int8)
    columns = ([near, anchors, anchors], [far, far, near], [triplets.weights.float()] * 3)
    return _Memberships(_longest_first(indptr), indptr, roles, *(torch.cat(parts)[places] for parts in columns))


@triton.jit
def _own_rows(order, indptr, n, ROWS: tl.constexpr):
    """This program's rows, which of them exist, and where their lists start and stop."""
    places, owned = own_places(n, ROWS)
    rows = tl.load(order + places, mask=owned, other=0).to(tl.int64)
    return rows, owned, tl.load(indptr + rows, mask=owned, other=0), tl.load(indptr + (rows + 1), mask=owned, other=0)


@triton.jit
def _edge_terms(entries, difference, weight, level, scales, edges, present):
    """The weighted function of each edge's squared length, and its slope."""
    s = tl.sum(difference * difference, axis=2)
    if scales is not None:
        scale = tl.load(scales + edges, mask=present, other=1.0)
        s *= scale
    if level is not None:
        value, slope = look_up_at_level(entries, s, level)
    else:
        value, slope = look_up(entries, s)
    if scales is not None:
        slope *= scale
    # A weight of zero would not do for absent edges, as the function may be infinite there.
    return tl.where(present, weight * value, 0.0), tl.where(present, weight * slope, 0.0)


@triton.jit(do_not_specialize=["n"])
def _sum_edges(
    targets, n, values, gradient, total, subtotals, finished,
    entries, sources, charges, order, indptr, indices, weights, scales,
    BY_LEVEL: tl.constexpr, D: tl.constexpr, AXES: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    rows, owned, starts, stops = _own_rows(order, indptr, n, ROWS)
    here = load_points(targets, rows[:, None], owned[:, None], D, AXES)
    terms = tl.full((ROWS, LANES), 0, tl.float32)
    pull = tl.full((ROWS, LANES, AXES), 0, tl.float32)
    for first in range(0, tl.max(stops - starts, axis=0), LANES):
        edges = starts[:, None] + (first + tl.arange(0, LANES))[None, :]
        present = edges < stops[:, None]
        columns = tl.load(indices + edges, mask=present, other=0).to(tl.int64)
        difference = here - load_points(sources, columns, present, D, AXES)
        weight = tl.load(weights + edges, mask=present, other=0.0)
        if BY_LEVEL:  # The table has the weight in it.
            level, weight = weight, tl.full((ROWS, LANES), 1, tl.float32)
        if charges is not None:
            weight *= tl.load(charges + columns, mask=present, other=0.0)
        if BY_LEVEL:
            value, slope = _edge_terms(entries, difference, weight, level, scales, edges, present)
        else:
            value, slope = _edge_terms(entries, difference, weight, None, scales, edges, present)
        terms += value
        pull += slope[:, :, None] * difference
    add_up(total, subtotals, finished, store_sums(values, gradient, rows, owned, terms, pull, D, AXES), 1.0)


@triton.jit(do_not_specialize=["n", "count"])
def _sum_drawn(
    targets, n, values, gradient, total, subtotals, finished, entries, ends, ends_gradient, count, weights, scales,
    D: tl.constexpr, AXES: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    rows, owned = own_places(n, ROWS)
    here = load_points(targets, rows[:, None], owned[:, None], D, AXES)
    axes = tl.arange(0, AXES).to(tl.int64)[None, None, :]
    terms = tl.full((ROWS, LANES), 0, tl.float32)
    pull = tl.full((ROWS, LANES, AXES), 0, tl.float32)
    for first in range(0, count, LANES):
        draws = (first + tl.arange(0, LANES))[None, :]
        edges, present = rows[:, None] * count + draws, owned[:, None] & (draws < count)
        difference = here - load_points(ends, edges, present, D, AXES)
        weight = tl.load(weights + edges, mask=present, other=0.0)
        value, slope = _edge_terms(entries, difference, weight, None, scales, edges, present)
        force = slope[:, :, None] * difference
        tl.store(ends_gradient + (edges[:, :, None] * D + axes), -2 * force, mask=present[:, :, None] & (axes < D))
        terms += value
        pull += force
    add_up(total, subtotals, finished, store_sums(values, gradient, rows, owned, terms, pull, D, AXES), 1.0)


@triton.jit(do_not_specialize=["n"])
def _sum_triplets(
    points, n, values, gradient, total, subtotals, finished, entries, order, indptr, roles, firsts, seconds, weights,
    D: tl.constexpr, AXES: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    rows, owned, starts, stops = _own_rows(order, indptr, n, ROWS)
    here = load_points(points, rows[:, None], owned[:, None], D, AXES)
    terms = tl.full((ROWS, LANES), 0, tl.float32)
    pull = tl.full((ROWS, LANES, AXES), 0, tl.float32)
    for first in range(0, tl.max(stops - starts, axis=0), LANES):
        slots = starts[:, None] + (first + tl.arange(0, LANES))[None, :]
        present = slots < stops[:, None]
        role = tl.load(roles + slots, mask=present, other=0).to(tl.int32)
        one = load_points(points, tl.load(firsts + slots, mask=present, other=0).to(tl.int64), present, D, AXES)
        other = load_points(points, tl.load(seconds + slots, mask=present, other=0).to(tl.int64), present, D, AXES)
        is_anchor, is_near, is_far = (
            (role == _ANCHOR)[:, :, None],
            (role == _NEAR)[:, :, None],
            (role == _FAR)[:, :, None],
        )
        anchor = tl.where(is_anchor, here, one)
        from_near = anchor - tl.where(is_anchor, one, tl.where(is_near, here, other))
        from_far = anchor - tl.where(is_far, here, other)
        q_far = 1 / (1 + tl.sum(from_far * from_far, axis=2))
        ratio = (1 + tl.sum(from_near * from_near, axis=2)) * q_far
        value, slope = look_up(entries, ratio)
        weight = tl.load(weights + slots, mask=present, other=0.0)
        terms += tl.where(present & (role == _ANCHOR), weight * value, 0.0)
        outward = ratio[:, :, None] * from_far
        direction = tl.where(is_anchor, from_near - outward, tl.where(is_near, -from_near, outward))
        pull += tl.where(present, weight * slope * q_far, 0.0)[:, :, None] * direction
    add_up(total, subtotals, finished, store_sums(values, gradient, rows, owned, terms, pull, D, AXES), 1.0)
