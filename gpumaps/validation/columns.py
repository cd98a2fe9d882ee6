"""A caller's column of one value for each row: labels, ids or texts."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.validation.arrays import is_tensor

LARGEST_EXACT_INTEGER = 2**53
_HALF_CHARACTER = re.compile("[\ud800-\udfff]")  # As cutting an emoji in two leaves. UTF-8 cannot hold it.


def as_column(values: Any, n_rows: int, name: str) -> pd.Series:
    """Check that `values` holds one value for each row of the map."""
    if is_tensor(values):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    shape = values.shape if hasattr(values, "shape") else np.asarray(values, dtype=object).shape
    if shape == (n_rows, 1):
        values = np.asarray(values)[:, 0]
    elif shape != (n_rows,):
        raise ValueError(f"{name} must hold one value for each of the map's {n_rows} rows, not shape {shape}.")
    try:
        column = _as_series(values)
    except UnicodeEncodeError:
        column = _as_series([_whole(value) if isinstance(value, str) else value for value in values])
        return column.rename(getattr(values, "name", None))
    if (
        column.dtype.kind == "f"
        and column.hasnans
        and (column.abs().to_numpy(float, na_value=0) > LARGEST_EXACT_INTEGER).any()
    ):
        # To make room for a missing value, pandas turns whole numbers into floats, which rounds long ids.
        cells = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
        return pd.Series(pd.array(cells), name=column.name)
    return column


def as_texts(column: pd.Series) -> list[str]:
    """Values as a person would write them: 3 for 3.0, and nothing for a missing one."""

    def text(value: Any) -> str:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return str(value).removesuffix(".0") if isinstance(value, float) else _whole(str(value))

    return ["" if missing else text(value) for value, missing in zip(column, column.isna(), strict=True)]


def holds_numbers(column: pd.Series) -> bool:
    """Whether all values but the missing ones are numbers, also as objects: a database's NUMERIC comes as Decimal."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "biuf"
    known = column.dropna()
    return len(known) > 0 and all(isinstance(cell, Real | Decimal) and not isinstance(cell, bool) for cell in known)


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, np.ndarray) and not values.dtype.isnative:  # As FITS files give.
        values = values.astype(values.dtype.newbyteorder("="))
    return pd.Series(values).reset_index(drop=True).infer_objects()


def _whole(text: str) -> str:
    return text if text.isascii() else _HALF_CHARACTER.sub("\ufffd", text)
