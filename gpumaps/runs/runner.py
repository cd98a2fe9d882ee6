"""One run: check, read, fit, write."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.config import Config, build_estimator, resolved_method
from gpumaps.config.schema import Data
from gpumaps.io import Dataset, Preprocessing, load_named, read_data
from gpumaps.io.bundles import apply_choices
from gpumaps.io.names import listed
from gpumaps.io.options import ReadOptions
from gpumaps.io.preprocessing import warn_of_swamping
from gpumaps.io.reading import labels_file
from gpumaps.progress import show_progress
from gpumaps.runs.folder import check_folder, write_folder
from gpumaps.runs.outputs import Run, classes_of


def run(config: Config, *, overwrite: bool = False, say: Callable[[str], object] = lambda line: None) -> Path:
    """Make the map that `config` describes and write its run folder.

    Parameters
    ----------
    config : Config
        From `gpumaps.config.load_config` or `make_config`.
    overwrite : bool, default False
        Whether to replace an earlier run in the same folder.
    say : callable, optional
        Called with each line of news, such as which columns were used.

    Returns
    -------
    Path
        The run folder.
    """
    estimator = build_estimator(config)
    inputs = [path for path in (config.data.path, labels_file(config.data.labels)) if path]
    check_folder(config.output, overwrite, inputs)
    resolved = _resolved(config, estimator)

    with show_progress(estimator.verbose):
        data, preprocessing = _prepare(config.data, say)
    if not config.data.standardize and resolved["method"].get("metric") != "precomputed":
        warn_of_swamping(data)
    y = _class_codes(data) if config.data.supervised else None

    start = time.perf_counter()
    Z = np.asarray(estimator.fit_transform(data.X, y))
    seconds = time.perf_counter() - start
    # Saved before anything is said, so that a closed terminal cannot cost the map.
    folder = write_folder(Run(resolved, data, preprocessing, estimator, Z, seconds), config.output, overwrite)
    say(f"Fitted {type(estimator).__name__} in {seconds:.1f} s.")
    return folder


def _prepare(source: Data, say: Callable[[str], object]) -> tuple[Dataset, Preprocessing]:
    if source.name is not None:
        raw = apply_choices(load_named(source.name, source.path), source)
    else:
        raw = read_data(str(source.path), **source.model_dump(include=set(ReadOptions.model_fields)))
    preprocessing = Preprocessing.fit(raw, source.missing, source.standardize)
    data = preprocessing.apply(raw)
    if data.X.shape[0] == 0:
        raise ValueError("Every row has a missing value. Set data.missing to mean or median, or use data.exclude.")
    for note in raw.notes:
        say(f"{source.path}: {note}")
    if dropped := raw.X.shape[0] - data.X.shape[0]:
        say(f"Dropped {dropped:,} row(s) with missing values.")
    say(_describe(data))
    return data, preprocessing


def _describe(data: Dataset) -> str:
    parts = [f"Using {data.X.shape[0]:,} rows and {data.X.shape[1]:,} columns"]
    if data.feature_names:
        parts[0] += f": {listed(data.feature_names)}"
    if data.label_column:
        parts.append(f"labels: {listed([data.label_column])}")
    if others := [name for name in data.carried if name != data.label_column]:
        parts.append(f"carried, not used: {listed(others)}")
    return "; ".join(parts) + "."


def _class_codes(data: Dataset) -> np.ndarray:
    classes = classes_of(data)
    if classes is None:
        raise ValueError("data.supervised needs classes (text or whole numbers). Name them with data.labels.")
    return pd.factorize(pd.Series(classes).mask(classes == -1), sort=True)[0]


def _resolved(config: Config, estimator: Any) -> dict[str, Any]:
    """The config with its defaults written out and its paths absolute, so that it runs from anywhere."""
    data = config.data.model_dump(mode="json", exclude_none=True)
    for key, path in {"path": config.data.path, "labels": labels_file(config.data.labels)}.items():
        if path is not None:
            data[key] = str(path.absolute())
    source = {key: data[key] for key in ("name", "path") if key in data}
    return config.model_dump(exclude={"data", "method"}) | {
        "output": str(config.output.absolute()),
        "data": source | {key: value for key, value in data.items() if value != [] or key == "columns"},
        "method": resolved_method(config, estimator),
    }
