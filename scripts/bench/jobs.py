"""What a contender can be timed at. Each job runs in the contender's own process and environment.

A job is given a new estimator, the rows, their labels or batches, and the number of rows that come first. It returns
the `seconds` that count, and whatever is to be scored.
"""

import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Run: TypeAlias = dict[str, Any]

_STREAM_BATCH = 5000


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's result and its seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def fit(model: Any, X: Any, y: Any, n_first: int) -> Run:
    """Map all the rows."""
    Z, seconds = timed(lambda: np.asarray(model.fit_transform(X)))
    return {"map": Z, "seconds": seconds}


def place(model: Any, X: Any, y: Any, n_first: int) -> Run:
    """Map the first rows, and place the rest."""
    return fit(model, X[:n_first], y, n_first) | _placed(model, X[n_first:])


def place_with_labels(model: Any, X: Any, y: Any, n_first: int) -> Run:
    Z, seconds = timed(model.fit_transform, X[:n_first], y[:n_first])
    return {"map": Z, "seconds": seconds} | _placed(model, X[n_first:])


def place_from_stream(model: Any, X: Any, y: Any, n_first: int) -> Run:
    """As `place`, but the first rows come in batches, and only a third of them may be held."""
    from torch.utils.data import DataLoader, IterableDataset

    class Stream(IterableDataset):
        def __iter__(self) -> Any:
            return iter(np.split(X[:n_first], range(_STREAM_BATCH, n_first, _STREAM_BATCH)))

    seconds = timed(model.set_params(max_map_rows=n_first // 3).fit, DataLoader(Stream(), batch_size=None))[1]
    return {"map": model.transform(X[:n_first]), "seconds": seconds} | _placed(model, X[n_first:])


def _placed(model: Any, new: Any) -> Run:
    model.transform(new[:1000])  # The first call may build an index.
    placed, seconds = timed(model.transform, new)
    return {"placed": np.asarray(placed), "placing_seconds": seconds}


def update(model: Any, X: Any, y: Any, n_first: int) -> Run:
    """Add the rest to a map of the first rows."""
    before = model.fit_transform(X[:n_first]).copy()
    seconds = timed(model.update, X[n_first:])[1]
    return {"before": before, "map": model.embedding_, "seconds": seconds}


def refit(model: Any, X: Any, y: Any, n_first: int) -> Run:
    """Map all the rows afresh, after a map of the first."""
    return {"before": model.fit_transform(X[:n_first])} | fit(model, X, y, n_first)


def correct(model: Any, X: Any, y: Any, n_first: int) -> Run:
    """Remove the effect of the batches `y`."""
    rows, seconds = timed(model.fit_transform, X, batch=y)
    return {"rows": np.asarray(rows), "seconds": seconds}


class Harmony:
    """harmonypy in the form of a transformer."""

    def fit_transform(self, X: np.ndarray, batch: np.ndarray) -> np.ndarray:
        from harmonypy import run_harmony

        return run_harmony(X, {"batch": batch}, "batch", verbose=False).Z_corr
