"""A data frame's column of vectors, which stands for the frame wherever rows are wanted."""

from numbers import Real
from typing import Any

import numpy as np

from gpumaps.validation.names import listed
from gpumaps.validation.vector_cells import is_bits, is_vector, to_vector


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
    cells = list(map(_parsed, column))
    lengths = np.array([len(cell) if _is_list(cell) else 0 for cell in cells])
    usual = np.bincount(lengths[lengths > 0]).argmax()
    for row in np.flatnonzero(lengths != usual)[:1]:
        fault = f"has {lengths[row]} number(s), but the others have {usual}" if lengths[row] else "is missing"
        raise ValueError(
            f"The vector at row {row} of column {column.name!r} of {name}, counting from 0, {fault}. Drop that row."
        )
    return np.array(cells)


def _parsed(cell: Any) -> Any:
    """A frame that was read from CSV has its vectors as text, and a model may answer with a batch of one."""
    if (_is_list(cell) or getattr(cell, "ndim", 0) == 2) and len(cell) == 1 and _is_list(cell[0]):
        return cell[0]
    return to_vector(cell) if isinstance(cell, str) and (is_bits(cell) or is_vector(cell)) else cell


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) == 1


def _has_vectors(column: Any) -> bool:
    """Lists of whole numbers of any length are ids or tokens."""
    first = list(map(_parsed, column.iloc[:20_000].dropna().iloc[:50]))
    cells = [np.asarray(cell, dtype=object) for cell in first if _is_list(cell) and len(cell)]
    if 2 * len(cells) <= len(first) or not all(isinstance(value, Real | np.bool_ | None) for value in cells[0]):
        return False
    counts = np.bincount([len(cell) for cell in cells])
    return bool(2 * counts.max() > len(cells) or any(value and value % 1 for value in cells[0]))
