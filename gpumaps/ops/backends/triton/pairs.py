"""Triton kernels for sums over pairs that need no list: sampled pairs, all pairs, and those of stress."""

# Triton reads annotations as types of its own, so only compile-time constants have them.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpumaps.ops.backends.triton.launch import launch
from gpumaps.ops.backends.triton.tiles import (
    TILE,
    add_up,
    launch_sums,
    load_points,
    look_up,
    own_places,
    store_sums,
    tiling,
)
from gpumaps.ops.gradients import RowSums, as_constant
from gpumaps.ops.lookup_table import Table
from gpumaps.ops.negative_sampling import Ring, RingPositions
from gpumaps.ops.reference import TINY
from gpumaps.runtime.devices import upload

_TINY = tl.constexpr(TINY)


def sum_ring(
    points: Tensor, ring: Ring, table: Table, weights: Tensor | None, own: RingPositions | None = None
) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    (n, d), device, order = points.shape, points.device, ring.order.contiguous()
    shifts = ring.shifts_ahead
    shifts = shifts if isinstance(shifts, Tensor) else upload(torch.from_numpy(shifts), device)
    permuted, permuted_weights = torch.empty_like(points), None if weights is None else torch.empty_like(weights)
    axes = triton.next_power_of_2(d)
    to_permute = (points, n, weights, order, permuted, permuted_weights)
    launch(_permute, n, device, *to_permute, D=d, AXES=axes, ROWS=max(1, TILE // axes))
    n_own, part = (n, (None, 0)) if own is None else (len(own.positions), (own.positions, own.rows.start))
    arguments = (table.on(device), permuted_weights, order, n, shifts, len(shifts), ring.inverse_share, *part)
    return launch_sums(_sum_ring, permuted, n_own, *arguments, **tiling(d, 16))


def sum_exact(targets: Tensor, sources: Tensor | None, table: Table, charges: Tensor | None) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    (n, d), others = targets.shape, targets if sources is None else sources
    arguments = (table.on(targets.device), others, charges, len(others), *(table.rational or (0.0, 0.0)))
    constants = {"SKIP_OWN": sources is None, "RATIONAL": table.rational is not None}
    return launch_sums(_sum_exact, targets, n, *arguments, **constants, **tiling(d, 64))


def sum_stress(points: Tensor, sources: Tensor, targets: Tensor, weights: Tensor | None, start: int) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    n, d = points.shape
    arguments = (sources, len(sources), as_constant(targets), as_constant(weights), start, targets.shape[1])
    return launch_sums(_sum_stress, points, n, *arguments, **tiling(d, 64))


@triton.jit(do_not_specialize=["n"])
def _permute(
    points, n, weights, order, permuted, permuted_weights, D: tl.constexpr, AXES: tl.constexpr, ROWS: tl.constexpr
):  # fmt: skip
    positions, owned = own_places(n, ROWS)
    rows = tl.load(order + positions, mask=owned, other=0).to(tl.int64)
    axes = tl.arange(0, AXES).to(tl.int64)[None, :]
    present = owned[:, None] & (axes < D)
    point = tl.load(points + (rows[:, None] * D + axes), mask=present, other=0.0)
    tl.store(permuted + (positions[:, None] * D + axes), point, mask=present)
    if weights is not None:
        tl.store(permuted_weights + positions, tl.load(weights + rows, mask=owned, other=0.0), mask=owned)


@triton.jit(do_not_specialize=["n", "n_positions", "n_shifts", "first_row"])
def _sum_ring(
    permuted, n, values, gradient, total, subtotals, finished,
    entries, weights, order, n_positions, shifts, n_shifts, inverse_share, own_positions, first_row,
    D: tl.constexpr, AXES: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    positions, owned = own_places(n, ROWS)
    if own_positions is not None:
        positions = tl.load(own_positions + positions, mask=owned, other=0).to(tl.int64)
    here = load_points(permuted, positions[:, None], owned[:, None], D, AXES)
    terms = tl.full((ROWS, LANES), 0, tl.float32)
    pull = tl.full((ROWS, LANES, AXES), 0, tl.float32)
    for first in range(0, n_shifts, LANES):
        draws = first + tl.arange(0, LANES).to(tl.int64)
        present = owned[:, None] & (draws < n_shifts)[None, :]
        others = positions[:, None] + tl.load(shifts + draws, mask=draws < n_shifts, other=0)[None, :]
        others = tl.where(others >= n_positions, others - n_positions, others)
        difference = here - load_points(permuted, others, present, D, AXES)
        value, slope = look_up(entries, tl.sum(difference * difference, axis=2))
        if weights is not None:
            own_weight = tl.load(weights + positions, mask=owned, other=0.0)[:, None]
            weight = 0.5 * (own_weight + tl.load(weights + others, mask=present, other=0.0))
            value *= weight
            slope *= weight
        terms += tl.where(present, value, 0.0)
        pull += tl.where(present, slope, 0.0)[:, :, None] * difference
    rows = tl.load(order + positions, mask=owned, other=0).to(tl.int64) - first_row
    add_up(total, subtotals, finished, store_sums(values, gradient, rows, owned, terms, pull, D, AXES), inverse_share)


@triton.jit(do_not_specialize=["n", "n_sources"])
def _sum_exact(
    targets, n, values, gradient, total, subtotals, finished, entries, sources, charges, n_sources, b, c,
    SKIP_OWN: tl.constexpr, RATIONAL: tl.constexpr,
    D: tl.constexpr, AXES: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    rows, owned = own_places(n, ROWS)
    here = load_points(targets, rows[:, None], owned[:, None], D, AXES)
    terms = tl.full((ROWS, LANES), 0, tl.float32)
    pull = tl.full((ROWS, LANES, AXES), 0, tl.float32)
    for first in range(0, n_sources, LANES):
        columns = (first + tl.arange(0, LANES).to(tl.int64))[None, :]
        exists = columns < n_sources
        difference = here - load_points(sources, columns, exists, D, AXES)
        s = tl.sum(difference * difference, axis=2)
        if RATIONAL:
            q = 1 / (1 + s)
            value = q * (b + c * q)
            slope = -q * q * (b + 2 * c * q)
        else:
            value, slope = look_up(entries, s)
        if charges is not None:
            charge = tl.load(charges + columns, mask=exists, other=0.0)
            value *= charge
            slope *= charge
        present = owned[:, None] & exists
        if SKIP_OWN:
            present &= rows[:, None] != columns
        terms += tl.where(present, value, 0.0)
        pull += tl.where(present, slope, 0.0)[:, :, None] * difference
    add_up(total, subtotals, finished, store_sums(values, gradient, rows, owned, terms, pull, D, AXES), 1.0)


@triton.jit(do_not_specialize=["n", "n_sources", "start", "stride"])
def _sum_stress(
    points, n, values, gradient, total, subtotals, finished, sources, n_sources, targets, weights, start, stride,
    D: tl.constexpr, AXES: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    rows, owned = own_places(n, ROWS)
    here = load_points(points, rows[:, None], owned[:, None], D, AXES)
    terms = tl.full((ROWS, LANES), 0, tl.float32)
    pull = tl.full((ROWS, LANES, AXES), 0, tl.float32)
    for first in range(0, n_sources, LANES):
        columns = (first + tl.arange(0, LANES).to(tl.int64))[None, :]
        exists = columns < n_sources
        present, pairs = owned[:, None] & exists, rows[:, None] * stride + (columns + start)
        difference = here - load_points(sources, columns, exists, D, AXES)
        length = tl.sqrt(tl.sum(difference * difference, axis=2) + _TINY)
        error = tl.where(present, length - tl.load(targets + pairs, mask=present, other=0.0), 0.0)
        force = error
        if weights is not None:
            force = error * tl.load(weights + pairs, mask=present, other=0.0)
        terms += force * error
        pull += force[:, :, None] * (difference * (1 / length)[:, :, None])
    add_up(total, subtotals, finished, store_sums(values, gradient, rows, owned, terms, pull, D, AXES), 1.0)
