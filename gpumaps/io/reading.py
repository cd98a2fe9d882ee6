"""The front door: any supported file, folder or pattern as a `Dataset`, whole or in chunks."""

import json
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpumaps.io.compression import count_lines, require_room_to_unpack
from gpumaps.io.dataset import SOURCE_FILE, Dataset
from gpumaps.io.edges import read_edges
from gpumaps.io.folders import Listing, list_files
from gpumaps.io.formats import arrow, images, libsvm
from gpumaps.io.formats.recognition import LIBSVM, recognise
from gpumaps.io.joining import chain_files, join
from gpumaps.io.label_files import labels_file, read_labels
from gpumaps.io.named_arrays import apply_choices, from_arrays, transposed
from gpumaps.io.naming import naming
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.columns import BLOCK_CELLS, table_chunks
from gpumaps.io.tables.table import Table
from gpumaps.validation.arrays import row_blocks


def read_data(path: str | os.PathLike[str], labels: str | None = None, **options: Any) -> Dataset:
    """Read a file, a folder, or the files that match a pattern.

    Parameters
    ----------
    path : path
        A table, an array or a folder of images, in any of the formats that the manual's page on files lists.
    labels : str, optional
        A column or an array in the file, in any letter case; or a file with a label for each row.
    **options
        `id`, `columns`, `exclude`, `key`, `transpose`, `edges`, `header`, `skip_rows`, `delimiter`, `decimal`,
        `encoding` and `rules`, as in the `data` section of a config. The columns that `text` and `categorical` name
        are carried as text. A null vector is an error, unless ``missing="drop"`` lets it through as a row of NaN.

    Returns
    -------
    Dataset
        With `X`, in which missing values are NaN, and `labels`.
    """
    return read_whole(Path(path), ReadOptions(labels=labels, **options))


def read_chunks(
    path: str | os.PathLike[str], labels: str | None = None, *, n_rows: int | None = None, **options: Any
) -> Iterator[Dataset]:
    """Read as `read_data` does, up to `n_rows` at a time (by default about a million values).

    Tables, and .npy files of float32 or float64, are never held in memory as a whole.
    """
    if n_rows is not None and n_rows < 1:
        raise ValueError(f"n_rows must be at least 1, not {n_rows}.")
    path, (own, source) = Path(path), _labels_apart(ReadOptions(labels=labels, **options))

    def chunks() -> Iterator[Dataset]:
        with naming(path):
            for part in _parts(list_files(path, own.rules), own, n_rows):
                size = part.X.shape[0]
                width = part.X.size // size  # A sparse matrix counts only the values that it stores.
                part = replace(part, rows=part.row_numbers)
                yield from map(part.take, row_blocks(size, 1, n_rows or max(1, BLOCK_CELLS // max(width, 1))))

    if source is None:
        yield from chunks()
        return
    # Labels are matched to all rows at once, so that they do not depend on where the chunks end.
    bare = join((replace(chunk, X=np.empty((chunk.X.shape[0], 0))) for chunk in chunks()), lambda first: 0)
    labelled = read_labels(source, bare, path, own)
    for chunk in chunks():
        yield replace(labelled.take(chunk.row_numbers - 1), X=chunk.X)


def read_whole(path: Path, options: ReadOptions, *, pixels: bool = True) -> Dataset:
    """`read_data`. Without their `pixels`, images give only a few measures, and anything else is refused."""
    options, source = _labels_apart(options)
    with naming(path):
        listing = list_files(path, options.rules)
        if not listing.are_images:
            if not pixels:
                raise ValueError("A pretrained model takes a folder of images, or a column of texts that --text names.")
            for file in listing.paths:
                require_room_to_unpack(file)
        data = join(_parts(listing, options, None, pixels), partial(_count_rows, listing.paths))
    return data if source is None else read_labels(source, data, path, options)


def read_versioned(path: Path) -> Any:
    """The content of one of a run's JSON files, unless its format is of a later version."""
    stored = json.loads(path.read_bytes())
    if stored["version"] != 1:
        raise ValueError(f"It has format version {stored['version']}. Upgrade gpumaps.")
    return stored


def kind_of(path: Path, options: ReadOptions) -> str:
    """What a path holds: "images", or its format's kind."""
    with naming(path):
        listing = list_files(path, options.rules)
        return "images" if listing.are_images else recognise(listing.paths[0], options).kind


def _labels_apart(options: ReadOptions) -> tuple[ReadOptions, Path | None]:
    source = labels_file(options.labels)
    return options if source is None else options.model_copy(update={"labels": None}), source


def _parts(listing: Listing, options: ReadOptions, n_rows: int | None, pixels: bool = True) -> Iterator[Dataset]:
    def read(path: Path, options: ReadOptions, first: Dataset | None) -> Iterator[Dataset]:
        if first is not None and not options.transpose and recognise(path, options).kind == "table":
            options = options.model_copy(update={"columns": first.feature_names or options.columns})
        return _read_file(path, options, n_rows)

    if listing.are_images:
        if options.edges or options.transpose:
            raise ValueError("data.edges and data.transpose are not for images. Leave them out.")
        data = (images.read_images if pixels else images.measure_images)(listing.root, listing.files, options.rules)
        yield apply_choices(replace(data, notes=(*listing.notes, *data.notes)), options)
    elif options.edges:
        yield read_edges(listing.paths, options)
    elif listing.is_one_file and SOURCE_FILE not in (options.batch or ()):
        yield from _read_file(listing.paths[0], options, n_rows)
    else:
        if options.columns is None and recognise(listing.paths[0], options) is LIBSVM:
            options = options.model_copy(update={"columns": libsvm.columns_of_all(listing.paths, options)})
        yield from chain_files(listing, options, read)


def _read_file(path: Path, options: ReadOptions, n_rows: int | None) -> Iterator[Dataset]:
    form = recognise(path, options)
    if options.transpose:
        # Ids and exclusions are among the file's columns. Labels and choices are among those that its rows become.
        before = options.model_copy(update={"transpose": False, "labels": None, "columns": None, "batch": None})
        whole = join(_read_file(path, before, None), partial(_count_rows, [path]))
        yield apply_choices(transposed(whole), options.model_copy(update={"id": [], "exclude": []}))
        return
    with form.open(path, options) as content:
        if isinstance(content, Table):
            yield from table_chunks(content, options, n_rows)
        else:
            yield apply_choices(content if isinstance(content, Dataset) else from_arrays(content, options), options)


def _count_rows(paths: list[Path], first: Dataset) -> int:
    """About how many rows there are, or 0 if only reading them would tell."""
    if first.lines is None:
        return sum(map(arrow.count_rows, paths))
    lines_per_row = max(1, int(first.lines[-1]) // len(first.lines))
    return sum(count_lines(path) for path in paths if recognise(path, ReadOptions()).streams) // lines_per_row
