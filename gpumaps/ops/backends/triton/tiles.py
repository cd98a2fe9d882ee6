"""What the kernels that return `RowSums` share.

A program owns ``ROWS`` rows, and takes ``LANES`` partners of each at a time. Points are tiles whose last dimension
is the map's ``D`` axes, padded with zeros to the power of two ``AXES``. Every offset is 64 bits wide.
"""

# Triton reads annotations as types of its own, so only compile-time constants have them.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs

from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpumaps.ops.backends.triton.launch import launch
from gpumaps.ops.gradients import RowSumsWithTotal
from gpumaps.ops.lookup_table import FRACTION_BITS, N_BINS
from gpumaps.ops.weight_table import FIRST_NODE, N_NODES, NODE_BITS

TILE = 2048
_MOST_ROWS = 64
_FRACTION_BITS = tl.constexpr(FRACTION_BITS)
_STEPS_IN_BIN = tl.constexpr(1 << FRACTION_BITS)
_N_BINS = tl.constexpr(N_BINS)
_NODE_BITS, _STEPS_IN_NODE = tl.constexpr(NODE_BITS), tl.constexpr(1 << NODE_BITS)
_FIRST_STEP, _LAST_STEP = tl.constexpr(FIRST_NODE << NODE_BITS), tl.constexpr(((N_NODES - 1) << NODE_BITS) - 1)
_LEVEL_SIZE = tl.constexpr(2 * N_NODES)
_SUBTOTALS_AT_ONCE = tl.constexpr(1024)


def tiling(d: int, lanes: int) -> dict[str, int]:
    """The constants of a kernel over points of `d` dimensions, with up to so many lanes a row."""
    axes = triton.next_power_of_2(d)
    lanes = max(1, min(lanes, TILE // axes))
    return {"D": d, "AXES": axes, "LANES": lanes, "ROWS": max(1, min(_MOST_ROWS, TILE // (lanes * axes)))}


def launch_sums(kernel: Any, points: Tensor, n: int, *arguments: Any, **constants: Any) -> RowSumsWithTotal:
    """The sums of `n` rows, from a kernel whose first arguments are `points`, `n` and those of `add_up`."""
    values, gradient = points.new_empty(n), points.new_empty((n, points.shape[1]))
    total = points.new_empty(()) if n else points.new_zeros(())
    subtotals = points.new_empty(triton.cdiv(n, constants["ROWS"]))
    device = points.device
    finished = _counter(device, torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0)
    results = (values, gradient, total, subtotals, finished)
    launch(kernel, n, device, points, n, *results, *arguments, **constants)
    return RowSumsWithTotal(values, gradient, total)


@cache
def _counter(device: torch.device, stream: int) -> Tensor:
    """The count of finished programs. Each kernel resets it, so the kernels of one stream can share it."""
    with torch.inference_mode(False):
        return torch.zeros((), dtype=torch.int32, device=device)


@triton.jit
def add_up(total, subtotals, finished, values, scale):
    """Store ``scale`` times the sum of all programs' ``values``. The last to finish adds them, in a fixed order."""
    tl.store(subtotals + tl.program_id(0).to(tl.int64), tl.sum(values, axis=0))
    tl.debug_barrier()  # The subtotal is written before the count says so.
    n_programs = tl.num_programs(0)
    if tl.atomic_add(finished, 1, sem="acq_rel") == n_programs - 1:
        sums = tl.full((_SUBTOTALS_AT_ONCE,), 0, tl.float32)
        for first in range(0, n_programs, _SUBTOTALS_AT_ONCE):
            places = first + tl.arange(0, _SUBTOTALS_AT_ONCE).to(tl.int64)
            sums += tl.load(subtotals + places, mask=places < n_programs, other=0.0, volatile=True)
        tl.store(total, tl.sum(sums, axis=0) * scale)
        tl.store(finished, 0)


@triton.jit
def own_places(n, ROWS: tl.constexpr):
    """This program's places among ``n``, and which of them exist."""
    places = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    return places, places < n


@triton.jit
def load_points(points, rows, present, D: tl.constexpr, AXES: tl.constexpr):
    """The points of a 2-D tile of row numbers."""
    axes = tl.arange(0, AXES).to(tl.int64)[None, None, :]
    return tl.load(points + (rows[:, :, None] * D + axes), mask=present[:, :, None] & (axes < D), other=0.0)


@triton.jit
def look_up(entries, s):
    """`Table.lookup`."""
    bits = s.to(tl.int32, bitcast=True)
    place = ((bits >> _FRACTION_BITS) & (_N_BINS - 1)).to(tl.int64) * 4
    fraction = (bits & (_STEPS_IN_BIN - 1)).to(tl.float32) * (1.0 / _STEPS_IN_BIN)
    value = tl.load(entries + place) + fraction * tl.load(entries + (place + 1))
    return value, tl.load(entries + (place + 2)) + fraction * tl.load(entries + (place + 3))


@triton.jit
def look_up_at_level(entries, s, level):
    """The value and the slope, from one of the `WeightTables`."""
    bits = tl.minimum(tl.maximum(s.to(tl.int32, bitcast=True) - _FIRST_STEP, 0), _LAST_STEP)
    along, lower = (bits & (_STEPS_IN_NODE - 1)).to(tl.float32) * (1.0 / _STEPS_IN_NODE), level.to(tl.int32)
    across, place = level - lower.to(tl.float32), (lower * _LEVEL_SIZE + (bits >> _NODE_BITS) * 2).to(tl.int64)
    return _bilinear(entries, place, along, across), _bilinear(entries, place + 1, along, across)


@triton.jit
def _bilinear(entries, place, along, across):
    below, above = tl.load(entries + place), tl.load(entries + (place + _LEVEL_SIZE))
    below += along * (tl.load(entries + (place + 2)) - below)
    above += along * (tl.load(entries + (place + _LEVEL_SIZE + 2)) - above)
    return below + across * (above - below)


@triton.jit
def store_sums(values, gradient, rows, owned, terms, pull, D: tl.constexpr, AXES: tl.constexpr):
    """Add up each row's lanes and store them. Returns the rows' values."""
    axes = tl.arange(0, AXES).to(tl.int64)[None, :]
    sums = tl.sum(terms, axis=1)
    tl.store(values + rows, sums, mask=owned)
    tl.store(gradient + (rows[:, None] * D + axes), 2 * tl.sum(pull, axis=1), mask=owned[:, None] & (axes < D))
    return sums
