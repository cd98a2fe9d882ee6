"""JSON Lines, and the ways in which one JSON document holds a table."""

import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import from_json

from gpumaps.io.compression import bare_name
from gpumaps.io.memory_check import require_room
from gpumaps.io.naming import NoRows
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import choose_encoding, decoded_lines, open_decoded
from gpumaps.io.tables.table import Block, Table
from gpumaps.validation.names import find, listed

_START = re.compile(r'\s*(\{\s*["}]|\[\s*[][{"]|\[[-+\d\s.,eEnulNa]*(\]\s*$|\Z))', re.MULTILINE)
_COMMENT = re.compile(r"\A(\s*(//|# |```).*)+")
_LONGEST_RECORD, _BYTES_PER_CHARACTER = 1 << 26, 5
_MOST_COLUMNS_OF_NUMBERS = 20
_TOOK_ROWS = "Took each key for a row. If it is a column, set data.transpose=true."
_TOOK_COLUMNS = "Took each key for a column. If it is a row, set data.transpose=true."


def is_json(start: str) -> bool:
    """Whether a text starts as JSON does, and not as a table whose first cell is a list."""
    return _START.match(_COMMENT.sub("", start.replace("\r", "\n"))) is not None


def open_json(path: Path, options: ReadOptions) -> Table:
    """The records of a file. Nested keys are joined by dots, and a record that is a list of numbers is a vector."""
    encoding, notes = choose_encoding(path, options)
    has_lines = _has_lines(path, encoding)
    records: Callable[[], Iterator[tuple[int, Any]]] = partial(_lines, path, encoding)
    if not has_lines:
        records = partial(enumerate, _records(_document(path, encoding), options, notes), 1)
    sample = [_fields(record) for _, record in islice(records(), 1000)]
    names = list(dict.fromkeys(name for fields in sample for name in fields))
    if not names:
        raise NoRows("It has no rows of data.")
    numeric = {name for fields in sample for name, value in fields.items() if isinstance(value, int | float)}
    filled = {name for fields in sample for name, value in fields.items() if value is not None}
    known = set(names)

    def blocks(n_rows: int) -> Iterator[Block]:
        remaining = records()
        while block := [(line, _fields(record)) for line, record in islice(remaining, n_rows)]:
            if late := sorted({name for _, fields in block for name, x in fields.items() if x is not None} - known):
                warnings.warn(f"Left out {listed(late)}, which none of the first 1,000 records has.", stacklevel=2)
                known.update(late)
            lines = np.array([line for line, _ in block]) if has_lines else None
            yield lines, [_column([fields.get(name) for _, fields in block]) for name in names]

    texts = frozenset(place for place, name in enumerate(names) if name in filled - numeric)
    return Table(names, blocks, never_features=texts, notes=notes)


def _parse(text: str, first_line: int) -> Any:
    try:
        return from_json(text)  # It is several times as quick, but stricter.
    except ValueError as error:
        fault = "is cut short" if "EOF" in str(error) else "is not JSON"
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise ValueError(f"Line {line} {fault}, at character {error.colno:,}: {error.msg}. Mend the file.") from None


def _has_lines(path: Path, encoding: str) -> bool:
    """Whether each line is a document of its own."""
    if bare_name(path).suffix.lower() in (".jsonl", ".ndjson"):
        with open_decoded(path, encoding) as file:
            if not re.match(r"\W*\[\s*\{|\W*[\[{]\s*[\r\n]", file.read(100)):
                return True
    with open_decoded(path, encoding) as file, suppress(ValueError):
        lines = (line.strip().lstrip("\ufeff") for line in iter(partial(file.readline, _LONGEST_RECORD), ""))
        start = list(islice((line for line in lines if line and not _COMMENT.match(line)), 2))
        return len(start) == 2 and _parse(start[0], 1) is not None
    return False


def _lines(path: Path, encoding: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(decoded_lines(path, encoding), start=1):
        if (line := line.strip()) and not _COMMENT.match(line):
            yield number, _parse(line, number)


def _document(path: Path, encoding: str) -> Any:
    parts: list[str] = []
    with open_decoded(path, encoding) as file:
        while part := file.read(1 << 24):
            parts.append(part)
            n_characters = max(path.stat().st_size, sum(map(len, parts)))
            require_room(_BYTES_PER_CHARACTER * n_characters, cure="Save it as JSON Lines, which is read in parts.")
    return _parse("".join(parts).lstrip("\ufeff").rstrip().replace("\r\n", "\n").replace("\r", "\n"), 1)


def _records(document: Any, options: ReadOptions, notes: list[str]) -> list[Any]:
    """The rows of a list, of each of pandas' orientations, of a service's answer, or of names with their vectors."""
    if isinstance(document, dict) and options.key is not None:
        document = list(document.values())[find(options.key, list(document), "data.key", "key")]
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        ids = [{"index": name} for name in map(str, document.get("index", ()))] or [{}] * len(document["data"])
        rows = zip(ids, document["data"], strict=True)
        return [own | dict(zip(map(str, document["columns"]), row, strict=True)) for own, row in rows]
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    if len(nested := [key for key, value in lists.items() if isinstance(value[0], dict)]) == 1 and len(lists) == 1:
        return lists[nested[0]]
    if document and all(isinstance(value, dict) for value in document.values()):
        if _keys_are_rows(list(document.values()), notes):
            return [{"index": name} | record for name, record in document.items()]
        names = dict.fromkeys(name for column in document.values() for name in column)
        return [{"index": name} | {key: column.get(name) for key, column in document.items()} for name in names]
    if len(lists) == len(document) and all(map(_are_numbers, lists.values())):
        length = len(next(iter(lists.values()), ()))
        if len(lists) > min(length, _MOST_COLUMNS_OF_NUMBERS):
            notes.append(_TOOK_ROWS)
            return [{"name": name, "vector": vector} for name, vector in lists.items()]
        notes.append(_TOOK_COLUMNS)
    elif len(lists) < len(document) and all(map(_are_numbers, lists.values())):
        return [document]
    lists.pop("included", None)  # Chroma names its other lists there.
    if len(set(map(len, lists.values()))) > 1:
        found = listed([f"{key!r} ({len(value):,})" for key, value in lists.items()])
        raise ValueError(f"Its lists are of unlike lengths: {found}. Mend them, or choose one with data.key.")
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _keys_are_rows(parts: list[dict[str, Any]], notes: list[str]) -> bool:
    """Whether a mapping's values are records, and not columns. A column holds values of one kind."""
    kinds = [{float if type(x) is int else type(x) for x in part.values() if x is not None} for part in parts[:1000]]
    if any(len(found) > 1 for found in kinds) or len(set().union(*kinds)) > 1:
        return sum(len(found) > 1 for found in kinds) > len(kinds) / 2
    notes.append(_TOOK_ROWS if len(parts) > len(parts[0]) else _TOOK_COLUMNS)
    return len(parts) > len(parts[0])


def _are_numbers(values: list[Any]) -> bool:
    return set(map(type, values)) <= {int, float, bool, type(None)}


def _fields(record: Any, prefix: str = "") -> dict[str, Any]:
    if isinstance(record, list) and not _are_numbers(record):
        return {f"column{place + 1}": value for place, value in enumerate(record)}
    if not isinstance(record, dict):
        return {} if record is None else {"vector" if isinstance(record, list) else "value": record}
    fields: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list | dict):
            value = value[0]  # A model's answer for a batch of one.
        fields |= _fields(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return fields


def _column(values: list[Any]) -> np.ndarray:
    if isinstance(values[0], list) and _are_numbers(values[0]):
        with suppress(ValueError):
            if (matrix := np.array(values)).dtype.kind in "biuf" and matrix.shape[1] > 1:
                return matrix
    texts = ("" if x is None else x if isinstance(x, str) else json.dumps(x, ensure_ascii=False) for x in values)
    return np.array(list(texts), dtype=object)
