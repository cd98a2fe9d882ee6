"""From a config's `data` section to the rows that a method sees."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gpumaps.config.schema import Config, Source
from gpumaps.io import Dataset, Preprocessing, load_named, read_data
from gpumaps.io.features.pretrained import Inputs, Pretrained
from gpumaps.io.named_arrays import apply_choices
from gpumaps.io.options import ReadOptions
from gpumaps.io.reading import read_image_measures
from gpumaps.runs.features import Features, Prepared, column, model_inputs
from gpumaps.runs.outputs import classes_of
from gpumaps.validation.arrays import Matrix, row_blocks
from gpumaps.validation.labels import encode
from gpumaps.validation.names import listed

Say: TypeAlias = Callable[[str], object]


def read_options(source: Source) -> dict[str, Any]:
    """The keys that say how to read a file."""
    return source.model_dump(include=set(ReadOptions.model_fields))


def read_source(source: Source) -> Dataset:
    """The named data or the file, as it is. Images for a pretrained model are measured, but not kept."""
    if source.pretrained is not None and source.text is None:
        if source.name or source.standardize or source.categorical or source.columns is not None or source.exclude:
            raise ValueError(
                "Without --text, data.pretrained takes a folder of images, which has no columns to choose or scale."
            )
        return read_image_measures(Path(str(source.path)), source)
    if source.name is not None:
        data = apply_choices(load_named(source.name, source.path), source)
    else:
        data = read_data(str(source.path), **read_options(source))
    return data if source.image_shape is None else _as_images(data, source.image_shape)


def prepare(config: Config, say: Say, earlier: Features | None = None) -> Prepared:
    """Read, preprocess and encode the rows, and say what was done. `earlier` has the vectors of a checkpoint."""
    source = config.data
    raw = read_source(source)
    preprocessing = Preprocessing.fit(raw, source.missing, source.standardize and not source.is_encoded)
    rows = preprocessing.apply(raw)
    if rows.X.shape[0] == 0:
        raise ValueError("Every row has a missing value. Set data.missing to median, or use data.exclude.")
    for note in raw.notes:
        say(f"{source.path}: {note}")
    if dropped := raw.X.shape[0] - rows.X.shape[0]:
        say(f"Dropped {dropped:,} row(s) with missing values.")
    model = vectors = None
    if source.pretrained and earlier and earlier.vectors is not None and len(earlier.vectors) == rows.X.shape[0]:
        model, vectors = earlier.model, earlier.vectors
    elif source.pretrained is not None:
        items = model_inputs(source, rows)
        say(f"Running {source.pretrained} on {len(items):,} {_inputs(source)} ...")
        model = Pretrained.find(source.pretrained, _inputs(source), source.prompt)
        vectors = model.vectors(items, config.device)
    features, data = Features.fit(source, rows, model, vectors)
    say(_describe(data, features))
    preprocessing = preprocessing.model_copy(update={"fingerprint": fingerprint_inputs(rows, features)})
    return Prepared(raw, preprocessing, features, data)


def rows_for(estimator: Any, data: Dataset) -> Any:
    """The rows, in the shape of images if a convolutional encoder has not been told another."""
    encoder = getattr(estimator, "encoder", None)
    settings = encoder if isinstance(encoder, Mapping) else {"name": encoder}
    if settings.get("name") != "conv" or settings.get("shape") or data.row_shape is None:
        return data.X
    return data.X.reshape(-1, *data.row_shape)


def supervision(config: Config, data: Dataset) -> np.ndarray | None:
    """The `y` of a supervised fit: the classes' numbers, or the labels themselves under a continuous target metric."""
    if not config.data.supervised:
        return None
    if (config.method.model_extra or {}).get("target_metric") not in (None, "categorical"):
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


def fingerprint_inputs(rows: Dataset, features: Features) -> str:
    """A SHA-256 sum of all that the features are made from. A network's vectors may differ between machines."""
    if not features.columns:
        return fingerprint(rows.X)
    digest = hashlib.sha256(fingerprint(rows.X).encode())
    for name in features.columns:
        for text in column(rows, name, "The map's columns"):
            digest.update(text.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


def _as_images(data: Dataset, shape: list[int]) -> Dataset:
    if sparse.issparse(data.X):
        raise ValueError("data.image_shape needs dense rows, and these are sparse. Leave it out.")
    if math.prod(shape) != data.X.shape[1]:
        raise ValueError(
            f"data.image_shape={shape} has {math.prod(shape):,} values, but a row has {data.X.shape[1]:,}. "
            "Mend the shape, or set other columns aside with --labels or data.exclude."
        )
    return replace(data, row_shape=(1, *shape)[-3:])


def _inputs(source: Source) -> Inputs:
    return "images" if source.text is None else "texts"


def _describe(data: Dataset, features: Features) -> str:
    parts = [f"Using {data.X.shape[0]:,} rows and {data.X.shape[1]:,} columns"]
    if (table := features.table) is not None:
        made_of = [listed(table.numeric_)] * bool(table.numeric_)
        made_of += [f"the categories in {listed(list(table.categories_))}"] * bool(table.categories_)
        if table.text_ is not None:
            made_of.append(f"the {'words' if features.model is None else 'vectors'} of {listed([table.text_])}")
        parts[0] += f": {'; '.join(made_of)}"
    elif data.feature_names:
        parts[0] += f": {listed(data.feature_names)}"
    if data.label_column:
        parts.append(f"labels: {listed([data.label_column])}")
    if others := [name for name in data.carried if name not in (data.label_column, *features.columns)]:
        parts.append(f"carried, not used: {listed(others)}")
    return "; ".join(parts) + "."
