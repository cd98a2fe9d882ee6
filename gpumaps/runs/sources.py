"""From a config's `data` section to the rows that a method sees."""

import hashlib
import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from gpumaps.config.method import metric_of
from gpumaps.config.schema import Config, Source
from gpumaps.io import Dataset, Preprocessing, load_named
from gpumaps.io.named_arrays import apply_choices
from gpumaps.io.reading import read_whole
from gpumaps.runs.pairs import with_both_triangles
from gpumaps.runs.pictures import picture_paths
from gpumaps.runs.steps import Prepared, Say, Step, Steps
from gpumaps.runs.steps.features import column
from gpumaps.runs.steps.scaling import Scaling
from gpumaps.runs.steps.sequence import wanted_steps
from gpumaps.runs.streaming import as_stream, read_sample
from gpumaps.runs.terms import classes_of
from gpumaps.validation.arrays import Matrix, row_blocks
from gpumaps.validation.labels import encode
from gpumaps.validation.names import listed


def read_source(source: Source) -> Dataset:
    """The named data or the file, as it is. Images for a pretrained model are measured, but not kept."""
    if source.pretrained is not None and source.text is None:
        if source.name or source.standardize or source.categorical or source.columns is not None or source.exclude:
            raise ValueError(
                "Without --text, data.pretrained takes a folder of images, which has no columns to choose or scale."
            )
        return read_whole(Path(str(source.path)), source, pixels=False)
    if source.name is not None:
        if source.edges or source.transpose:
            raise ValueError(f"data.edges and data.transpose are for files, and not for {source.name}.")
        data = apply_choices(load_named(source.name, source.path), source)
    else:
        data = read_whole(Path(str(source.path)), source)
    return _as_images(data, source.image_shape)


def read_for_map(source: Source, config: Config) -> tuple[Dataset, int | None]:
    """The rows that a run's map is drawn of; and how many there are in all, if these are only a sample."""
    sample, n_rows = read_sample(source, config) or (None, None)
    rows = read_source(source) if sample is None else _as_images(sample, source.image_shape)
    return with_both_triangles(rows) if metric_of(config) == "precomputed" and source.rules > 2 else rows, n_rows


def prepare(config: Config, say: Say, earlier: Step | None = None) -> Prepared:
    """Read the rows, fit the steps that the config asks for, and say what was done. `earlier` is a checkpoint's."""
    raw, n_streamed = read_for_map(config.data, config)
    selection = Preprocessing.fit(raw).model_copy(update={"missing": config.data.missing})
    scaled = data = rows = selection.apply(raw)
    if rows.X.shape[0] == 0:
        raise ValueError("Every row has a missing value. Set data.missing to neighbors, or use data.exclude.")
    say_how_it_was_read(config.data, raw, rows, say)
    if config.data.images is not None:  # A mistake here should not wait for the end of the fit.
        for note in picture_paths(rows, config.data)[1]:
            say(note)
    fitted: tuple[Step, ...] = ()
    for kind in wanted_steps(config.data):
        step, data = kind.fit(data, config, say, earlier)
        fitted += (step,)
        if all(isinstance(step, Scaling) for step in fitted):
            scaled = data
    steps = Steps(selection, fitted)
    say(_describe(data, steps, config.data))
    if n_streamed:
        say(f"They are a sample of {n_streamed:,} rows, which are never all in memory (see method.max_map_rows).")
    selection = selection.model_copy(update={"fingerprint": _fingerprint_with(scaled, steps.columns)})
    return Prepared(rows, Steps(selection, fitted), data, n_streamed)


def say_how_it_was_read(source: Source, raw: Dataset, selected: Dataset, say: Say) -> None:
    """Say what was assumed in reading a file, and how many of its rows were dropped."""
    for note in raw.notes:
        say(f"{source.path}: {note}")
    if source.missing == "drop" and (dropped := raw.X.shape[0] - selected.X.shape[0]):
        say(f"Dropped {dropped:,} row(s) with missing values.")


def rows_for(estimator: Any, data: Dataset) -> Any:
    """The rows, in the shape of images for a convolutional encoder or a network that does not take them flat."""
    encoder = getattr(estimator, "encoder", None)
    settings = encoder if isinstance(encoder, Mapping) else {"name" if isinstance(encoder, str) else "module": encoder}
    if data.row_shape is None or settings.get("shape"):
        return data.X
    if settings.get("module") is not None and not _takes_flat_rows(settings["module"], data.X.shape[1]):
        return data.X.reshape(-1, *(1, *data.row_shape)[-3:])
    return data.X.reshape(-1, *data.row_shape) if settings.get("name") == "conv" else data.X


def fit_rows(estimator: Any, prepared: Prepared, config: Config) -> np.ndarray:
    """Fit a run's rows, or the stream that they are a sample of, and return their map."""
    X, y = rows_for(estimator, prepared.data), supervision(config, prepared.data)
    Z = estimator.fit_transform(*((as_stream(prepared, config, X, y),) if prepared.n_streamed else (X, y)))
    if names := prepared.data.feature_names:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    return np.asarray(Z)


def _takes_flat_rows(network: Any, width: int) -> bool:
    try:
        deepcopy(network).to("cpu", torch.float32).eval()(torch.zeros(2, width, dtype=torch.float32, device="cpu"))
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return False
    return True


def supervision(config: Config, data: Dataset) -> np.ndarray | None:
    """The `y` of a supervised fit: the classes' numbers, or the labels themselves under a continuous target metric."""
    if not config.data.supervised:
        return None
    if config.method.arguments.get("target_metric") not in (None, "categorical"):
        if data.labels is None or data.labels.dtype == object:
            raise ValueError("method.target_metric needs labels that are numbers. Name them with data.labels.")
        return data.labels
    classes = classes_of(data)
    if classes is None:
        raise ValueError("data.supervised needs classes (text or whole numbers). Name them with data.labels.")
    return encode(classes, len(classes), "data.labels")[0]


def fingerprint(X: Matrix) -> str:
    """A SHA-256 sum of the values and their shape."""
    digest = hashlib.sha256(repr(tuple(map(int, X.shape))).encode())
    parts = [X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)] if sparse.issparse(X) else [X]
    for part in parts:
        for rows in row_blocks(len(part), part[:1].size or 1):
            digest.update(np.ascontiguousarray(part[rows]).data)
    return digest.hexdigest()


def fingerprint_inputs(rows: Dataset, steps: Steps, config: Config) -> str:
    """The fingerprint of a file's selected `rows`. It is taken before any step that may differ between machines."""
    for step in takewhile(lambda step: isinstance(step, Scaling), steps.fitted):
        rows = step.apply(rows, config)
    return _fingerprint_with(rows, steps.columns)


def _fingerprint_with(rows: Dataset, columns: list[str]) -> str:
    if not columns:
        return fingerprint(rows.X)
    digest = hashlib.sha256(fingerprint(rows.X).encode())
    for name in columns:
        for text in column(rows, name, "The map's columns"):
            digest.update(text.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


def _as_images(data: Dataset, shape: list[int] | None) -> Dataset:
    if shape is None:
        return data
    if sparse.issparse(data.X):
        raise ValueError("data.image_shape needs dense rows, and these are sparse. Leave it out.")
    if math.prod(shape) != data.X.shape[1]:
        raise ValueError(
            f"data.image_shape={shape} has {math.prod(shape):,} values, but a row has {data.X.shape[1]:,}. "
            "Mend the shape, or set other columns aside with --labels or data.exclude."
        )
    return replace(data, row_shape=(1, *shape)[-3:])


def _describe(data: Dataset, steps: Steps, source: Source) -> str:
    n_rows, width = data.X.shape
    parts = [f"Using {n_rows:,} nodes" if source.edges else f"Using {n_rows:,} rows and {width:,} columns"]
    if (table := steps.features.table) is not None:
        made_of = [listed(table.numeric_)] if table.numeric_ else []
        if table.categories_:
            made_of.append(f"the categories in {listed(list(table.categories_))}")
        if table.text_ is not None:
            made_of.append(f"the {'words' if table.pretrained is None else 'vectors'} of {listed([table.text_])}")
        parts[0] += f": {'; '.join(made_of)}"
    elif data.feature_names:
        parts[0] += f": {listed(data.feature_names)}"
    if data.label_column:
        parts.append(f"labels: {listed([data.label_column])}")
    if others := [name for name in data.carried if name not in (data.label_column, *steps.columns)]:
        parts.append(f"carried, not used: {listed(others)}")
    return "; ".join(parts) + "."
