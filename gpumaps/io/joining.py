"""Several files as the chunks of one table, and chunks as a whole."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from scipy import sparse

from gpumaps.io.dataset import SOURCE_FILE, Dataset
from gpumaps.io.folders import Listing
from gpumaps.io.memory_check import require_room
from gpumaps.io.named_arrays import with_roles
from gpumaps.io.naming import NoRows, naming
from gpumaps.io.options import ReadOptions
from gpumaps.validation.arrays import dense
from gpumaps.validation.names import find_all, listed

_BYTES_PER_TEXT = 70


def chain_files(
    listing: Listing, options: ReadOptions, read: Callable[[Path, ReadOptions, Dataset | None], Iterator[Dataset]]
) -> Iterator[Dataset]:
    """The chunks of each file, with the columns of the first. `read` is given the first chunk, once there is one."""
    first, done = None, 0
    for file in listing.files:
        # Spark and Hive keep some columns in the names of folders, such as year=2020.
        pairs = (unquote(part).partition("=") for part in file.parent.parts if "=" in part)
        shared = {name: value.replace("__HIVE_DEFAULT_PARTITION__", "") for name, _, value in pairs}
        shared[SOURCE_FILE] = file.as_posix()
        with naming(listing.root / file), suppress(NoRows):
            for chunk in read(listing.root / file, _without(options, shared), first):
                size = chunk.X.shape[0]
                carried = {name: np.full(size, value, dtype=object) for name, value in shared.items()}
                chunk = with_roles(replace(chunk, carried=carried | chunk.carried, rows=None), options, last=shared)
                first = first or replace(chunk.take(np.arange(1)), notes=(*listing.notes, *chunk.notes))
                yield replace(_like(first, chunk, file), rows=np.arange(done + 1, done + size + 1))
                done += size
    if not done:
        raise NoRows("Its files have no rows of data.")


def join(chunks: Iterator[Dataset], count_rows: Callable[[Dataset], int]) -> Dataset:
    """The chunks as a whole, in little more memory than that takes. `count_rows` guesses its rows from the first."""
    first, second = next(chunks), next(chunks, None)
    if second is None:
        return first
    parts, done, is_dense = [], 0, not sparse.issparse(first.X)
    expected, X = count_rows(first), np.empty((0, first.X.shape[1]), first.X.dtype)
    for chunk in chain([first, second], chunks):
        end = done + chunk.X.shape[0]
        n_rows = len(X) if end <= len(X) else expected if end <= expected else end + end // 4
        texts = sum(_BYTES_PER_TEXT + np.mean([*map(len, values[:100])]) for values in chunk.carried.values())
        numbers = (n_rows - done) * X.shape[1] * X.itemsize if is_dense else 24 * end * chunk.X.nnz / (end - done)
        require_room(numbers + (n_rows - done) * texts, f"Reading {n_rows:,} rows")
        if is_dense:
            X = _resized(X, n_rows, np.result_type(X, chunk.X))
            X[done:end] = chunk.X
        parts.append(replace(chunk, X=None) if is_dense else chunk)
        done = end
    lines = [part.lines for part in parts if part.lines is not None]
    return replace(
        first,
        X=_resized(X, done, X.dtype) if is_dense else sparse.vstack([part.X for part in parts], format="csr"),
        carried={name: np.concatenate([part.carried[name] for part in parts]) for name in first.carried},
        rows=None,
        lines=np.concatenate(lines) if len(lines) == len(parts) else None,
    )


def _resized(X: np.ndarray, n_rows: int, dtype: np.dtype) -> np.ndarray:
    if not len(X):
        return np.empty((n_rows, X.shape[1]), dtype)
    X.resize((n_rows, X.shape[1]), refcheck=False)  # In place, where the system can.
    return X.astype(dtype, copy=False)


def _without(options: ReadOptions, columns: dict[str, str]) -> ReadOptions:
    """The options for a file that does not itself hold these columns."""
    absent = {name.casefold() for name in columns}
    changes: dict[str, object] = {"labels": None} if str(options.labels).casefold() in absent else {}
    for key in ("id", "exclude", "categorical", "batch"):
        if isinstance(names := getattr(options, key), list):
            changes[key] = [name for name in names if name.casefold() not in absent]
    return options.model_copy(update=changes)


def _like(first: Dataset, chunk: Dataset, file: Path) -> Dataset:
    X = chunk.X
    if X.shape[1] != first.X.shape[1]:
        raise ValueError(f"It has {X.shape[1]:,} columns of numbers, but the first file has {first.X.shape[1]:,}.")
    if first.feature_names and chunk.feature_names and chunk.feature_names != first.feature_names:
        X = X[:, find_all(first.feature_names, chunk.feature_names, "The first file's columns")]
    if others := [name for name in chunk.carried if name not in first.carried]:
        warnings.warn(f"Left out {listed(others)} of {file}, which the first file does not have.", stacklevel=2)
    blank = np.full(X.shape[0], "", dtype=object)
    return replace(
        first,
        X=sparse.csr_array(X) if sparse.issparse(first.X) else dense(X),
        carried={name: chunk.carried.get(name, blank) for name in first.carried},
        lines=chunk.lines,
    )
