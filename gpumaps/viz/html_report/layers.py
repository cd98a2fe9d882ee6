"""The columns that colour and filter the map: labels, metadata and quality."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.validation.columns import LARGEST_EXACT_INTEGER, as_column, as_texts, holds_numbers
from gpumaps.validation.foreign import column_names
from gpumaps.validation.names import distinct, listed
from gpumaps.viz.colors import Classes, read_colors
from gpumaps.viz.html_report.packing import pack, pack_texts, rounded
from gpumaps.viz.html_report.row_texts import cut_to_fit

_BEST_WHEN_HIGH = ("recall", "trustworthiness", "continuity", "purity", "accuracy")
_MOST_CHARACTERS = 8_000_000
_MOST_UNROUNDED = 100_000
_MOST_COLUMNS, _MOST_BYTES = 500, 24_000_000
_MOST_VALUES = 50_000_000  # The page keeps them all in memory.


@dataclass(frozen=True)
class Layer:
    """A class for each row, or a number (NaN for none), or both where the classes are numbers.

    The `role` is "label", "metadata" or "quality". Times are milliseconds since 1970.
    """

    name: str
    role: str
    classes: Classes | None = None
    values: np.ndarray | None = None
    is_time: bool = False
    title: str | None = None

    def packed(self, points: np.ndarray, notes: list[str]) -> dict[str, Any]:
        """The layer for the page, with colours that suit the drawn `points`."""
        content: dict[str, Any] = {"name": self.name, "role": self.role, "title": self.title, "isTime": self.is_time}
        if self.role == "quality":
            content["highIsBad"] = self.name not in _BEST_WHEN_HIGH
        if self.values is not None:
            content["values"] = pack(self.values, "f4" if self.values.dtype == np.float32 else "f8")
        if self.classes is not None:
            names, length = cut_to_fit(self.classes.names, _MOST_CHARACTERS)
            if length:
                notes.append(f"Long values of {self.name} are cut to {length:,} characters, in the download too.")
            colors = self.classes.colors(points)[:-1]
            content |= {"codes": pack(self.classes.codes, "i4"), "names": pack_texts(names)}
            content["colors"] = pack_texts(colors)
        return content


def quality_layer(name: str, scores: np.ndarray, title: str | None = None) -> Layer:
    """A score for each row. The page shows two digits of it."""
    return Layer(
        name,
        "quality",
        values=rounded(scores, 7) if len(scores) > _MOST_UNROUNDED else scores.astype(np.float32),
        title=title,
    )


def read_labels(labels: Any, n_rows: int) -> Layer:
    """The layer of `labels`, which goes by their own name if they have one."""
    column = as_column(labels, n_rows, "labels")
    is_named = isinstance(column.name, str) and column.name not in ("", "label")
    return replace(_read_layer("label", "label", column), title=column.name if is_named else None)


def read_metadata(metadata: Any, n_rows: int) -> dict[str, pd.Series]:
    """The columns of a data frame, or of a mapping from names to columns."""
    if metadata is None:
        return {}
    if isinstance(metadata, pd.DataFrame | Mapping):
        columns = list(metadata.items())
    elif (names := column_names(metadata)) is not None:
        columns = [(name, metadata[name]) for name in names]
    elif hasattr(metadata, "name"):
        columns = [("metadata" if metadata.name in (None, "") else metadata.name, metadata)]
    else:
        raise TypeError(
            f"metadata must be a data frame or a dict of columns, not {type(metadata).__name__}. "
            "For one column, pass {'name': values}."
        )
    if not isinstance(metadata, Mapping) and len(metadata) != n_rows:
        raise ValueError(f"metadata has {len(metadata)} rows, but the map has {n_rows}. Give a row for each point.")
    return {
        name: as_column(values, n_rows, f"metadata[{name!r}]")
        for name, (_, values) in zip(distinct(str(name) for name, _ in columns), columns, strict=True)
    }


def stored_metadata(columns: dict[str, pd.Series], points: np.ndarray, notes: list[str]) -> list[dict[str, Any]]:
    """The packed layers of the first columns, as far as the page has room."""
    layers: dict[str, dict[str, Any]] = {}
    room = _MOST_BYTES
    for name in list(columns)[: min(_MOST_COLUMNS, _MOST_VALUES // len(points))]:
        own_notes: list[str] = []
        layer = _read_layer(name, "metadata", _by_content(columns[name])).packed(points, own_notes)
        if (size := len(json.dumps(layer))) <= room:
            layers[name], room = layer, room - size
            notes += own_notes
    if left_out := [name for name in columns if name not in layers]:
        notes.append(
            f"The page has room for {len(layers):,} of the {len(columns):,} columns of metadata. "
            f"It leaves out {listed(left_out)}."
        )
    return list(layers.values())


def _by_content(column: pd.Series) -> pd.Series:
    """A column of Python objects as times or numbers if all are such, and else as texts: cells may be lists."""
    if column.dtype.kind in "biufM" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    content = pd.api.types.infer_dtype(column)
    with suppress(ValueError, OverflowError):
        if content in ("date", "datetime"):
            return pd.to_datetime(column, utc=True)
        if content == "integer":
            return column.astype("Int64")
        if holds_numbers(column):
            numbers = pd.Series(column.to_numpy(np.float64, na_value=np.nan))
            if not _is_long_id(numbers):
                return numbers
    return pd.Series([text or None for text in as_texts(column)], dtype=object)


def _is_long_id(numbers: pd.Series) -> bool:
    return bool((abs(numbers.to_numpy(np.float64, na_value=np.nan)) >= LARGEST_EXACT_INTEGER).any())


def _read_layer(name: str, role: str, column: pd.Series) -> Layer:
    """A caller's column, as classes or as numbers."""
    kind = column.dtype.kind
    if kind == "M" and role == "metadata":
        times = pd.to_datetime(column).dt.tz_localize(None).to_numpy("datetime64[ms]")
        return Layer(name, role, values=(times - np.datetime64(0, "ms")) / np.timedelta64(1, "ms"), is_time=True)
    is_long_id = kind in "iu" and _is_long_id(column)
    colors = read_colors(column, True if is_long_id else None)
    classes = colors if isinstance(colors, Classes) else None
    if kind not in "iuf" or is_long_id:
        return Layer(name, role, classes)
    values = np.asarray(read_colors(column, categorical=False))
    return Layer(name, role, classes, values.astype(np.float32) if column.dtype == np.float32 else values)
