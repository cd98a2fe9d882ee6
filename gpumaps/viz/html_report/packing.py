"""Arrays and long lists as compact text, which the page's packing.js reads back."""

import base64
import json
import zlib
from typing import Any

import numpy as np

_LONGEST_PLAIN = 100_000


def pack(array: np.ndarray, dtype: str) -> dict[str, str]:
    """The numbers' first bytes, then their second bytes and so on, which deflate far better than whole numbers."""
    numbers = np.ascontiguousarray(array, dtype=f"<{dtype}").reshape(-1, 1)
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    deflated = deflater.compress(numbers.view(np.uint8).T.tobytes()) + deflater.flush()
    return {"dtype": dtype, "deflated": as_base64(deflated)}


def rounded(values: np.ndarray, n_bits: int) -> np.ndarray:
    """In single precision with only `n_bits` of the fraction, so that the other bytes deflate to nothing."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(fractions, n_bits + 1)), exponents - n_bits - 1).astype(np.float32)


def pack_texts(texts: list[str]) -> Any:
    """The list itself if it is short."""
    text = json.dumps(texts, ensure_ascii=False, separators=(",", ":"))
    if len(text) <= _LONGEST_PLAIN:
        return texts
    # Half a character, which UTF-8 cannot hold, becomes JSON's own escape.
    return {"dtype": "json", "deflated": as_base64(zlib.compress(text.encode(errors="backslashreplace"), 4))}


def as_base64(raw: bytes) -> str:
    """Bytes as text."""
    return base64.b64encode(raw).decode()
