"""Comparing configs: a table of every fit, the maps side by side, and the winner as a run folder."""

import json
import textwrap
import time
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import combinations as pairs_of
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis import evaluate
from gpumaps.analysis.ranking import MEASURES, check_measure, judge
from gpumaps.config import Config, make_config
from gpumaps.config.method import build_estimator, metric_of, standard_name, trusted_method
from gpumaps.config.own_code import made
from gpumaps.config.schema import Source, set_key
from gpumaps.io import Dataset
from gpumaps.io.file_set import FileSet, Writers
from gpumaps.io.label_files import labels_file
from gpumaps.io.tables.writing import write_csv
from gpumaps.runs.advice import advise
from gpumaps.runs.comparisons.of_estimators import score_files
from gpumaps.runs.comparisons.shared_searches import SharedSearches, neighbors_wanted
from gpumaps.runs.comparisons.sweeps import Grid, combinations, read_sweeps, require_takers
from gpumaps.runs.comparisons.trials import Outcome, Rows, Trial, Trials, as_scores, has_encoder
from gpumaps.runs.folder import check_folder, write_folder
from gpumaps.runs.outputs import embedding_table
from gpumaps.runs.reports import write_report
from gpumaps.runs.runner import finished_run, resolve
from gpumaps.runs.sources import fit_rows, prepare, rows_for, supervision
from gpumaps.runs.steps import Prepared, Say
from gpumaps.runs.terms import classes_of
from gpumaps.runtime.progress import show_progress

_FILES = FileSet(
    "comparison", ("comparison.html", "maps.png", "scores.png", "maps.csv", "scores.csv", "comparison.csv")
)
_SHOWN, _MOST_COLUMNS = ("recall", "spearman", "purity"), 6
_DATA_SETS = ("data.name", "data.path")


def compare_config(
    config: Config,
    methods: Sequence[str],
    sweeps: Sequence[str],
    n_seeds: int,
    rank_by: str,
    overwrite: bool,
    say: Say,
    trust_code: bool = False,
) -> tuple[pd.DataFrame, str, Path]:
    """Fit each method under each combination of the `sweeps`, with `n_seeds` seeds, and write the comparison.

    Returns the table of means, the verdict and the folder.
    """
    check_measure(rank_by)
    grid = read_sweeps(sweeps)
    settings = _settings(config, methods, grid, trust_code)
    estimators = [build_estimator(own, trust_code) for _, own in settings]
    inputs = [path for _, own in settings for path in (own.data.path, labels_file(own.data.labels)) if path]
    check_folder(config.output, overwrite, inputs, _FILES)
    check_folder(config.output / "best", overwrite, inputs)

    # The settings come by their data, which are then read once. With an encoder among them, a stream gives a sample.
    reading = max(zip(settings, estimators, strict=True), key=lambda pair: has_encoder(pair[1]))[0][1]

    @lru_cache(maxsize=1)
    def read(source: str) -> Prepared:
        own = reading.model_copy(update={"data": Source.model_validate(json.loads(source))})
        with show_progress("auto"):
            prepared = prepare(own, say)
        advise(own.data, prepared, estimators, say)
        return prepared

    def prepared_for(own: Config) -> Prepared:
        return read(own.data.model_dump_json(exclude={"supervised"}, exclude_none=True))

    def rows_of(own: Config) -> Rows:
        data, batches = prepared_for(own).data, prepared_for(own).batches
        return Rows(data.X, classes_of(data), supervision(own, data), lambda model: rows_for(model, data), batches)

    def trial(cells: dict[str, Any], own: Config) -> Trial:
        def make(seed: int) -> Any:
            return build_estimator(own.model_copy(update={"seed": seed}), trust_code)

        name = own.data.name or str(own.data.path)
        metric = made(metric_of(own if "metric" in own.method.arguments else config))
        return Trial(name, cells, make, partial(rows_of, own), metric, repr(resolve(own)))

    configs = {trial(cells, own): own for cells, own in settings}
    runner = Trials(SharedSearches(max(map(neighbors_wanted, estimators)), say), say, config.output)
    seeds = range(config.seed, config.seed + n_seeds)
    rows, means = [], []
    shown: list[Outcome] = []
    for _, group in groupby(runner.run(list(configs), seeds, any(map(has_encoder, estimators))), lambda fit: fit.trial):
        fits = list(group)
        rows += [fit.row for fit in fits]
        if fits := [fit for fit in fits if fit.Z is not None]:
            means.append(_means(fits))
            shown += [fits[0]] if not shown or fits[0].trial.data == shown[0].trial.data else []
    scores, table = as_scores(rows), pd.DataFrame(means)
    table = table if scores["data"].nunique() > 1 else table.drop(columns="data")
    verdict = judge(scores, rank_by)

    first = configs[shown[0].trial]
    data = prepared_for(first).data
    shown = [fit for fit in shown if len(np.asarray(fit.Z)) == data.X.shape[0]]
    (tables, figures), (points, picture) = score_files(scores), _map_files(shown, data, config)
    tables = {**tables, **points, "comparison.csv": partial(write_csv, table)}
    maps = {fit.trial.name: np.asarray(fit.Z) for fit in shown}
    how: dict[str, Any] = {"metric": shown[0].trial.metric, "seed": first.seed, "searches": runner.searches}
    report = partial(write_report, prepared_for(first), maps, method=None, source=first.data, **how)
    folder = _FILES.write(config.output, tables, {**figures, **picture, "comparison.html": report}, overwrite)

    best = next(own for trial, own in configs.items() if tuple(trial.setting.values()) == verdict.best)
    best = best.model_copy(update={"output": folder / "best"})
    prepared, estimator = prepared_for(best), build_estimator(best, trust_code)
    if prepared.n_streamed and not has_encoder(estimator):
        prepared = prepare(best, say)
    _write_run(best, prepared, estimator, runner.searches, overwrite)
    runner.forget()
    return table, f"{verdict.text} The run of the first is in {best.output}.", folder


def _settings(
    config: Config, methods: Sequence[str], grid: Grid, trust_code: bool
) -> list[tuple[dict[str, Any], Config]]:
    """Each setting's cells in the tables, and its config. A method gets those of the arguments that it has."""
    given = config.method.arguments
    names = dict.fromkeys(standard_name(name.strip()) for name in methods if name.strip())
    kinds = {name: trusted_method(name, given | grid, trust_code)[1] for name in names}
    if not kinds:
        raise ValueError("--methods needs at least one name, as in --methods pca,umap.")
    if config.method.name == "each" and (twice := grid.keys() & given.keys()):
        raise ValueError(f"{twice.pop()} is set twice. Give all its values in one --sweep.")
    known = {key for kind in kinds.values() for key in kind._get_param_names()}
    require_takers(grid, known | {"data"})
    # Labels, like arguments, go to the methods that take them, and are refused only if none does.
    some_take_labels = any(kind.takes_labels for kind in kinds.values())
    of_data = {key: values for key, values in grid.items() if key.startswith("data.")}
    of_method = {key: values for key, values in grid.items() if key not in of_data}
    settings = []
    for data_choice, data_cells in combinations(of_data, ["data"]):
        for name, kind in kinds.items():
            own = {key: x for key, x in given.items() if key not in known or key in kind._get_param_names()}
            for chosen, cells in combinations(of_method, kind._get_param_names()):
                tree = config.model_dump(exclude={"method", "plan_version"}, exclude_none=True)
                tree["method"] = own | {"name": name}
                if data_choice.keys() & _DATA_SETS:
                    tree["data"] |= {"name": None, "path": None}
                for key, value in (data_choice | {f"method.{key}": x for key, x in chosen.items()}).items():
                    set_key(tree, key, value)
                tree["data"]["supervised"] &= kind.takes_labels or not some_take_labels
                swept = {key: (data_cells | cells)[key] for key in grid if key not in _DATA_SETS}
                settings.append(({"method": kind.__name__} | swept, make_config(tree)))
    return settings


def _means(fits: list[Outcome]) -> dict[str, Any]:
    """A setting's scores over its seeds, and how well its maps agree."""
    trial, maps = fits[0].trial, [fit.Z for fit in fits]
    means = {name: fmean(fit.row[name] for fit in fits) for name in fits[0].row if name in MEASURES}
    means["fit_seconds"] = means.pop("seconds")
    pairs = [evaluate(one, other) for one, other in pairs_of(maps, 2)]
    measures = {"local_agreement": "recall", "global_agreement": "spearman"} if pairs else {}
    agreement = {name: fmean(pair[measure] for pair in pairs) for name, measure in measures.items()}
    return {"data": trial.data} | {key: str(cell) for key, cell in trial.setting.items()} | means | agreement


def _map_files(fits: list[Outcome], data: Dataset, config: Config) -> tuple[Writers, Writers]:
    """What writes the first seed's maps as a table, and as a picture."""
    from gpumaps.viz import plot_maps

    maps = {fit.trial.name: np.asarray(fit.Z) for fit in fits}
    axes = [f"{name.lower().replace(' ', '_')}_z{axis + 1}" for name, Z in maps.items() for axis in range(Z.shape[1])]
    points = embedding_table(np.hstack(list(maps.values())), data, numbered=config.data.missing == "drop", axes=axes)
    scores = (", ".join(f"{key} {fit.row[key]:.2f}" for key in _SHOWN if key in fit.row) for fit in fits)
    titled = {f"{textwrap.fill(name, 40)}\n{text}": Z for (name, Z), text in zip(maps.items(), scores, strict=True)}
    # The last sweep runs along the rows of the figure, if it fills them.
    along = [cell for fit in fits for cell in list(fit.trial.setting.values())[1:][-1:]]
    width = len(set(along))
    fills = 1 < width <= _MOST_COLUMNS and along == along[:width] * (len(along) // width)
    draw: Callable[..., Any] = partial(plot_maps, titled, data.labels, n_columns=width if fills else None)
    return {"maps.csv": partial(write_csv, points)}, {"maps.png": lambda path: draw(path=path)}


def _write_run(config: Config, prepared: Prepared, estimator: Any, searches: SharedSearches, overwrite: bool) -> None:
    """Fit the winner once more, now on all of the rows."""
    estimator._checkpointer, start = searches, time.perf_counter()
    Z = fit_rows(estimator, prepared, config)
    del estimator._checkpointer
    run = finished_run(config, resolve(config), prepared, estimator, Z, time.perf_counter() - start)
    write_folder(run, config.output, overwrite)
