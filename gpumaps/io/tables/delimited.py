"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, TypeAlias

from gpumaps.io.cell_text import is_number, is_word, respelled
from gpumaps.io.compression import DAMAGE, first_bytes, open_bytes
from gpumaps.io.options import ReadOptions
from gpumaps.validation.vector_cells import is_vector

Row: TypeAlias = tuple[int, list[str]]
"""A line number, from 1, and the cells of the row that starts there."""

NOT_TEXT = "It is not text, nor of any format that gpumaps knows. Save it as CSV, Parquet or .npy."
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Whole words of high bytes, bytes that Western text does not use, or UTF-8 amid something else.
_NOT_WESTERN = re.compile(r"[\x80-\xff]{4}|[\x81\x83\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")
_LONGEST_CELL, _LONGEST_LINE = 1 << 26, 1 << 28
_QUOTED_OR_LIST = re.compile(r'"[^"]*"|(?<![^,;\t| ])(\[[-+\d.][-+\d.,eE ]*\])(?![^,;\t|\r\n])')
_COMMENT = re.compile(r"#( |\s*$)")


class TextFile:
    """A CSV file or one of its kin. Each iteration reads its rows afresh, leaving out the empty ones."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.encoding, self.notes = choose_encoding(path, options)
        self._has_comments, self._has_bare_lists, self._header_line = False, False, 0
        self.skip = options.skip_rows or 0
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        start = list(islice(self.lines(), self.skip, self.skip + 4))
        self._has_bare_lists = options.rules > 2 and len(start) > 1 and all(_quoted(line) != line for line in start[1:])
        declared = start[0].rstrip("\r\n").strip('"') if start else ""
        if declared[:-1].lower() == "sep=":  # Excel's way to name the delimiter
            self.skip += 1
            self.delimiter = options.delimiter or declared[-1]
        elif options.text and declared.strip().casefold() == options.text.casefold():
            self.delimiter = options.delimiter or "\0"  # One column, whose texts may hold any other mark.
        else:
            self.delimiter = options.delimiter or _find_delimiter(islice(self.lines(), self.skip, None), options.rules)
        if options.rules > 2:
            self._find_comments()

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
        """The decoded lines, with their ends. Comments are empty."""
        lines = decoded_lines(self.path, self.encoding)
        lines = map(_quoted, lines) if self._has_bare_lists else lines
        return map(self._uncommented, enumerate(lines, start=1)) if self._has_comments else lines

    def _uncommented(self, numbered: tuple[int, str]) -> str:
        number, line = numbered
        return self._header if number == self._header_line else "\n" if _COMMENT.match(line) else line

    def _find_comments(self) -> None:
        """In a table of numbers, as numpy.savetxt writes it, the last comment above the rows may name the columns."""
        start = list(islice(self.lines(), self.skip, self.skip + 200))
        above = list(takewhile(lambda line: _COMMENT.match(line) or not line.strip(), start))
        first: list[str] = next(_split(start[len(above) :][:1], self.delimiter), [])
        if not first or any(map(is_word, first)):
            return
        self._has_comments = True
        for number, line in enumerate(above, start=self.skip + 1):
            words = re.split(r"[\s,;]+", line[1:].strip())
            choices = [next(_split([line[1:].strip()], self.delimiter), []), words]
            if first[0].isdigit():  # Then "#" may be the heading of a running number.
                choices.append(["#", *words])
            for names in [names for names in choices if len(names) == len(first) and any(map(is_word, names))][:1]:
                quoted = ('"' + name.replace('"', '""') + '"' for name in names)
                self._header_line, self._header = number, self.delimiter.join(quoted) + "\n"


@contextmanager
def open_decoded(path: Path, encoding: str) -> Iterator[io.TextIOWrapper]:
    """A text file as a stream that keeps its line ends."""
    with open_bytes(path) as content:
        try:
            yield io.TextIOWrapper(content, encoding, newline="")
        except UnicodeError:
            raise ValueError(f"It is not {encoding} text. Set data.encoding.") from None


def decoded_lines(path: Path, encoding: str) -> Iterator[str]:
    """The lines of a text file, with their ends and without a byte-order mark."""
    number = 1
    with open_decoded(path, encoding) as file:
        try:
            while line := file.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise ValueError(f"Line {number} is too long for a row: over {_LONGEST_LINE:,} characters.")
                if line != "\x1a":  # the end-of-file mark of DOS
                    yield line.lstrip("\ufeff") if number == 1 else line
                number += 1
        except DAMAGE as error:
            raise ValueError(f"It is damaged or cut short at about line {number} ({error}). Copy it again.") from None


def _quoted(line: str) -> str:
    """With quotation marks round a list of fractions that lacks them, which would else be split at its commas."""
    return _QUOTED_OR_LIST.sub(lambda found: f'"{found[1]}"' if "." in (found[1] or "") else found[0], line)


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def choose_encoding(path: Path, options: ReadOptions) -> tuple[str, list[str]]:
    """A file's encoding, with a note if it is a guess."""
    encoding = options.encoding or find_encoding(path)
    is_guess = options.encoding is None and encoding == "cp1252"
    return encoding, ["It is not UTF-8, so it was read as Windows-1252 (see data.encoding)."] if is_guess else []


def wide_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or UTF-16 if about every other byte is 0."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    return None if abs(even - odd) < max(len(start) / 4, 1) else "utf-16-be" if even > odd else "utf-16-le"


def find_encoding(path: Path) -> str:
    """What a byte-order mark says; else UTF-16 or UTF-8 if the bytes fit; else Windows-1252."""
    start = first_bytes(path, 1 << 20)
    if encoding := wide_encoding(start):
        return encoding
    if b"\0" in start:
        raise ValueError(NOT_TEXT)
    decoder = codecs.getincrementaldecoder("utf-8")()
    with open_bytes(path) as file, suppress(*DAMAGE):  # Reading the lines will tell where the damage is.
        try:
            while block := file.read(1 << 20):
                decoder.decode(block)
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
        width = usual_width(rows) if rows else 1
        cells = [cell.strip() for row in rows for cell in row[:200]]
        in_vectors = sum(len(cell) for cell in cells if rules > 2 and is_vector(cell, bare=width > 1))
        if width == 1:
            return in_vectors or -1, False
        # The sample may end within its last row.
        is_even = rules > 1 and all(len(row) == width for row in rows[len(rows) // 3 : -1])
        return in_vectors + sum(len(cell) for cell in cells if is_number(respelled(cell, rules))), is_even

    scores = {delimiter: score(delimiter) for delimiter in "\t;,|"}
    best = max(scores, key=scores.__getitem__)
    in_numbers, is_even = scores[best]
    return " " if in_numbers <= 0 and not is_even and score(" ")[0] > 0 else best


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells in the later rows, which are clear of any title."""
    widths = Counter(len(row) for row in rows[len(rows) // 3 :])
    return max(widths, key=lambda width: (widths[width], width))
