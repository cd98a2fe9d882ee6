"""What is done to the features between the file and the method, in a form that can be done again."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy import sparse

from gpumaps.io.dataset import Dataset
from gpumaps.io.memory_check import require_room
from gpumaps.io.options import Missing
from gpumaps.validation.arrays import Matrix, dense, row_blocks
from gpumaps.validation.names import find_all

_Values: TypeAlias = list[float] | None


class Preprocessing(BaseModel):
    """The columns used, the values that fill their gaps, and their standardisation.

    `model_dump_json` and `model_validate_json` store and restore it exactly.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    version: Literal[1] = 1
    n_features: int
    columns: list[str] | None = None
    missing: Missing = "error"
    fill: list[float] | None = None
    center: list[float] | None = None
    scale: list[float] | None = None
    row_shape: tuple[int, ...] | None = None
    fingerprint: str | None = None

    @classmethod
    def fit(cls, data: Dataset, missing: Missing = "error", standardize: bool = False) -> Self:
        """Learn the fill values and the scales from `data`. Sparse data is scaled but not centred."""
        if missing == "neighbors":
            raise ValueError("Preprocessing fills with one value a column. Use gpumaps.preprocessing.FillMissing.")
        fitted = cls(n_features=data.X.shape[1], columns=data.feature_names, missing=missing, row_shape=data.row_shape)
        if missing in ("mean", "median"):
            _rows_with_gaps(data, missing)
            fitted = fitted.model_copy(update={"fill": fill_values(data, missing)})
        if standardize and (X := fitted.apply(data).X).shape[0]:
            fitted = fitted.model_copy(update=center_and_scale(X))
        return fitted

    def apply(self, data: Dataset) -> Dataset:
        """`data`, or a chunk of it, ready for the method. Columns that have names are matched by name."""
        if self.columns and data.feature_names and self.columns != data.feature_names:
            order = find_all(self.columns, data.feature_names, "The map's columns")
            data = replace(data, X=data.X[:, order], feature_names=self.columns)
        if self.row_shape and data.row_shape and self.row_shape[-2:] != data.row_shape[-2:]:
            raise ValueError(f"The map was made from rows of shape {self.row_shape}, not {data.row_shape}.")
        if data.X.shape[1] != self.n_features:
            raise ValueError(f"The map was made from {self.n_features} columns, not {data.X.shape[1]}.")
        gaps = _rows_with_gaps(data, self.missing)
        if self.missing == "drop" and gaps.any():
            data = data.take(np.flatnonzero(~gaps))
        return adjusted(data, self.fill, self.center, self.scale)


def adjusted(data: Dataset, fill: _Values = None, center: _Values = None, scale: _Values = None) -> Dataset:
    """`data` with each column's gaps filled, less its `center` and divided by its `scale`."""
    if scale is None and (fill is None or not any(len(rows) for rows, _, _ in _faults(data.X))):
        return data
    if sparse.issparse(data.X) and center is None:
        X = data.X.copy()
        values, columns = X.data, X.indices
    else:
        size = data.X.shape[0] * data.X.shape[1] * data.X.dtype.itemsize
        require_room(size, "Filling or standardising the rows", "Do it beforehand, or map a sample of them.")
        X = data.X.toarray() if sparse.issparse(data.X) else np.array(data.X, order="C")
        values, columns = X, slice(None)
    if fill is not None:
        np.copyto(values, np.array(fill)[columns], where=np.isnan(values))
    if center is not None:
        values -= np.array(center)[columns]
    if scale is not None:
        values /= np.array(scale)[columns]
    return replace(data, X=X)


def center_and_scale(X: Matrix) -> dict[str, Any]:
    """The `center` and the `scale` that standardise the columns. Sparse data is not centred."""
    mean, spread = column_moments(X)
    return {"center": None if sparse.issparse(X) else mean.tolist(), "scale": np.where(spread > 0, spread, 1).tolist()}


def warn_of_swamping(data: Dataset) -> None:
    """Warn if one column has most of the variance, and ten times a typical column's spread."""
    spread = column_moments(data.X)[1]
    widest = int(spread.argmax())
    others = np.delete(spread, widest)
    others = others[others > 0] / (spread[widest] or 1)
    share = 1 / (1 + (others**2).sum())
    if len(others) and share > 0.5 and np.median(others) < 0.1:
        warnings.warn(
            f"Column {data.column_name(widest)} holds {share:.1%} of the variance, so it will decide the map. "
            "If the columns have different units, set data.standardize=true.",
            stacklevel=2,
        )


def columns_with_gaps(X: Matrix) -> set[int]:
    """The columns in which some value is missing."""
    return {column for _, columns, _ in _faults(X) for column in np.unique(columns).tolist()}


def _faults(X: Matrix) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The rows, columns and values of the entries that are not finite, a block at a time."""
    if sparse.issparse(X):
        places = np.flatnonzero(~np.isfinite(X.data))
        yield np.searchsorted(X.indptr, places, side="right") - 1, X.indices[places], X.data[places]
        return
    for block in row_blocks(*X.shape):
        if not (finite := np.isfinite(X[block])).all():
            rows, columns = np.nonzero(~finite)
            yield block.start + rows, columns, X[block][rows, columns]


def _rows_with_gaps(data: Dataset, missing: Missing) -> np.ndarray:
    gaps, count, first = np.zeros(data.X.shape[0], dtype=bool), 0, ""
    for rows, columns, values in _faults(data.X):
        for at in np.flatnonzero(np.isinf(values))[:1]:
            raise ValueError(f"There is an infinity at {data.place(rows[at], columns[at])}. Mend or remove it.")
        if len(rows):
            first = first or data.place(rows[0], columns[0])
            gaps[rows] = True
            count += len(rows)
    if count and missing == "error":
        found = "1 value is missing (empty or NaN)," if count == 1 else f"{count} values are missing, the first"
        raise ValueError(f"{found} at {first}. Set data.missing to neighbors, which fills from like rows, or to drop.")
    return gaps


def require_values(data: Dataset, purpose: str) -> None:
    """Refuse a column that is all gaps."""
    n_gaps = sum(np.bincount(columns, minlength=data.X.shape[1]) for _, columns, _ in _faults(data.X))
    for empty in np.flatnonzero(np.atleast_1d(n_gaps) == data.X.shape[0])[:1]:
        raise ValueError(f"Column {data.column_name(int(empty))} has no values to {purpose}. Use data.exclude.")


def fill_values(data: Dataset, missing: Missing) -> list[float]:
    """Each column's mean or median."""
    require_values(data, f"take the {missing} of")
    average = np.nanmean if missing == "mean" else np.nanmedian
    X = data.X.tocsc() if sparse.issparse(data.X) else data.X
    fill = []
    for columns in row_blocks(X.shape[1], X.shape[0]):
        fill += average(dense(X[:, columns]).astype(np.float64), axis=0).tolist()
    return fill


def column_moments(X: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, in float64; exactly 0 for a constant column."""
    n_rows, width = X.shape
    if sparse.issparse(X):
        mean = np.bincount(X.indices, X.data, width) / n_rows
        zeros = n_rows - np.bincount(X.indices, minlength=width)
        squares = np.bincount(X.indices, (X.data - mean[X.indices]) ** 2, width) + zeros * mean**2
        varies = (X.max(axis=0) - X.min(axis=0)).toarray().ravel() > 0
    else:
        mean = np.asarray(X.mean(axis=0, dtype=np.float64))
        squares = np.zeros(width)
        for rows in row_blocks(n_rows, width):
            squares += np.square(X[rows] - mean).sum(axis=0)
        varies = X.max(axis=0) > X.min(axis=0)
    return mean, np.where(varies, np.sqrt(squares / n_rows), 0)
