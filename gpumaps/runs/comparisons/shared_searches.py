"""One search for neighbours that serves many fits."""

import math
import time
from typing import Any

import numpy as np

from gpumaps.graph import Neighbors
from gpumaps.neighbors.index import Index
from gpumaps.runs.sources import fingerprint
from gpumaps.runs.steps import Say
from gpumaps.runtime.checkpointing import Checkpointer
from gpumaps.runtime.device_rows import on_host

_FEWEST_NEIGHBORS = 90
# PaCMAP and TriMap choose their neighbours from this many more.
_SPARE_NEIGHBORS = 50


def neighbors_wanted(estimator: Any) -> int:
    """At least as many as its fit will search for."""
    own = estimator.get_params(deep=False)
    counted = (own.get("n_neighbors") or own.get("n_inliers") or 0) + _SPARE_NEIGHBORS
    return max(_FEWEST_NEIGHBORS, math.ceil(3 * np.max(own.get("perplexity") or 0)), counted)


class SharedSearches(Checkpointer):
    """Answers the searches of many fits from one, of `k` neighbours, for each set of rows and metric.

    Unlike neighbours given to `fit`, this leaves each fit to set duplicate rows aside first, as it would alone.
    """

    def __init__(self, k: int, say: Say) -> None:
        self.k, self.say, self.seconds = k, say, 0.0
        self._found: dict[tuple[str, str], Neighbors] = {}

    def search(self, index: Index, k: int) -> Neighbors:
        start = time.perf_counter()
        key = fingerprint(on_host(index.X)), repr(index.metric)
        if key not in self._found or k > max(self._found[key].k, self.k):
            found = self._found[key] = index.neighbors(min(max(k, self.k), index.n - 1))
            took = time.perf_counter() - start
            self.say(f"Found {found.k} neighbours a row in {took:.1f} s, which the table leaves out.")
        self.seconds += time.perf_counter() - start
        return self._found[key].first(k).to(index.device)
