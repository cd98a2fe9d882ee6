"""Tables of pairs that leave out what follows from symmetry: one triangle, the diagonal, or both."""

from collections.abc import Callable, Iterator

import numpy as np

from gpumaps.io.cell_text import is_number, is_word, respelled, to_number
from gpumaps.io.memory_check import require_room
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import Row
from gpumaps.io.tables.layout import find_decimal

_BLANKS = ("-", "–", "—", ".", "*")
_MOST_ROWS_ABOVE = 5


def complete_triangle(
    sample: list[Row], rows: Callable[[], Iterator[Row]], options: ReadOptions, usually_point: bool
) -> tuple[list[str] | None, np.ndarray] | None:
    """The names, if it has any, and the whole matrix; or None if the rows are not such a table."""
    last = [[respelled(cell, options.rules) for cell in cells] for _, cells in sample[: _MOST_ROWS_ABOVE + 3][-3:]]
    step = _step([np.array([*map(is_number, cells), False]) for cells in last]) if len(last) == 3 else None
    if step is None:
        return None
    decimal = options.decimal or find_decimal(sample, usually_point, options.rules)
    # Names that are numbers show by a blank corner above them.
    is_named = _is_name(last[-1][0]) or any(_has_corner(cells, last[-1][0]) for _, cells in sample[:_MOST_ROWS_ABOVE])
    header: list[str] = []
    names: list[str] = []
    values: list[np.ndarray] = []
    for place, (_, cells) in enumerate(rows()):
        name, *cells = [cell.strip() for cell in (cells if is_named else ["", *cells])]
        numbers = np.array([to_number(respelled(cell, options.rules), decimal) for cell in cells], dtype=np.float64)
        numbers = numbers[~np.isnan(numbers)]
        is_heading = any(_is_name(respelled(cell, options.rules)) for cell in cells) or (is_named and not name)
        if is_heading or (values and len(numbers) != len(values[-1]) + step):
            if place > _MOST_ROWS_ABOVE:
                return None
            names, values = [], []
        if is_heading:
            header = list(filter(None, [name, *cells]))
        else:
            names.append(name)
            values.append(numbers)
    if len(values) < 3:
        return None
    require_room(8 * len(values) ** 2)
    if step == 0:
        return _with_diagonal(header, names, values)
    is_ragged = len(set(map(len, last))) > 1
    return _mirrored(header, names if is_named else [], values, step, is_ragged)


def _step(filled: list[np.ndarray]) -> int | None:
    """How many more numbers each row has than the one above: 1, -1, or 0 if a gap moves along the diagonal."""
    steps = set(np.diff([row.sum() for row in filled]).tolist())
    gaps = set(np.diff([row[1:].argmin() for row in filled]).tolist()) if all(len(row) > 1 for row in filled) else ()
    return steps.pop() if steps in ({1}, {-1}) or (steps == {0} and gaps == {1}) else None


def _is_name(cell: str) -> bool:
    return is_word(cell) and cell not in _BLANKS


def _has_corner(cells: list[str], name: str) -> bool:
    return not cells[0].strip() and bool(name) and name in map(str.strip, cells)


def _with_diagonal(
    header: list[str], names: list[str], values: list[np.ndarray]
) -> tuple[list[str], np.ndarray] | None:
    if header[-len(names) :] != names or len(values[0]) != len(names) - 1:
        return None
    matrix = np.array([np.insert(row, place, 0) for place, row in enumerate(values)])
    return (names, matrix) if np.allclose(matrix, matrix.T) else None


def _mirrored(
    header: list[str], names: list[str], values: list[np.ndarray], step: int, is_ragged: bool
) -> tuple[list[str] | None, np.ndarray] | None:
    # An upper triangle is a lower one when it is read from its end.
    header, names, values = header[::step], names[::step], [row[::step] for row in values[::step]]
    ends = {row[-1] for row in values if len(row)}
    if not len(values[0]) and ends in ({0}, {1}):  # The row without numbers is a title.
        names, values = names[1:], values[1:]
    is_labelled_alike = bool(names) and set(names) <= set(header)
    has_diagonal = len(values[0]) == 1 and (ends in ({0}, {1}) or (is_labelled_alike and names[-1] in header[-2:]))
    shares_names = len(set(names) & set(header)) >= max(2, len(names) - 1)
    if len(values[0]) > 1 or not (shares_names if names and len(header) > 2 else has_diagonal or is_ragged):
        return None
    if len(values[0]) and not has_diagonal:  # The first row, which would be empty, is named only in the header.
        own = [name for name in header if name not in names]
        names, values = [own[-1 if step == 1 else 0], *names] if own and names else [], [np.empty(0), *values]
    matrix = np.zeros((len(values), len(values)))
    for place, row in enumerate(values):
        matrix[place, : len(row)] = matrix[: len(row), place] = row
    names = names or (header if len(header) == len(values) else [])
    return names[::step] or None, matrix[::step, ::step]
