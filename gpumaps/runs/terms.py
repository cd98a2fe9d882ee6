"""A run's rows as its report and tables show them: their names, columns and images, and the file's own units."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.analysis.description.feature_table import with_words
from gpumaps.io import Dataset, TableFeatures
from gpumaps.io.dataset import named_features
from gpumaps.io.features.categories import as_categories
from gpumaps.io.preprocessing import columns_with_gaps, fill_values
from gpumaps.preprocessing.counts import are_raw_counts
from gpumaps.runs.steps import Prepared, Steps
from gpumaps.runs.steps.features import column
from gpumaps.runs.steps.scaling import Fill
from gpumaps.runs.steps.transformers import Counts, Views
from gpumaps.validation.images import is_image
from gpumaps.validation.labels import are_continuous, encode
from gpumaps.validation.names import distinct, find_all

_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def own_terms(prepared: Prepared, id_columns: Sequence[str]) -> dict[str, Any]:
    """The arguments of `gpumaps.report` that tell of the rows."""
    data, rows = prepared.data, _described(prepared)
    naming = _roles(data, prepared.steps, id_columns)[0]
    return _features(prepared, rows) | {
        "labels": None if data.label_column is None else pd.Series(data.labels, name=data.label_column),
        "ids": None if naming is None else pd.Series(data.carried[naming], name=naming),
        "metadata": other_columns(prepared, id_columns) or None,
        "images": _images(rows),
    }


def naming_terms(prepared: Prepared) -> dict[str, Any]:
    """What clusters are named by: the `texts`, or else the `features` and `feature_names`."""
    if (table := prepared.steps.features.table) is not None and table.text_ is not None:
        return {"texts": column(prepared.rows, table.text_, "data.text")}
    return _features(prepared, _described(prepared))


def as_classes(labels: np.ndarray | None) -> np.ndarray | None:
    """The labels if they are classes; None if there are none, or they are measurements."""
    return None if labels is None or pd.isna(labels).all() or are_continuous(labels) else labels


def classes_of(data: Dataset) -> np.ndarray | None:
    """Its labels, `as_classes`."""
    return as_classes(data.labels)


def row_identities(data: Dataset, steps: Steps, id_columns: Sequence[str]) -> pd.DataFrame:
    """Each row's number in the input as ``row``, and any ``id`` and class, as ``label``, as the file spells them."""
    table = pd.DataFrame({"row": data.row_numbers})
    if (naming := _roles(data, steps, id_columns)[0]) is not None:
        table["id"] = data.carried[naming]
    if (classes := classes_of(data)) is not None and (is_known := encode(classes, len(table), "labels")[0] >= 0).any():
        table["label"] = np.where(is_known, data.carried[str(data.label_column)], np.array(None))
    return table


def other_columns(prepared: Prepared, id_columns: Sequence[str]) -> dict[str, Any]:
    """The carried columns but the rows' names, labels and texts; and each row's share of gaps, or its depth."""
    data, X = prepared.data, prepared.rows.X
    _, ids, others = _roles(data, prepared.steps, id_columns)
    columns = {name: data.carried[name] if name in ids else _typed(data, name) for name in others}
    if columns_with_gaps(X):
        columns[distinct([*data.carried, "share of gaps"])[-1]] = (X != X).sum(axis=1) / X.shape[1]
    elif any(isinstance(step, Counts) for step in prepared.steps.fitted) or _are_counts(prepared.rows):
        columns[distinct([*data.carried, "depth"])[-1]] = X.sum(axis=1, dtype=np.float64)
    return columns


def _are_counts(rows: Dataset) -> bool:
    return not rows.row_shape and are_raw_counts(rows.X)


def _roles(data: Dataset, steps: Steps, id_columns: Sequence[str]) -> tuple[str | None, list[str], list[str]]:
    """What rows go by: the first id, or else the first column that tells them apart. Then the ids, and the rest."""
    names, table = list(data.carried), steps.features.table
    ids = [names[place] for place in find_all(id_columns, names, "data.id")]
    others = [name for name in names if name not in (data.label_column, table and table.text_)]
    naming = ids[0] if ids else next((name for name in others if _tells_apart(data, name)), None)
    return naming, ids, [name for name in others if name != naming]


def _tells_apart(data: Dataset, name: str) -> bool:
    """Measurements may all differ too, but they serve better as colours than as names."""
    return len(set(data.carried[name])) == len(data.carried[name]) and data.values_of(name).dtype.kind != "f"


def _typed(data: Dataset, name: str) -> Any:
    """A carried column as numbers or as times, if all of it is such, so that it gets a scale and a range."""
    values = data.values_of(name)
    if values.dtype == object and all(text is None or _DATE.match(text) for text in values):
        with suppress(ValueError):
            return pd.to_datetime(values, format="ISO8601", utc=True).tz_localize(None)
    return values


def _images(rows: Dataset) -> Any:
    """The image files, which keep their proportions, or else the rows if they have the shape of images."""
    if rows.files is not None:
        return list(rows.files)
    shape = rows.row_shape or ()
    return rows.X.reshape(-1, *shape) if is_image(shape) and not sparse.issparse(rows.X) else None


def _features(prepared: Prepared, rows: Dataset) -> dict[str, Any]:
    """The `features`, `feature_names` and `texts` by which groups are described; `rows` are not scaled."""
    table, names = prepared.steps.features.table, rows.feature_names
    if all(step.describes_rows for step in prepared.steps.fitted):
        return {"feature_names": names}
    if table is not None:
        frame = _with_categories(rows, names or table.numeric_, list(table.categories_))
        if table.text_ is None:
            return {"features": frame}
        return _with_words(frame, pd.Series(column(rows, table.text_, "data.text"), name=table.text_, dtype=object))
    if prepared.steps.features.model is not None:  # Images: their measures, and their sub-folders.
        return {"features": _with_categories(rows, rows.feature_names or [], list({"label"} & set(rows.carried)))}
    for views in (step for step in prepared.steps.fitted if isinstance(step, Views)):
        X = rows.X[:, np.concatenate(list(views.places.values()))]
        return {"features": X, "feature_names": views.names(named_features(rows))}
    return {"features": rows.X, "feature_names": names}


def _described(prepared: Prepared) -> Dataset:
    """The rows normalised and filled, but not scaled or mixed. A filled column says so, as its values are guesses."""
    rows, steps = prepared.rows, prepared.steps.fitted
    leading: list[Any] = list(takewhile(lambda step: step.describes_rows, steps))
    if len(leading) == len(steps):
        rows = prepared.data
    else:
        for step in leading:
            rows = step.apply(rows)
    if columns_with_gaps(rows.X):  # A step that is not among those has filled them, in units of its own.
        rows = Fill(fill_values(rows, "median")).apply(rows)
    if not (gappy := columns_with_gaps(prepared.rows.X)):
        return rows
    names = [f"{name} (gaps filled)" if place in gappy else name for place, name in enumerate(named_features(rows))]
    return replace(rows, feature_names=names)


def _with_categories(rows: Dataset, numeric: list[str], categorical: list[str]) -> pd.DataFrame:
    categories = {name: as_categories(column(rows, name, "data.categorical")) for name in categorical}
    return pd.DataFrame(rows.X, columns=numeric).assign(**categories)


def _with_words(frame: pd.DataFrame, texts: pd.Series) -> dict[str, Any]:
    """With a column for each word, which is 1 in the rows that have it. A data frame would be too large."""
    words = TableFeatures(categorical=None, text="text")
    try:
        occurs = words.fit_transform(pd.DataFrame({"text": texts})) > 0
    except ValueError:  # A network also maps texts that have no words.
        return {"features": frame if frame.shape[1] else None, "texts": texts}
    return {"features": with_words(frame, occurs, words.get_feature_names_out().tolist()), "texts": texts}
