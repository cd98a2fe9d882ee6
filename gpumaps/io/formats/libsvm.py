"""The sparse text of libsvm and SVMlight: a label, and then pairs such as 7:0.25."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from gpumaps.io.dataset import Dataset, as_text
from gpumaps.io.memory_check import require_room
from gpumaps.io.naming import naming
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import choose_encoding, decoded_lines

_ROW = re.compile(r"([-+\d.,eE]*)((?:\s+qid:\d+)?(?:\s+\d+:[-+.\w]+)*)\s*")
_BYTES_PER_NAME = 70


def is_libsvm(start: str) -> bool:
    """Whether a text starts with such rows. A number and a time of day would pass for a row of one pair."""
    lines = [line.partition("#")[0] for line in start[: start.rfind(" ") if len(start) > 60_000 else None].splitlines()]
    lines = [line for line in lines if line.strip()][:5]
    return all(map(_ROW.fullmatch, lines[:2])) and any(len(re.findall(r"\s\d+:", line)) > 1 for line in lines)


def read_libsvm(path: Path, options: ReadOptions) -> Dataset:
    """Each column is named by its number in the file, so that files with other columns in use still match."""
    from sklearn.datasets import load_svmlight_file

    encoding, notes = choose_encoding(path, options)
    require_room(4 * path.stat().st_size)
    labels, lines, pairs = [], [], io.BytesIO()
    for number, line in enumerate(decoded_lines(path, encoding), start=1):
        if not (text := line.partition("#")[0]).strip():
            continue
        if not (row := _ROW.fullmatch(text.strip()) or _ROW.fullmatch(text)):
            raise ValueError(f"Line {number} is not a label with pairs such as 7:0.25. Mend or remove it.")
        labels.append(row[1])
        lines.append(number)
        pairs.write(f"0{row[2]}\n".encode())  # The labels stay text, as a row may have several.
    pairs.seek(0)
    try:
        X = sparse.csr_array(load_svmlight_file(pairs, zero_based=True)[0])
    except (ValueError, OverflowError) as error:
        line_number = lines[pairs.getvalue().count(b"\n", 0, pairs.tell()) - 1]
        raise ValueError(f"Line {line_number} cannot be read as libsvm ({error}). Mend or remove it.") from None
    asked = [int(name) for name in options.columns or () if name.isdecimal()]
    first, end = min([1, X.indices.min(initial=1), *asked]), max([X.shape[1] - 1, *asked]) + 1
    require_room(_BYTES_PER_NAME * end, f"Naming {end:,} columns", "Number the columns from 1, without gaps.")
    X.resize(X.shape[0], end)
    names = list(map(str, range(first, end)))
    return Dataset(X[:, first:], names, {"label": as_text(labels)}, "label", lines=np.array(lines), notes=tuple(notes))


def columns_of_all(paths: list[Path], options: ReadOptions) -> list[str]:
    """The columns of several files, each of which shows only those up to the last that it uses."""
    names: set[str] = set()
    for path in paths:
        with naming(path):
            names.update(read_libsvm(path, options).feature_names or ())
    return sorted(names, key=int)
