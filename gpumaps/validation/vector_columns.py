"""A data frame's column of vectors, which stands for the frame wherever rows are wanted."""

from numbers import Real
from typing import Any

import numpy as np

from gpumaps.validation.names import listed


def vector_column(frame: Any, name: str = "X") -> int | None:
    """The place of a pandas frame's one column whose cells are lists of numbers, if it has one."""
    found = [
        place for place, dtype in enumerate(frame.dtypes) if dtype.kind == "O" and _has_vectors(frame.iloc[:, place])
    ]
    if len(found) > 1:
        names = [repr(frame.columns[place]) for place in found]
        raise ValueError(f"{name} has several columns of vectors: {listed(names)}. Pass one, as {name}[[{names[0]}]].")
    return found[0] if found else None


def stacked(column: Any, name: str = "X") -> np.ndarray:
    """A column of vectors as a matrix."""
    cells = column.to_numpy()
    lengths = np.array([len(cell) if _is_list(cell) else 0 for cell in cells])
    usual = np.bincount(lengths[lengths > 0]).argmax()
    for row in np.flatnonzero(lengths != usual)[:1]:
        fault = f"has {lengths[row]} number(s), but the others have {usual}" if lengths[row] else "is missing"
        raise ValueError(
            f"The vector at row {row} of column {column.name!r} of {name}, counting from 0, {fault}. Drop that row."
        )
    return np.array(list(cells))


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) == 1


def _has_vectors(column: Any) -> bool:
    """Lists of whole numbers of any length are ids or tokens."""
    cells = [np.asarray(cell, dtype=object) for cell in column.dropna().iloc[:50] if _is_list(cell) and len(cell)]
    if not cells or not all(isinstance(value, Real | np.bool_ | None) for value in cells[0]):
        return False
    counts = np.bincount([len(cell) for cell in cells])
    return bool(2 * counts.max() > len(cells) or any(isinstance(value, float) for value in cells[0]))
