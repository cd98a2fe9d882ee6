"""Which columns a map shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.analysis.description.feature_table import as_feature_table
from gpumaps.analysis.description.features import sums_by_group
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.validation.arrays import as_map, row_blocks

_N_NEAREST = 15


def feature_scores(features: Any, Z: Any, *, feature_names: Sequence[str] | None = None) -> pd.Series:
    """How well each column can be read off a map: the R² of guessing a row's value as its 15 map neighbours' mean.

    Parameters
    ----------
    features : array, sparse matrix or DataFrame of shape (n_rows, n_columns)
        Numbers or categories, whether they were mapped or not. Each category is scored as a column of its own.
    Z : array of shape (n_rows, n_components)
        The map, from any library.
    feature_names : sequence of str, optional
        By default a DataFrame's columns, or ``x0``, ``x1``, ...

    Returns
    -------
    Series
        Highest first. 1 is a column that the map shows in full, and 0 one that it does not show, or a constant.
    """
    table = as_feature_table(features, feature_names)
    n, width = table.values.shape
    if n < 3:
        raise ValueError(f"A map needs at least 3 rows to show a feature, but features has {n}.")
    k = min(_N_NEAREST, n // 3)
    lists = ExactIndex(as_map(Z, n)).neighbors(np.arange(n), k)
    values: Any = table.values if sparse.issparse(table.values) else np.ascontiguousarray(table.values)
    guess = sparse.csr_array((np.full(n * k, 1 / k, values.dtype), lists.ravel(), k * np.arange(n + 1)), shape=(n, n))
    errors = np.zeros(width)
    for part in row_blocks(n, 1 + k * values.nnz // n if sparse.issparse(values) else width):
        errors += ((values[part] - guess[part] @ values).astype(np.float64) ** 2).sum(axis=0)
    _, (sums,), (squares,) = sums_by_group(values, [np.arange(n)])
    spread = squares - sums**2 / n
    scores = 1 - np.divide(errors, spread, out=np.ones(width), where=spread > 1e-10 * squares)
    found = pd.Series(scores.clip(min=0), pd.Index(table.names, name="feature"), name="score")
    return found.sort_values(ascending=False, kind="stable")
