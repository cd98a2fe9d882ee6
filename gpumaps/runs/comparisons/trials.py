"""The fits of a comparison: each is scored, kept until all are done, and fails alone."""

import hashlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from gpumaps.analysis import evaluate
from gpumaps.analysis.ranking import MEASURES, setting_name
from gpumaps.io.safetensors_file import read_saved, write_saved
from gpumaps.methods.core.estimator import Estimator
from gpumaps.neighbors.index import kind_of_input
from gpumaps.runs.comparisons.shared_searches import SharedSearches
from gpumaps.runs.sources import fingerprint
from gpumaps.runs.steps import Say
from gpumaps.runtime.device_rows import on_host

_KIND, _VERSION, _FOLDER = "trial", 1, "unfinished"
_HELD_OUT_SHARE, _FEWEST_HELD_OUT, _MOST_HELD_OUT = 0.2, 10, 5000


@dataclass(eq=False)
class Rows:
    """A data set: `X` with its `classes` and `batches` for the scores, and the `y` of a supervised fit."""

    X: Any
    classes: Any = None
    y: Any = None
    shaped_for: Callable[[Any], Any] | None = None
    """The rows as an estimator is to be given them, if not as they are."""
    batches: np.ndarray | None = None

    @cached_property
    def identity(self) -> str:
        """What tells these rows and labels from others."""
        labels = [pd.factorize(values)[0] for values in (self.classes, self.y) if values is not None]
        return " ".join(map(fingerprint, [self.X, *labels]))

    @cached_property
    def is_held_out(self) -> np.ndarray:
        """A mask of the rows that no encoder is fitted on, which is the same for every setting and seed."""
        n = self.X.shape[0]
        count = min(int(_HELD_OUT_SHARE * n), _MOST_HELD_OUT)
        return np.random.default_rng(0).permutation(n) < (count if count >= _FEWEST_HELD_OUT else 0)


@dataclass(frozen=True, eq=False)
class Trial:
    """One setting on one data set. `make` gives its estimator for a seed, and `rows` reads the data."""

    data: str
    setting: dict[str, Any]
    make: Callable[[int], Any]
    rows: Callable[[], Rows]
    metric: Any
    description: str
    """All that decides its fit but the rows and the seed, by which a stopped comparison knows it again."""

    @property
    def name(self) -> str:
        """Its setting in words."""
        return setting_name(list(self.setting), tuple(self.setting.values()))


@dataclass
class Outcome:
    """A trial's `row` of scores for one seed, and its map unless the fit failed."""

    trial: Trial
    row: dict[str, Any]
    Z: np.ndarray | None = None


@dataclass
class Trials:
    """Runs trials. Under `folder`, if there is one, each fit is kept until `forget` is called."""

    searches: SharedSearches
    say: Say
    folder: Path | None = None
    _kept: list[Path] = field(default_factory=list)

    def run(self, trials: Sequence[Trial], seeds: Sequence[int], holds_out: bool) -> Iterator[Outcome]:
        """Each fit's outcome. If it `holds_out` rows from the encoders, all fits are scored on those rows."""
        n_failed, n_found = 0, 0
        for trial in trials:
            rows = trial.rows()
            for seed in seeds:
                row = {"data": trial.data, **trial.setting, "seed": seed}
                path = self._path(trial, rows, seed, holds_out)
                try:
                    found = _read(path)
                    if (n_found := n_found + (found is not None)) == 1 and found is not None:
                        self.say(f"Going on from the fits in {self.folder}/{_FOLDER}. Remove it to start again.")
                    scores, Z = found or self._keep(path, *self._fit(trial, rows, seed, holds_out))
                except Exception as error:  # A user's loss, or another library's method, may raise anything.
                    if (n_failed := n_failed + 1) == len(trials) * len(seeds):
                        raise
                    warnings.warn(f"{trial.name} failed on {trial.data}: {error}", stacklevel=2)
                    yield Outcome(trial, row | {"error": f"{type(error).__name__}: {error}"})
                else:
                    yield Outcome(trial, row | scores, Z)

    def forget(self) -> None:
        """Remove the fits that were kept, once the comparison is written."""
        for path in self._kept:
            with suppress(OSError):
                path.unlink(missing_ok=True)
                path.parent.rmdir()

    def _fit(self, trial: Trial, rows: Rows, seed: int, holds_out: bool) -> tuple[dict[str, Any], np.ndarray]:
        estimator = trial.make(seed)
        X = rows.X if rows.shaped_for is None else rows.shaped_for(estimator)
        held = rows.is_held_out & (holds_out and kind_of_input(trial.metric).has_features)
        if isinstance(estimator, Estimator):
            estimator.__dict__.update(_checkpointer=self.searches)
        start = time.perf_counter() - self.searches.seconds
        if held.any() and has_encoder(estimator):
            estimator.fit(X[~held], None if rows.y is None else rows.y[~held])
            Z = None
        else:
            Z = estimator.fit_transform(X, rows.y)
        seconds = time.perf_counter() - self.searches.seconds - start
        Z = np.asarray(on_host(estimator.transform(X) if Z is None else Z))
        parts = (rows.X, Z, rows.classes, rows.batches)
        X, points, classes, batches = (part if part is None or not held.any() else part[held] for part in parts)
        under = trial.metric if isinstance(trial.metric, str) else getattr(trial.metric, "__name__", str(trial.metric))
        about = {"seconds": seconds, "scored_under": under, "held_out": int(held.sum())}
        return evaluate(X, points, classes, metric=trial.metric, batch=batches) | about, Z

    def _path(self, trial: Trial, rows: Rows, seed: int, holds_out: bool) -> Path | None:
        if self.folder is None:
            return None
        digest = hashlib.sha256(repr((trial.name, trial.description, rows.identity, seed, holds_out)).encode())
        self._kept.append(self.folder / _FOLDER / f"{digest.hexdigest()[:20]}.safetensors")
        return self._kept[-1]

    def _keep(self, path: Path | None, scores: dict[str, Any], Z: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
        if path is not None:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_saved(path, _KIND, _VERSION, {"scores": scores, "map": Z})
            except OSError as error:
                warnings.warn(f"A fit could not be kept, in case the comparison is stopped: {error}", stacklevel=2)
        return scores, Z


def has_encoder(estimator: Any) -> bool:
    """Whether its score on its own rows would flatter it."""
    if isinstance(estimator, Pipeline):
        return any(has_encoder(step) for _, step in estimator.steps)
    return getattr(estimator, "encoder", None) is not None


def as_scores(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """The outcomes' rows as a frame, with the measures in their usual order."""
    frame = pd.DataFrame(rows)
    leading = list(frame.columns[: list(frame.columns).index("seed") + 1])
    measures = [name for name in MEASURES if name in frame]
    return frame.reindex(columns=[*leading, *measures, "scored_under", "held_out", "error"]).astype(
        {"held_out": "Int64"}
    )


def _read(path: Path | None) -> tuple[dict[str, Any], np.ndarray] | None:
    if path is not None:
        with suppress(ValueError, KeyError):  # One that is lost is only fitted again.
            saved = read_saved(path, _KIND, _VERSION)
            return saved["scores"], saved["map"]
    return None
