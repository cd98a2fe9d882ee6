"""Making a `Dataset` from named arrays: which one is the data, and which are its labels and ids."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.io.dataset import Dataset, as_text, named_features
from gpumaps.io.memory_check import require_room
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.columns import chosen_columns
from gpumaps.validation.arrays import Matrix, as_matrix, converted_on_disk, is_mapped, is_tensor
from gpumaps.validation.names import distinct, find, listed


def from_arrays(arrays: Mapping[str, Any], options: ReadOptions) -> Dataset:
    """Choose the data among `arrays`. Each vector with a value for every row is carried beside it."""
    key = choose_key(arrays, options.key)
    X = as_features(_usable(arrays[key]))
    asked = {name.casefold() for name in (options.labels, *options.id, *(options.batch or ())) if name}
    carried = {}
    for name, values in arrays.items():
        if name.casefold() in asked:
            carried[name] = as_column(values, X.shape[0], name)
        elif name != key and np.shape(values) == X.shape[:1]:
            carried[name] = as_text(np.asarray(values))
    labels = next((name for name in ("labels", "y") if name in carried), None)
    shape = tuple(np.shape(arrays[key])[1:])
    return Dataset(X, carried=carried, label_column=labels, row_shape=shape if len(shape) > 1 else None)


def apply_choices(data: Dataset, options: ReadOptions) -> Dataset:
    """Apply `labels`, `id`, `columns` and `exclude` to data that did not come from a table."""
    data = with_roles(data, options)
    if options.columns is None and not options.exclude:
        return data
    features = named_features(data)
    chosen = chosen_columns(features, options, [])
    return replace(data, X=data.X[:, chosen], feature_names=[features[place] for place in chosen], row_shape=None)


def with_roles(data: Dataset, options: ReadOptions, last: Collection[str] = ()) -> Dataset:
    """`data` with its labels chosen. They and the ids lead the carried columns, which end with those of `last`."""
    names, label = sorted(data.carried, key=last.__contains__), data.label_column
    if options.labels is not None:
        label = names[find(options.labels, names, "data.labels", "file, array or column")]
    ids = [names[find(name, names, "data.id", "array or column")] for name in options.id]
    order = dict.fromkeys([*([label] if label else []), *ids, *names])
    return replace(data, carried={name: data.carried[name] for name in order}, label_column=label)


def transposed(data: Dataset) -> Dataset:
    """A row for each column. The first carried column names the new columns, and the old ones name the rows."""
    require_room(data.X.data.nbytes)
    X = sparse.csr_array(data.X.T) if sparse.issparse(data.X) else np.ascontiguousarray(data.X.T)
    naming, others = next(iter(data.carried), None), list(data.carried)[1:]
    notes = [f"Transposed, without {listed(others)}."] if others else []
    if naming is None and data.feature_names:
        notes.append(f"Column {data.feature_names[0]!r} became a row too. If it names the rows, set data.id to it.")
    return Dataset(
        X,
        None if naming is None else distinct(data.carried[naming]),
        {"index": as_text(data.feature_names)} if data.feature_names else {},
        notes=(*data.notes, *notes),
    )


def as_column(values: Any, n_rows: int, name: str) -> np.ndarray:
    """One value for each row, as text."""
    shape = np.shape(_usable(values))
    if shape not in [(n_rows,), (n_rows, 1)]:
        raise ValueError(f"{name} must have one value for each of the {n_rows} rows, but has shape {shape}.")
    return as_text(np.ravel(values))


def _usable(array: Any) -> Any:
    if isinstance(array, ValueError):
        raise array
    return array


def choose_key(arrays: Mapping[str, Any], key: str | None) -> str:
    """The array that `key` names; else the only one, the one called X, or the only matrix."""
    names = list(arrays)
    if key is not None:
        return names[find(key, names, "data.key", "array")]
    matrices = [name for name in names if len(np.shape(arrays[name])) > 1]
    for candidates in (names, [name for name in names if name == "X"], matrices):
        if len(candidates) == 1:
            return candidates[0]
    if not names:
        raise ValueError("It holds no arrays.")
    raise ValueError(f"It holds the arrays {listed(names)}. Say which to map with data.key.")


def as_features(array: Any) -> Matrix:
    """A matrix with a row for each entry of the first axis. Its values are checked later."""
    if is_tensor(array):
        return as_matrix(array, "The tensor", allow_nan=True)
    if not sparse.issparse(array):
        require_room(0 if isinstance(array, np.ndarray) else getattr(array, "nbytes", 0))  # It is still in its file.
        array = np.asanyarray(array)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or 0 in array.shape:
        raise ValueError(f"It must hold rows of real numbers, but has type {array.dtype} and shape {array.shape}.")
    dtype = np.result_type(array.dtype, np.float32)
    if sparse.issparse(array):
        require_room(8 * sum(array.shape) + 16 * array.nnz)
        array = sparse.csr_array(array)
        array.sum_duplicates()
    elif is_mapped(array) and dtype != array.dtype:
        return converted_on_disk(array, lambda rows: rows, dtype)
    else:
        require_room(0 if dtype == array.dtype else array.size * dtype.itemsize)
        array = array.reshape(len(array), -1)
    return array.astype(dtype, copy=False)
