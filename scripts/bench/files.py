"""Reading a large file of vectors, beside the library whose format it is."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from race import Settings, print_row

_READERS = {
    "pyarrow": "X = parquet.read_table(path)['embedding'].combine_chunks().flatten().to_numpy().reshape(-1, 384)",
    "pyarrow, the table alone": "X = parquet.read_table(path)",
    "gpumaps": "X = read_data(path).X",
}
# The peak is read from /proc, as getrusage would count that of the process that started this one.
_PROGRAM = """
import json, re, sys, time, zlib
import gpumaps.runtime.memory
from pyarrow import dataset, parquet
from gpumaps.io import read_data
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
path, before, start = sys.argv[1], peak(), time.perf_counter()
{}
print(json.dumps([time.perf_counter() - start, peak() - before, zlib.crc32(X) if hasattr(X, "dtype") else None]))
"""


def files(X: Any, labels: Any, settings: Settings) -> None:
    """One row group of random float32 vectors, with an id and a title each, as pandas would write it."""
    n = settings.rows or 500_000
    values = np.random.default_rng(0).standard_normal(n * 384, dtype=np.float32)
    vectors = pa.ListArray.from_arrays(np.arange(n + 1) * 384, values)
    table = pa.table({"id": np.arange(n), "title": [f"paper {row}" for row in range(n)], "embedding": vectors})
    with tempfile.TemporaryDirectory() as folder:
        parquet.write_table(table, path := Path(folder, "vectors.parquet"))
        turns = [{name: _measure(code, path) for name, code in _READERS.items()} for _ in range(settings.repeats)]
    print(f"\n### Parquet: {n:,} vectors of 384 numbers\n")
    print_row(["reader", "time", "over pyarrow's table", "peak over the matrix", "same matrix"], header=True)
    for name in _READERS:
        seconds, peak = (median(turn[name][part] for turn in turns) for part in (0, 1))
        ratio = median(turn[name][0] / turn["pyarrow, the table alone"][0] for turn in turns)
        same = "" if turns[0][name][2] is None else str(turns[0][name][2] == turns[0]["pyarrow"][2])
        print_row([name, f"{seconds:.1f} s", f"{ratio:.2f}", f"{peak / values.nbytes:.2f}", same])


def _measure(code: str, path: Path) -> list[Any]:
    done = subprocess.run([sys.executable, "-c", _PROGRAM.format(code), path], capture_output=True, check=True)
    return json.loads(done.stdout)
