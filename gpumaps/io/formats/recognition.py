"""Which format a file has: by its content, and only then by its name. A new reader needs one line here."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

from gpumaps.io.compression import bare_name, first_bytes, unpacked, zip_members
from gpumaps.io.dataset import Dataset
from gpumaps.io.formats import arrays, arrow, fcs, hdf5, json_records, libsvm, matlab, sheets, single_cells, unread
from gpumaps.io.formats import word_vectors as words
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import NOT_TEXT, wide_encoding
from gpumaps.io.tables.table import Table, open_text

Content: TypeAlias = Table | Dataset | Mapping[str, Any]


@dataclass(frozen=True)
class Format:
    """A reader, and what it gives: a "table", a `Dataset` with "named" columns, or unnamed "arrays"."""

    read: Callable[[Path, ReadOptions], Content]
    kind: Literal["table", "named", "arrays"]
    streams: bool = False
    """Whether the reader sees to compression itself."""

    @contextmanager
    def open(self, path: Path, options: ReadOptions) -> Iterator[Content]:
        """A file's content, which can be read within the block."""
        with nullcontext(path) if self.streams else unpacked(path) as plain:
            yield self.read(plain, options)


def _of_arrays(read: Callable[[Path], Mapping[str, Any]], streams: bool = False) -> Format:
    return Format(lambda path, options: read(path), "arrays", streams)


TEXT = Format(open_text, "table", streams=True)
LIBSVM = Format(libsvm.read_libsvm, "named", streams=True)
_JSON = Format(json_records.open_json, "table", streams=True)
_SHEET = Format(sheets.open_sheet, "table")
_NPZ, _TORCH, _MATLAB = map(_of_arrays, (arrays.read_npz, arrays.read_torch, matlab.read_matlab))
_MATRIX_MARKET = _of_arrays(arrays.read_matrix_market, streams=True)
_BY_FIRST_BYTES = {
    rb"PAR1\x15": Format(arrow.open_parquet, "table"),
    rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff...\0": Format(arrow.open_arrow, "table"),
    rb"\x93NUMPY": _of_arrays(arrays.read_npy),
    rb"\x80\x02\x8a\nl\xfc\x9cF": _TORCH,
    rb'....\0\0\0\0\{["}]': _of_arrays(arrays.read_safetensors),
    rb"\0\0[\x08\x09\x0b-\x0e][^\0]": _of_arrays(arrays.read_idx, streams=True),
    rb"MATLAB \d\.\d MAT-file": _MATLAB,
    rb"\x89HDF\r\n": Format(hdf5.read_hdf5, "named"),
    rb"FCS\d\.\d {4}": Format(fcs.open_fcs, "table"),
    rb"%%MatrixMarket": _MATRIX_MARKET,
}


def recognise(path: Path, options: ReadOptions) -> Format:
    """A file's format. One that is known but not read is refused by its name."""
    start, suffix = first_bytes(path, 1 << 16), bare_name(path).suffix.lower()
    if start.startswith(b"PK\x03\x04"):
        return _of_archive(path)
    found = next((form for sign, form in _BY_FIRST_BYTES.items() if re.match(sign, start, re.DOTALL)), None)
    if found is _MATRIX_MARKET and options.rules > 2 and single_cells.is_cell_ranger_matrix(path):
        return Format(single_cells.read_cell_ranger, "named", streams=True)
    if found:
        return found
    if words.is_binary(start):
        return Format(words.open_binary, "table", streams=True)
    unread.refuse_known_bytes(start)
    text = start.decode(options.encoding or wide_encoding(start) or "utf-8", errors="replace").lstrip("\ufeff")
    if "\0" in text and suffix == ".mat":  # Version 4 has no mark.
        return _MATLAB
    if "\0" in text[:1024]:
        raise ValueError(NOT_TEXT)
    # A key that says how to split the text makes it a table, as it always was under the earlier rules.
    is_table = options.rules < 3 or (options.delimiter, options.skip_rows) != (None, None)
    if is_table and suffix not in (".json", ".jsonl"):
        return TEXT
    unread.refuse_known_text(text, suffix)
    if json_records.is_json(text):
        return _JSON
    if not options.edges and libsvm.is_libsvm(text):
        return LIBSVM
    if not options.edges and words.is_text(text, options):
        return Format(words.open_words, "table", streams=True)
    return TEXT


def _of_archive(path: Path) -> Format:
    with unpacked(path) as plain:
        members = zip_members(plain)
    if all(name.endswith(".npy") for name in members):
        return _NPZ
    if any(name.endswith("/data.pkl") for name in members):
        return _TORCH
    if any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in members):
        return _SHEET
    raise unread.archive_error(members)
