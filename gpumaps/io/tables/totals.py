"""Leaving out a last row of totals."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

from gpumaps.io.tables.table import Block, Table

_MARK = re.compile(r"((grand |overall )?totals?|sum|summe|gesamt|totale|totaal|合計|合计|总计|итого)( ?\(.*\))? ?:?")


def without_totals(table: Table, text_column: int | None = None) -> Table:
    """The table without its last row, if a cell such as "Total" marks that row and no other."""
    has_warned = False

    def mark_of_totals(last: Block) -> str | None:
        for column, cells in enumerate(last[1]):
            if cells.dtype == object and column != text_column and _MARK.fullmatch(_folded(cells[-1])):
                others = (cell for _, columns in table.blocks(1000) for cell in columns[column])
                if sum(_folded(cell) == _folded(cells[-1]) for cell in others) == 1:
                    return cells[-1].strip()
        return None

    def blocks(n_rows: int) -> Iterator[Block]:
        nonlocal has_warned
        remaining = table.blocks(n_rows)
        if (last := next(remaining, None)) is None:
            return
        for block in remaining:
            yield last
            last = block
        if mark := mark_of_totals(last):
            if not has_warned:
                warnings.warn(f"Left out the last row, which {mark!r} marks as a row of totals.", stacklevel=2)
                has_warned = True
            lines, columns = last
            last = None if lines is None else lines[:-1], [cells[:-1] for cells in columns]
        if len(last[1][0]):
            yield last

    return replace(table, blocks=blocks)


def _folded(cell: str) -> str:
    return cell.strip().casefold()
