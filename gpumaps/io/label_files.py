"""Labels in a file of their own: one for each row in order, or each beside its row's id."""

import csv
import os
import re
import warnings
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from gpumaps.io.cell_text import is_number
from gpumaps.io.dataset import SOURCE_FILE, Dataset, as_text
from gpumaps.io.formats.recognition import TEXT, recognise
from gpumaps.io.named_arrays import as_column
from gpumaps.io.naming import naming
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import TextFile
from gpumaps.io.tables.table import Table
from gpumaps.validation.names import distinct

_LABEL_NAME = re.compile(r"(?i)labels?|class|target|y")


def labels_file(labels: str | None) -> Path | None:
    """The file that `labels` names. A bare word is a column, even if some file has that name."""
    if labels is None or labels.isidentifier():
        return None
    path = Path(os.path.expanduser(labels))  # noqa: PTH111 (Path.expanduser raises on "~column")
    return path if os.path.isfile(path) else None  # noqa: PTH113 (Path.is_file raises on a long name)


def read_labels(source: Path, data: Dataset, path: Path, options: ReadOptions) -> Dataset:
    """`data`, from `path`, with the labels in `source`. Any further columns there are carried too."""
    n_rows = data.X.shape[0]
    notes: list[str] = []
    with naming(source):
        header, cells = _cells(source, data, options.rules)
        if header is None and len(cells) and _starts_with_header(cells, data):
            header, cells = list(cells[0]), cells[1:]
        names = header or [""] * cells.shape[1]
        counters = [place for place in range(len(names)) if _counted_from(cells[:, place]) in (0, 1)]
        order, ids = _match(names, cells, data, notes) if len(names) > 1 else (None, None)
    if order is None and len(cells) != n_rows:
        raise ValueError(f"{source} has {len(cells)} labels, but {path} has {n_rows} rows.")
    if order is not None:
        cells = np.where(order[:, None] < 0, "", cells[order])
    others = [place for place in range(len(names)) if place != ids]
    others = [place for place in others if place not in counters] or others
    chosen = next((place for place in others if _LABEL_NAME.fullmatch(names[place])), others[0])
    if len(others) > 1:
        notes.append(f"The labels are column {names[chosen] or chosen + 1!r} of {source}. Its others are carried.")
    names = [name or f"column{place + 1}" for place, name in enumerate(names)]
    if re.fullmatch(r"(?i)labels?|0|column\d+", names[chosen]):
        names[chosen] = "label"
    if names[chosen] in data.carried:
        names[chosen] = source.name
    others.remove(chosen)
    label, *more = distinct([*data.carried, *(names[place] for place in [chosen, *others])])[len(data.carried) :]
    carried = {label: cells[:, chosen], **data.carried, **dict(zip(more, cells[:, others].T, strict=True))}
    return replace(data, carried=carried, label_column=label, notes=(*data.notes, *notes))


def _cells(path: Path, data: Dataset, rules: int) -> tuple[list[str] | None, np.ndarray]:
    """The header, if the format has one, and the cells as text."""
    options = ReadOptions(rules=rules)  # type: ignore[arg-type]
    if (form := recognise(path, options)) is TEXT:
        rows = [[cell.strip() for cell in cells] for _, cells in TextFile(path, ReadOptions(delimiter="\t", rules=2))]
        if len(set(map(len, rows))) > 1:
            raise ValueError("Its lines have unlike numbers of cells. Give a label a line, or an id and a label.")
        if rows and len(rows[0]) == 1 and rules > 2:
            rows = _split_at_ids(list(filter(str.strip, TextFile(path, ReadOptions(rules=2)).lines())), data) or rows
        return None, np.array(rows, dtype=object).reshape(len(rows), -1 if rows else 1)
    with form.open(path, options) as content:
        if isinstance(content, Table):
            header = [name.removeprefix("value") if content.names == ["value"] else name for name in content.names]
            return header, np.array([cells for _, cells in content.rows()], dtype=object).reshape(-1, len(header))
        if isinstance(content, Dataset) or len(content) != 1:
            raise ValueError("A file of labels must hold one array.")
        (values,) = content.values()
        values = np.ravel(values) if np.shape(values)[:1] == (1,) else values
        return [""], as_column(values, (np.shape(values) or (0,))[0], "A file of labels")[:, None]


def _split_at_ids(lines: list[str], data: Dataset) -> list[list[str]] | None:
    """Lines that are each an id and a label. A label alone may also hold a comma or a space."""
    known = {name for values in _naming_columns(data).values() for name in values}
    for delimiter in ",;| ":
        reader = csv.reader(map(str.strip, lines), delimiter=delimiter, skipinitialspace=True)
        rows = [[cell.strip() for cell in cells] for cells in reader if any(map(str.strip, cells))]
        if len(rows) > 2 and len(rows[0]) == len(rows[1]) - 1 > 0 and delimiter == " ":
            rows[0].insert(0, "")  # R gives its row names no heading.
        if len(rows) < 3 or len(set(map(len, rows))) > 1 or len(rows[0]) == 1:
            continue
        ids = [column for column in np.array(rows[1:], dtype=object).T if len(set(column)) == len(column)]
        if any(_counted_from(column) in (0, 1, 2) or known.issuperset(column) for column in ids):
            return rows
        is_prose = delimiter == " " or all(f"{delimiter} " in line for line in lines)
        if ids and not is_prose and not all(is_number(delimiter.join(row)) for row in rows):
            return rows
    return None


def _starts_with_header(cells: np.ndarray, data: Dataset) -> bool:
    """Whether the first line names columns: by its words, or by being the one line too many."""
    first, rest = cells[0], cells[1:]
    is_new = [cell not in rest[:, place] for place, cell in enumerate(first)]
    if len(first) == 1:
        # pandas heads a series that has no name with 0.
        is_extra = len(rest) == data.X.shape[0] and (first[0] == "0" or (is_new[0] and not is_number(first[0])))
        return is_extra or (is_new[0] and first[0].lower() in ("label", "labels"))
    if not first[0] or any(cell in data.carried for cell in first):
        return True
    if any(cell in values for cell in first for values in _naming_columns(data).values()):
        return False
    are_words = all(is_new) and not any(map(is_number, first))
    return are_words and (len(cells) != data.X.shape[0] or any(map(_LABEL_NAME.fullmatch, first)))


def _naming_columns(data: Dataset) -> dict[str, np.ndarray]:
    """The carried columns that tell the rows apart. An image also goes by its file's last name and its stem."""
    columns = {name: values for name, values in data.carried.items() if name != SOURCE_FILE}
    if data.files is not None:
        for part in ("name", "stem"):
            columns[f"file {part}"] = as_text(getattr(PurePosixPath(file), part) for file in data.carried["file"])
    return {name: values for name, values in columns.items() if len(set(values)) == len(values)}


def _composed(ids: np.ndarray) -> pd.Index:
    """macOS spells the accents in file names as letters of their own."""
    return pd.Index(ids, dtype=object).str.normalize("NFC")


def _counted_from(ids: np.ndarray) -> int | None:
    """The least of the ids, if they are consecutive whole numbers in any order."""
    if not all(map(str.isdecimal, ids)):
        return None
    numbers = sorted(map(int, ids))
    return numbers[0] if numbers == list(range(numbers[0], numbers[0] + len(numbers))) else None


def _match(names: list[str], cells: np.ndarray, data: Dataset, notes: list[str]) -> tuple[np.ndarray | None, int]:
    """For each row its line, or -1; None if they go in order. And which column has the ids."""
    own, n_rows = _naming_columns(data), data.X.shape[0]
    candidates = [place for place in range(len(names)) if len(set(cells[:, place])) == len(cells)]
    candidates = [place for place in candidates if not _LABEL_NAME.fullmatch(names[place])]
    for name in {names[place] for place in candidates}.intersection(data.feature_names or ()):
        raise ValueError(f"Its ids are in {name!r}, which in the data would be mapped. Set data.id={name}.")
    if not candidates:
        raise ValueError("It has several columns, but none of ids, which would all differ. Keep only the labels.")
    matches = []
    for place in candidates:
        lines = _composed(cells[:, place])
        for name, values in own.items():
            order = lines.get_indexer(_composed(values))
            share, is_namesake = (order >= 0).mean(), names[place].casefold() == name.casefold()
            # Numbers match by chance, as ids from 1 do row numbers from 0.
            if share == 1 or (share > 0 and (is_namesake or not is_number(values[0]))):
                matches.append((is_namesake, share, -place, name, order))
    if matches:
        _, share, place, name, order = max(matches, key=lambda match: match[:3])
        notes.append(f"The labels were matched to the rows by {name!r}.")
        if share < 1:
            absent = own[name][order < 0]
            warnings.warn(f"{len(absent):,} row(s), such as {absent[0]!r}, have no label in the file.", stacklevel=2)
        return order, -place
    ids = cells[:, candidates[0]]
    if (first := _counted_from(ids)) in (0, 1) and len(ids) == n_rows:
        return pd.Index(ids.astype(int)).get_indexer(np.arange(n_rows) + first), candidates[0]
    if own and first not in (0, 1):
        name, values = next(iter(own.items()))
        raise ValueError(
            f"Its ids, such as {ids[0]!r}, are not the data's, such as {values[0]!r} in {name!r}. "
            "Mend them, or give only the labels, in the order of the rows."
        )
    warnings.warn("The data have no ids to match the labels' with, so the labels are taken in order.", stacklevel=2)
    return None, candidates[0]
