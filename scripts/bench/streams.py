"""Encoders that are trained on shards, and encoders that are fine-tuned."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from contenders import ours
from growing import median_move, timed
from pyarrow import parquet
from race import Settings, placed_scores, print_row
from sklearn.neighbors import KNeighborsClassifier
from torch.utils.data import DataLoader, IterableDataset

from gpumaps.io import read_data
from gpumaps.viz import save_plot

METHODS = ("UMAP", "TSNE")
_SHARD_ROWS = 5000
# The peak is read from /proc, as getrusage would count that of the process that started this one.
_COMMAND = """
import atexit, re
from gpumaps.cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


class Shards(IterableDataset):
    def __init__(self, folder: str) -> None:
        self.paths = sorted(Path(folder).iterdir())

    def __iter__(self) -> Iterator[np.ndarray]:
        return (read_data(path).X for path in self.paths)


def streams(X: Any, labels: Any, settings: Settings) -> None:
    """Six rows in seven are fitted, from memory and from shards of which a third are mapped. The others are placed."""
    split = len(X) * 6 // 7
    rows, new, bound = X[:split], X[split:], split // 3
    print(f"\n### Shards: {split:,} × {X.shape[1]:,}, with a sample of {bound:,}\n")
    print_row(["", "fit", "accuracy", "placed recall"], header=True)
    with tempfile.TemporaryDirectory() as folder:
        _write_shards(rows, folder)
        for method in METHODS:
            for way, source in (("in memory", rows), ("shards", DataLoader(Shards(folder), batch_size=None))):
                model = ours(method, encoder="mlp", max_map_rows=bound).build(0, settings.device)
                seconds = timed(model.fit, source)[1]
                Z, placed = model.transform(rows), model.transform(new)
                accuracy = KNeighborsClassifier(15).fit(Z, labels[:split]).score(placed, labels[split:])
                recall = placed_scores(rows, Z, new, placed, "euclidean")[0]
                print_row([f"{method}, {way}", f"{seconds:.0f} s", f"{accuracy:.4f}", f"{recall:.4f}"])
                save_plot(placed, settings.out / f"streams-{method}-{way}.png".replace(" ", "-"), labels[split:])
    print("\n### The whole process of `gpumaps embed`\n")
    print_row(["rows", "time", "peak"], header=True)
    for copies in (1, 10):
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as out:
            _write_shards(rows, folder, copies)
            keys = ["method.encoder=mlp", f"method.max_map_rows={bound}", f"device={settings.device}"]
            command = [sys.executable, "-c", _COMMAND, "embed", folder, *keys, "--out", str(Path(out, "run"))]
            printed, seconds = timed(subprocess.check_output, command)
        print_row([f"{copies * split:,}", f"{seconds:.0f} s", f"{int(printed.split()[-1]) * 1024 / 1e9:.2f} GB"])


def tuning(X: Any, labels: Any, settings: Settings) -> None:
    """Six rows in seven are fitted, but for the last class, which `update` brings. The others are placed."""
    is_seen, is_last = np.arange(len(X)) < len(X) * 6 // 7, labels == labels.max()
    old, added = X[is_seen & ~is_last], X[is_seen & is_last]
    print(f"\n### Fine-tuning: {len(added):,} rows of a new class, after {len(old):,} × {X.shape[1]:,}\n")
    print_row(["", "time", "median move", "unseen rows of the new class among it", "accuracy of the others"], True)

    def show(label: str, model: Any, seconds: float, before: np.ndarray) -> None:
        Z = model.transform(X)
        is_right = KNeighborsClassifier(15).fit(Z[is_seen], labels[is_seen]).predict(Z[~is_seen]) == labels[~is_seen]
        shares = [
            median_move(before, Z[is_seen & ~is_last]),
            *(is_right[of[~is_seen]].mean() for of in (is_last, ~is_last)),
        ]
        print_row([label, f"{seconds:.0f} s", *(f"{share:.4f}" for share in shares)])
        save_plot(Z[~is_seen], settings.out / f"tuning-{label.replace(', ', '-')}.png", labels[~is_seen], title=label)

    for method in METHODS:
        model, seconds = timed(ours(method, encoder="mlp").build(0, settings.device).fit, old)
        show(f"{method}, fit", model, seconds, before := model.transform(old))
        show(f"{method}, update", *timed(model.update, added), before)


def _write_shards(X: np.ndarray, folder: str, copies: int = 1) -> None:
    """Copies after the first have a little noise, so that no row repeats."""
    rng = np.random.default_rng(0)
    for copy in range(copies):
        for first in range(0, len(X), _SHARD_ROWS):
            rows = X[first : first + _SHARD_ROWS]
            if copy:
                rows = rows + 0.05 * rows.std() * rng.standard_normal(rows.shape, dtype=np.float32)
            vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
            parquet.write_table(pa.table({"x": vectors}), Path(folder, f"{copy}-{first:09}.parquet"))
