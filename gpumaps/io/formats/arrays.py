"""Files that hold arrays. Each reader gives the arrays in a file by name; none of them runs its code."""

import math
import pickle
import struct
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.io.compression import is_compressed, open_bytes, unpacked, zipped_size
from gpumaps.io.memory_check import require_room
from gpumaps.validation.arrays import is_tensor

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_PICKLED = "Python objects, which are not loaded because they could run code"


def read_npy(path: Path) -> Mapping[str, Any]:
    """One array, memory-mapped."""
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("It is not a .npy file, whatever its name says. Save it with numpy.save.")
    try:
        return {"X": np.load(path, mmap_mode="r")}
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError(f"It holds {_PICKLED}. Save it with .astype(float) or .astype(str).") from None
        raise ValueError(f"It is damaged or cut short ({error}).") from None


def read_npz(path: Path) -> Mapping[str, Any]:
    """The arrays of `numpy.savez`, or the matrix of `scipy.sparse.save_npz`."""
    arrays: dict[str, Any] = {}
    require_room(zipped_size(path))
    with np.lib.npyio.NpzFile(path) as archive:  # type: ignore[arg-type]
        if {"format", "shape", "data"} <= set(archive):
            matrix = sparse.load_npz(path)
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return {"X": matrix}
        for name in archive:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                # Raised only if this array is asked for.
                arrays[name] = ValueError(f"{name!r} holds {_PICKLED}. Save it with .astype(str) or float.")
    return arrays


def read_torch(path: Path) -> Mapping[str, Any]:
    """A tensor, or a dict or tuple of tensors."""
    import torch

    require_room(path.stat().st_size)
    try:
        # An open file, as torch would else go by the suffix.
        with path.open("rb") as file, torch.sparse.check_sparse_tensor_invariants():
            saved = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(f"It is damaged, or holds {_PICKLED}. Save a tensor or a dict of tensors.") from None
    if isinstance(saved, list | tuple):
        saved = dict(enumerate(saved))
    return _from_tensors(saved if isinstance(saved, dict) else {"X": saved})


def read_safetensors(path: Path) -> Mapping[str, Any]:
    """The tensors of a safetensors file."""
    from safetensors.torch import load_file

    require_room(path.stat().st_size)
    return _from_tensors(load_file(path))


def _from_tensors(tensors: Mapping[Any, Any]) -> Mapping[str, Any]:
    import torch

    def plain(value: Any) -> Any:
        if not is_tensor(value):
            return np.array(value, dtype=object)
        is_narrow = value.is_floating_point() and value.itemsize < 4  # NumPy lacks most of these types.
        value = value.detach().float() if is_narrow else value.detach()
        return value.numpy() if value.layout == torch.strided else value

    return {str(name): plain(value) for name, value in tensors.items()}


def read_matrix_market(path: Path) -> Mapping[str, Any]:
    """A Matrix Market file."""
    from scipy.io import mminfo, mmread

    # SciPy's reader ends the process if it is given a stream that is closed before it lets go, so it gets a path.
    with nullcontext(path) if path.suffix == ".gz" and is_compressed(path) else unpacked(path) as plain:
        *_, n_entries, layout, _, symmetry = mminfo(plain)
        require_room(n_entries * (8 if layout == "array" else 16 if symmetry == "general" else 48))
        return {"X": mmread(plain, spmatrix=False)}


def read_idx(path: Path) -> Mapping[str, Any]:
    """An IDX file, as MNIST comes in."""
    with open_bytes(path) as file:
        _, code, n_axes = struct.unpack(">HBB", file.read(4))
        shape = struct.unpack(f">{n_axes}I", file.read(4 * n_axes))
        dtype = np.dtype(_IDX_TYPES[code])
        # Deflate packs at most about a thousand bytes into one, so a larger claim is damage.
        require_room(min(math.prod(shape) * dtype.itemsize, 1032 * path.stat().st_size))
        content = file.read()
    if len(content) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"It is damaged or cut short: {len(content)} bytes do not make shape {shape}.")
    return {"X": np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)}
