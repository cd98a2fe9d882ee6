"""Training on a whole stream, a window of its rows at a time.

A window is the sample with about half of its rows replaced by others of the stream. So a loss meets as many rows as it
did in the sample, as densely, and rows of every kind, even if the stream is sorted.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.duplicates import row_keys
from gpumaps.graph.neighbor_points import N_NEAREST, most_central, of_own_class
from gpumaps.graph.supervision import as_measurements
from gpumaps.losses import Batch
from gpumaps.training.streams import StreamSample, uniform_draws
from gpumaps.validation.labels import encode

_FRESH_SHARE = 0.5
# A pass takes rows from all along the stream. More passes would mix a long sorted one better, and take longer.
_MOST_PASSES = 8


@dataclass(frozen=True, eq=False)
class Window:
    """Its `data` has rows of the stream at the places `fresh`, and those of the `sample` at all others."""

    data: Data
    fresh: np.ndarray
    sample: Data

    def points(self, sample_map: Tensor) -> Tensor:
        """Its rows on the sample's map: each fresh one at the most central point of its nearest rows there."""
        ranks, points = self.sample.ranks, sample_map.clone()
        own, placed = self.fresh[ranks.rows(len(self.fresh))], sample_map[:0]
        if len(own):
            near = self.sample.index.neighbors_or_gaps(N_NEAREST, self.data.matrix[own]).to("cpu")
            if self.data.labels is not None and self.sample.labels is not None:
                near = of_own_class(near, self.data.labels.cpu()[own], self.sample.labels.cpu())
            placed = most_central(sample_map, near)
        if len(self.fresh):
            points[self.fresh] = ranks.gather(placed, len(self.fresh))
        return points


@dataclass(eq=False)
class StreamWindows:
    """The windows of a stream, whose `sample` has given the rows of `data`. Those numbered `spared` are in each."""

    sample: StreamSample
    data: Data
    spared: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @contextmanager
    def batches(
        self, stage: str, steps: int, batch_size: int, batches_of: Callable[[Window, bool], Callable[[int], Batch]]
    ) -> Iterator[Callable[[int], Batch]]:
        """The `batches` of a stage, which go through its windows in turn. The stream is closed after the block.

        `batches_of` gives a window's own. It is told whether a resumed training has come upon that window midway.
        """
        data, n_others = self.data, self.sample.n_rows - len(self.sample.numbers)
        per_window = _FRESH_SHARE * data.n
        drawn = _FRESH_SHARE * steps * min(batch_size, data.n) * data.ranks.size
        n_read = max(min(drawn, max(n_others, _MOST_PASSES * min(per_window, n_others))), 1)
        n_passes = max(min(math.ceil(n_read / min(per_window, n_others)), _MOST_PASSES, steps), 1)
        per_pass = max(min(math.ceil(n_read / n_passes / per_window), steps // n_passes), 1)
        n_windows, share = n_passes * per_pass, n_read / n_passes / n_others
        windows: Generator[Window, None, None] | None = None
        current: dict[int, Callable[[int], Batch]] = {}

        def batch(step: int) -> Batch:
            nonlocal windows
            number = step * n_windows // steps
            first_step = -(-number * steps // n_windows)
            if number not in current:
                if windows is None or number - 1 not in current:
                    windows = self._windows(stage, number, per_pass, share)
                current.clear()
                current[number] = batches_of(next(windows), step > first_step)
            return current[number](step - first_step)

        try:
            yield batch
        finally:
            if windows is not None:
                windows.close()

    def _windows(self, stage: str, first: int, per_pass: int, share: float) -> Generator[Window, None, None]:
        """Those from number `first` on. Each pass takes the next `share` of the rows, and cuts them into runs."""
        seed, n = int(self.data.rng(f"windows of {stage}").integers(2**62)), self.sample.n_rows
        # The sample's rows are known by their values, as a stream need not keep its order. Some may be held out.
        known = np.sort(row_keys(self.data.whole.matrix))
        while True:
            turn, run = divmod(first, per_pass)

            def wanted(numbers: np.ndarray, turn: int = turn, run: int = run) -> np.ndarray:
                return ((uniform_draws(numbers, seed) - turn * share) % 1 < share) & (numbers * per_pass // n >= run)

            filling = _Filling(self, stage, first)
            with closing(self.sample.stream.chunks(seed + turn, wanted)) as chunks:
                for numbers, rows, labels in chunks:
                    rows = rows.reshape(len(rows), -1)
                    keys = row_keys(rows)
                    is_new = known[np.searchsorted(known, keys) % len(known)] != keys
                    homes = turn * per_pass + np.minimum(numbers * per_pass // n, per_pass - 1)
                    for home in range(first, homes[-1] + 1):
                        if home > first:
                            yield filling.window()
                            filling = _Filling(self, stage, first := home)
                        filling.add(rows[here := is_new & (homes == home)], labels[here])
            yield filling.window()
            for home in range(first + 1, first := (turn + 1) * per_pass):  # Runs in which no row was drawn.
                yield _Filling(self, stage, home).window()


class _Filling:
    """A window whose fresh rows are still being read."""

    def __init__(self, windows: StreamWindows, stage: str, number: int) -> None:
        self.data, self.known_labels = windows.data, windows.sample.labels
        self.rng = self.data.rng(f"window of {stage}", number)
        self.places = self.rng.permutation(np.setdiff1d(np.arange(self.data.n), windows.spared))
        self.matrix, self.n_fresh = np.array(self.data.matrix), 0
        self.labels = None if self.known_labels is None else self.known_labels[self.data.rows].copy()

    def add(self, rows: np.ndarray, labels: np.ndarray) -> None:
        places = self.places[self.n_fresh : self.n_fresh + len(rows)]
        self.matrix[places], self.n_fresh = rows[: len(places)], self.n_fresh + len(places)
        if self.labels is not None:
            self.labels[places] = labels[: len(places)]

    def window(self) -> Window:
        import pandas as pd

        data = self.data.with_other_rows(vars(self).pop("matrix"), int(self.rng.integers(2**32)))
        if self.data.measurements is not None:
            data.measurements = as_measurements(self.labels, data)
        elif self.data.labels is not None:  # Classes keep the sample's numbers, and one that it lacks counts as none.
            classes = pd.Index(encode(self.known_labels, self.data.whole.n, "y")[1], dtype=object)
            data.labels = torch.from_numpy(classes.get_indexer(self.labels).astype(np.int64)).to(data.device)
        return Window(data, self.places[: self.n_fresh], self.data)
