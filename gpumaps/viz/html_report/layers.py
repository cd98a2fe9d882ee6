"""The columns that colour and filter the map: labels, groups, metadata and quality."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.validation.columns import as_column, as_texts
from gpumaps.validation.names import distinct
from gpumaps.viz.colors import Classes, read_colors
from gpumaps.viz.html_report.packing import pack, pack_texts
from gpumaps.viz.html_report.row_texts import cut_to_fit

_MOST_CHARACTERS = 8_000_000
_LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True)
class Layer:
    """A class for each row, or a number (NaN for none), or both where the classes are numbers.

    The `role` is "label", "group", "metadata" or "quality". Times are milliseconds since 1970.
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


def read_labels(labels: Any, n_rows: int) -> Layer:
    """The layer of `labels`, which goes by their own name if they have one."""
    column = as_column(labels, n_rows, "labels")
    is_named = isinstance(column.name, str) and column.name not in ("", "label")
    return replace(_read_layer("label", "label", column), title=column.name if is_named else None)


def _read_layer(name: str, role: str, column: pd.Series) -> Layer:
    """A caller's column, as classes or as numbers."""
    kind = column.dtype.kind
    if kind == "M" and role == "metadata":
        times = pd.to_datetime(column).dt.tz_localize(None).to_numpy("datetime64[ms]")
        return Layer(name, role, values=(times - np.datetime64(0, "ms")) / np.timedelta64(1, "ms"), is_time=True)
    if kind not in "biuf" and role == "metadata" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series([text or None for text in as_texts(column)], dtype=object)  # Cells may be lists.
    is_long_id = kind in "iu" and bool((column.abs() > _LARGEST_EXACT_INTEGER).any())
    colors = read_colors(column, True if is_long_id else None)
    classes = colors if isinstance(colors, Classes) else None
    if kind not in "iuf" or is_long_id:
        return Layer(name, role, classes)
    values = np.asarray(read_colors(column, categorical=False))
    return Layer(name, role, classes, values.astype(np.float32) if column.dtype == np.float32 else values)


def read_metadata(metadata: Any, n_rows: int) -> list[Layer]:
    """A layer for each column of a data frame, or of a mapping from names to columns."""
    if metadata is None:
        return []
    if hasattr(metadata, "to_pandas"):
        metadata = metadata.to_pandas()
    if isinstance(metadata, pd.Series):
        metadata = {"metadata" if metadata.name is None else metadata.name: metadata}
    if not isinstance(metadata, pd.DataFrame | Mapping):
        raise TypeError(
            f"metadata must be a data frame or a dict of columns, not {type(metadata).__name__}. "
            "For one column, pass {'name': values}."
        )
    if isinstance(metadata, pd.DataFrame) and len(metadata) != n_rows:
        raise ValueError(f"metadata has {len(metadata)} rows, but the map has {n_rows}. Give a row for each point.")
    columns = list(metadata.items())
    return [
        _read_layer(name, "metadata", as_column(values, n_rows, f"metadata[{name!r}]"))
        for name, (_, values) in zip(distinct(str(name) for name, _ in columns), columns, strict=True)
    ]
