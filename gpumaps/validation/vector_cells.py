"""A vector as the text of one cell, in the ways that programs write it."""

import re
from contextlib import suppress

import numpy as np
from pydantic_core import from_json

_BITS = re.compile(r"[01]{16,}")
# Python, JSON and pgvector; PostgreSQL; NumPy and torch, which may name the type after the list.
_ENCLOSED = re.compile(r"\[?\[([^][]*)\]\]?|\{([^{}]*)\}|[\w.]+\(\[([^][]*)\][^][]*\)")
# Without brackets it takes many numbers, as a few may be one with separators, or an accountant's negative.
_BARE = re.compile(r"\(?(?:[-+]?[\d.][-+\d.eE]*[\s,;]+){7}")
_TYPED_NUMBER = re.compile(r"np\.\w+\(([^()]*)\)")
_SPACED_WITH_DECIMAL_COMMAS = re.compile(r"\d,\d+\s+-?\d")
_WORDS = {"none": "nan", "null": "nan", "na": "nan", "true": "1", "false": "0"}


def is_vector(cell: str, *, bare: bool = True) -> bool:
    """Whether a cell holds two numbers or more, if only in short. Unless they may be `bare`, in brackets."""
    if not (_ENCLOSED.fullmatch(cell) or (bare and _BARE.match(cell))):
        return False
    vector = to_vector(cell.replace("...", " "))
    return vector is not None and len(vector) > 1


def is_bits(cell: str) -> bool:
    """Whether a cell is a string of bits, such as a molecule's fingerprint."""
    return _BITS.fullmatch(cell) is not None


def to_vector(cell: str) -> np.ndarray | None:
    """The numbers in a cell, or None if it holds anything else."""
    if is_bits(cell):
        return np.frombuffer(cell.encode(), np.uint8) - ord("0")
    with suppress(ValueError, TypeError):  # The usual case, and far the quickest.
        if (vector := np.array(from_json(cell), dtype=np.float64)).ndim and vector.size == vector.shape[-1]:
            return vector.ravel()
    enclosed = _ENCLOSED.fullmatch(cell)
    text = _TYPED_NUMBER.sub(r"\1", enclosed[enclosed.lastindex or 0] if enclosed else cell).strip("()")
    has_decimal_commas = ";" in text or _SPACED_WITH_DECIMAL_COMMAS.search(text)
    parts = text.replace(",", "." if has_decimal_commas else " ").replace(";", " ").lower().split()
    try:
        return np.array([_WORDS.get(part, part) for part in parts], dtype=np.float64)
    except ValueError:
        return None
