"""MATLAB's files, of any version."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.io.extras import import_extra
from gpumaps.io.memory_check import require_room

_SIZES = {"sparse": 0, "logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "single": 4}


def read_matlab(path: Path) -> Mapping[str, Any]:
    """The variables, with a struct's fields as name.field. Beside a matrix, a single row or column is a vector."""
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(path, appendmat=False)[0] == 2:
        with import_extra("h5py", "h5ad", "A file of MATLAB 7.3").File(path, "r") as file:
            arrays = dict(_from_hdf5(file, file, ""))
    else:
        with suppress(TypeError):  # SciPy cannot list a file with a table or another object in it.
            variables = whosmat(path, appendmat=False)
            require_room(sum(math.prod(shape) * _SIZES.get(kind, 8) for _, shape, kind in variables))
        saved = loadmat(path, appendmat=False, spmatrix=False)
        arrays = dict(pair for name, value in saved.items() if name[0] != "_" for pair in _fields(name, value))
    if not arrays:
        raise ValueError("It holds no arrays. Save a table with writetable, or its numbers with table2array.")
    if not any(value.ndim > 1 and min(value.shape) > 1 for value in arrays.values()):
        return arrays
    return {name: x.ravel() if isinstance(x, np.ndarray) and x.size in x.shape else x for name, x in arrays.items()}


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if type(value).__name__.startswith("Matlab") or not hasattr(value, "dtype"):  # an object or a function
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype == object and all(np.size(cell) <= 1 for cell in value.flat):  # A cell array of texts.
        yield name, np.array([np.ravel(cell)[0] if np.size(cell) else "" for cell in value.flat], dtype=object)
    else:
        yield name, np.char.rstrip(value) if value.dtype.kind == "U" else value


def _from_hdf5(file: Any, group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Version 7.3 keeps each array with its axes reversed, and a text as the numbers of its characters."""

    def text(codes: Any) -> str:
        return np.asarray(codes, "<u2").tobytes().decode("utf-16-le", errors="replace").rstrip("\0 ")

    for name, item in group.items():
        kind = item.attrs.get("MATLAB_class", b"")
        if "MATLAB_sparse" in item.attrs:
            require_room(sum(part.nbytes for part in item.values()))
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            matrix = sparse.csc_array(tuple(item[part][()] for part in ("data", "ir", "jc")), shape)
            matrix.check_format(full_check=True)
            yield prefix + name, matrix
        elif kind == b"struct":
            yield from _from_hdf5(file, item, f"{prefix}{name}.")
        elif kind == b"cell":
            cells = [file[reference] for reference in item[()].flat]
            if all(cell.attrs.get("MATLAB_class") == b"char" for cell in cells):
                yield prefix + name, np.array([text(cell) for cell in cells], dtype=object)
        elif kind and "MATLAB_object_decode" not in item.attrs:
            require_room(item.nbytes)
            yield prefix + name, np.array([*map(text, item[()].T)], dtype=object) if kind == b"char" else item[()].T
