"""The approximate search among sparse rows: each row's nearest so far, and the steps that improve on them.

It reads a fixed number of entries from a row's heaviest columns, measures the best candidates in full, and then tries
neighbours of neighbours. A step costs the same for each row, however many rows there are.
"""

from typing import NamedTuple

import numpy as np
import torch

from gpumaps.neighbors.sparse.rows import SparseRows
from gpumaps.neighbors.sparse.shortlist_kernels import SKETCH, describe_rows, improve, link_both_ways, sort_columns
from gpumaps.runtime.progress import progress
from gpumaps.validation.arrays import row_blocks

_LINKS = 16
_BLOCK_PER_THREAD = 1 << 12
_BUDGETS = tuple(1 << power for power in range(9, 16))
_BEAMS = (1, 3, 8)  # In lengths of a shortlist.


class Step(NamedTuple):
    """Measure the `n_seeds` best of `budget` column entries; or follow the links of the `beam` nearest rows."""

    budget: int
    n_seeds: int
    beam: int

    def work(self, rows: SparseRows) -> float:
        """What it costs for each row, in column entries that an exact search reads in the same time."""
        measured = self.n_seeds + 100 if self.budget else 1.5 * _LINKS * self.beam
        return 40 * self.budget + measured * (60 + 4 * rows.matrix.nnz / rows.n)


def readings(k: int) -> list[Step]:
    """The steps that read columns, from the cheapest."""
    return [Step(budget, 3 * k + budget // 32, 0) for budget in _BUDGETS]


def walks(k: int) -> list[Step]:
    """The steps that follow links, from the cheapest."""
    return [Step(0, 0, beam * max(k, _LINKS)) for beam in _BEAMS]


class Shortlists:
    """`found` and `distances` hold at least `k` rows for each, nearest first, under the rows' `base_metric`."""

    def __init__(self, rows: SparseRows, k: int) -> None:
        self.rows, shape = rows, (rows.n, min(max(k, _LINKS), rows.n - 1))
        self.found, self.distances = np.zeros(shape, np.int32), np.full(shape, np.inf, np.float32)
        starts, ranks = rows.columns[0], np.empty(rows.width, np.int64)
        ranks[np.argsort(-np.diff(starts), kind="stable")] = np.arange(rows.width)
        keys, sketches = np.empty(rows.n, np.int64), np.empty(rows.n, SKETCH)
        describe_rows(rows.arrays, ranks, keys, sketches)
        members, values = np.empty_like(rows.columns[1]), np.empty_like(rows.columns[2])
        sort_columns(rows.columns, np.sqrt(rows.matrix.power(2).sum(axis=1)).clip(min=1e-300), members, values)
        self._postings = (starts, members, values, ranks, sketches)
        shuffled = np.random.default_rng(0).permutation(rows.n)
        self._order = np.lexsort((shuffled, np.diff(rows.matrix.indptr), keys)).astype(np.int32)
        self._groups = (keys, keys[self._order], self._order)
        self._graph = np.empty((0, 2 * min(_LINKS, shape[1])), np.int32)
        self._spreads = np.zeros((torch.get_num_threads(), rows.width))

    def improved(self, chosen: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """The shortlists that a step would give to the `chosen` rows."""
        if step.beam and not len(self._graph):
            self._graph = np.empty((self.rows.n, self._graph.shape[1]), np.int32)
            link_both_ways(self.found, self._graph)
        rows, lists = self.rows, (self.found[chosen], self.distances[chosen])
        sources = (self._postings, self._groups, self._graph)
        improve(rows.kind, rows.arrays, rows.width, *sources, tuple(step), chosen, self._spreads, *lists)
        return lists

    def take(self, step: Step) -> None:
        """Improve all shortlists, in the order of the rows' keys, in which one reads much of what the last did."""
        for block in progress(list(row_blocks(self.rows.n, 1, _BLOCK_PER_THREAD * len(self._spreads))), "neighbours"):
            chosen = self._order[block]
            self.found[chosen], self.distances[chosen] = self.improved(chosen, step)
        self._graph = self._graph[:0].copy()
