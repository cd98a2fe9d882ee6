"""Numba kernels that improve shortlists of near sparse rows, at a cost that does not grow with the number of rows.

Candidates come from parts of a row's columns, or from a graph of the shortlists so far. Each is then measured in full.
"""

from typing import Any

import numpy as np
from numba import prange

from gpumaps.neighbors.engines.numba_pools import cut_pool
from gpumaps.neighbors.sparse.distance_kernels import CHEBYSHEV, by_merging, from_overlap, shared_term
from gpumaps.neighbors.sparse.exact_kernels import offer, scramble
from gpumaps.ops.backends.numba.jit import serial, threaded
from gpumaps.ops.backends.numba.simd import WIDTH, count_bits, prefetch

KEY_COLUMNS, KEY_BITS = 5, 12
COMMON_COLUMNS = 32
SKETCH = np.dtype([("filled", np.uint32), ("typical", np.float32), ("summary", np.float64)])
"""Of a row: a bit for each of the commonest columns that it fills, its mean value in those, and its summary."""
_REMEMBERED = 1 << 12
_WALKED_AT_ONCE = 4


@threaded
def describe_rows(rows: Any, ranks: np.ndarray, keys: np.ndarray, sketches: np.ndarray) -> None:
    """Sketch each row, and pack the `ranks` of its commonest columns into a key by which like rows sort together."""
    for i in prange(len(keys)):
        start, stop = rows[0][i], rows[0][i + 1]
        key, last = 0, -1
        for _ in range(KEY_COLUMNS):
            following = len(ranks)
            for p in range(start, stop):
                if last < ranks[rows[1][p]] < following:
                    following = ranks[rows[1][p]]
            last = following
            key = (key << KEY_BITS) | (min(last + 1, (1 << KEY_BITS) - 1) if last < len(ranks) else 0)
        filled, total = 0, 0.0
        for p in range(start, stop):
            if ranks[rows[1][p]] < COMMON_COLUMNS:
                filled, total = filled | 1 << ranks[rows[1][p]], total + rows[2][p]
        keys[i], sketch = key, sketches[i]
        sketch.filled, sketch.typical, sketch.summary = filled, total / max(count_bits(filled), 1), rows[3][i]


@threaded
def sort_columns(columns: Any, lengths: np.ndarray, members: np.ndarray, values: np.ndarray) -> None:
    """List each column's rows by the share that it has in their `lengths`, largest first, and ties at random."""
    n_columns = len(columns[0]) - 1
    for turn in prange(n_columns):
        # Columns are often numbered by their size, so each thread takes every 64th.
        lanes = (n_columns + 63) // 64
        column = np.int64(turn)
        if column < (lanes - 1) * 64:
            column = column % (lanes - 1) * 64 + column // (lanes - 1)
        start, stop = columns[0][column], columns[0][column + 1]
        shares = np.empty(stop - start)
        for p in range(start, stop):
            row = np.int64(columns[1][p])
            shares[p - start] = 1e-15 * scramble(column, row) - columns[2][p] / lengths[row]
        for place, p in enumerate(np.argsort(shares)):
            members[start + place], values[start + place] = columns[1][start + p], columns[2][start + p]


@serial
def _rate(columns: np.ndarray, values: np.ndarray, starts: np.ndarray, budget: int) -> tuple[float, float]:
    """A unit for a row's values, and how many entries each column gets for the cube of its value in that unit.

    Weighty columns decide who is near. Those that are read whole leave the rest of their share to the others.
    """
    unit, rate = 1e-300, 0.0
    for value in values:
        unit = max(unit, abs(value))
    for _ in range(5):
        left, weight = budget, 0.0
        for p in range(len(columns)):
            size, share = starts[columns[p] + 1] - starts[columns[p]], abs(values[p] / unit) ** 3
            left, weight = (left - size, weight) if size <= rate * share else (left, weight + share)
        if weight < 1e-100:
            break
        rate = left / weight
    return unit, rate


@serial
def _column_seeds(kind: int, rows: Any, i: int, postings: Any, width: int, scratch: Any, seeds: np.ndarray) -> int:
    """Put first in `seeds` the rows that look nearest from some entries of row `i`'s columns, and count them.

    Few of a common column's rows can be read, so for the others its part in an overlap is guessed from their sketches.
    """
    (starts, members, entries, ranks, sketches), (slots, taken, overlaps, unread, pool) = postings, scratch
    columns, values = rows[1][rows[0][i] : rows[0][i + 1]], rows[2][rows[0][i] : rows[0][i + 1]]
    budget, room, last_slot, own = len(taken), len(pool) // 2, np.uint64(len(slots) - 1), sketches[i]
    (unit, rate), count = _rate(columns, values, starts, budget), 0
    for p in range(len(columns)):
        column, value = columns[p], values[p]
        size = min(starts[column + 1] - starts[column], budget - count, int(min(rate * abs(value / unit) ** 3, budget)))
        start = starts[column + 1] - size if value < 0 else starts[column]
        others = np.uint32(~(1 << ranks[column]) if ranks[column] < COMMON_COLUMNS else -1)
        for q in range(start, start + size):
            j = members[np.uint64(q)]
            slot = (np.uint64(j) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) & last_slot
            while (slots[slot] >= 0) & (slots[slot] != j):
                slot = (slot + np.uint64(1)) & last_slot
            taken[np.uint64(count)], count, slots[slot] = slot, count + (slots[slot] < 0), j
            overlaps[slot] += shared_term(kind, value, entries[np.uint64(q)])
            unread[slot] &= others
    for place in range(count):
        slot = np.uint64(taken[place])
        other = sketches[np.uint64(slots[slot])]
        n_common = count_bits(np.int64(own.filled & other.filled & unread[slot]))
        overlap = overlaps[slot] + n_common * shared_term(kind, np.float64(own.typical), np.float64(other.typical))
        guess = from_overlap(kind, overlap, own.summary, other.summary, width)
        pool[place], pool[room + place] = np.float32(guess if guess > 0 else 0).view(np.int32), slots[slot]
        slots[slot], overlaps[slot], unread[slot] = -1, 0.0, 0xFFFFFFFF
    if count > len(seeds):
        count = cut_pool(pool, count, len(seeds) - len(seeds) // 4, len(seeds) // 4)[0]
    for place in range(count):
        seeds[place] = pool[room + place]
    return count


@serial
def _key_seeds(i: int, groups: Any, k: int, seeds: np.ndarray) -> int:
    """Put in `seeds` the rows that have just the commonest few of row `i`'s columns, and count them."""
    keys, sorted_keys, order = groups
    count, previous = 0, -1
    for depth in range(KEY_COLUMNS + 1):
        dropped = KEY_BITS * (KEY_COLUMNS - depth)
        prefix = keys[i] >> dropped << dropped
        if prefix != previous:
            start = min(np.searchsorted(sorted_keys, prefix), len(order) - k - 1)
            for place in range(k + 1):
                seeds[count + place] = order[start + place]
            count, previous = count + k + 1, prefix
    return count


@serial
def _measure(kind: int, rows: Any, i: int, width: int, waiting: np.ndarray, state: Any) -> None:
    """Offer the `waiting` rows to row `i`'s shortlist. It holds ``~j`` for a row `j` whose links were followed."""
    (indptr, indices, values, summaries), (spread, met, best, nearest), count = rows, state, 0
    # The rows lie all over memory, so all are sent for before any is read.
    for j in waiting:
        slot, pair = np.uint64(j & (_REMEMBERED - 1)), i << 32 | j
        waiting[np.uint64(count)], count, met[slot] = j, count + ((met[slot] != pair) & (j != i)), pair
        prefetch(indptr, np.int64(j))
        prefetch(summaries, np.int64(j))
    for j in waiting[:count]:
        prefetch(indices, indptr[np.uint64(j)])
        prefetch(values, indptr[np.uint64(j)])
    for j in waiting[:count]:
        distance = -1.0
        if kind != CHEBYSHEV:
            overlap = 0.0
            for q in range(indptr[np.uint64(j)], indptr[np.uint64(j + 1)]):
                overlap += shared_term(kind, spread[np.uint32(indices[np.uint64(q)])], values[np.uint64(q)])
            distance = from_overlap(kind, overlap, summaries[i], summaries[np.uint64(j)], width)
        if distance < 0:
            distance = by_merging(kind, rows, i, rows, j, width)
        if np.float32(distance) < nearest[-1]:
            is_listed = False
            for place in range(len(best)):
                is_listed |= (best[place] == j) | (best[place] == ~j)
            if not is_listed:
                offer(best, nearest, j, np.float32(distance))


@threaded
def improve(
    kind: int,
    rows: Any,
    width: int,
    postings: Any,
    groups: Any,
    graph: np.ndarray,
    step: tuple[int, int, int],
    chosen: np.ndarray,
    spreads: np.ndarray,
    found: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Improve the shortlists of the `chosen` rows by a `gpumaps.neighbors.sparse.shortlists.Step`.

    `spreads` has a dense row of zeros for each thread.
    """
    for part in prange(len(spreads)):
        mine = slice(np.int64(part) * len(chosen) // len(spreads), (np.int64(part) + 1) * len(chosen) // len(spreads))
        lists = (found[mine], distances[mine])
        _improve_run(kind, rows, width, postings, groups, graph, step, chosen[mine], spreads[part], lists)


@serial
def _improve_run(
    kind: int,
    rows: Any,
    width: int,
    postings: Any,
    groups: Any,
    graph: np.ndarray,
    step: tuple[int, int, int],
    chosen: np.ndarray,
    spread: np.ndarray,
    lists: Any,
) -> None:
    (budget, n_seeds, beam), (found, distances), n, degree = step, lists, len(rows[3]), graph.shape[1]
    k, n_slots = found.shape[1], 4 * max(budget, 1)
    table = (np.full(n_slots, -1, np.int32), np.empty(budget + 1, np.int32)[:budget], np.zeros(n_slots))
    scratch = (*table, np.full(n_slots, 0xFFFFFFFF, np.uint32), np.empty(2 * (budget + WIDTH), np.int32))
    best, nearest = np.empty(max(k, beam), np.int32), np.empty(max(k, beam), np.float32)
    state = (spread, np.full(_REMEMBERED, -1, np.int64), best, nearest)
    waiting = np.empty(n_seeds + (KEY_COLUMNS + 2) * (k + 1) + _WALKED_AT_ONCE * degree, np.int32)
    for turn in range(len(chosen)):
        i, count = np.int64(chosen[turn]), 0
        for place in range(len(best)):
            is_held = place < k and distances[turn, place] < np.inf
            best[place], nearest[place] = (found[turn, place], distances[turn, place]) if is_held else (~i, np.inf)
        for p in range(rows[0][i], rows[0][i + 1]):
            spread[rows[1][p]] = rows[2][p]
        if budget:
            # Random rows let a walk leave its seeds' part of the graph. They come first, and so win ties.
            for count in range(1, k + 2):
                waiting[count - 1] = scramble(i, count) % n
            count += _column_seeds(kind, rows, i, postings, width, scratch, waiting[count : count + n_seeds])
            count += _key_seeds(i, groups, k, waiting[count:])
        else:
            count = _follow(graph, i, waiting, 0)
        while count:
            _measure(kind, rows, i, width, waiting[:count], state)
            count = 0
            for place in range(beam):
                if best[place] >= 0 and count < _WALKED_AT_ONCE * degree:
                    count, best[place] = _follow(graph, np.int64(best[place]), waiting, count), ~best[place]
        for p in range(rows[0][i], rows[0][i + 1]):
            spread[rows[1][p]] = 0
        for place in range(k):
            found[turn, place], distances[turn, place] = max(best[place], ~best[place]), nearest[place]


@serial
def _follow(graph: np.ndarray, row: int, waiting: np.ndarray, count: int) -> int:
    for link in range(graph.shape[1]):
        waiting[np.uint64(count + link)] = graph[row, link]
    return count + graph.shape[1]


@serial
def link_both_ways(found: np.ndarray, graph: np.ndarray) -> None:
    """Give each row of the `graph` its first shortlisted rows, and then some of those that have it among theirs."""
    degree = graph.shape[1] // 2
    for i in range(len(found)):
        for link in range(degree):
            graph[i, link] = graph[i, degree + link] = found[i, link]
    for i in range(len(found)):
        for link in range(degree):
            graph[found[i, link], degree + scramble(i, link) % degree] = i
