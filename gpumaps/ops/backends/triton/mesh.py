"""Triton kernels that lay a mesh over a map, spread charges onto it and gather its field, in up to 3 dimensions.

To spread and gather, a program owns ``ROWS`` points, and a tile has a column for each of a point's
``NODES = 4 ** D`` nodes. A ``frame`` is a `DeviceGrid.frame`.
"""

# Triton reads annotations as types of its own, so only compile-time constants have them.
# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpumaps.ops.backends.triton.launch import launch
from gpumaps.ops.backends.triton.tiles import TILE, add_up, launch_sums, look_up, own_places
from gpumaps.ops.gradients import RowSums
from gpumaps.ops.grid import INSET, MARGIN, DeviceGrid, Grid
from gpumaps.ops.lookup_table import Table

# Shares are added up as integers, so the order in which threads arrive does not change the sum.
_UNITS_IN_CHARGE = 2.0**30
# While a map is a speck, all rows add to the same few nodes and wait for each other. So a small mesh has copies.
_ROWS_PER_COPY, _MOST_COPIED_CELLS = 4096, 1 << 19
_MARGIN, _INSET = tl.constexpr(MARGIN), tl.constexpr(INSET)
_SIZES = ["n", "side_0", "side_1", "side_2"]


def lay_mesh(points: Tensor, shape: tuple[int, ...], finest: float, table: Table) -> tuple[DeviceGrid, Tensor]:
    """See `gpumaps.ops.backends.selection`."""
    d, device, padded = len(shape), points.device, [2 * side for side in shape]
    frame, samples, n = points.new_empty(d + 1), points.new_empty(padded), math.prod(padded)
    arguments = (samples, n, frame, *_sides(shape), *torch.aminmax(points, dim=0), float(finest), table.on(device))
    launch(_lay_mesh, n, device, *arguments, D=d, ROWS=TILE)
    return DeviceGrid(frame, shape), samples


def spread(points: Tensor, charges: Tensor | None, grid: Grid | DeviceGrid) -> Tensor:
    """See `gpumaps.ops.backends.selection`."""
    (n, d), n_cells = points.shape, math.prod(grid.shape)
    n_copies = max(1, min(n // _ROWS_PER_COPY, _MOST_COPIED_CELLS // n_cells))
    units = points.new_zeros((n_copies, *grid.shape), dtype=torch.int64)
    largest = None if charges is None else charges.abs().max().clamp(min=1e-30)
    arguments = (
        points,
        n,
        grid.frame_on(points.device),
        *_sides(grid.shape),
        charges,
        largest,
        _UNITS_IN_CHARGE,
        units,
        n_copies,
        n_cells,
    )
    launch(_spread, n, points.device, *arguments, **_tiling(d))
    density = torch.mul(
        units.sum(dim=0) if n_copies > 1 else units[0], 1 / _UNITS_IN_CHARGE, out=points.new_empty(grid.shape)
    )
    return density if largest is None else density.mul_(largest)


def gather(points: Tensor, potential: Tensor, grid: Grid | DeviceGrid, own: float = 0.0) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    n, d = points.shape
    arguments = (grid.frame_on(points.device), *_sides(grid.shape), potential.contiguous(), float(own))
    return launch_sums(_gather, points, n, *arguments, **_tiling(d))


def _sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 4, 4)[:3]


def _tiling(d: int) -> dict[str, int]:
    return {"D": d, "NODES": 4**d, "ROWS": TILE // 4**d}


@triton.jit
def _entry(vector, place: tl.constexpr):
    return vector + tl.full((), place, tl.int64)


@triton.jit(do_not_specialize=_SIZES)
def _lay_mesh(
    samples, n, frame, side_0, side_1, side_2, low, high, finest, entries, D: tl.constexpr, ROWS: tl.constexpr
):  # fmt: skip
    places, present = own_places(n, ROWS)
    spacing = tl.full((), 0, tl.float32) + finest
    rest, squares = places, tl.full((ROWS,), 0, tl.float32)
    for axis in tl.static_range(D - 1, -1, -1):
        side = side_0 if axis == 0 else (side_1 if axis == 1 else side_2)
        extent = tl.load(_entry(high, axis)) - tl.load(_entry(low, axis))
        spacing = tl.maximum(spacing, extent / (side - _MARGIN).to(tl.float32), propagate_nan=tl.PropagateNan.ALL)
        node = rest % (2 * side)
        steps = tl.minimum(node, 2 * side - node).to(tl.float32)
        squares += steps * steps
        rest = rest // (2 * side)
    value, _ = look_up(entries, squares * (spacing * spacing))
    tl.store(samples + places, value, mask=present)
    if tl.program_id(0) == 0:
        tl.store(_entry(frame, D), spacing)
        for along in tl.static_range(D):
            tl.store(_entry(frame, along), tl.load(_entry(low, along)))


@triton.jit
def _stencil(
    points, rows, owned, frame, side_0, side_1, side_2,
    ALONG: tl.constexpr, D: tl.constexpr, NODES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """Each point's nodes and their weights, or the weights' slopes if ``ALONG`` is an axis."""
    scale = 1 / tl.load(_entry(frame, D))
    nodes = tl.full((ROWS, NODES), 0, tl.int64)
    weights = tl.full((ROWS, NODES), 1, tl.float32)
    for axis in tl.static_range(D):
        side = side_0 if axis == 0 else (side_1 if axis == 1 else side_2)
        from_corner = tl.load(points + (rows * D + axis), mask=owned, other=0.0) - tl.load(_entry(frame, axis))
        position = (tl.where(owned, from_corner, 0.0) * scale + _INSET)[:, None]
        # NaN fails both comparisons, so it stays inside the mesh too.
        cell = tl.where(position >= 1, tl.where(position < side - 3, position, side - 3), 1).to(tl.int64)
        reach = ((tl.arange(0, NODES) >> (2 * axis)) & 3)[None, :]
        offset = position - cell.to(tl.float32) + (1 - reach).to(tl.float32)
        near = tl.where(reach < 2, offset, -offset)
        inner = (reach == 1) | (reach == 2)
        far = 2 - near
        if axis == ALONG:
            slope = (0.5 * scale) * tl.where(inner, near * (3 * near - 4), -far * far)
            weights *= tl.where(reach < 2, slope, -slope)
        else:
            weights *= tl.where(inner, 4 - 3 * near * near * far, far * far * far) / 6
        nodes = nodes * side + (cell - 1 + reach)
    return nodes, weights


@triton.jit(do_not_specialize=[*_SIZES, "n_copies", "n_cells"])
def _spread(
    points, n, frame, side_0, side_1, side_2, charges, largest, units_in_charge, units, n_copies, n_cells,
    D: tl.constexpr, NODES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    rows, owned = own_places(n, ROWS)
    nodes, shares = _stencil(points, rows, owned, frame, side_0, side_1, side_2, -1, D, NODES, ROWS)
    if charges is not None:
        shares *= (tl.load(charges + rows, mask=owned, other=0.0) / tl.load(largest))[:, None]
    present = tl.broadcast_to(owned[:, None], (ROWS, NODES))
    nodes += (tl.program_id(0) % n_copies).to(tl.int64) * n_cells
    tl.atomic_add(units + nodes, (shares * units_in_charge).to(tl.int64), mask=present, sem="relaxed")


@triton.jit(do_not_specialize=_SIZES)
def _gather(
    points, n, values, gradient, total, subtotals, finished, frame, side_0, side_1, side_2, potential, own,
    D: tl.constexpr, NODES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    rows, owned = own_places(n, ROWS)
    nodes, weights = _stencil(points, rows, owned, frame, side_0, side_1, side_2, -1, D, NODES, ROWS)
    nearby = tl.load(potential + nodes)
    sums = tl.where(owned, tl.sum(nearby * weights, axis=1) - own, 0.0)
    tl.store(values + rows, sums, mask=owned)
    for axis in tl.static_range(D):
        _, slopes = _stencil(points, rows, owned, frame, side_0, side_1, side_2, axis, D, NODES, ROWS)
        tl.store(gradient + (rows * D + axis), tl.sum(nearby * slopes, axis=1), mask=owned)
    add_up(total, subtotals, finished, sums, 1.0)
