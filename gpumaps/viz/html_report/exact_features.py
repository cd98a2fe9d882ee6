"""The features of which a report has every row's own value. Only these are shown for a row, or filter the map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.analysis.description.feature_table import FeatureTable
from gpumaps.validation.arrays import dense
from gpumaps.viz.html_report.packing import pack

_BUDGET_BYTES = 16_000_000
_SHARE_BESIDE_A_SUMMARY = 0.25
_SINGLE_PRECISION_INTEGERS = 2**24


@dataclass(frozen=True)
class ExactFeature:
    """A column's `values`: one for each row or, if it has `rows`, for those alone, and 0 for the others."""

    values: np.ndarray
    rows: np.ndarray | None

    @property
    def n_bytes(self) -> int:
        """The room that it takes."""
        return self.values.nbytes + (0 if self.rows is None else self.rows.nbytes)


def exact_features(table: FeatureTable, columns: Sequence[int], favoured: Sequence[int]) -> dict[int, ExactFeature]:
    """Those of the `columns` that there is room for, taken in the order given.

    If there is none for all, the page needs a summary too. Then only the `favoured` may use the whole budget.
    """
    X = table.values
    fewest_bytes = np.minimum(4 * X.shape[0], 8 * table.n_present)
    may_all_fit = fewest_bytes[columns].sum() <= _BUDGET_BYTES
    by_column = sparse.csc_array(X[:, columns]) if sparse.issparse(X) else None
    kept, used = {}, 0
    for place, column in enumerate(columns):
        room = _BUDGET_BYTES * (1 if may_all_fit or column in favoured else _SHARE_BESIDE_A_SUMMARY) - used
        if fewest_bytes[column] <= room:
            feature = _stored(X[:, column] if by_column is None else dense(by_column[:, place : place + 1]).ravel())
            if feature.n_bytes <= room:
                kept[column], used = feature, used + feature.n_bytes
    return kept


def packed_exact(features: dict[int, ExactFeature], columns: np.ndarray) -> dict[str, Any]:
    """For the page, in three long arrays. Each of the `columns` has its array and its number of values, or None."""
    ordered = [features.get(column) for column in columns]
    known = [feature for feature in ordered if feature is not None]
    parts = {
        "f4": [feature.values for feature in known if feature.values.itemsize == 4],
        "f8": [feature.values for feature in known if feature.values.itemsize == 8],
        "i4": [feature.rows for feature in known if feature.rows is not None],
    }
    return {
        "arrays": {dtype: pack(np.concatenate([np.empty(0, dtype), *parts[dtype]]), dtype) for dtype in parts},
        "columns": [feature and (f"f{feature.values.itemsize}", len(feature.values)) for feature in ordered],
    }


def _stored(values: np.ndarray) -> ExactFeature:
    """In the least room that loses nothing."""
    rows = np.flatnonzero(values).astype(np.int32)
    is_sparse = 2 * len(rows) < len(values)
    values = values[rows] if is_sparse else np.array(values)
    # The page writes a float32 in the fewest digits that tell it from others, which would round a larger integer.
    if np.abs(values).max(initial=0) < _SINGLE_PRECISION_INTEGERS and (values.astype(np.float32) == values).all():
        values = values.astype(np.float32)
    return ExactFeature(values, rows if is_sparse else None)
