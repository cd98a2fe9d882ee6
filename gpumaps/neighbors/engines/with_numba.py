"""Neighbour search in Numba: a few queries at a time against panels of points, with selection fused in."""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from gpumaps.neighbors.engines import exact_scan
from gpumaps.neighbors.engines.integer_products import PER_WORD
from gpumaps.neighbors.engines.numba_panels import (
    CODED,
    PANEL,
    TEAM,
    load_some,
    measure,
    n_words,
    pack,
    write_words,
)
from gpumaps.neighbors.engines.numba_pools import NO_LIMIT, bracket, cut_pool
from gpumaps.ops.backends.numba.jit import serial, threaded
from gpumaps.ops.backends.numba.simd import WIDTH, absolute, lane_sum, load, lowest_bit
from gpumaps.ops.backends.numba.sorting import keys_below, sort_places
from gpumaps.runtime.memory import allocate

FROM_PRODUCTS = False

_CHUNK = 512
# A run of panels stays in the second cache, and a team's distances to it in the first.
_RUN_BYTES, _LONGEST_RUN = 1 << 18, 24
_FEWEST_CODED_AXES = 12
# Down to this share of the squared distance to their centre, squared distances are good to a few percent from codes of
# 8 bits, and to 1% from 16.
_CODED_SHARE = 4e-3 if PER_WORD == 4 else 1e-4
# Where one axis sets a code's step, the others are rounded away unless they span this many squared steps each.
_FEWEST_STEPS = 6.0
_MOST_COUNTED = 384  # Longer rows are sorted more quickly than their pairs are compared.
_INFINITY = np.float32(np.inf)


class Scanner:
    """See `gpumaps.neighbors.engines`. A rough scan reads codes, and then floats for queries that need them."""

    def __init__(
        self, points: Tensor, power: int, cells: Tensor | None = None, n_cells: int = 1, rough: bool = False
    ) -> None:
        homes = np.zeros(len(points), np.int32) if cells is None else cells.numpy()
        sizes = np.bincount(homes, minlength=n_cells)
        self.points, self.power = points.contiguous().numpy(), power
        self.is_coded = rough and power == 2 and points.shape[1] >= _FEWEST_CODED_AXES
        self.first_panels = np.concatenate([[0], np.cumsum(-(-sizes // PANEL))])
        # Among tied points the first scanned wins, so each cell is laid out in a shuffled order.
        shuffled = np.random.default_rng(0).permutation(len(points))
        padding = np.repeat(self.first_panels[:-1] * PANEL - (np.cumsum(sizes) - sizes), sizes)
        self.rows = np.full(self.first_panels[-1] * PANEL, -1, np.int32)
        self.rows[np.arange(len(points)) + padding] = shuffled[_by_cell(homes[shuffled], n_cells)]
        self._layouts: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def nearest(self, queries: Tensor, k: int, probes: Tensor | None = None) -> Tensor:
        """See `gpumaps.neighbors.engines`."""
        cells = np.zeros((len(queries), 1), np.int32) if probes is None else probes.int().contiguous().numpy()
        asking, found = queries.contiguous().numpy(), np.empty((len(queries), k), np.int32)
        left = _by_cell(cells[:, 0], len(self.first_panels))
        if self.is_coded:
            left = self._scan(CODED, asking, cells, left, found)
        if len(left):
            self._scan(self.power, asking, cells, left, found)
        return torch.from_numpy(found)

    def _scan(self, form: int, queries: np.ndarray, cells: np.ndarray, order: np.ndarray, found: np.ndarray) -> Any:
        """Fill in `found` for the queries in `order`, and return those for which this `form` is too coarse."""
        (centres, panels), n_parts = self._layout(form), torch.get_num_threads()
        chunk = max(1, min(_CHUNK, -(-len(order) // n_parts)))
        room = -(-(2 * found.shape[1] + 3 * PANEL) // WIDTH) * WIDTH
        run = min(max(_RUN_BYTES // (4 * PANEL * panels.shape[1]), 6), _LONGEST_RUN) // 2 * 2
        in_doubt = np.empty(len(queries), np.bool_)
        scratch = (
            np.empty((n_parts, chunk, 2 * room), np.int32),
            np.empty((n_parts, chunk * (cells.shape[1] + 3) + 2 * len(self.first_panels)), np.int32),
            allocate((n_parts, len(TEAM) * self._stride)).numpy(),
            allocate((n_parts, len(TEAM) * run * PANEL)).numpy(),
        )
        _scan(
            queries, cells, order, centres, panels, self.first_panels, self.rows, form, TEAM, *scratch, found, in_doubt
        )
        return order[in_doubt[order]]

    @property
    def _stride(self) -> int:
        """The room in which `write_words` can write a point."""
        return -(-self.points.shape[1] // WIDTH) * WIDTH

    def _layout(self, form: int) -> tuple[np.ndarray, np.ndarray]:
        """The panels, and for codes the centre of each cell, which is its first point."""
        if form not in self._layouts:
            firsts = self.rows.take(self.first_panels[:-1] * PANEL, mode="clip")
            centres = self.points[firsts if form == CODED else firsts[:0]]
            cells = np.repeat(np.arange(len(firsts)), np.diff(self.first_panels))
            panels = allocate((len(cells), n_words(self.points.shape[1], form), PANEL)).numpy()
            room = allocate((torch.get_num_threads(), PANEL * self._stride)).numpy()
            pack(self.points, self.rows, centres, cells, room, panels)
            self._layouts[form] = centres, panels
        return self._layouts[form]


def rerank(points: Tensor, queries: Tensor, candidates: Tensor, power: int, order: Tensor | None = None) -> Tensor:
    """See `gpumaps.neighbors.engines`."""
    distances = np.empty(candidates.shape, np.float32)
    visits = np.arange(len(queries)) if order is None else order.numpy()
    _rerank(*(part.contiguous().numpy() for part in (points, queries, candidates)), visits, power, distances)
    return torch.from_numpy(distances)


def smallest(candidates: Tensor, distances: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """See `gpumaps.neighbors.engines`."""
    m, width = candidates.shape
    if width > _MOST_COUNTED or m * width < WIDTH:
        return exact_scan.smallest(candidates, distances, k)
    rows, keys = np.empty((2, m, min(k, width)), np.int32)
    places = np.empty((torch.get_num_threads(), width + 2 * WIDTH), np.int32)  # No two threads share a cache line.
    _smallest(candidates.contiguous().numpy(), distances.numpy().view(np.int32).ravel(), places, rows, keys)
    return torch.from_numpy(rows), torch.from_numpy(keys.view(np.float32))


def _by_cell(cells: np.ndarray, n_cells: int) -> np.ndarray:
    """NumPy sorts integers of up to 16 bits in linear time."""
    return np.argsort(cells.astype(np.min_scalar_type(n_cells)), kind="stable")


@threaded
def _smallest(candidates: np.ndarray, keys: np.ndarray, places: np.ndarray, rows: np.ndarray, kept: np.ndarray) -> None:
    (m, width), n_parts = candidates.shape, len(places)
    for part in prange(n_parts):
        own = places[part]
        for query in range(m * np.int64(part) // n_parts, m * (np.int64(part) + 1) // n_parts):
            sort_places(keys, query * width, width, own)
            for rank in range(rows.shape[1]):
                rows[query, rank] = candidates[query, np.uint64(own[rank])]
                kept[query, rank] = keys[np.uint64(query * width + own[rank])]


@threaded
def _rerank(
    points: np.ndarray, queries: np.ndarray, candidates: np.ndarray, order: np.ndarray, power: int, out: np.ndarray
) -> None:
    """Two candidates at a time, so that the wait for one's memory and sums hides the other's."""
    d, width = points.shape[1], candidates.shape[1]
    whole = (d - 1) // WIDTH * WIDTH
    for visit in prange(len(order)):
        query = np.uint64(order[visit])
        here = np.int64(query) * d
        for place in range(0, width, 2):
            one, two = np.uint64(place), np.uint64(min(place + 1, width - 1))
            first, second = max(candidates[query, one], 0) * d, max(candidates[query, two], 0) * d
            own = load_some(queries, here + whole, d - whole)
            a, b = load_some(points, first + whole, d - whole) - own, load_some(points, second + whole, d - whole) - own
            a_sums, b_sums = (absolute(a), absolute(b)) if power == 1 else (a * a, b * b)
            for axis in range(0, whole, WIDTH):
                own = load(queries, here + axis)
                a, b = load(points, first + axis) - own, load(points, second + axis) - own
                if power == 1:
                    a_sums, b_sums = a_sums + absolute(a), b_sums + absolute(b)
                else:
                    a_sums, b_sums = a_sums + a * a, b_sums + b * b
            out[query, one] = lane_sum(a_sums) if candidates[query, one] >= 0 else _INFINITY
            out[query, two] = lane_sum(b_sums) if candidates[query, two] >= 0 else _INFINITY


@threaded
def _scan(
    queries: np.ndarray,
    probes: np.ndarray,
    order: np.ndarray,
    centres: np.ndarray,
    panels: np.ndarray,
    first_panels: np.ndarray,
    rows: np.ndarray,
    form: int,
    team: Any,
    pools: np.ndarray,
    integers: np.ndarray,
    members: np.ndarray,
    distances: np.ndarray,
    found: np.ndarray,
    in_doubt: np.ndarray,
) -> None:
    n_parts, chunk = pools.shape[:2]
    for part in prange(n_parts):
        for first in range(np.int64(part) * chunk, len(order), n_parts * chunk):
            layout = (centres, panels, first_panels, rows)
            scratch = (pools[part], integers[part], members[part], distances[part])
            _scan_chunk(queries, probes, order[first : first + chunk], layout, form, team, scratch, found, in_doubt)


@serial
def _scan_chunk(
    queries: np.ndarray,
    probes: np.ndarray,
    chunk: np.ndarray,
    layout: Any,
    form: int,
    team: Any,
    scratch: Any,
    found: np.ndarray,
    in_doubt: np.ndarray,
) -> None:
    """Each query pools the points nearer than its limit; a full pool is cut to its `k` best, which lowers that."""
    (centres, panels, first_panels, rows), (pools, integers, members, distances) = layout, scratch
    m, k, size, n_cells = len(chunk), found.shape[1], len(team), len(first_panels) - 1
    counts, limits, floors, rest = integers[:m], integers[m : 2 * m], integers[2 * m : 3 * m], integers[3 * m :]
    stops, visitors = rest[: 2 * n_cells + 1], rest[2 * n_cells + 1 :]
    keys, room = distances.view(np.int32), pools.shape[1] // 2
    stride, run, slack = len(members) // size, len(distances) // size // PANEL, k // 4 + 2
    _group_visits(probes, chunk, n_cells, stops, visitors)
    for query in range(m):
        counts[query], limits[query], floors[query] = 0, NO_LIMIT, 0
    for group in range(2 * n_cells):
        start, stop, cell = stops[group - 1] if group else 0, stops[group], group % n_cells
        for first in range(first_panels[cell], first_panels[cell + 1] if stop > start else 0, run):
            last = min(first + run, first_panels[cell + 1])
            length = (last - first) * PANEL
            for lead in range(start, stop, size):
                for member in range(size):
                    query = chunk[visitors[min(lead + member, stop - 1)]]
                    write_words(queries, query, centres, cell, members, member * stride)
                measure(members, team, panels, first, last, form, distances)
                for member in range(min(size, stop - lead)):
                    own, at = np.uint64(visitors[np.uint64(lead + member)]), member * run * PANEL
                    count, limit = np.int64(counts[own]), np.int64(limits[own])
                    if limit == NO_LIMIT:
                        limit = bracket(keys, at, length, k, slack)[2]
                    for block in range(0, length, 2 * PANEL):
                        hits = 0
                        for lane in range(0, 2 * PANEL, WIDTH):
                            hits |= keys_below(keys, at + block + lane, limit) << lane
                        hits &= -1 if block + PANEL < length else (1 << PANEL) - 1  # A run may end with an odd panel.
                        while hits:
                            place = block + lowest_bit(hits)
                            pools[own, np.uint64(count)] = keys[np.uint64(at + place)]
                            pools[own, np.uint64(room + count)] = rows[np.uint64(first * PANEL + place)]
                            count, hits = count + 1, hits & (hits - 1)
                        if count + 2 * PANEL > room:
                            count, limit = cut_pool(pools[own], count, k, slack)
                    counts[own], limits[own] = count, limit
                    if form == CODED:  # A code ends with its step, and its squared distance to the centre.
                        end = np.uint64(member * stride + panels.shape[1] - 2)
                        step, square = members[end], members[end + np.uint64(1)]
                        floor = max(_CODED_SHARE * square, _FEWEST_STEPS * queries.shape[1] * step * step)
                        floors[own] = max(floors[own], np.float32(floor).view(np.int32))
    for query in range(m):
        count, farthest = np.int64(counts[query]), 0
        if count > k:
            count, _ = cut_pool(pools[query], count, k, np.int64(0))
        for place in range(k):
            found[chunk[query], place] = pools[query, room + place] if place < count else -1
            farthest = max(farthest, pools[query, place] if place < count else NO_LIMIT)
        in_doubt[chunk[query]] = farthest < floors[query]


@serial
def _group_visits(probes: np.ndarray, chunk: np.ndarray, n_cells: int, stops: np.ndarray, visitors: np.ndarray) -> None:
    """Sort visits by cell, counting. Each query's first cell comes before all others, to set a tight limit."""
    for group in range(len(stops)):
        stops[group] = 0
    for query in chunk:
        for rank in range(probes.shape[1]):
            stops[probes[query, rank] + (n_cells if rank else 0) + 1] += 1
    for group in range(1, len(stops)):
        stops[group] += stops[group - 1]
    for place in range(len(chunk)):
        for rank in range(probes.shape[1]):
            group = probes[chunk[place], rank] + (n_cells if rank else 0)
            visitors[stops[group]] = place
            stops[group] += 1
