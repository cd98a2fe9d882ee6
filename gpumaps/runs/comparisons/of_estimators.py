"""Comparing estimators from Python."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from gpumaps.analysis.ranking import check_measure, judge
from gpumaps.config.schema import set_key
from gpumaps.io.file_set import FileSet, Writers
from gpumaps.io.tables.writing import write_csv
from gpumaps.neighbors.index import kind_of_input
from gpumaps.preprocessing import FillMissing
from gpumaps.runs.comparisons.shared_searches import SharedSearches, neighbors_wanted
from gpumaps.runs.comparisons.sweeps import combinations, require_takers
from gpumaps.runs.comparisons.trials import Rows, Trial, Trials, as_scores, has_encoder
from gpumaps.runs.folder import check_folder
from gpumaps.runs.terms import as_classes
from gpumaps.validation.arguments import check_count
from gpumaps.validation.arrays import as_matrix
from gpumaps.validation.images import flat_rows
from gpumaps.validation.labels import label_array

_FILES = FileSet("comparison", ("comparison.html", "scores.png", "scores.csv"))


def compare(
    data: Any,
    methods: Any,
    *,
    seeds: int = 3,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    rank_by: str = "recall_auc",
    metric: Any = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Fit several methods or settings on several data sets with several seeds, and score every map.

    If any method has an encoder, it is fitted without a fifth of the rows, and all maps are scored on those rows.

    Parameters
    ----------
    data : mapping from name to X or to (X, labels), or one of those
        The labels only score the maps. If X has gaps, the methods must fill them, as a Pipeline can. All maps are then
        scored against the same rows, as `gpumaps.preprocessing.FillMissing` fills them.
    methods : mapping from name to estimator, or one estimator
        Ours, or any other that follows scikit-learn. Each fit is of a copy.
    seeds : int
        The fits of each setting, with ``random_state`` 0, 1, ...
    sweep : mapping from argument to list of values, optional
        Each method is fitted with every combination of those that it has. A key may be nested, as "encoder.head" is.
    rank_by : str
        The measure of `evaluate` that chooses the winner, or "seconds".
    metric : str or callable, optional
        How the scores find a row's neighbours. By default each method's own. Give it for a Pipeline.
    out : path, optional
        A folder for ``scores.csv``, ``scores.png`` and ``comparison.html``, which has each setting's first map of the
        first data set. A comparison that was stopped goes on from the fits kept there.
    overwrite : bool
        Whether to replace a finished comparison there.

    Returns
    -------
    pandas.DataFrame
        A row for each fit: ``data``, ``method``, each swept key, ``seed``, the scores, ``seconds``, the metric that it
        was ``scored_under``, the rows ``held_out``, and the ``error`` of a fit that failed. ``attrs["verdict"]`` says
        which setting won. `gpumaps.viz.plot_scores` draws it.

    Examples
    --------
    >>> import gpumaps
    >>> from sklearn.datasets import load_iris
    >>> scores = gpumaps.compare(load_iris().data, gpumaps.PCA(), sweep={"n_components": [1, 2]}, seeds=2)
    >>> print(scores.attrs["verdict"].partition(" (")[0])
    PCA n_components=2 won over PCA n_components=1
    """
    check_count(seeds, "seeds")
    check_measure(rank_by)
    data = data if isinstance(data, Mapping) else {"data": data}
    methods = methods if isinstance(methods, Mapping) else {type(methods).__name__: methods}
    grid = {key: _values(key, values) for key, values in (sweep or {}).items()}
    if not data or not methods or not all(hasattr(method, "get_params") for method in methods.values()):
        raise ValueError("compare needs data and estimators, as in compare({'mine': X}, {'t-SNE': gpumaps.TSNE()}).")
    require_takers(
        grid, {key for method in methods.values() for key in method.get_params(deep=False)} - {"random_state"}
    )
    settings = [
        ({"method": name} | cells, _with(method, chosen))
        for name, method in methods.items()
        for chosen, cells in combinations(grid, list(method.get_params(deep=False)))
    ]
    own = [getattr(estimator, "metric", None) for _, estimator in settings]
    # A method without a metric, as PCA is, is scored as the others are if they agree.
    common = next(filter(None, own), "euclidean") if len({repr(x) for x in own if x}) < 2 else "euclidean"
    trials = []
    for name, given in data.items():
        rows = _rows(given, name, allow_nan=kind_of_input(metric or common).has_features)
        for (setting, estimator), its in zip(settings, own, strict=True):
            under = metric or its or common
            # An object's address would differ in the process that goes on.
            text = re.sub(r" at 0x\w+", "", repr([type(estimator), estimator.get_params(deep=False), under]))
            trials.append(Trial(name, setting, partial(_seeded, estimator), partial(lambda x: x, rows), under, text))
    folder = None if out is None else Path(out)
    if folder is not None:
        check_folder(folder, overwrite, files=_FILES)

    estimators = [estimator for _, estimator in settings]
    runner = Trials(SharedSearches(max(map(neighbors_wanted, estimators)), lambda line: None), print, folder)
    table: list[dict[str, Any]] = []
    shown: dict[Trial, np.ndarray] = {}
    for fit in runner.run(trials, range(seeds), any(map(has_encoder, estimators))):
        table.append(fit.row)
        if fit.Z is not None and fit.trial.data == next(iter(shown), fit.trial).data:
            shown.setdefault(fit.trial, fit.Z)
    scores = as_scores(table)
    scores.attrs["verdict"] = judge(scores, rank_by).text
    if folder is not None:
        tables, figures = score_files(scores)
        _FILES.write(
            folder, tables, {**figures, "comparison.html": partial(_write_report, shown, runner.searches)}, overwrite
        )
        runner.forget()
    return scores


def score_files(scores: pd.DataFrame) -> tuple[Writers, Writers]:
    """What writes the table of all fits, and what writes its figure."""
    from gpumaps.viz import plot_scores

    return {"scores.csv": partial(write_csv, scores)}, {"scores.png": lambda path: plot_scores(scores, path=path)}


def _write_report(maps: dict[Trial, np.ndarray], searches: SharedSearches, path: Path) -> None:
    from gpumaps.viz.html_report.page import build_page, write_page
    from gpumaps.viz.html_report.page_data import Origin

    first = next(iter(maps))
    rows, named = first.rows(), {trial.name: Z for trial, Z in maps.items()}
    page = build_page(
        rows.X, named, rows.classes, title=str(first.data), metric=first.metric, origin=Origin(searches=searches)
    )
    write_page(page, path)


def _values(key: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
        raise ValueError(f"sweep needs a list of values for {key!r}, as in {{'perplexity': [5, 30]}}; got {values!r}.")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _with(estimator: Any, chosen: dict[str, Any]) -> Any:
    arguments = estimator.get_params(deep=False)
    if hasattr(arguments.get("encoder"), "forward") and any(key.startswith("encoder.") for key in chosen):
        arguments["encoder"] = {"module": arguments["encoder"]}
    for key, value in chosen.items():
        set_key(arguments, key, value)
    changed = clone(estimator).set_params(**arguments)
    getattr(changed, "check_params", lambda: None)()
    return changed


def _seeded(estimator: Any, seed: int) -> Any:
    """A copy with this seed, which in a Pipeline goes to every step that takes one."""
    names = [name for name in estimator.get_params() if name.rpartition("__")[2] == "random_state"]
    return clone(estimator).set_params(**dict.fromkeys(names, seed))


def _rows(given: Any, name: str, allow_nan: bool) -> Rows:
    X, labels = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    shape = tuple(X.shape) if getattr(X, "ndim", 0) > 2 else None
    X = as_matrix(flat_rows(X), f"data[{name!r}]", allow_nan=allow_nan)
    if labels is not None and len(labels := label_array(labels)) != X.shape[0]:
        raise ValueError(f"data[{name!r}] has {X.shape[0]:,} rows, but {len(labels):,} labels.")
    classes = as_classes(labels)
    filled = FillMissing().set_output(transform="default").fit_transform(X) if np.isnan(X.min()) else X

    def shaped_for(model: Any) -> Any:
        return X.reshape(shape) if shape and getattr(model, "encoder", None) is not None else X

    return Rows(filled, classes, shaped_for=shaped_for)
