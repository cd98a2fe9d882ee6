"""The one place where a caller's array is checked and given a standard form."""

import math
import mmap
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gpumaps.validation.foreign import as_table

Matrix: TypeAlias = Any
"""A 2-D float32 or float64 NumPy array, or a SciPy CSR array. It may be the caller's own: never write to it."""

MAP_THE_FILE = "Save X with numpy.save and pass numpy.load(path, mmap_mode='r'), which is read in blocks."


def as_matrix(X: Any, name: str = "X", *, allow_nan: bool = False) -> Matrix:
    """Check `X` and return it as a `Matrix`, without a copy where it already is one."""
    X = as_table(X, name)
    names = feature_names(X)
    if is_tensor(X):
        X = _from_tensor(X)
    matrix = X if sparse.issparse(X) else _as_numbers(X, name)
    _check_shape(matrix.shape, name)
    if matrix.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give the real and imaginary parts of {name} as columns.")
    if matrix.dtype not in (np.float32, np.float64):
        exact_in_single = matrix.dtype.itemsize <= 2
        dtype = np.float32 if exact_in_single else np.float64
        matrix = converted_on_disk(matrix, lambda rows: rows, dtype) if is_mapped(matrix) else matrix.astype(dtype)
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    _check_finite(matrix, name, names, allow_nan)
    return matrix


def as_map(Z: Any, n_rows: int) -> np.ndarray:
    """Check that `Z` is a map of `n_rows` rows, and return it in float64."""
    Z = dense(as_matrix(Z, "Z")).astype(np.float64, copy=False)
    if len(Z) != n_rows:
        raise ValueError(f"X has {n_rows} rows but Z has {len(Z)}. Give the map made from these rows.")
    return Z


def dense(block: Matrix) -> np.ndarray:
    """A few rows of a `Matrix` as an array."""
    return block.toarray() if sparse.issparse(block) else np.asarray(block)


def private_copy(X: Any) -> Any:
    """`X`, such that `as_matrix` of it is in memory that the caller will not change."""
    if not needs_private_copy(X):
        return X
    if is_tensor(X):
        return X.detach().clone() if X.device.type == "cpu" else X
    return X.copy() if hasattr(X, "copy") else np.array(X)


def needs_private_copy(X: Any) -> bool:
    """False for a memory map, for what `as_matrix` converts anyway, and for an array that is read-only throughout."""
    if not isinstance(X, np.ndarray):
        return hasattr(X, "shape")
    if is_mapped(X) or X.dtype not in (np.float32, np.float64):
        return False
    is_packed = X.flags.forc  # A view of some columns would keep all the others alive.
    while isinstance(X, np.ndarray) and not X.flags.writeable:
        X = X.base
    return not (is_packed and (X is None or isinstance(X, bytes)))


def copied_bytes(X: Any, private: bool) -> int:
    """About the memory that `as_matrix` takes, after a `private_copy` if there is one."""
    if is_mapped(X) or not hasattr(X, "shape"):
        return 0
    count = X.nnz if sparse.issparse(X) else math.prod(X.shape)
    dtypes = set(X.dtypes) if hasattr(X, "columns") else {getattr(X, "dtype", None)}
    width = max((getattr(dtype, "itemsize", 8) for dtype in dtypes), default=0)
    ready = len(dtypes) == 1 and str(*dtypes).lower().endswith(("float32", "float64"))
    private &= needs_private_copy(X)
    return count * (private * (width + 4 * sparse.issparse(X)) + (0 if ready else 4 if width <= 2 else 8))


def is_mapped(X: Any) -> bool:
    """Whether `X` is a memory-mapped file, or a view of one."""
    while isinstance(X, np.ndarray):
        X = X.base
    return isinstance(X, mmap.mmap)


def converted_on_disk(X: np.ndarray, convert: Callable[[np.ndarray], np.ndarray], dtype: Any) -> np.ndarray:
    """Rows that may not fit in memory, converted a block at a time into a mapped temporary file."""
    folder = tempfile.gettempdir()
    if (needed := X.size * np.dtype(dtype).itemsize) > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"A memory-mapped file's rows as floats need about {needed / 1e9:,.1f} GB of disk, but {free / 1e9:,.1f} "
            f"GB is free in {folder}. Set TMPDIR to a folder with room, or map fewer rows."
        )
    with tempfile.TemporaryFile() as file:
        # Written, not assigned to a map, where a disk that fills meanwhile would kill the process.
        for rows in row_blocks(len(X), math.prod(X.shape[1:]), 1 << 17):
            file.write(np.ascontiguousarray(convert(X[rows]), dtype=dtype).data)
        file.flush()
        return np.memmap(file, dtype=dtype, mode="r").reshape(len(X), -1)


def sample_rows(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of up to `count` of `n` rows, in the order in which a file holds them."""
    return np.sort(rng.choice(n, min(n, count), replace=False))


def take_rows(X: Matrix, rows: np.ndarray) -> Matrix:
    """A copy of some rows, which is on disk if `X` is."""
    if not is_mapped(X):
        return X[rows]
    # Views of the right shape that take no memory tell the converter which rows to read.
    return converted_on_disk(np.broadcast_to(rows[:, None], (len(rows), X.shape[1])), lambda r: X[r[:, 0]], X.dtype)


def feature_names(X: Any) -> list[str] | None:
    """The column names of a data frame whose names are all text, else None."""
    columns = list(getattr(X, "columns", ()))
    return columns if columns and all(isinstance(column, str) for column in columns) else None


def time_units(X: Any) -> np.ndarray | None:
    """The seconds that 1 stands for in each column of times or durations, and NaN in the others; None without any.

    Such a column is read in its own unit, which depends on how it was made.
    """

    def seconds(dtype: Any) -> float:
        if not isinstance(dtype, np.dtype) or dtype.kind not in "mM":
            return np.nan
        has_length = np.datetime_data(dtype)[0] not in ("generic", "Y", "M")
        return float(np.ones((), dtype.str.replace("M8", "m8")) / np.timedelta64(1, "s")) if has_length else np.nan

    units = np.array([seconds(dtype) for dtype in (X.dtypes if hasattr(X, "columns") else [getattr(X, "dtype", None)])])
    return None if np.isnan(units).all() else units


def is_tensor(X: Any) -> bool:
    """Whether `X` is a torch tensor, without importing torch."""
    return "torch" in sys.modules and isinstance(X, sys.modules["torch"].Tensor)


def row_blocks(n_rows: int, row_size: int, block_size: int = 1 << 21) -> Iterator[slice]:
    """Consecutive row slices of about `block_size` elements each."""
    step = max(1, block_size // max(1, row_size))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def _from_tensor(X: Any) -> Any:
    torch = sys.modules["torch"]
    X = X.detach().cpu()
    if X.dtype == torch.bfloat16:
        X = X.float()
    if X.layout == torch.strided:
        return X.numpy()
    X = X.to_sparse_coo().coalesce()
    return sparse.coo_array((X.values().numpy(), tuple(X.indices().numpy())), shape=X.shape)


def _as_numbers(X: Any, name: str) -> np.ndarray:
    if hasattr(X, "select_dtypes"):
        others = X.select_dtypes(exclude=["number", "bool", "object", "string"]).columns
        texts = [c for c, values in X.select_dtypes(["object", "string"]).items() if not _is_numeric(values)]
        if len(others) or texts:
            raise ValueError(f"Column {[*others, *texts][0]!r} of {name} is not numeric. Drop it or encode it.")
        plain = all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in X.dtypes)
        return X.to_numpy() if plain else X.to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    try:
        array = X if isinstance(X, np.memmap) else np.asarray(X)
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a table of numbers with rows of one length: {error}") from None


def _is_numeric(column: Any) -> bool:
    try:
        column.dropna().astype(np.float64)
    except (TypeError, ValueError):
        return False
    return True


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        cure = "(-1, 1) for one column, or (1, -1) for one row" if len(shape) < 2 else f"(len({name}), -1)"
        raise ValueError(
            f"{name} must be 2-D, rows by columns, but has shape {shape}. Reshape your data with {name}.reshape{cure}."
        )
    if 0 in shape:
        what = "sample" if shape[0] == 0 else "feature"
        raise ValueError(f"{name} has 0 {what}(s) (shape={shape}) while a minimum of 1 is required.")


def _check_finite(matrix: Matrix, name: str, names: list[str] | None, allow_nan: bool) -> None:
    def faults(values: np.ndarray) -> np.ndarray:
        return np.isinf(values) if allow_nan else ~np.isfinite(values)

    def fail(row: int, column: int) -> None:
        what = "NaN" if np.isnan(matrix[row, column]) else "infinity"
        label = f" ({names[column]!r})" if names else ""
        how = ", as gpumaps.preprocessing.FillMissing does" if what == "NaN" else ""
        raise ValueError(
            f"{name} contains {what} at row {row}, column {column}{label}, counting from 0. "
            f"Drop that row or fill the value in{how}."
        )

    if sparse.issparse(matrix):
        for place in np.flatnonzero(faults(matrix.data))[:1]:
            fail(int(np.searchsorted(matrix.indptr, place, side="right")) - 1, matrix.indices[place])
        return
    for rows in row_blocks(len(matrix), matrix.shape[1], 1 << 18):
        if (found := faults(matrix[rows])).any():
            row, column = np.argwhere(found)[0]
            fail(rows.start + row, column)
