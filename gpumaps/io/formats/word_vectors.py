"""The vectors of word2vec, fastText and GloVe: a word and its numbers, often under a line that counts both."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from gpumaps.io.cell_text import is_number, is_word
from gpumaps.io.compression import open_bytes
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import choose_encoding, decoded_lines
from gpumaps.io.tables.table import Block, Table

_SIZES = r"(\d+) ([2-9]|[1-9]\d+) *"
_SHORTEST_WITHOUT_SIZES = 8


def is_binary(start: bytes) -> bool:
    """Whether a file starts as word2vec's binary format does."""
    sizes = re.match(_SIZES.encode() + rb"\n[^ ]+ ", start)
    return bool(sizes and re.search(rb"[\0-\x08\x0e-\x1f\x7f]", start[sizes.end() :]))


def is_text(start: str, options: ReadOptions) -> bool:
    """Whether a text starts with words and their vectors, unless the options take it for a table."""
    asked = (options.labels or "", *options.id, *options.exclude, *(options.columns or ()))
    if options.header or options.decimal or any(re.fullmatch(r"column\d+", name) for name in asked):
        return False
    lines = [line.split(" ") for line in filter(None, map(str.strip, re.split(r"[\r\n]+", start, maxsplit=6)[:6]))]
    if len(lines) > 1 and (sizes := re.fullmatch(_SIZES, " ".join(lines[0]))):
        return any(len(cells) == int(sizes[2]) + 1 for cells in lines[1:])
    with suppress(ValueError, IndexError):
        first = np.array(lines[0][1:], dtype=np.float64)
        # Numbers that steadily rise or fall are a header, and R puts the names of all rows in quotation marks.
        is_vector = len(first) >= _SHORTEST_WITHOUT_SIZES and (first % 1).any() and np.ptp(np.sign(np.diff(first))) > 1
        words = [cells[0] for cells in lines if is_word(cells[0]) and not re.fullmatch('".+"|#.*', cells[0])]
        return bool(is_vector and words and not re.search("[\t,;|].*\\d", lines[0][0]))
    return False


def open_words(path: Path, options: ReadOptions) -> Table:
    """The text format. No mark is special in it, and a few of GloVe's words have spaces."""
    encoding, notes = choose_encoding(path, options)

    def rows() -> Iterator[Any]:
        numbered = ((number, line.strip(" \t\r\n")) for number, line in enumerate(decoded_lines(path, encoding), 1))
        lines = (pair for pair in numbered if pair[1])
        start = list(islice(lines, 20))
        sizes = re.fullmatch(_SIZES, start[0][1])
        length = int(sizes[2]) if sizes else int(np.median([line.count(" ") for _, line in start]))
        done = 0
        for number, line in chain(start[1:] if sizes else start, lines):
            word, *numbers = line.rsplit(" ", length)
            try:
                if len(numbers) < length or (" " in word and is_number(word.split(" ")[-1] or "0")):
                    raise ValueError(f"it has {line.count(' '):,} number(s), and the others have {length:,}")
                yield number, word, np.array(numbers, dtype=np.float32)
            except ValueError as error:
                raise ValueError(f"Line {number} is not a word's vector: {error}. Mend or remove it.") from None
            done += 1
        if sizes and done < int(sizes[1]):
            raise _cut_short(done, int(sizes[1]))

    return _table(rows, notes)


def open_binary(path: Path, options: ReadOptions) -> Table:
    """The binary format, in which each word is followed by a space and its float32 numbers."""

    def rows() -> Iterator[Any]:
        with open_bytes(path) as file:
            count, length = map(int, file.readline().split())
            content, start = b"", 0
            for done in range(count):
                while not 0 < (end := content.find(b" ", start) + 1) <= len(content) - 4 * length:
                    if not (more := file.read(1 << 20)):
                        raise _cut_short(done, count)
                    content, start = content[start:] + more, 0
                word = content[start : end - 1].decode(options.encoding or "utf-8", errors="replace")
                yield None, word, np.frombuffer(content, "<f4", length, end)
                start = end + 4 * length

    return _table(rows, [])


def _table(rows: Callable[[], Iterator[Any]], notes: list[str]) -> Table:
    def blocks(n_rows: int) -> Iterator[Block]:
        remaining = rows()
        while block := list(islice(remaining, n_rows)):
            lines, words, vectors = zip(*block, strict=True)
            yield None if lines[0] is None else np.array(lines), [np.array(words, dtype=object), np.array(vectors)]

    return Table(["word", "vector"], blocks, never_features=frozenset([0]), notes=notes)


def _cut_short(done: int, count: int) -> ValueError:
    return ValueError(
        f"It ends after row {done:,}, but its first line promises {count:,}. Copy it again, or mend that line."
    )
