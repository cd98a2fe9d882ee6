"""Columns whose cells are vectors: finding them, choosing one, and reading it."""

from collections import Counter
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from gpumaps.io.cell_text import is_missing
from gpumaps.io.dataset import Dataset
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.table import Table
from gpumaps.validation.names import find_all, listed
from gpumaps.validation.vector_cells import is_bits, is_vector, to_vector

_JUDGED_BLOCKS, _JUDGED_CELLS, _LONGEST_CARRIED = 20, 50, 8


@dataclass(frozen=True)
class Vectors:
    """A column in which each cell has `length` numbers."""

    name: str
    length: int
    dtype: Any

    @property
    def names(self) -> list[str]:
        """Those of its numbers, for when they stand beside other features."""
        return [f"{self.name}[{place}]" for place in range(self.length)]

    @property
    def is_long(self) -> bool:
        """Whether a cell is more than a person would read."""
        return self.length > _LONGEST_CARRIED

    def read(self, cells: np.ndarray, chunk: Dataset, may_be_null: bool) -> np.ndarray:
        """A block of the column as a matrix, with a row of NaN for a null vector."""

        def fail(row: int, fault: str) -> ValueError:
            line = "" if chunk.lines is None else f" (line {chunk.lines[row]})"
            return ValueError(f"The vector at row {chunk.row_numbers[row]}{line}, column {self.name!r}, {fault}")

        def wrong_length(row: int, length: int) -> ValueError:
            return fail(row, f"has {length:,} number(s), but the others have {self.length:,}. Mend or remove that row.")

        matrix = cells
        if cells.ndim == 1:
            matrix = np.full((len(cells), self.length), np.nan)
            for row, cell in enumerate(map(str.strip, cells)):
                vector = np.empty(0) if is_missing(cell) else to_vector(cell)
                if vector is None and "..." in cell:
                    raise fail(row, "was shortened with '...' when it was written. Save it again, as lists or Parquet.")
                if vector is None:
                    raise fail(row, f"is not a list of numbers: {cell[:40]!r}. Mend or remove that row.")
                if len(vector) not in (0, self.length):
                    raise wrong_length(row, len(vector))
                matrix[row] = vector if len(vector) else np.nan
        elif cells.shape[1] != self.length:
            raise wrong_length(0, cells.shape[1])
        for row in () if may_be_null else np.flatnonzero(np.isnan(matrix[:, 0])).tolist():
            if np.isnan(matrix[row]).all():
                raise fail(row, "is missing. Mend that row, or set data.missing=drop.")
        return matrix


def find_vectors(table: Table, named: list[int]) -> dict[int, Vectors]:
    """The columns of vectors, other than the `named` ones, by their first values."""
    undecided, found = set(range(len(table.names))) - set(named), {}
    for _, columns in islice(table.blocks(int(np.clip(100_000 // len(table.names), 16, 1000))), _JUDGED_BLOCKS):
        for column in sorted(undecided):
            name, cells = table.names[column], columns[column]
            if cells.ndim == 2:
                found[column] = Vectors(name, cells.shape[1], np.result_type(cells, np.float32))
            elif cells.dtype == object:
                filled = list(islice((cell.strip() for cell in cells if not is_missing(cell)), _JUDGED_CELLS))
                if not filled:
                    continue
                if vectors := _of_texts(name, filled):
                    found[column] = vectors
            undecided.remove(column)
        if found or not undecided:
            break
    return found


def choose_vectors(names: list[str], vectors: dict[int, Vectors], options: ReadOptions) -> list[int]:
    """The one column of vectors, which is mapped unless the options ask for something else."""
    if options.columns is not None or options.text is not None:
        return []
    chosen = sorted(set(vectors) - set(find_all(options.exclude, names, "data.exclude")))
    if len(chosen) > 1:
        found = listed([f"{names[column]!r} ({vectors[column].length:,} numbers)" for column in chosen])
        raise ValueError(f"It has several columns of vectors: {found}. Say which to map with data.columns.")
    return chosen


def whole_vectors(options: ReadOptions, vectors: dict[int, Vectors]) -> ReadOptions:
    """The options with a vector's name in place of those of all its numbers, by which a run knows them."""
    if not options.columns:
        return options
    asked = set(options.columns)
    owners = {name: kind.name for kind in vectors.values() if asked.issuperset(kind.names) for name in kind.names}
    return options.model_copy(update={"columns": [owners.get(name, name) for name in options.columns]})


def _of_texts(name: str, cells: list[str]) -> Vectors | None:
    def is_such(cell: str) -> bool:
        return is_bits(cell) or is_vector(cell)

    if not any(map(is_such, cells[:3])) or 2 * len(texts := list(filter(is_such, cells))) < len(cells):
        return None
    vectors: list[Any] = [to_vector(text.replace("...", " ")) for text in texts]
    length, count = Counter(map(len, vectors)).most_common(1)[0]
    # Lists of whole numbers of any length are ids or tokens.
    if len(cells) - count > max(1, len(cells) // 10) and not any((vector % 1).any() for vector in vectors):
        return None
    return Vectors(name, length, np.float32 if is_bits(texts[0]) else np.float64)
