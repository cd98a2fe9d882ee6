"""Rows to be mapped, with everything that travels beside them."""

import re
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.io.cell_text import to_number
from gpumaps.validation.arrays import Matrix

UNLABELLED = ("", "NA", "N/A", "NaN", "nan", "#N/A", "<NA>")
SOURCE_FILE = "source_file"
"""The carried column that tells the rows of several files apart."""
_PLAIN_FRACTION = re.compile(r"-?[0-9]{1,15}\.[0-9]+")


@dataclass(frozen=True)
class Dataset:
    """The contents of a file, or of a chunk of one.

    Attributes
    ----------
    X : array or CSR array of shape (n_rows, n_features)
        The features, with NaN where a value is missing. It may be a read-only memory map.
    feature_names : list of str or None
    carried : dict of str to array
        The columns that are not features, as text; the labels come first.
    label_column : str or None
        Which of `carried` holds the labels.
    rows : array of int or None
        Each row's number among the file's rows of data, from 1; None means 1, 2, 3, ...
    lines : array of int or None
        Each row's line in a text file or sheet, from 1.
    notes : tuple of str
        What was assumed in reading the file.
    row_shape : tuple of int or None
        The shape that a row had before it was flattened: for images, (channels, height, width) or (height, width).
    files : array of str or None
        Each row's image file, if the rows were read from a folder.
    dropped : array of int or None
        The numbers of the file's rows that were dropped for missing values.
    """

    X: Matrix
    feature_names: list[str] | None = None
    carried: dict[str, np.ndarray] = field(default_factory=dict)
    label_column: str | None = None
    rows: np.ndarray | None = None
    lines: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    row_shape: tuple[int, ...] | None = None
    files: np.ndarray | None = None
    dropped: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray | None:
        """The labels: numbers if all of them are (NaN if missing), and otherwise text (None if missing)."""
        return None if self.label_column is None else self.values_of(self.label_column)

    def values_of(self, name: str) -> np.ndarray:
        """A carried column, read as `labels` are."""
        codes, texts = pd.factorize(self.carried[name])
        known = [None if text in UNLABELLED else text for text in texts]
        for decimal in ".,":
            parsed = (np.nan if text is None else _label_number(text, decimal) for text in known)
            numbers = list(takewhile(lambda number: number is not None, parsed))
            if len(numbers) < len(known):
                continue
            values = np.array(numbers, dtype=np.float64)
            # "1.1" and "1.10" may be two classes.
            if len(np.unique(values[~np.isnan(values)])) == len(known) - known.count(None):
                return (values.astype(np.int64) if (values % 1 == 0).all() else values)[codes]
        return np.array(known, dtype=object)[codes]

    @property
    def row_numbers(self) -> np.ndarray:
        """`rows`, written out."""
        return np.arange(1, self.X.shape[0] + 1) if self.rows is None else self.rows

    def take(self, rows: slice | np.ndarray) -> "Dataset":
        """Some of the rows, which remember where they came from."""
        return replace(
            self,
            X=self.X[rows],
            carried={name: values[rows] for name, values in self.carried.items()},
            rows=self.row_numbers[rows],
            lines=None if self.lines is None else self.lines[rows],
            files=None if self.files is None else self.files[rows],
        )

    def column_name(self, column: int) -> str:
        """A feature as a message names it."""
        return repr(self.feature_names[column]) if self.feature_names else str(column + 1)

    def place(self, row: int, column: int) -> str:
        """Where a value of `X` is in the file, counting from 1."""
        where = [] if self.lines is None else [f"line {self.lines[row]}"]
        where += [f"in {self.carried[SOURCE_FILE][row]}"] if SOURCE_FILE in self.carried else []
        line = f" ({' '.join(where)})" if where else ""
        counting = ", counting from 1" if self.lines is None else ""
        return f"row {self.row_numbers[row]}{line}, column {self.column_name(column)}{counting}"


def named_features(data: Dataset) -> list[str]:
    """The features' names, or column1, column2, ... where they have none."""
    return data.feature_names or [f"column{place + 1}" for place in range(data.X.shape[1])]


def as_text(values: Any) -> np.ndarray:
    """A column of any type as an array of str; missing values are empty."""

    def text(value: Any) -> str:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return "" if pd.isna(value) is True else str(value)

    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biu":
        return np.array([*map(str, values.tolist())], dtype=object)
    return np.array([value if type(value) is str else text(value) for value in values], dtype=object)


def _label_number(text: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN_FRACTION.fullmatch(text):  # The usual measurement needs none of the slow checks.
        return float(text)
    is_code = len(text) > 1 and text.isdigit() and text[0] == "0"
    if is_code or not any(character.isdigit() for character in text):
        return None
    value = to_number(text, decimal)
    return value if value is not None and abs(value) < 2**53 else None
