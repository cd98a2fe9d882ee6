"""The front door: any supported file as a `Dataset`, whole or in chunks."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpumaps.io import arrays
from gpumaps.io.dataset import Dataset, join
from gpumaps.io.extras import import_extra
from gpumaps.io.memory_check import require_room
from gpumaps.io.named_arrays import apply_choices, as_column, from_arrays, read_anndata
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables import formats
from gpumaps.io.tables.columns import BLOCK_CELLS, table_chunks
from gpumaps.io.tables.delimited import TextFile, open_bytes
from gpumaps.validation.arrays import row_blocks
from gpumaps.validation.names import suggestion

_TABLES = {".parquet": formats.open_parquet, ".pq": formats.open_parquet} | dict.fromkeys(
    (".xlsx", ".xlsm"), formats.open_sheet
)
_ARRAYS = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".pt": arrays.read_torch,
    ".pth": arrays.read_torch,
    ".mtx": arrays.read_matrix_market,
}
_Parts: TypeAlias = Callable[[Path, ReadOptions, int | None], Iterator[Dataset]]
_BYTES_PER_TEXT = 70
_UNREAD = (".xls", ".ods", ".json", ".jsonl", ".pkl", ".pickle", ".rds", ".mat", ".h5", ".zip", ".feather")


def read_data(path: str | os.PathLike[str], labels: str | None = None, **options: Any) -> Dataset:
    """Read a table, an array or a folder of images.

    Parameters
    ----------
    path : path
        CSV or TSV, Parquet, xlsx, .npy, .npz, .pt, IDX, Matrix Market, .h5ad, or a folder of images.
    labels : str, optional
        A column or an array in the file, in any letter case; or a file with one label for each row.
    **options
        `id`, `columns`, `exclude`, `key`, `header`, `skip_rows`, `delimiter`, `decimal`, `encoding` and `rules`,
        as in the `data` section of a config. The columns that `text` and `categorical` name are carried as text.

    Returns
    -------
    Dataset
        With `X`, in which missing values are NaN, and `labels`.
    """
    chunks: list[Dataset] = []
    for chunk in _read(Path(path), ReadOptions(labels=labels, **options), None, _parts):
        chunks.append(chunk)
        if len(chunks) > 1:
            _require_room_for_table(Path(path), chunks)
    return chunks[0] if len(chunks) == 1 else join(chunks)


def read_chunks(
    path: str | os.PathLike[str], labels: str | None = None, *, n_rows: int | None = None, **options: Any
) -> Iterator[Dataset]:
    """Read a file as `read_data` does, `n_rows` at a time (by default about a million values).

    Tables, and .npy files of float32 or float64, are never held in memory as a whole.
    """
    if n_rows is not None and n_rows < 1:
        raise ValueError(f"n_rows must be at least 1, not {n_rows}.")
    for part in _read(Path(path), ReadOptions(labels=labels, **options), n_rows, _parts):
        size, width = part.X.shape
        part = replace(part, rows=part.row_numbers)
        yield from map(part.take, row_blocks(size, 1, n_rows or max(1, BLOCK_CELLS // max(width, 1))))


def read_image_measures(folder: Path, options: ReadOptions) -> Dataset:
    """A folder of images with their labels and a few measures, without their pixels."""
    from gpumaps.io.images import measure_images

    def measures(path: Path, options: ReadOptions, n_rows: int | None) -> Iterator[Dataset]:
        if not path.is_dir():
            raise ValueError("A pretrained model takes a folder of images, or a column of texts that --text names.")
        yield apply_choices(measure_images(path), options)

    (data,) = _read(folder, options, None, measures)
    return data


def read_versioned(path: Path) -> Any:
    """The content of one of a run's JSON files, unless its format is of a later version."""
    stored = json.loads(path.read_bytes())
    if stored["version"] != 1:
        raise ValueError(f"It has format version {stored['version']}. Upgrade gpumaps.")
    return stored


def labels_file(labels: str | None) -> Path | None:
    """The file that `labels` names. A bare word is a column, even if some file has that name."""
    if labels is None or labels.isidentifier():
        return None
    path = Path(os.path.expanduser(labels))  # noqa: PTH111 (Path.expanduser raises on "~column")
    return path if os.path.isfile(path) else None  # noqa: PTH113 (Path.is_file raises on a long name)


def has_column_names(path: Path) -> bool:
    """Whether a file is of a kind whose columns can be matched by name."""
    return not path.is_dir() and _array_reader(path) is None


def is_table(path: Path) -> bool:
    """Whether a file is a text table, a sheet or a Parquet file."""
    return has_column_names(path) and _suffix(path) != ".h5ad"


def _require_room_for_table(path: Path, chunks: list[Dataset]) -> None:
    """Joining chunks holds the numbers twice. The whole is judged early, and what has been read at every chunk."""
    n_read = sum(len(chunk.X) for chunk in chunks)
    n_rows = max(_count_rows(path), n_read) if len(chunks) == 2 else n_read
    numbers, texts = 8 * chunks[0].X.shape[1], _BYTES_PER_TEXT * len(chunks[0].carried)
    require_room(n_rows * numbers + (n_rows - n_read) * (numbers + texts), f"Reading {n_rows:,} rows of {path}")


def _count_rows(path: Path) -> int:
    """About how many rows a table has, or 0 if only reading it would tell."""
    opener = _TABLES.get(_suffix(path))
    if opener is formats.open_parquet:
        return import_extra("pyarrow.parquet", "parquet").read_metadata(path).num_rows
    if opener is not None:
        return 0
    with naming(path), open_bytes(path) as file:
        return sum(block.count(b"\n") or block.count(b"\r") for block in iter(lambda: file.read(1 << 20), b""))


def _read(path: Path, options: ReadOptions, n_rows: int | None, parts: _Parts) -> Iterator[Dataset]:
    source = labels_file(options.labels)
    if source is None:
        with naming(path):
            yield from parts(path, options, n_rows)
        return
    with naming(source):
        labels = _read_labels(source)
    done = 0
    for part in _read(path, options.model_copy(update={"labels": None}), n_rows, parts):
        name = "label" if "label" not in part.carried else source.name
        own = labels[done : (done := done + part.X.shape[0])]
        if len(own) == part.X.shape[0]:
            yield replace(part, carried={name: own, **part.carried}, label_column=name)
    if done != len(labels):
        raise ValueError(f"{source} has {len(labels)} labels, but {path} has {done} rows.")


def _parts(path: Path, options: ReadOptions, n_rows: int | None) -> Iterator[Dataset]:
    suffix = _suffix(path)
    if path.is_dir():
        from gpumaps.io.images import read_images

        yield apply_choices(read_images(path), options)
    elif suffix == ".h5ad":
        yield apply_choices(read_anndata(path, options), options)
    elif suffix in _UNREAD:
        raise ValueError(f"{suffix} files are not read. Save it as CSV, xlsx, Parquet or .npy.")
    elif reader := _array_reader(path):
        yield apply_choices(from_arrays(reader(path), options), options)
    else:
        yield from table_chunks(_TABLES.get(suffix, formats.open_text)(path, options), options, n_rows)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _array_reader(path: Path) -> Callable[[Path], Mapping[str, Any]] | None:
    return _ARRAYS.get(_suffix(path)) or (arrays.read_idx if arrays.is_idx(path) else None)


def _read_labels(path: Path) -> np.ndarray:
    if reader := _array_reader(path):
        values, *others = reader(path).values()
        if others:
            raise ValueError("A file of labels must hold one array.")
        return as_column(values, (np.shape(values) or (0,))[0], "A file of labels")
    rows = [cells for _, cells in TextFile(path, ReadOptions(delimiter="\t"))]
    if any(len(cells) > 1 for cells in rows):
        raise ValueError("A file of labels must have one column.")
    labels = [cells[0].strip() for cells in rows]
    has_header = bool(labels) and labels[0].lower() in ("label", "labels") and labels[0] not in labels[1:]
    return np.array(labels[1:] if has_header else labels, dtype=object)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn any failure to read `path` into a ValueError that names it."""
    try:
        if not path.exists():
            siblings = [other.name for other in path.parent.glob("*")]
            near = suggestion(path.name, siblings)
            where = "" if path.is_absolute() else f" Relative paths start from {Path.cwd()}."
            raise ValueError(f"No such file.{where}" + (f" {near}" if near.endswith("?") else ""))
        if not path.is_file() and not path.is_dir():
            raise ValueError("It is a pipe or a device, which cannot be read twice. Save it as a file.")
        yield
    except (MemoryError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = getattr(error, "strerror", None) or f"it seems damaged or of another format ({error})"
        raise ValueError(f"{path} cannot be read: {cause}.") from error
