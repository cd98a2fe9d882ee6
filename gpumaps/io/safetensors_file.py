"""Nested values in one safetensors file: arrays as its tensors, and the rest as JSON in its metadata."""

import json
import math
import os
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file
from scipy import sparse

from gpumaps.io.atomic import atomic_path
from gpumaps.validation.arrays import is_tensor

_LONGEST_LIST_AS_TEXT = 64


@dataclass(frozen=True)
class Unsaved:
    """Stands for an object that a file cannot hold without holding code."""

    type_name: str

    @classmethod
    def of(cls, value: Any) -> "Unsaved":
        """What stands for this function or object."""
        return cls(getattr(value, "__name__", type(value).__name__))


def write_saved(path: str | os.PathLike[str], kind: str, version: int, content: Any) -> None:
    """Write `content` atomically, as a gpumaps file of this kind and format version."""
    if not Path(path).parent.is_dir() or Path(path).is_dir():
        raise ValueError(f"Cannot write {path}: give the name of a file in a folder that exists.")
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_pack(content, "", arrays), allow_nan=False)
    metadata = {"format": f"gpumaps-{kind}", "version": str(version), "content": text}
    metadata["checksum"] = checksum(text, arrays)
    with atomic_path(path) as temporary:
        temporary.touch()
        mode = temporary.stat().st_mode
        try:
            save_file(arrays, temporary, metadata)
        except SafetensorError as error:
            raise OSError(f"Cannot write {path}: {error}") from None
        temporary.chmod(mode)  # safetensors makes its files private to their owner.


def read_saved(path: str | os.PathLike[str], kind: str, newest_version: int) -> Any:
    """What `write_saved` wrote, with tensors as arrays. Any other file gets a ValueError that says what it is."""
    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}.")
    try:
        with safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != f"gpumaps-{kind}":
                raise ValueError(f"{path} is a safetensors file, but not a gpumaps {kind}.")
            version = metadata.get("version", "")
            if not version.isdecimal() or int(version) > newest_version:
                raise ValueError(
                    f"{path} has format version {version}, and this gpumaps reads up to {newest_version}. "
                    "Upgrade gpumaps."
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if "checksum" in metadata and metadata["checksum"] != checksum(metadata["content"], arrays):
            raise ValueError(f"{path} is damaged: its content does not match its checksum. Copy it again.")
        return _unpack(json.loads(metadata["content"]), arrays)
    except (SafetensorError, json.JSONDecodeError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is cut short, damaged or not a gpumaps {kind} ({error}). Copy it again.") from None


def checksum(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    """A CRC-32 of a text and of each array's name, type, shape and values. It finds accidents, not forgery."""
    total = zlib.crc32(text.encode())
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(f"{name} {array.dtype.name} {','.join(map(str, array.shape))}".encode(), total)
        total = zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, total)
    return f"crc32:{total:08x}"


def _pack(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    def inner(part: Any, key: Any) -> Any:
        return _pack(part, f"{name}/{key}" if name else str(key), arrays)

    if is_tensor(value):
        value = value.detach().cpu()
        value = (value.float() if str(value.dtype) == "torch.bfloat16" else value).numpy()
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, str | int | float | None):
        return value
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return {"csr": [inner(getattr(matrix, part), part) for part in ("data", "indices", "indptr", "shape")]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            return {"objects": inner(value.tolist(), "items")}
        while name in arrays:
            name += "'"
        arrays[name] = np.asarray(value, order="C")
        return {"array": name}
    if isinstance(value, Mapping):
        return {"dict": [[inner(key, "key"), inner(part, key)] for key, part in value.items()]}
    if isinstance(value, list) and len(value) > _LONGEST_LIST_AS_TEXT and set(map(type, value)) in ({int}, {float}):
        return {"list": inner(np.array(value), "items")}
    if isinstance(value, list | tuple):
        parts = [inner(part, place) for place, part in enumerate(value)]
        return parts if isinstance(value, list) else {"tuple": parts}
    return {"unsaved": Unsaved.of(value).type_name}


def _unpack(packed: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(packed, list):
        return [_unpack(part, arrays) for part in packed]
    if not isinstance(packed, dict):
        return packed
    (tag,) = packed
    makers: dict[str, Callable[[Any], Any]] = {
        "array": arrays.__getitem__,
        "csr": _as_csr,
        "dict": dict,
        "float": float,
        "list": np.ndarray.tolist,
        "objects": lambda items: np.array(items, dtype=object),
        "tuple": tuple,
        "unsaved": Unsaved,
    }
    return makers[tag](_unpack(packed[tag], arrays))


def _as_csr(parts: list[Any]) -> Any:
    matrix = sparse.csr_array(tuple(parts[:3]), shape=parts[3])
    matrix.check_format(full_check=True)
    return matrix
