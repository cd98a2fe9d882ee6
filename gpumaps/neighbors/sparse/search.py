"""Neighbours among sparse rows: exactly through their columns, or approximately at a recall checked on a sample."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpumaps.neighbors.recall import POOR_RECALL, TARGET_RECALL, Search, tied_recall, warn_if_poor
from gpumaps.neighbors.sparse.exact_kernels import select, select_among_sharing
from gpumaps.neighbors.sparse.rows import SparseRows
from gpumaps.neighbors.sparse.shortlists import Shortlists, Step, readings, walks
from gpumaps.runtime.progress import progress
from gpumaps.validation.arrays import Matrix, row_blocks

_CHECKED_ROWS = 256
# So little work is done before the approximate search's kernels could be compiled.
_MOST_EXACT_WORK = 2e9
# The last few true neighbours cost more than all the others, so after a few seconds' work fewer will do.
_MOST_POLISHING_WORK, _SETTLED_RECALL = 2e10, 0.92
_MOST_RESCUING_WORK = 2e11  # Of an exact search, after a poor approximate one.
_LEAST_GAIN = 0.002
# From here, walks mostly get to the target sooner than a longer first reading would.
_GOOD_START = 0.7
_BLOCK = 1 << 15


class SparseSearch:
    """Nearest neighbours among fixed sparse rows. New rows are always searched for exactly."""

    def __init__(self, rows: SparseRows, search: Search = "auto") -> None:
        self.rows, self.search = rows, search
        column_sizes = np.bincount(rows.matrix.indices, minlength=rows.width)
        shared = 8 * rows.matrix.nnz if rows.metric == "chebyshev" else np.square(column_sizes).sum() / rows.n
        # Under these, rows that share no column are at distance 1, and mostly need not be looked at.
        self.few_share = rows.base_metric in ("cosine", "jaccard") and shared < rows.n / 2
        self.few_share &= rows.matrix.data.min(initial=0) >= 0
        self.exact_work = 4 * shared + rows.n / 2 if self.few_share else 4 * rows.n + shared

    def nearest(self, k: int, queries: Matrix | None = None) -> tuple[Tensor, Tensor, float]:
        """The rows, distances and recall of the `k` nearest rows of each query, or of each other row."""
        n, recall = self.rows.n, 1.0
        if queries is not None:
            asking = SparseRows(queries, self.rows.metric)
            found = self._exactly(asking, np.full(asking.n, -1), min(k, n))
        elif self.search == "exact" or self._prefers_exact(max(readings(k)[2].work(self.rows), _MOST_EXACT_WORK / n)):
            found = self._exactly(self.rows, np.arange(n), k)
        else:
            found, recall = self._approximately(k)
        return torch.from_numpy(found[0]), torch.from_numpy(found[1]), recall

    def exactly_for(self, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The `k` truly nearest other rows of those numbered `rows`, and their distances."""
        return self._exactly(self.rows.subset(rows), rows.astype(np.int64), k)  # Or Numba compiles again.

    def _prefers_exact(self, work: float) -> bool:
        return self.search == "auto" and self.exact_work <= work

    def _exactly(self, asking: SparseRows, own: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        indices, distances = np.empty((asking.n, k), np.int32), np.empty((asking.n, k), np.float32)
        rows, left = self.rows, np.arange(asking.n)
        if self.few_share and asking.matrix.data.min(initial=0) >= 0:
            for block in progress(list(row_blocks(asking.n, 1, _BLOCK)), "exact neighbours"):
                pairs = (rows.kind, asking.part(block.start, block.stop), rows.arrays, rows.columns, rows.width)
                select_among_sharing(*pairs, own[block], torch.get_num_threads(), indices[block], distances[block])
            left, distances = np.flatnonzero(~(distances[:, -1] < 1)), rows.finished(distances)
            asking = asking.subset(left)
        size = max(1 << 23, rows.n * torch.get_num_threads())  # A thread fills whole rows of the table.
        for block in progress(list(row_blocks(len(left), rows.n, size)), "exact neighbours"):
            table, found = rows.table(asking, block), indices[left[block]]
            select(table, own[left[block]], found)
            indices[left[block]], distances[left[block]] = found, np.take_along_axis(table, found, axis=1)
        return indices, distances

    def _approximately(self, k: int) -> tuple[tuple[np.ndarray, np.ndarray], float]:
        """Improve all rows' shortlists until a sample has its true neighbours. Steps are tried on the sample first."""
        rows, lists, recall = self.rows, Shortlists(self.rows, k), 0.0
        sample = np.random.default_rng(0).choice(rows.n, min(rows.n, _CHECKED_ROWS), replace=False).astype(np.int32)
        truth = torch.from_numpy(self.exactly_for(sample, k)[1])

        def recall_after(step: Step) -> float:
            return tied_recall(torch.from_numpy(rows.finished(lists.improved(sample, step)[1][:, :k])), truth)

        steps, spent = readings(k), 0.0
        while recall < (target := TARGET_RECALL if spent * rows.n < _MOST_POLISHING_WORK else _SETTLED_RECALL):
            affordable = [step for step in steps if not self._prefers_exact(step.work(rows) + spent / 2)]
            goal = target if spent else _GOOD_START
            if (best := _best_step(affordable, rows, recall, goal, recall_after)) is not None:
                lists.take(best[0])
                recall, spent, steps = best[1], spent + best[0].work(rows), readings(k) + walks(k)
            elif recall < POOR_RECALL and self._prefers_exact(_MOST_RESCUING_WORK / rows.n + 4 * spent):
                return self._exactly(rows, np.arange(rows.n), k), 1.0
            else:
                if not spent:
                    lists.take(steps[0])
                break
        warn_if_poor(recall, "the rows have little in common")
        return (lists.found[:, :k].copy(), rows.finished(lists.distances[:, :k].copy())), recall


def _best_step(
    steps: list[Step], rows: SparseRows, recall: float, goal: float, recall_after: Callable[[Step], float]
) -> tuple[Step, float] | None:
    """A step and the recall after it; None if none gains. It is the one that leaves least to do for the `goal`.

    A step that must be repeated so many times to get there costs their square, as each gains less than the last.
    """
    best, least = None, math.inf
    for step in sorted(steps, key=lambda step: step.work(rows)):
        if step.work(rows) >= least:
            break
        if (after := recall_after(step)) >= min(recall + _LEAST_GAIN, goal):
            repeats = math.log((1 - goal) / (1 - recall)) / math.log(max(1 - after, 1e-9) / (1 - recall))
            if (work := step.work(rows) * max(repeats, 1) ** 2) < least:
                best, least = (step, after), work
    return best
