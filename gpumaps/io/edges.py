"""A list of edges, from any table or array, as a graph with a row and a column for each node."""

import re
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.io.cell_text import is_number, is_word, respelled, to_number
from gpumaps.io.dataset import Dataset, as_text
from gpumaps.io.formats.recognition import TEXT, recognise
from gpumaps.io.named_arrays import choose_key, with_roles
from gpumaps.io.naming import NoRows, naming
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import Row, TextFile, usual_width
from gpumaps.io.tables.layout import find_decimal
from gpumaps.io.tables.table import Table
from gpumaps.validation.names import find_all

END_NAMES = (("source", "target"), ("from", "to"), ("src", "dst"))
_INTERACTIONS = ("pp", "pd", "interacts")  # Cytoscape's SIF has one between the ends.
_COMMENT = re.compile(r"[#%]( |$)|%%")
_LENGTH_NAME = re.compile(r"(?i)dist.*|length|cost|(.*_)?id|time.*|date|year")
_EARLIEST_TIME = 1e8  # SNAP's third column may be the seconds since 1970.
# networkx writes each edge's attributes as a Python dict.
_WEIGHT_IN_DICT = re.compile(r"'weight': (?:np\.\w+\()?([^,)}]+)")


@dataclass(frozen=True)
class _Edges:
    ends: np.ndarray
    weights: np.ndarray
    notes: list[str]
    by_node: Mapping[str, Any]
    """An archive's other arrays, which may have a value for each node's number."""


def read_edges(paths: list[Path], options: ReadOptions) -> Dataset:
    """The edges in these files as a symmetric matrix. Repeats add up, and of two directions the heavier counts."""
    parts = []
    for path in paths:
        with naming(path) if len(paths) > 1 else nullcontext(), suppress(NoRows):
            parts.append(_read(path, options))
    if not parts:
        raise NoRows("It has no edges.")
    codes, nodes = pd.factorize(np.concatenate([part.ends for part in parts]).ravel())
    carried = {}
    if (numbers := _whole_numbers(nodes)) is not None:  # Numbered nodes go in order, as a file of labels does.
        numbers, places = np.unique(numbers, return_inverse=True)
        codes, nodes = places[codes], numbers
        by_node = {name: x for name, x in parts[0].by_node.items() if np.ndim(x) == 1 and len(x) > numbers[-1]}
        carried = {name: as_text(values[numbers.astype(int)]) for name, values in by_node.items()}
    weights = np.concatenate([part.weights for part in parts])
    graph = sparse.csr_array((weights, tuple(codes.reshape(-1, 2).T)), shape=(len(nodes),) * 2)
    data = Dataset(
        graph.maximum(graph.T),
        list(as_text(nodes)),
        {"node": as_text(nodes), **carried},
        next((name for name in ("labels", "y") if name in carried), None),
        notes=tuple(parts[0].notes),
    )
    return with_roles(data, options)


def _read(path: Path, options: ReadOptions) -> _Edges:
    if (form := recognise(path, options)) is TEXT:
        file = TextFile(path, options)
        return _from_rows(None, list(_text_rows(file, options)), options, file.notes)
    with form.open(path, options) as content:
        if isinstance(content, Table):
            return _from_rows(content.names, list(content.rows()), options, content.notes)
        arrays = {"X": content.X} if isinstance(content, Dataset) else dict(content)
        listing = arrays.pop(choose_key(arrays, options.key))
        if sparse.issparse(listing) or np.ndim(listing) != 2 or not {2, 3} & set(np.shape(listing)):
            raise ValueError(
                f"An array of edges has 2 or 3 columns, not shape {np.shape(listing)}. For an adjacency matrix, "
                "set method.metric=affinity in place of data.edges."
            )
        listing = listing if listing.shape[1] in (2, 3) else listing.T  # PyTorch Geometric has a column for each edge.
        weights = (
            _weights([*enumerate(as_text(listing[:, 2]), 1)], options)
            if listing.shape[1] == 3
            else np.ones(len(listing))
        )
        return _Edges(as_text(listing[:, :2].ravel()).reshape(-1, 2), weights, [], arrays)


def _text_rows(file: TextFile, options: ReadOptions) -> Iterator[Row]:
    start = [line for line in islice(file.lines(), file.skip, 200) if line.strip() and not _COMMENT.match(line)]
    is_spaced = start and (usual_width([line.split(file.delimiter) for line in start]) == 1 or " {" in start[0])
    if is_spaced and options.delimiter is None:
        file.delimiter = " "
    for line, cells in file:
        cells = [cell.strip() for cell in cells]
        if cells[2:] and cells[2].startswith("{"):
            cells[2:] = _WEIGHT_IN_DICT.findall(" ".join(cells[2:])) or ["1"]
        if not _COMMENT.match(cells[0]):
            yield line, cells


def _from_rows(header: list[str] | None, rows: list[Row], options: ReadOptions, notes: list[str]) -> _Edges:
    if header is None:  # A title fills fewer cells than an edge or a header.
        filled = [sum(map(bool, cells)) for _, cells in rows[:20]]
        del rows[: next((place for place, count in enumerate(filled) if count > 1), 0)]
    if header is None and rows and (_starts_with_header(rows) if options.header is None else options.header):
        header = rows.pop(0)[1]
    if not rows:
        raise NoRows("It has no edges.")
    names = header or [f"column{place + 1}" for place in range(len(rows[0][1]))]
    source, target, *weight = columns = _choose_columns(names, rows[0][1], options, header is not None)
    for line, cells in rows:
        if len(cells) <= max(columns) or any(cells[len(names) :]) or not (cells[source] and cells[target]):
            raise ValueError(f"Row {line} of the file does not have the {len(names)} cells of an edge. Mend it.")
    weights = _weights([(line, cells[weight[0]]) for line, cells in rows], options) if weight else np.ones(len(rows))
    if header is None and options.columns is None and weights.min() > _EARLIEST_TIME:
        weight, weights = [], np.ones(len(rows))
    weighted = f"weighted by {names[weight[0]]!r}" if weight else "without weights"
    note = f"Took {len(rows):,} edges from {names[source]!r} to {names[target]!r}, {weighted} (see data.columns)."
    return _Edges(np.array([(cells[source], cells[target]) for _, cells in rows], object), weights, [*notes, note], {})


def _starts_with_header(rows: list[Row]) -> bool:
    """Whether the first row has a word over weights, or two words that are no nodes."""
    (_, first), *rest = rows
    if tuple(cell.lower() for cell in first[:2]) in END_NAMES or not first[0]:
        return True
    if rest and first[2:] and any(map(is_number, rest[0][1][2:3])):
        return is_word(first[2])
    ends = set(first[:2])
    return bool(rest) and all(map(is_word, ends)) and not any(ends.intersection(cells[:2]) for _, cells in rest)


def _choose_columns(names: list[str], first: list[str], options: ReadOptions, has_header: bool) -> list[int]:
    """The two ends, and the weight if there is one."""
    if options.columns is not None:
        if len(options.columns) not in (2, 3):
            raise ValueError("With data.edges, data.columns names an edge's two ends, and then its weight if any.")
        return find_all(options.columns, names, "data.columns")
    left_out = find_all(options.exclude, names, "data.exclude")
    free = {name.lower(): place for place, name in enumerate(names) if place not in left_out}
    if len(free) > 2:
        free = {name: place for name, place in free.items() if name not in ("", "index", "id")}
    if not has_header and len(first) == 3 and first[1] in _INTERACTIONS:
        return [0, 2]
    if len(free) < 2:
        raise ValueError("An edge needs two columns, for its ends. If it was split wrongly, set data.delimiter.")
    ends = [free.pop(name) for name in next((pair for pair in END_NAMES if set(pair) <= set(free)), list(free)[:2])]
    if "weight" in free:
        return [*ends, free["weight"]]
    numeric = [
        at for name, at in free.items() if any(map(is_number, first[at:][:1])) and not _LENGTH_NAME.fullmatch(name)
    ]
    return [*ends, *numeric[:1]] if len(numeric) == 1 or not has_header else ends


def _weights(cells: list[tuple[int, str]], options: ReadOptions) -> np.ndarray:
    decimal = options.decimal or find_decimal([(line, [cell]) for line, cell in cells[:1000]], True, options.rules)
    weights = []
    for line, cell in cells:
        weight = to_number(respelled(cell, options.rules), decimal)
        if weight is None or not 0 <= weight < np.inf:
            raise ValueError(
                f"The weight {cell!r} in row {line} of the file is not a number of 0 or more. "
                "Mend it, or name only the two ends with data.columns."
            )
        weights.append(weight)
    return np.array(weights)


def _whole_numbers(nodes: np.ndarray) -> np.ndarray | None:
    """The nodes as integers, however those were written, unless one is a name or a code such as 007."""
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", node) for node in nodes):
        return nodes.astype(np.int64)
    if all(re.fullmatch(r"(0|[1-9][0-9]*)(\.[0-9]+(e\+[0-9]+)?)?", node) for node in nodes):
        numbers = nodes.astype(np.float64)
        return numbers.astype(np.int64) if not (numbers % 1).any() and numbers.max() < 2**53 else None
    return None
