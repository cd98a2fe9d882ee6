"""Deciding which columns of a table are features, and turning those into numbers."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from gpumaps.io.cell_text import is_missing, is_number, respelled, to_number
from gpumaps.io.dataset import Dataset
from gpumaps.io.naming import NoRows
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.identifiers import DATE_NAME, ID_NAME, is_running_number
from gpumaps.io.tables.table import Table, as_cells
from gpumaps.io.tables.totals import without_totals
from gpumaps.io.tables.vectors import Vectors, choose_vectors, find_vectors, whole_vectors
from gpumaps.validation.names import find, find_all, is_among, listed

BLOCK_CELLS = 1 << 20

_LONGEST_BOX = 4
_ZERO_PADDED = re.compile(r"0\d+")
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+\s?[%$€£¥]|-?([\d.,]+ |\d+[.,]\d+)°?[^\W\d_][\w/]{0,4}")


def table_chunks(table: Table, options: ReadOptions, n_rows: int | None = None) -> Iterator[Dataset]:
    """Read a table `n_rows` at a time. Every chunk has the same columns, whatever its size."""
    names = table.names
    labels = [] if options.labels is None else [find(options.labels, names, "data.labels")]
    named = [*labels, *find_all(options.id, names, "data.id")]
    text = None if options.text is None else find(options.text, names, "data.text")
    encoded = [] if text is None else [text]
    if isinstance(options.categorical, list):
        encoded += find_all(options.categorical, names, "data.categorical")
    # A later file, which is one new batch, needs no such column.
    encoded += [find(name, names, "data.batch") for name in options.batch or () if is_among(name, names)]
    vectors = find_vectors(table, [*named, *encoded]) if options.rules > 2 else {}
    if options.rules > 1 and not vectors:  # Vectors are not summed, and "total" is in every vocabulary.
        table = without_totals(table, text)
    options = whole_vectors(options, vectors)
    features = _features_or_vectors(table, options, [*named, *encoded], vectors)
    # Long vectors that are not mapped would swamp the output as text.
    unread = [column for column, kind in vectors.items() if kind.is_long and column not in features]
    carried = dict.fromkeys([*named, *sorted(set(range(len(names))) - {*features, *unread})])
    notes = [*table.notes, *(f"Left out the vectors in {names[column]!r}." for column in unread)]
    parts = [vectors[column].names if column in vectors else [names[column]] for column in features]
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    is_one_vector = len(features) == 1 and features[0] in vectors
    if is_one_vector and options.columns is None:
        notes.append(f"Took the vectors in {names[features[0]]!r}. To map other columns, set data.columns.")
    feature_names = None if is_one_vector else [name for part in parts for name in part]
    done, width = 0, len(names) + sum(kind.length for kind in vectors.values())
    for lines, columns in table.blocks(n_rows or max(16, BLOCK_CELLS // width)):
        size = len(columns[0])
        chunk = Dataset(
            X=np.empty((size, starts[-1]), vectors[features[0]].dtype if is_one_vector else np.float64),
            feature_names=feature_names,
            carried={names[column]: as_cells(columns[column]) for column in carried},
            label_column=names[labels[0]] if labels else None,
            rows=np.arange(done + 1, done + size + 1),
            lines=lines,
            notes=tuple(notes),
        )
        for column, (start, end) in zip(features, pairwise(starts), strict=True):
            if column in vectors:
                chunk.X[:, start:end] = vectors[column].read(columns[column], chunk, options.missing != "error")
            else:
                chunk.X[:, start] = _numbers(columns[column], table.decimal, options.rules, chunk, start)
        done += size
        yield chunk
    if not done:
        raise NoRows("It has no rows of data.")
    if options.rules == 1 and any(_is_total(texts) for texts in chunk.carried.values()):
        warnings.warn(f"The last row, {done}, looks like a row of totals. If so, remove it.", stacklevel=2)


def chosen_columns(names: list[str], options: ReadOptions, named: list[int]) -> list[int]:
    """The columns that `data.columns` and `data.exclude` allow, other than the `named` labels and ids."""
    left_out = {*named, *find_all(options.exclude, names, "data.exclude")}
    wanted = range(len(names)) if options.columns is None else find_all(options.columns, names, "data.columns")
    chosen = [column for column in dict.fromkeys(wanted) if column not in left_out]
    if not chosen and not (options.text or options.categorical):
        raise ValueError("No column is left to map. Check data.columns, data.exclude, data.id and data.labels.")
    return chosen


def _features_or_vectors(
    table: Table, options: ReadOptions, named: list[int], vectors: dict[int, Vectors]
) -> list[int]:
    """The one column of vectors; but intervals and boxes give way to as many columns of numbers."""
    if vectors and (longest := max(kind.length for kind in vectors.values())) <= _LONGEST_BOX:
        with suppress(ValueError):
            if len(features := _choose_features(table, options, named, vectors)) >= longest:
                return features
    return choose_vectors(table.names, vectors, options) or _choose_features(table, options, named, vectors)


def _choose_features(table: Table, options: ReadOptions, named: list[int], vectors: dict[int, Vectors]) -> list[int]:
    candidates = chosen_columns(table.names, options, named)
    if options.columns is not None and options.categorical != "auto":
        return candidates
    undecided = set(candidates) - table.never_features - set(vectors)
    features = [column for column in candidates if column in vectors and options.columns is not None]
    is_empty = True
    # A column is judged by its first values, however far down those are.
    for _, columns in table.blocks(int(np.clip(BLOCK_CELLS // len(table.names), 16, 1000))):
        is_empty = False
        for column in sorted(undecided):
            # A column that was asked for is judged by its values alone.
            name = table.names[column] if options.columns is None else ""
            verdict = _is_feature(name, columns[column], options.rules)
            if verdict is not None:
                undecided.remove(column)
            if verdict:
                features.append(column)
        if not undecided:
            break
    if is_empty:
        raise NoRows("It has no rows of data.")
    if not features and not (options.text or options.categorical):
        raise ValueError(
            f"No column holds numbers (found {listed([repr(name) for name in table.names], 4)}). "
            "To map texts, add --text COLUMN; categories, data.categorical=auto; a graph, data.edges=true. "
            "If it was split wrongly, set data.delimiter or data.skip_rows; to choose columns, data.columns."
        )
    return sorted(features, key={column: place for place, column in enumerate(candidates)}.__getitem__)


def _is_feature(name: str, values: np.ndarray, rules: int) -> bool | None:
    """Whether a column holds measurements rather than text or codes; None if it holds nothing so far."""
    if DATE_NAME.fullmatch(name):  # as 20240115, or a spreadsheet's count of days
        return False
    if rules > 1 and is_running_number(name, values):
        return False
    if values.dtype != object:
        return None if np.isnan(values).all() else not (values.dtype.kind in "iu" and ID_NAME.fullmatch(name))
    values = np.array([respelled(cell, rules) for cell in values], dtype=object)
    kinds = {cell.strip() for cell in set(values) if not is_missing(cell)}
    if not kinds:
        return None
    if all(cell.isdigit() for cell in kinds):
        if ID_NAME.fullmatch(name) or any(map(_ZERO_PADDED.fullmatch, kinds)):
            return False
        counts_rows = list(values) == [str(row + 1) for row in range(len(values))]
        return not (name == "X" and counts_rows)  # R's name for row numbers that it has read back in
    with suppress(ValueError):
        _plain_numbers(values, ".")
        return True
    numbers = set(filter(is_number, kinds))
    words = kinds - numbers
    if not numbers and all(map(_WITH_UNIT.fullmatch, words)):
        warnings.warn(
            f"Column {name!r} is not a feature, because values such as {min(words)!r} have a unit. "
            "Remove the unit to use it.",
            stacklevel=2,
        )
    if words and (ID_NAME.fullmatch(name) or any(map(_ZERO_PADDED.fullmatch, numbers))):
        return False
    n_numbers, n_words = (sum(cell.strip() in kind for cell in values) for kind in (numbers, words))
    return n_numbers >= n_words or len(numbers) > len(words)


def _is_total(texts: np.ndarray) -> bool:
    return texts[-1].lower().rstrip(":") in ("total", "totals", "grand total", "sum") and texts[-1] not in texts[:-1]


def _plain_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """The quick way, for a column that `float` reads rightly; ValueError for any other."""
    joined = "\n".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):
        raise ValueError("not plain numbers")
    if decimal == ",":
        cells = np.array([cell.replace(",", ".") for cell in cells], dtype=object)
    return cells.astype(np.float64)


def _numbers(cells: np.ndarray, decimal: str, rules: int, chunk: Dataset, column: int) -> np.ndarray:
    if cells.dtype != object:
        return cells
    with suppress(ValueError):
        return _plain_numbers(cells, decimal)
    values = [to_number(respelled(cell, rules), decimal) for cell in cells]
    if None in values:
        row = values.index(None)
        cure = "Mend it, or leave the column out with data.exclude."
        if is_number(respelled(cells[row], rules)):
            cure = f"The decimal mark was taken to be {decimal!r}: mend the cell, or set data.decimal."
        elif chunk.row_numbers[row] == 1:
            cure += " If that line is the header, set data.skip_rows."
        raise ValueError(f"{cells[row].strip()[:40]!r} at {chunk.place(row, column)} is not a number. {cure}")
    return np.array(values)
