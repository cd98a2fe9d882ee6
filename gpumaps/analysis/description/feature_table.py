"""The table by which groups are described: the data themselves, or a second table of numbers and categories."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.neighbors.exact import ExactIndex
from gpumaps.neighbors.index import Index
from gpumaps.runtime.device_rows import on_host
from gpumaps.validation.arrays import Matrix, as_matrix, row_blocks
from gpumaps.validation.columns import as_texts, holds_numbers
from gpumaps.validation.foreign import beside_vectors, column_names
from gpumaps.validation.names import distinct, name_features


@dataclass(frozen=True)
class FeatureTable:
    """Named columns of numbers. Distances alone give a table of no columns.

    Attributes
    ----------
    is_category : array of bool
        The columns that are 1 in the rows of one category or with one word, and 0 in the others.
    zero_is_absent : array of bool
        The columns that say how much of something a row has, if any: words, genes, categories.
    n_present : array of int
        In how many rows each column is not zero.
    """

    values: Matrix
    names: list[str]
    is_category: np.ndarray
    zero_is_absent: np.ndarray
    n_present: np.ndarray

    @property
    def is_numbered(self) -> bool:
        """Whether the names only count the columns, as ``x0``, ``x1``, ... do a network's vectors."""
        stems = {re.sub(r"\d+", "0", name) for name in self.names}
        return len(stems) == 1 and "0" in stems.pop() and not self.is_category.any()

    @staticmethod
    def empty(n_rows: int) -> "FeatureTable":
        """A table of no columns."""
        return _of_numbers(np.empty((n_rows, 0)), [])


def read_features(X: Any, index: ExactIndex | Index, features: Any, names: Sequence[str] | None) -> FeatureTable:
    """`features` if they are given, and else `X`, which `index` has checked."""
    if features is None and not index.has_features:
        return FeatureTable.empty(index.n)
    if features is None:
        are_own = names is None and beside_vectors(X) is None
        return _of_numbers(on_host(index.X), column_names(X) if are_own else names)
    table = as_feature_table(features, names)
    if table.values.shape[0] != index.n:
        raise ValueError(
            f"X has {index.n} rows but features has {table.values.shape[0]}. Give a row of features for each row of X."
        )
    return table


def as_feature_table(features: Any, names: Sequence[str] | None) -> FeatureTable:
    """A caller's table of numbers or categories, checked."""
    if isinstance(features, FeatureTable):
        return features
    if (frame := _as_frame(features)) is None:
        return _of_numbers(as_matrix(features, "features"), column_names(features) if names is None else names)
    return _of_frame(frame.set_axis(name_features(frame.columns if names is None else names, frame.shape[1]), axis=1))


def with_words(frame: pd.DataFrame, occurs: Matrix, words: Sequence[str]) -> FeatureTable:
    """The columns of `frame`, and one for each word, which is 1 in the rows where it `occurs`."""
    parts = [_of_frame(frame)] if frame.shape[1] else []
    table = _joined([*parts, _of_indicators(sparse.csr_array(occurs, dtype=np.float64), list(words))])
    return replace(table, names=distinct(table.names))


def _as_frame(features: Any) -> pd.DataFrame | None:
    """What may hold categories, as a data frame."""
    if hasattr(features, "to_pandas"):
        features = features.to_pandas()
    if isinstance(features, pd.Series) and not features.name:
        features = features.rename("x0")
    if isinstance(features, pd.DataFrame | pd.Series):
        return pd.DataFrame(features).infer_objects()
    if isinstance(features, np.ndarray) and features.ndim == 2 and features.dtype.kind in "OSU":
        return pd.DataFrame(features).add_prefix("x").infer_objects()
    return None


def _of_numbers(values: Matrix, names: Any) -> FeatureTable:
    n_rows, n_columns = values.shape
    n_present, n_negative = np.zeros((2, n_columns), dtype=np.int64)
    if sparse.issparse(values):
        n_present += np.bincount(values.indices[values.data != 0], minlength=n_columns)
        n_negative += np.bincount(values.indices[values.data < 0], minlength=n_columns)
    else:
        for rows in row_blocks(n_rows, n_columns):
            n_present += (values[rows] != 0).sum(axis=0)
            n_negative += (values[rows] < 0).sum(axis=0)
    # By content and not by storage, so that a table is explained alike in either form.
    mostly_zeros = 2 * n_present.sum() < n_rows * n_columns
    zero_is_absent = mostly_zeros & (n_negative == 0) & (n_present < n_rows)
    return FeatureTable(values, name_features(names, n_columns), np.zeros(n_columns, bool), zero_is_absent, n_present)


def _of_frame(frame: pd.DataFrame) -> FeatureTable:
    categorical = np.array(
        [column.dtype.kind in "OSU" and not holds_numbers(column) for _, column in frame.items()], dtype=bool
    )
    if not categorical.any():
        return _of_numbers(as_matrix(frame, "features"), frame.columns)
    parts = [_of_categories(name, column) for name, column in frame.loc[:, categorical].items()]
    if not categorical.all():
        parts.insert(0, _of_frame(frame.loc[:, ~categorical]))
    return _joined(parts)


def _joined(parts: list[FeatureTable]) -> FeatureTable:
    return FeatureTable(
        values=sparse.hstack([sparse.csr_array(part.values) for part in parts], format="csr"),
        names=[name for part in parts for name in part.names],
        is_category=np.concatenate([part.is_category for part in parts]),
        zero_is_absent=np.concatenate([part.zero_is_absent for part in parts]),
        n_present=np.concatenate([part.n_present for part in parts]),
    )


def _of_categories(name: str, column: pd.Series) -> FeatureTable:
    """A column for each category. One that a single row has, such as an id, describes no group."""
    texts = pd.Series(as_texts(column))
    codes, categories = pd.factorize(texts.where(texts.duplicated(keep=False) & (texts != "")), sort=True)
    rows = np.flatnonzero(codes >= 0)
    values = sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), len(categories)))
    return _of_indicators(values, [f"{name}={category}" for category in categories])


def _of_indicators(values: sparse.csr_array, names: list[str]) -> FeatureTable:
    every = np.ones(len(names), bool)
    return FeatureTable(values, names, every, every, np.bincount(values.indices, minlength=len(names)))
