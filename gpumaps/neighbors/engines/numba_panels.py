"""Points laid out 32 abreast, and the distances from a few queries to a run of such panels.

A point is a row of 32-bit words. They are its floats, or else its *code*: its offset from a centre near it, scaled and
rounded to integers of 8 or 16 bits. Three more words hold what its dot products start from, that scale, and its squared
length. Processors multiply such integers four or two times as fast as floats, and they take that much less memory.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils

from gpumaps.neighbors.engines.integer_products import BIAS, FEATURES, PER_WORD, add_products
from gpumaps.ops.backends.numba.jit import serial, threaded
from gpumaps.ops.backends.numba.simd import (
    FLOAT,
    FLOATS,
    INT,
    INTS,
    LONG,
    WIDTH,
    Lanes,
    absolute,
    lane_sum,
    load,
    primitive,
    splat,
    store_points,
    zeros,
)

PANEL = 2 * WIDTH
# As many queries as leave their running sums in registers.
TEAM = (0,) * (6 if "+avx512f" in FEATURES else 3)
L1, CODED = 1, 3  # The forms of a scan; 2 is squared L2 from floats.
# The bounds under which a dot product fits in 32 bits, and each integer in its own.
_CODE_LENGTH, _LARGEST_INTEGER = np.float32(32000), np.float32(2 ** (32 // PER_WORD - 1) - 1)
_SHORTEST = np.float32(1e-14)  # The squares of shorter offsets' scales would vanish.


def n_words(d: int, form: int) -> int:
    """The words that a point of `d` axes takes."""
    return -(-d // PER_WORD) + 3 if form == CODED else d


@primitive(lambda *_: Lanes(1))
def load_some(builder: Any, array: Any, start: Any, count: Any) -> Any:
    """``load_some(array, start, count)``: up to 16 consecutive floats, and then zeros."""
    mask = builder.icmp_signed("<", ir.Constant(INTS, list(range(WIDTH))), splat(builder, builder.trunc(count, INT)))
    arguments = [builder.bitcast(builder.gep(array, [start]), FLOATS.as_pointer()), INT(4), mask, FLOATS(None)]
    signature = ir.FunctionType(FLOATS, [argument.type for argument in arguments])
    masked_load = cgutils.get_or_insert_function(builder.module, signature, "llvm.masked.load.v16f32.p0")
    return [builder.call(masked_load, arguments)]


@primitive(lambda array, start, stride, team: Lanes(len(team)))
def _repeat_each(builder: Any, array: Any, start: Any, stride: Any, size: int) -> Any:
    """``_repeat_each(array, start, stride, team)``: one word of each member, in every lane."""
    offsets = (builder.add(start, builder.mul(stride, LONG(member))) for member in range(size))
    return [splat(builder, builder.load(builder.gep(array, [offset]))) for offset in offsets]


@primitive(lambda *_: Lanes(1))
def _store_rounded(builder: Any, array: Any, start: Any, values: Any) -> Any:
    """``_store_rounded(array, start, values)``: round them, store them as a code's integers, and return them."""
    # Adding this leaves the nearest integer in a float's lowest bits.
    shift = splat(builder, FLOAT(3 << 22))
    shifted, integers = builder.fadd(values[0], shift), ir.VectorType(ir.IntType(32 // PER_WORD), WIDTH)
    place = builder.bitcast(builder.gep(array, [start]), integers.as_pointer())
    builder.store(builder.trunc(builder.bitcast(shifted, INTS), integers), place, align=4)
    return [builder.fsub(shifted, shift)]


@primitive(lambda *_: Lanes(1))
def _larger(builder: Any, first: Any, second: Any) -> Any:
    """``_larger(first, second)``: lane by lane."""
    return [builder.select(builder.fcmp_ordered(">", first[0], second[0]), first[0], second[0])]


@primitive(lambda *_: types.float32)
def _largest(builder: Any, values: Any) -> Any:
    """``_largest(values)``: over the lanes, of which none is negative."""
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(INT, [INTS]), "llvm.vector.reduce.smax.v16i32"
    )
    return builder.bitcast(builder.call(function, [builder.bitcast(values[0], INTS)]), FLOAT)


@primitive(lambda sums: sums)
def _as_floats(builder: Any, sums: Any) -> Any:
    """``_as_floats(sums)``: the values of int32 sums."""
    return [builder.sitofp(builder.bitcast(total, INTS), FLOATS) for total in sums]


@serial
def write_words(points: np.ndarray, row: int, centres: np.ndarray, cell: int, out: np.ndarray, at: int) -> None:
    """Write a point as floats, or if there are `centres` as its code. Up to 15 words after it are overwritten."""
    d, sums, sizes = points.shape[1], zeros((0,)), zeros((0,))
    for axis in range(0, d, WIDTH):
        offset = load_some(points, row * d + axis, d - axis)
        if len(centres):
            offset = offset - load_some(centres, cell * d + axis, d - axis)
        store_points(out, at + axis, 0, offset)
        sums, sizes = sums + offset * offset, _larger(sizes, absolute(offset))
    if len(centres):
        scale = max(max(np.sqrt(lane_sum(sums)), _SHORTEST) / _CODE_LENGTH, _largest(sizes) / _LARGEST_INTEGER)
        sums = totals = zeros((0,))
        for axis in range(0, d, WIDTH):
            rounded = _store_rounded(out, at + axis // PER_WORD, load(out, at + axis) * (np.float32(1) / scale))
            sums, totals = sums + rounded * rounded, totals + rounded
        end = at + (d + PER_WORD - 1) // PER_WORD
        out[np.uint64(end)] = np.int32(-BIAS * np.int64(lane_sum(totals))).view(np.float32)
        out[np.uint64(end + 1)], out[np.uint64(end + 2)] = scale, lane_sum(sums) * scale * scale


@threaded
def pack(
    points: np.ndarray, rows: np.ndarray, centres: np.ndarray, cells: np.ndarray, room: np.ndarray, panels: np.ndarray
) -> None:
    """Lay the `rows` out word by word, in panels of which each has one of the `cells`. An empty place is never near."""
    for part in prange(len(room)):
        first, stop = len(panels) * np.int64(part) // len(room), len(panels) * (np.int64(part) + 1) // len(room)
        _pack_run(points, rows, centres, cells, room[part], panels, first, stop)


@serial
def _pack_run(
    points: np.ndarray,
    rows: np.ndarray,
    centres: np.ndarray,
    cells: np.ndarray,
    room: np.ndarray,
    panels: np.ndarray,
    first: int,
    stop: int,
) -> None:
    stride = len(room) // PANEL
    for panel in range(first, stop):
        for lane in range(PANEL):
            row = np.int64(rows[panel * PANEL + lane])
            if row >= 0:
                write_words(points, row, centres, np.int64(cells[panel]), room, lane * stride)
            else:
                for word in range(stride):
                    room[np.uint64(lane * stride + word)] = np.inf
        for word in range(panels.shape[1]):
            for lane in range(PANEL):
                panels[np.uint64(panel), np.uint64(word), np.uint64(lane)] = room[np.uint64(lane * stride + word)]


@serial
def measure(
    members: np.ndarray, team: Any, panels: np.ndarray, first: int, stop: int, form: int, out: np.ndarray
) -> None:
    """For each of a `team` of members, a row of distances to a run of panels. An empty place's is infinite or NaN."""
    words, stride, out_stride = panels.shape[1], len(members) // len(team), len(out) // len(team)
    for panel in range(first, stop):
        left = right = zeros(team)
        at = panel * words * PANEL
        if form == CODED:
            left = right = _repeat_each(members, words - 3, stride, team)
            for word in range(words - 3):
                here = _repeat_each(members, word, stride, team)
                left = add_products(left, here, load(panels, at))
                right = add_products(right, here, load(panels, at + WIDTH))
                at += PANEL
            at += PANEL
            scales = _repeat_each(members, words - 2, stride, team) * np.float32(-2)
            squares = _repeat_each(members, words - 1, stride, team)
            left = _as_floats(left) * load(panels, at) * scales + (squares + load(panels, at + PANEL))
            at += WIDTH
            right = _as_floats(right) * load(panels, at) * scales + (squares + load(panels, at + PANEL))
        else:
            for word in range(words):
                here = _repeat_each(members, word, stride, team)
                to_left, to_right = here - load(panels, at), here - load(panels, at + WIDTH)
                if form == L1:
                    left, right = left + absolute(to_left), right + absolute(to_right)
                else:
                    left, right = left + to_left * to_left, right + to_right * to_right
                at += PANEL
        store_points(out, (panel - first) * PANEL, out_stride, absolute(left))
        store_points(out, (panel - first) * PANEL + WIDTH, out_stride, absolute(right))
