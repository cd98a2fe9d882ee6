"""Finding the title, the header and the decimal mark in the first rows of a table."""

import re
from dataclasses import dataclass
from itertools import pairwise

from gpumaps.io.cell_text import is_missing, is_number, is_word, respelled, to_number
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import Row, usual_width
from gpumaps.validation.vector_cells import is_vector

_UNIT = re.compile(
    r"[(\[].+[)\]]|.*[%‰°℃µμ²³$€£¥Ω].*|\w+(/\w+)+|[kcmndMG]?(m|g|s|[lL]|V|A|W|Wh|J|N|K|M|Hz|Pa|mol|bar|cal|B)[23]?"
    r"|(?i:deg ?[cf]?|min|sec|h|hrs?|hours?|days?|years?|yrs?|in|ft|lbs?|oz|mph|pp[mb]|rpm|bpm|mmHg|USD|EUR|GBP|count)"
)
_NO_UNIT = ("", "-", "–", "—", "unit", "units")


@dataclass(frozen=True)
class Layout:
    """Where a table starts among a file's non-empty rows."""

    header: list[str] | None
    width: int
    n_titles: int
    has_units: bool = False

    @property
    def start(self) -> int:
        """How many rows come before the data."""
        return self.n_titles + (self.header is not None) + self.has_units


def find_layout(sample: list[Row], options: ReadOptions) -> Layout:
    """Tell titles from the header and the header from data, or say which option would."""
    written = [[cell.strip() for cell in cells] for _, cells in sample]
    rows = [row if _numbers_its_columns(row) else [_as_judged(cell, options.rules) for cell in row] for row in written]
    width = usual_width(rows)
    body = [row for row in rows[len(rows) // 2 :][-50:] if len(row) == width]
    numeric = [
        column
        for column, cells in enumerate(zip(*body, strict=True))
        if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells)))
    ]
    naming = None if options.header is False else _row_naming(options.text, written, width)
    if options.skip_rows is not None:
        n_titles = 0
    elif naming is not None:
        n_titles = naming
    elif options.categorical and not numeric:  # With no numbers to go by, a title is a row of one cell.
        n_titles = next((place for place, row in enumerate(rows) if _used_width(row) > 1), 0)
    else:
        n_titles = _count_titles(rows, width, numeric)
    line, first, rest = sample[n_titles][0], rows[n_titles], rows[n_titles + 1 :]
    used = max((_used_width(row) for row in rest if len(row) == width), default=0)

    has_header = True if naming == n_titles else options.header
    if has_header is None:
        has_header = _is_header(first, [row for row in rest if len(row) == width], numeric, line, options)
        split_decimals = width == 2 and all(cell.lstrip("-").isdigit() for row in body for cell in row)
        if not has_header and n_titles and split_decimals and not options.delimiter:
            raise ValueError(
                f"Line {line} could be two columns, or one with a decimal comma. Set data.delimiter to ',' or ';'."
            )
    if not has_header:
        return Layout(None, max(used, _used_width(first)), n_titles)
    has_units = options.rules > 1 and len(rest) > 1 and _is_units(rest[0], rest[1:], numeric)
    first = written[n_titles]
    if len(first) == width - 1 and used == width:  # R gives its row names no heading
        first = ["", *first]
    first[0] = first[0].removeprefix("# ")  # as numpy.savetxt writes a header
    width = max(_used_width(first), min(used, len(first)))
    return Layout(first[:width], width, n_titles, has_units)


def find_decimal(sample: list[Row], usually_point: bool, rules: int) -> str:
    """The decimal mark that most cells show; an error if 1,234 could as well be 1234 as 1.234."""
    votes = {".": 0, ",": 0}
    unclear = None
    for line, cells in sample:
        for cell in (respelled(cell, rules) for cell in cells):
            if "," not in cell and "." not in cell:
                continue
            point, comma = (to_number(cell, mark) is not None for mark in ".,")
            if point != comma:
                votes["." if point else ","] += 1
            elif point and ("," in cell or not usually_point):
                unclear = unclear or (line, cell.strip())
    if unclear and not any(votes.values()):
        raise ValueError(
            f"The mark in {unclear[1]!r} on line {unclear[0]} could be a decimal mark or could separate "
            "thousands. Set data.decimal to '.' or ','."
        )
    return max(votes, key=votes.__getitem__)


def _as_judged(cell: str, rules: int) -> str:
    """A vector is evidence of data, as a number is."""
    return "0.5" if rules > 2 and is_vector(cell) else respelled(cell, rules)


def _used_width(row: list[str]) -> int:
    return next((place for place in range(len(row), 0, -1) if row[place - 1]), 0)


def _numbers_its_columns(row: list[str]) -> bool:
    """Whether a row reads (1), (2), ..., which are headings and no negative numbers."""
    headings = row if row[0] == "(1)" else row[1:]
    return len(headings) > 1 and all(cell == f"({place})" for place, cell in enumerate(headings, start=1))


def _row_naming(column: str | None, rows: list[list[str]], width: int) -> int | None:
    """Which of the first rows names this column. In a table without numbers nothing else shows the header."""
    if column is not None:
        for place, row in enumerate(rows[:20]):
            if len(row) >= width - 1 and column.casefold() in map(str.casefold, row):
                return place
    return None


def _is_units(row: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """Whether the row under the header gives units, and is not a row of data with words for its gaps."""
    over_numbers = {column: row[column] for column in numeric if column < len(row)}
    if any(map(is_number, over_numbers.values())):
        return False
    words = {
        cell
        for column, cell in over_numbers.items()
        if is_word(cell) and not any(other[column : column + 1] == [cell] for other in below)
    }
    names_no_row = all(cell.lower() in _NO_UNIT for column, cell in enumerate(row) if column not in over_numbers)
    return any(map(_UNIT.fullmatch, words)) or (names_no_row and (len(words) > 1 or bool(words & {*_NO_UNIT})))


def _count_titles(rows: list[list[str]], width: int, numeric: list[int]) -> int:
    """Of the rows above the first row of numbers, the fullest is the header, and any above it are titles."""

    def holds_data(row: list[str]) -> bool:
        cells = [row[column] for column in numeric if column < len(row)]
        is_gappy = is_number(row[0]) and not any(map(is_word, row))
        return len(row) >= width and (is_gappy or 2 * sum(map(is_number, cells)) > len(cells))

    def fullness(row: list[str]) -> int:
        if len(row) < width - 1 or _used_width(row) > width:
            return 0
        return 1 + sum(map(bool, row[1:]))  # an index column has no heading

    above = next((place for place, row in enumerate(rows) if holds_data(row)), 0)
    if above == 0:
        return 0
    fullest = max(range(above), key=lambda place: fullness(rows[place]))
    if fullness(rows[fullest]) > (width > 1):
        return fullest
    # There is no header. Only plain text may be skipped: a short or gappy row of numbers is still data.
    for place, row in enumerate(rows[:above]):
        if not is_word(row[0]) or sum(map(is_number, row)) > 0 or _used_width(row) > width > 1:
            is_prose = is_word(row[0]) and sum(map(is_number, row)) <= 1 and len(row) != width
            if not is_prose or _used_width(row) > width:
                return place
    return above


def _is_header(first: list[str], rest: list[list[str]], numeric: list[int], line: int, options: ReadOptions) -> bool:
    if not rest or len(first) != len(rest[0]):
        return any(map(is_word, first)) and not (rest and any(map(is_number, first[1:])))
    cells = [first[column] for column in numeric]
    words, numbers = sum(map(is_word, cells)), [cell for cell in cells if is_number(cell)]
    if not numbers:
        return words > 0 or not numeric
    asked = {name.casefold() for name in (options.labels or "", *options.id, *options.exclude) if name}
    if any(cell.casefold() in asked and is_word(cell) for cell in first):
        return True
    # pandas numbers the columns that have no name from 0.
    counts_up = numbers == [str(number) for number in range(len(numbers))]
    if counts_up and (len(numbers) > 3 or not first[0] or words):
        return True
    others = [[row[column] for column in numeric if is_number(first[column])] for row in rest[:50]]
    whole = all(cell.lstrip("-").isdigit() or is_missing(cell) for row in others for cell in row)
    if counts_up and len(numbers) > 1 and not whole:
        return True
    if words > len(numbers):
        return True
    if words or (counts_up and len(numbers) > 2) or _is_axis(numbers, others):
        example = next((cell for cell in cells if is_word(cell)), numbers[0])
        raise ValueError(
            f"Line {line} could be a header or a row of data (column {first.index(example) + 1} holds "
            f"{example!r}). Set data.header to true or false."
        )
    return False


def _is_axis(first: list[str], others: list[list[str]]) -> bool:
    """Whether a row rises or falls steadily as no other does, like years or wavelengths in a header."""

    def is_steady(cells: list[str]) -> bool:
        values = [to_number(cell, "." if "." in cell else ",") or 0.0 for cell in cells]
        steps = [after - before for before, after in pairwise(values)]
        if len(steps) >= 7:
            return min(steps) > 0 or max(steps) < 0
        are_years = all(1800 < value < 2200 for value in values)
        return len(steps) >= (1 if are_years else 2) and len(set(steps)) == 1 and steps[0] != 0

    is_short_and_fractional = len(first) < 8 and not all(cell.isdigit() for cell in first)
    if is_short_and_fractional or not is_steady(first):
        return False
    are_whole = all(cell.isdigit() for row in others for cell in row)
    return not any(map(is_steady, others)) and (len(first) > 3 or not are_whole or int(first[0]) > 1800)
