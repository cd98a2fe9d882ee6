"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from gpumaps.io.cell_text import is_number, respelled
from gpumaps.io.options import ReadOptions

Row: TypeAlias = tuple[int, list[str]]
"""A line number, from 1, and the cells of the row that starts there."""

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Whole words of high bytes, bytes that Western text does not use, or UTF-8 amid something else.
_NOT_WESTERN = re.compile(r"[\x80-\xff]{4}|[\x81\x83\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")
_LONGEST_DOCUMENT = 1 << 26


def open_bytes(path: Path) -> Any:
    """Open a file for reading, through gzip if that is what it holds."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


class TextFile:
    """A CSV file or one of its kin. Each iteration reads its rows afresh, leaving out the empty ones."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.encoding = options.encoding or find_encoding(path)
        guessed = options.encoding is None and self.encoding == "cp1252"
        self.notes = ["It is not UTF-8, so it was read as Windows-1252 (see data.encoding)."] if guessed else []
        self.skip = options.skip_rows or 0
        if options.text:
            csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_DOCUMENT))
        start = list(islice(self.lines(), self.skip, self.skip + 1))
        declared = start[0].rstrip("\r\n").strip('"') if start else ""
        if declared[:-1].lower() == "sep=":  # Excel's way to name the delimiter
            self.skip += 1
            self.delimiter = options.delimiter or declared[-1]
        elif options.text and declared.strip().casefold() == options.text.casefold():
            self.delimiter = options.delimiter or "\0"  # One column, whose texts may hold any other mark.
        else:
            self.delimiter = options.delimiter or _find_delimiter(islice(self.lines(), self.skip, None), options.rules)

    def __iter__(self) -> Iterator[Row]:
        ended = False

        def lines() -> Iterator[str]:
            nonlocal ended
            yield from islice(self.lines(), self.skip, None)
            ended = True

        reader = _split(lines(), self.delimiter)
        line = self.skip + 1
        try:
            for cells in reader:
                if ended:
                    raise ValueError(f'The quotation mark (") on line {line} is never closed.')
                if any(cell.strip() for cell in cells):
                    yield line, cells
                line = self.skip + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"Line {line} cannot be read ({error}). Is a quotation mark open?") from None

    def lines(self) -> Iterator[str]:
        """The decoded lines, with their ends."""
        return decoded_lines(self.path, self.encoding)


def decoded_lines(path: Path, encoding: str) -> Iterator[str]:
    """The lines of a text file, with their ends and without a byte-order mark."""
    with io.TextIOWrapper(open_bytes(path), encoding, newline="") as file:
        try:
            yield file.readline().lstrip("\ufeff")
            yield from (line for line in file if line != "\x1a")  # the end-of-file mark of DOS
        except UnicodeError:
            raise ValueError(f"It is not {encoding} text. Set data.encoding.") from None


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_encoding(path: Path) -> str:
    """What a byte-order mark says; else UTF-16 or UTF-8 if the bytes fit; else Windows-1252."""
    with open_bytes(path) as file:
        block = file.read(1 << 20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        if b"\0" in block:
            even, odd = block[::2].count(0), block[1::2].count(0)
            if abs(even - odd) < len(block) / 4:
                raise ValueError("It is not text, and its name does not end as a known format's does.")
            return "utf-16-be" if even > odd else "utf-16-le"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            _check_western(path)
            return "cp1252"
    return "utf-8"


def _check_western(path: Path) -> None:
    for number, line in enumerate(decoded_lines(path, "latin-1"), start=1):
        if not line.isascii() and _NOT_WESTERN.search(line):
            raise ValueError(
                f"It is not UTF-8, and line {number} does not look like Windows-1252. Save it as UTF-8, or "
                "for a table set data.encoding (such as cp1251, gbk, cp932 or cp1252)."
            )


def _find_delimiter(lines: Iterable[str], rules: int) -> str:
    """The delimiter that splits most lines, and leaves the most text in cells that are numbers."""
    sample, size = [], 0
    for line in islice(filter(str.strip, lines), 200):
        sample.append(line)
        if (size := size + len(line)) > 100_000 and len(sample) > 4:
            break

    def score(delimiter: str) -> tuple[int, bool]:
        """How much text is in numbers, and whether the rows below any title have one width."""
        try:
            rows = list(_split(sample, delimiter))
        except csv.Error:
            return -1, False
        if not rows or (width := usual_width(rows)) == 1:
            return -1, False
        # The sample may end within its last row.
        is_even = rules > 1 and all(len(row) == width for row in rows[len(rows) // 3 : -1])
        cells = (cell for row in rows for cell in row[:200])
        return sum(len(cell.strip()) for cell in cells if is_number(respelled(cell, rules))), is_even

    scores = {delimiter: score(delimiter) for delimiter in "\t;,|"}
    best = max(scores, key=scores.__getitem__)
    in_numbers, is_even = scores[best]
    return " " if in_numbers <= 0 and not is_even and score(" ")[0] > 0 else best


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells in the later rows, which are clear of any title."""
    widths = Counter(len(row) for row in rows[len(rows) // 3 :])
    return max(widths, key=lambda width: (widths[width], width))
