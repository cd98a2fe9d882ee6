"""Every kind of table behind one face: named columns, read a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from gpumaps.io.dataset import as_text
from gpumaps.io.naming import NoRows
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import Row, TextFile
from gpumaps.io.tables.layout import find_decimal, find_layout
from gpumaps.io.tables.triangles import complete_triangle
from gpumaps.validation.arrays import row_blocks
from gpumaps.validation.names import distinct

Block: TypeAlias = tuple[np.ndarray | None, list[np.ndarray]]
"""The line numbers of some rows, if they have any, and each column as an array of str, of numbers or of vectors."""


@dataclass(frozen=True)
class Table:
    """A table that has been recognised but not yet read. `blocks(n_rows)` reads it from the top."""

    names: list[str]
    blocks: Callable[[int], Iterator[Block]]
    decimal: str = "."
    never_features: frozenset[int] = frozenset()
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, names: list[str], columns: Sequence[np.ndarray], carried: Iterable[int], notes: list[str]) -> Self:
        """A table that is in memory already."""

        def blocks(n_rows: int) -> Iterator[Block]:
            return ((None, [column[rows] for column in columns]) for rows in row_blocks(len(columns[0]), 1, n_rows))

        return cls(distinct(names), blocks, never_features=frozenset(carried), notes=notes)

    def rows(self) -> Iterator[Row]:
        """Each row as text, with its line or else its number."""
        done = 0
        for lines, columns in self.blocks(10_000):
            numbers = range(done + 1, (done := done + len(columns[0])) + 1) if lines is None else lines.tolist()
            yield from zip(numbers, map(list, zip(*map(as_cells, columns), strict=True)), strict=True)


def as_cells(column: np.ndarray) -> np.ndarray:
    """A block's column as text, without spaces round it."""
    if column.dtype == object:
        return np.array([cell.strip() for cell in column], dtype=object)
    return as_text(map(str, column.tolist()) if column.ndim == 2 else column)


def open_text(path: Path, options: ReadOptions) -> Table:
    """CSV, TSV and their kin."""
    file = TextFile(path, options)
    return from_rows(file.__iter__, options, file.notes, usually_point=file.delimiter != ";")


def from_rows(
    rows: Callable[[], Iterator[Row]], options: ReadOptions, notes: list[str], *, usually_point: bool
) -> Table:
    """The table in rows of text, which each call of `rows` gives afresh."""
    sample = _first_rows(rows())
    if not sample:
        raise NoRows("It is empty.")
    if options.rules > 2 and (triangle := complete_triangle(sample, rows, options, usually_point)):
        names, matrix = triangle
        notes = [*notes, f"Completed the table of {len(matrix):,} by {len(matrix):,} pairs by symmetry."]
        if names is None:
            return Table.of([f"column{place + 1}" for place in range(len(matrix))], list(matrix), [], notes)
        return Table.of(["index", *names], [as_text(names), *matrix], [0], notes)
    layout = find_layout(sample, options)
    if layout.start == len(sample):
        raise NoRows("It has a header but no rows of data.")
    if layout.n_titles:
        notes = [*notes, f"Skipped the title above line {sample[layout.n_titles][0]} (see data.skip_rows)."]
    if layout.header is None and options.header is None:
        notes = [*notes, "Found no header, so the columns are column1, column2, ... (see data.header)."]
    if layout.has_units:
        notes = [*notes, f"Skipped the row of units on line {sample[layout.start - 1][0]}."]
    header = layout.header or [""] * layout.width
    has_index = layout.header is not None and not header[0]
    names = [name or f"column{place + 1}" for place, name in enumerate(header)]
    if has_index:
        names[0] = "index"

    def blocks(n_rows: int) -> Iterator[Block]:
        remaining = islice(rows(), layout.start, None)
        while block := list(islice(remaining, n_rows)):
            cells = np.array([_fitted(row, layout.width) for row in block], dtype=object)
            yield np.array([line for line, _ in block]), list(cells.T)

    decimal = options.decimal or find_decimal(sample[layout.start :], usually_point, options.rules)
    return Table(distinct(names), blocks, decimal, frozenset([0] if has_index else []), notes)


def _first_rows(rows: Iterable[Row]) -> list[Row]:
    sample, n_cells = [], 0
    for row in islice(rows, 1000):
        sample.append(row)
        if (n_cells := n_cells + len(row[1])) > 50_000 and len(sample) >= 20:
            break
    return sample


def _fitted(row: Row, width: int) -> list[str]:
    line, cells = row
    if len(cells) == width:
        return cells
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise ValueError(
            f"Line {line} has {len(cells)} cell(s), but the table has {width} column(s). "
            "Mend that line, or set data.delimiter or data.skip_rows."
        )
    return cells[:width]
