"""Other libraries' tables in a form that we read, and a quick refusal of what is no table at all."""

import sys
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.validation.vector_columns import stacked, vector_column

_DEEPEST = 8


def as_table(X: Any, name: str = "X") -> Any:
    """An AnnData's `X`, a frame's column of vectors, or else the frame in pandas. Arrays and lists stay as they are."""
    if is_instance(X, "anndata", "AnnData"):
        if X.X is None:
            raise ValueError(f"The AnnData has no X. Pass one of its layers or obsm entries as {name}.")
        return X.X.to_memory() if hasattr(X.X, "to_memory") else X.X
    if (frame := as_frame(X)) is not None:
        if (place := vector_column(frame, name)) is not None:
            return stacked(frame.iloc[:, place], name)
        if len(np.shape(X)) == 2:
            return frame
    if not _is_array_like(X):
        raise TypeError(
            f"{name} must be an array, a data frame, a sparse matrix, a tensor, an AnnData or a list of rows, "
            f"not a {type(X).__name__}. Take the numbers out of it first."
        )
    return X


def as_frame(X: Any) -> Any:
    """A table or a column of pandas, Polars or Arrow as a pandas frame; None for anything else."""
    if is_instance(X, "pandas", "Series") or is_instance(X, "polars", "Series"):
        X = X.to_frame()
    if is_instance(X, "polars", "DataFrame"):
        return _data_frame({column.name: (column.to_numpy(), column.dtype) for column in X})
    if _is_arrow(X):
        columns = zip(X.column_names, X.columns, strict=True)
        return _data_frame({label: (c.to_numpy(zero_copy_only=False), c.type) for label, c in columns})
    return X if is_instance(X, "pandas", "DataFrame") else None


def beside_vectors(X: Any) -> Any:
    """The other columns of a frame with a column of vectors, which say what its rows are; else None."""
    if (frame := as_frame(X)) is None or (place := vector_column(frame)) is None:
        return None
    return frame.iloc[:, [other for other in range(frame.shape[1]) if other != place]]


def named_columns(X: Any, table: Any) -> Any:
    """A data frame with the column names of `X`, whose `as_table` is `table`, or None if it has none."""
    if not is_instance(X, "anndata", "AnnData"):
        return table if hasattr(table, "columns") else None
    genes = column_names(X)
    return sys.modules["pandas"].DataFrame(columns=genes) if genes is not None and genes.is_unique else None


def column_names(X: Any) -> Any:
    """The names of a table's columns or of an AnnData's genes, or None if it has none."""
    if is_instance(X, "anndata", "AnnData"):
        return None if list(X.var_names[:2]) == ["0", "1"] else X.var_names
    return X.column_names if _is_arrow(X) else getattr(X, "columns", None)


def _is_arrow(X: Any) -> bool:
    return is_instance(X, "pyarrow", "Table") or is_instance(X, "pyarrow", "RecordBatch")


def is_instance(X: Any, module: str, kind: str) -> bool:
    """Whether `X` is of a library's class, without importing the library."""
    return isinstance(X, getattr(sys.modules.get(module), kind, ()))


def _data_frame(columns: dict[str, tuple[Any, Any]]) -> Any:
    import pandas as pd

    def column(values: Any, dtype: Any) -> Any:
        is_category = str(dtype).startswith(("Categorical", "Enum", "dictionary"))
        return pd.Categorical(values) if is_category else list(values) if values.ndim > 1 else values

    return pd.DataFrame({name: column(*parts) for name, parts in columns.items()})


def _is_array_like(X: Any) -> bool:
    """NumPy would walk anything that can be indexed, item by item, and can take minutes to give up."""
    for depth in range(_DEEPEST):
        if is_instance(X, "anndata", "AnnData") or isinstance(X, Mapping):
            return False
        if sparse.issparse(X) or any(hasattr(X, sign) for sign in ("__array__", "__array_interface__", "tolist")):
            return True
        if X is None or isinstance(X, Number | str | bytes) or hasattr(X, "__float__"):
            return depth > 0
        try:
            if not len(X):
                return True
            X = X[0]
        except (TypeError, LookupError):
            return depth > 1  # A cell, which converting it will name.
    return False
