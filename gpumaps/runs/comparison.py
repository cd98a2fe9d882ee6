"""Several methods, or settings of them, on the same rows: their maps side by side, and a table of quality and time."""

import math
import textwrap
import time
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import combinations, product
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis import evaluate
from gpumaps.config import Config
from gpumaps.config.method import build_estimator, find_method, metric_of
from gpumaps.config.schema import Method
from gpumaps.config.yaml_text import from_yaml
from gpumaps.graph import Neighbors
from gpumaps.io import Dataset
from gpumaps.io.file_set import FileSet
from gpumaps.io.label_files import labels_file
from gpumaps.neighbors.index import Index
from gpumaps.runs.advice import advise
from gpumaps.runs.folder import check_folder
from gpumaps.runs.outputs import classes_of, embedding_table, write_table
from gpumaps.runs.sources import Say, fingerprint, prepare, rows_for, supervision
from gpumaps.runtime.checkpointing import Checkpointer
from gpumaps.runtime.device_rows import on_host
from gpumaps.runtime.progress import show_progress
from gpumaps.validation.names import suggestion
from gpumaps.validation.other_libraries import advice_on

_FILES = FileSet("comparison", ("maps.png", "maps.csv", "comparison.csv"))
_SHOWN, _MOST_COLUMNS = ("recall", "spearman", "purity"), 6
_FEWEST_NEIGHBORS = 90
# PaCMAP and TriMap choose their neighbours from this many more.
_SPARE_NEIGHBORS = 50


def compare(
    config: Config, methods: Sequence[str], n_seeds: int, overwrite: bool, say: Say, *, sweeps: Sequence[str] = ()
) -> tuple[pd.DataFrame, Path]:
    """Fit each method with `n_seeds` seeds, and write the comparison. Returns its table and its folder.

    `sweeps` such as ``"perplexity=5,30"`` have a method fitted with every combination of the values that it takes.
    """
    grid = _read_sweeps(sweeps, config)
    entries = _entries(config, methods, grid)
    check_folder(config.output, overwrite, filter(None, [config.data.path, labels_file(config.data.labels)]), _FILES)
    metric = metric_of(config)
    with show_progress("auto"):
        prepared = prepare(config, say)
    advise(config.data, prepared, [estimator for estimator, _ in entries.values()], say)
    data = prepared.data
    y = supervision(config, data)
    searches = _SharedSearches(max(_neighbors_wanted(estimator) for estimator, _ in entries.values()), say)

    rows: list[dict[str, Any]] = []
    maps, titles = {}, []
    for name, (estimator, swept) in entries.items():
        try:
            fits = [_fit(estimator, data, y, searches, config.seed + repeat) for repeat in range(n_seeds)]
            scores = [evaluate(data.X, Z, classes_of(data), metric=metric) | {"fit_seconds": took} for Z, took in fits]
            summary = pd.DataFrame(scores).mean().to_dict() | _agreement([Z for Z, _ in fits])
        except (ValueError, FloatingPointError) as error:
            if not rows and name == list(entries)[-1]:
                raise
            warnings.warn(f"{name} is left out: {error}", stacklevel=2)
            continue
        rows.append({"method": type(estimator).__name__} | dict.fromkeys(grid, "") | swept | summary)
        maps[name] = fits[0][0]
        shown = ", ".join(f"{key} {scores[0][key]:.2f}" for key in _SHOWN if key in scores[0])
        titles.append(f"{textwrap.fill(name, 40)}\n{shown}")
    table = pd.DataFrame(rows)
    # The last sweep runs along the rows of the figure, if it fills them.
    along = [row[key] for key in list(grid)[-1:] for row in rows]
    width = len(set(along))
    fills = 1 < width <= _MOST_COLUMNS and along == along[:width] * (len(along) // width)
    return table, _write(config, table, maps, data, titles, width if fills else None, overwrite)


def _read_sweeps(sweeps: Sequence[str], config: Config) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for sweep in sweeps:
        key, _, text = sweep.partition("=")
        key = key.strip().removeprefix("method.")
        values = from_yaml(f"[{text}]", f"The sweep of {key}")
        if not values or not key.isidentifier() or key == "name":
            raise ValueError(f"--sweep takes a method's argument and values, as in perplexity=5,30,100; got {sweep!r}.")
        if key in grid or key in (config.method.model_extra or {}):
            raise ValueError(f"{key} is set twice. Give all its values in one --sweep.")
        grid[key] = values
    return grid


def _entries(
    config: Config, methods: Sequence[str], grid: dict[str, list[Any]]
) -> dict[str, tuple[Any, dict[str, str]]]:
    """By name, each estimator to fit and its swept values. A method gets those of the arguments that it has."""
    kinds = dict(find_method(name.strip()) for name in methods if name.strip())
    if not kinds:
        raise ValueError("--methods needs at least one name, as in --methods pca,umap.")
    choices = {key: [value] for key, value in (config.method.model_extra or {}).items()} | grid
    known = sorted({key for kind in kinds.values() for key in kind._get_param_names()})
    for key in grid.keys() - set(known):
        cure = "Use --seeds." if key == "seed" else advice_on(key, known) or suggestion(key, known)
        raise ValueError(f"None of the methods has an argument {key!r} to sweep. {cure}")
    unused = choices.keys() - set(known)
    # Labels, like arguments, go to the methods that take them, and are refused only if none does.
    some_take_labels = any(kind.takes_labels for kind in kinds.values())
    source = config.data.model_copy(update={"supervised": False}) if some_take_labels else config.data
    entries = {}
    for name, kind in kinds.items():
        keys = [key for key in choices if key in unused or key in kind._get_param_names()]
        for values in product(*(choices[key] for key in keys)):
            own = dict(zip(keys, values, strict=True))
            estimator = build_estimator(config.model_copy(update={"method": Method(name=name, **own), "data": source}))
            swept = {key: str(own[key]) for key in grid if key in own}
            entries[" ".join([kind.__name__, *map("=".join, swept.items())])] = estimator, swept
    return entries


def _neighbors_wanted(estimator: Any) -> int:
    own = estimator.get_params(deep=False)
    counted = (own.get("n_neighbors") or own.get("n_inliers") or 0) + _SPARE_NEIGHBORS
    return max(_FEWEST_NEIGHBORS, math.ceil(3 * np.max(own.get("perplexity") or 0)), counted)


class _SharedSearches(Checkpointer):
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


def _fit(estimator: Any, data: Dataset, y: Any, searches: _SharedSearches, seed: int) -> tuple[np.ndarray, float]:
    start = time.perf_counter() - searches.seconds
    fresh = type(estimator)(**estimator.get_params(deep=False) | {"random_state": seed})
    fresh._checkpointer = searches
    return fresh.fit(rows_for(fresh, data), y).embedding_, time.perf_counter() - searches.seconds - start


def _agreement(maps: list[np.ndarray]) -> dict[str, float]:
    pairs = [evaluate(one, other) for one, other in combinations(maps, 2)]
    measures = {"local_agreement": "recall", "global_agreement": "spearman"} if pairs else {}
    return {name: fmean(pair[measure] for pair in pairs) for name, measure in measures.items()}


def _write(
    config: Config,
    table: pd.DataFrame,
    maps: dict[str, np.ndarray],
    data: Dataset,
    titles: list[str],
    n_columns: int | None,
    overwrite: bool,
) -> Path:
    from gpumaps.viz import plot_maps

    axes = [f"{name.lower().replace(' ', '_')}_z{axis + 1}" for name, Z in maps.items() for axis in range(Z.shape[1])]
    points = embedding_table(np.hstack(list(maps.values())), data, numbered=config.data.missing == "drop", axes=axes)
    tables = {"comparison.csv": partial(table.to_csv, index=False), "maps.csv": partial(write_table, points, data)}

    def draw(path: Path) -> None:
        plot_maps(dict(zip(titles, maps.values(), strict=True)), data.labels, path=path, n_columns=n_columns)

    return _FILES.write(config.output, tables, {"maps.png": draw}, overwrite)
