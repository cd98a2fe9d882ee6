"""Sorting by counting: of a short row's keys, and of a graph's edges by their far ends."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor

from gpumaps.ops.backends.numba.jit import serial
from gpumaps.ops.backends.numba.simd import INT, INTS, LONG, WIDTH, count_bits, lowest_bit, primitive, splat
from gpumaps.runtime.progress import progress
from gpumaps.runtime.row_iteration import in_threads

# Each band of rows reads all the edges' ends once, and needs room for its own edges alone.
_EDGES_PER_BAND, _MOST_BANDS = 1 << 21, 16


@primitive(lambda *_: types.int64)
def keys_below(builder: Any, keys: Any, start: Any, limit: Any) -> Any:
    """``keys_below(keys, start, limit)``: a bit for each of 16 consecutive int32 keys that is less than `limit`.

    Floats without a sign order as their bits do, and so can be keys.
    """
    vector = builder.load(builder.bitcast(builder.gep(keys, [start]), INTS.as_pointer()), align=4)
    below = builder.icmp_signed("<", vector, splat(builder, builder.trunc(limit, INT)))
    return builder.zext(builder.bitcast(below, ir.IntType(WIDTH)), LONG)


@serial
def sort_places(keys: np.ndarray, start: int, count: int, places: np.ndarray) -> None:
    """A stable argsort of `count` keys into `places`. It compares all pairs, but 16 at once and without a branch."""
    whole, tail = count - count % WIDTH, (1 << count % WIDTH) - 1
    last = min(start + whole, len(keys) - WIDTH)  # There are at least 16 keys in all, and none is read past them.
    for place in range(count):
        places[np.uint64(place)] = -1
    for place in range(count):
        key = keys[np.uint64(start + place)]
        rank = count_bits((keys_below(keys, last, key) >> (start + whole - last)) & tail)
        for first in range(start, start + whole, WIDTH):
            rank += count_bits(keys_below(keys, first, key))
        while places[np.uint64(rank)] >= 0:
            rank += 1
        places[np.uint64(rank)] = place


def join_with_reverse(indices: Tensor, weights: Tensor, overlap: float) -> tuple[Tensor, Tensor, Tensor]:
    """The compressed rows of `gpumaps.ops.symmetrize.symmetrize`, for float32 weights and at least 16 edges."""
    (n, k), n_threads = indices.shape, torch.get_num_threads()
    ends, values = (part.contiguous().numpy().reshape(-1) for part in (indices.int(), weights))
    starts, indptr = np.zeros(n + 1, np.int64), np.zeros(n + 1, np.int64)
    if not _count_arrivals(ends, values, starts):
        raise ValueError(f"indices must lie in 0..{n - 1}.")

    def join(band: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        first, stop = band
        cursors = starts[first:stop] - starts[first]
        arrivals = np.empty((starts[stop] - starts[first], 2), np.int32)
        _collect_arrivals(ends, values.view(np.int32), k, first, cursors, arrivals)
        room = len(arrivals) + (stop - first) * k
        columns, joined, sizes = np.empty(room, np.int32), np.empty(room, np.float32), indptr[first + 1 : stop + 1]
        _merge(
            ends, values, first, cursors, arrivals, np.float32(overlap), np.empty(k, np.int32), columns, joined, sizes
        )
        return columns[: sizes.sum()], joined[: sizes.sum()]

    n_bands = min(n_threads * -(-len(ends) // (_EDGES_PER_BAND * n_threads)), _MOST_BANDS)
    bands = pairwise(n * band // n_bands for band in range(n_bands + 1))
    # Pages that are never written to take no memory, so allocating too much costs nothing.
    columns, joined, filled = np.empty(2 * starts[-1], np.int32), np.empty(2 * starts[-1], np.float32), 0
    for _, (more_columns, more_joined) in zip(progress(range(n_bands), "graph"), in_threads(join, bands), strict=True):
        place = slice(filled, filled := filled + len(more_columns))
        columns[place], joined[place] = more_columns, more_joined
    for part in (columns, joined):
        part.resize(filled, refcheck=False)
    return torch.from_numpy(indptr.cumsum()), torch.from_numpy(columns), torch.from_numpy(joined)


@serial
def _count_arrivals(ends: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> bool:
    """How many edges end before each row. False if one ends at no row."""
    for edge in range(len(ends)):
        if weights[edge] != 0:
            if not 0 <= ends[edge] < len(starts) - 1:
                return False
            starts[np.uint64(ends[edge] + 1)] += 1
    for row in range(1, len(starts)):
        starts[row] += starts[row - 1]
    return True


@serial
def _collect_arrivals(
    ends: np.ndarray, weight_bits: np.ndarray, k: int, first: int, cursors: np.ndarray, arrivals: np.ndarray
) -> None:
    """The source and weight of each edge that ends in a band, by end and then source. It moves the `cursors` on."""
    stop, source, next_source = first + len(cursors), 0, k
    for start in range(0, len(ends), 4 * WIDTH):
        hits = 0
        for at in range(start, min(start + 4 * WIDTH, len(ends)), WIDTH):
            read = min(at, len(ends) - WIDTH)
            hits |= (keys_below(ends, read, stop) & ~keys_below(ends, read, first)) >> (at - read) << (at - start)
        while hits:
            edge, hits = start + lowest_bit(hits), hits & (hits - 1)
            while edge >= next_source:
                source, next_source = source + 1, next_source + k
            bits = weight_bits[np.uint64(edge)]
            if bits & 0x7FFFFFFF:
                end = np.uint64(ends[np.uint64(edge)] - first)
                place = np.uint64(cursors[end])
                arrivals[place, 0], arrivals[place, 1] = source, bits
                cursors[end] += 1


@serial
def _merge(
    ends: np.ndarray,
    weights: np.ndarray,
    first: int,
    stops: np.ndarray,
    arrivals: np.ndarray,
    overlap: float,
    places: np.ndarray,
    columns: np.ndarray,
    joined: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Merge each row's own edges with those that arrive at it, both in the order of their columns."""
    k, zero, beyond, arrival, filled = len(places), np.float32(0), 1 << 31, 0, 0
    for row in range(len(stops)):
        start, count, own, before, stop = (first + row) * k, k, 0, filled, stops[row]
        while count and weights[np.uint64(start + count - 1)] == 0:
            count -= 1
        sort_places(ends, start, count, places)
        last, a, b = -1, zero, zero
        while own < count or arrival < stop:
            edge, other = np.uint64(start + (places[np.uint64(own)] if own < count else 0)), np.uint64(arrival)
            out, back = ends[edge] if own < count else beyond, arrivals[other, 0] if arrival < stop else beyond
            column = min(out, back)
            more_a = weights[edge] if out <= back else zero
            more_b = np.int32(arrivals[other, 1] if back <= out else 0).view(np.float32)
            own, arrival = own + (out <= back), arrival + (back <= out)
            if more_a == 0 and more_b == 0:
                continue
            if column == last:  # A row may name a column twice.
                filled, more_a, more_b = filled - 1, a + more_a, b + more_b
            last, a, b = column, more_a, more_b
            columns[np.uint64(filled)], joined[np.uint64(filled)] = column, a + b - overlap * (a * b)
            filled += 1
        sizes[row] = filled - before
