"""Excel workbooks."""

import datetime
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from gpumaps.io.cell_text import is_number, respelled
from gpumaps.io.compression import zipped_size
from gpumaps.io.extras import import_extra
from gpumaps.io.memory_check import require_room
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import Row
from gpumaps.io.tables.table import Table, from_rows
from gpumaps.validation.names import find, listed

# openpyxl tells of neither while it streams a sheet, so they are looked for in the sheet's XML.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z\d:]+)"')
_FORMULA = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>'
)


def open_sheet(path: Path, options: ReadOptions) -> Table:
    """One sheet of an Excel workbook."""
    openpyxl = import_extra("openpyxl", "xlsx")
    require_room(zipped_size(path), "Unpacking it")
    with path.open("rb") as file:
        titles = [sheet.title for sheet in openpyxl.load_workbook(file, read_only=True).worksheets]

    def cells(title: str) -> Iterator[Row]:
        with path.open("rb") as file:
            sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[title]
            sheet.reset_dimensions()  # some writers state a wrong size
            for line, row in enumerate(sheet.iter_rows(), start=1):
                texts = [_sheet_text(cell) for cell in row]
                if line > (options.skip_rows or 0) and any(text.strip() for text in texts):
                    yield line, texts

    title = titles[find(options.key, titles, "data.key", "sheet") if options.key else 0]
    if len(titles) > 1 and not options.key:
        if options.rules > 1:
            title = _first_with_data(titles, cells, options)
        # A warning, as it may explain an error that follows.
        warnings.warn(f"Reading {title!r} of the sheets {listed(titles)}. Choose with data.key.", stacklevel=2)
    width = max((len(row) for _, row in islice(cells(title), 1000)), default=0)
    source = _sheet_source(path, title)
    _warn_of_formulas(source)
    merged = _merged_down(source) if options.rules > 2 else {}

    def rows() -> Iterator[Row]:
        held: dict[int, tuple[str, int]] = {}
        for line, row in cells(title):
            row += [""] * (width - len(row))
            held |= {column: (row[column], last) for column, last in merged.get(line, ()) if column < width}
            for column, (text, last) in held.items():
                row[column] = text if line <= last else row[column]
            yield line, row

    return from_rows(rows, options, [], usually_point=True)


def _sheet_source(path: Path, title: str) -> bytes:
    with path.open("rb") as file:
        sheet = import_extra("openpyxl", "xlsx").load_workbook(file, read_only=True)[title]
        with sheet._get_source() as source:
            return source.read()


def _warn_of_formulas(source: bytes) -> None:
    """Programs that write formulas do not calculate them, and store nothing or 0 in place of each value."""
    formulas = _FORMULA.findall(source)
    are_zero = len(formulas) > 2 and all(value == b"0" for _, value in formulas)
    if cells := [cell.decode() for cell, value in formulas if are_zero or not value]:
        warnings.warn(
            f"The formulas in {listed(cells, 3)} {'all give 0' if are_zero else 'have no value'}. "
            "To calculate them, open the file in a spreadsheet and save it.",
            stacklevel=2,
        )


def _merged_down(source: bytes) -> dict[int, list[tuple[int, int]]]:
    """By the line on which merged cells begin, the column and the last line of each."""
    boundaries = import_extra("openpyxl.utils", "xlsx").range_boundaries
    merged: dict[int, list[tuple[int, int]]] = {}
    for left, top, _, bottom in (boundaries(span.decode()) for span in _MERGED.findall(source)):
        merged.setdefault(top, []).append((left - 1, bottom))
    return merged


def _first_with_data(titles: list[str], cells: Callable[[str], Iterator[Row]], options: ReadOptions) -> str:
    """The first sheet that holds a table, and not a cover or notes; failing that, the one most like a table."""
    likeness = {}
    for title in titles:
        rows = [[cell.strip() for cell in row if cell.strip()] for _, row in islice(cells(title), 100)]
        with_numbers = sum(any(is_number(respelled(cell, options.rules)) for cell in row) for row in rows)
        if options.text:
            has_data = any(options.text.casefold() == cell.casefold() for row in rows[:-1] for cell in row)
        elif options.categorical:
            has_data = sum(len(row) > 1 for row in rows) >= 10 or 2 * with_numbers >= len(rows) > 1
        else:
            has_data = 2 * with_numbers >= len(rows) > 1
        if has_data:
            return title
        likeness[title] = with_numbers, sum(map(len, rows))
    return max(likeness, key=likeness.__getitem__)


def _sheet_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if type(value) is int and re.fullmatch("00+", cell.number_format):  # 7, shown as 007
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)
