"""Batch correction beside harmonypy, and how the transformers' costs grow with the rows."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from race import Settings, print_row
from scipy import sparse

import gpumaps
from gpumaps.preprocessing import BatchCorrection, FillMissing, JoinViews, NormalizeCounts
from gpumaps.viz import save_plot

_REAL = ("cell_lines", "mixology", "rnamix")
_MAPPED_ROWS = 20_000
_CORRECTIONS = {
    "gpumaps": (
        "from gpumaps.preprocessing import BatchCorrection",
        "BatchCorrection(random_state=seed, device=device).fit_transform(X, batch=batch)",
    ),
    "harmonypy": (
        "from harmonypy import run_harmony",
        "run_harmony(X, dict(batch=batch), 'batch', random_state=seed, verbose=False).Z_corr",
    ),
}
_PROGRAM = """
import json, sys, time
import numpy as np
from worker import peak_gigabytes
{}
def correct(X, batch, seed): return {}
folder, device, repeats = sys.argv[1:]
X, batch = np.load(folder + "/X.npy"), np.load(folder + "/batch.npy")
correct(X[:: 1 + len(X) // 500], batch[:: 1 + len(X) // 500], 0)
before, times = peak_gigabytes(), []
for seed in range(int(repeats)):
    start, cpu = time.perf_counter(), time.process_time()
    corrected = correct(X, batch, seed)
    times.append([time.perf_counter() - start, time.process_time() - cpu])
    np.save(folder + "/" + str(seed), corrected)
    del corrected
print(json.dumps([*np.median(times, axis=0), peak_gigabytes() - before]))
"""


def batches(X: Any, labels: Any, settings: Settings) -> None:
    """On made-up cells, and on the real sets that the folder of --shapes has."""
    print("\n### Batch correction, judged by a default UMAP\n")
    print_row(["cells", "by", "time", "CPU time", "memory", "mixing", "purity"], header=True)
    for title, (rows, batch, kinds) in _sets(settings):
        repeats = settings.repeats if len(rows) <= _MAPPED_ROWS else 1
        shown = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MAPPED_ROWS])
        print_row([title, "nothing", "", "", "", *_judged([rows[shown]], batch[shown], kinds[shown], settings, title)])
        for name in list(_CORRECTIONS)[: 1 + settings.with_peers]:
            if result := _run(name, rows, batch, shown, repeats, settings):
                scores = _judged(result[1], batch[shown], kinds[shown], settings, f"{title} {name}")
                print_row([title, name, *result[0], *scores])
    if result := _run("gpumaps", *made_up_cells(5 * (settings.rows or 200_000))[:2], np.arange(1), 1, settings):
        print_row([f"{5 * (settings.rows or 200_000):,} made up", "gpumaps", *result[0], "", ""])
    _growth((settings.rows or 200_000) // 10, settings)


def made_up_cells(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """50 axes of 20 kinds in 5 families, in 8 batches whose effects vary by kind. Two kinds are in one batch alone."""
    rng, falling = np.random.default_rng(0), np.arange(1, 51) ** -0.3
    centres = (4 * rng.normal(size=(5, 50)).repeat(4, axis=0) + 2 * rng.normal(size=(20, 50))) * falling
    shifts = (1.2 * rng.normal(size=(8, 1, 50)) + 0.4 * rng.normal(size=(8, 20, 50))) * falling
    kinds, batch = rng.choice(20, n, p=rng.dirichlet(np.full(20, 2))), rng.integers(8, size=n)
    batch[kinds == 0], batch[kinds == 4] = 0, 1
    X = (centres + shifts).astype(np.float32)[batch, kinds]
    X += rng.standard_normal((n, 50), dtype=np.float32)
    return X, batch.astype(str), kinds


def _sets(settings: Settings) -> Iterator[tuple[str, tuple[np.ndarray, ...]]]:
    for name in _REAL if settings.shapes else ():
        if (path := Path(settings.shapes, f"{name}.npz")).is_file():
            with np.load(path) as arrays:
                yield name, (arrays["X"], arrays["batch"], arrays["y"])
    yield f"{(n := settings.rows or 200_000):,} made up", made_up_cells(n)


def _run(name: str, X: np.ndarray, batch: np.ndarray, shown: np.ndarray, repeats: int, settings: Settings) -> Any:
    """The costs in a process of its own, and the `shown` rows for each seed; None for a peer that fails."""
    python = sys.executable if name == "gpumaps" else Path(os.environ["PEERS_ENVIRONMENT"], "bin", "python")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "X"), X)
        np.save(Path(folder, "batch"), batch)
        command = [python, "-c", _PROGRAM.format(*_CORRECTIONS[name]), folder, settings.device, str(repeats)]
        done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True, check=False)
        if done.returncode:
            if name == "gpumaps":
                raise RuntimeError(f"gpumaps failed:\n{done.stderr}")
            print(f"{name} left out: {(done.stderr.strip() or 'killed').splitlines()[-1]}", file=sys.stderr)
            return None
        seconds, cpu, peak = json.loads(done.stdout.splitlines()[-1])
        costs = [f"{seconds:.3f} s", f"{cpu:.3f} s", f"{peak:.2f} GB"]
        return costs, [np.load(Path(folder, f"{seed}.npy"))[shown] for seed in range(repeats)]


def _judged(
    results: list[np.ndarray], batch: np.ndarray, kinds: np.ndarray, settings: Settings, title: str
) -> list[str]:
    scores = []
    for seed, rows in enumerate(results):
        Z = gpumaps.UMAP(random_state=seed, device=settings.device).fit_transform(rows)
        scores.append(gpumaps.evaluate(rows, Z, kinds, batch=batch))
    save_plot(Z, settings.out / f"batches-{title.replace(',', '').replace(' ', '-')}.png", batch, title=title)
    return [f"{median(score[name] for score in scores):.3f}" for name in ("mixing", "purity")]


def _jobs(n: int, device: str) -> dict[str, Callable[[], Any]]:
    (X, batch, _), rng = made_up_cells(n), np.random.default_rng(0)
    gappy = np.where(rng.random((n, 20)) < 0.1, np.nan, X[:, :20])
    genes = np.arange(0, 10_000, 50, dtype=np.int32) + rng.integers(50, size=(n, 200), dtype=np.int32)
    values = rng.integers(1, 9, 200 * n, dtype=np.uint8).astype(np.float32)
    counts = sparse.csr_array((values, genes.ravel(), np.arange(0, 200 * n + 1, 200, dtype=np.int32)), (n, 10_000))
    return {
        "BatchCorrection": lambda: BatchCorrection(random_state=0, device=device).fit_transform(X, batch=batch),
        "JoinViews": lambda: JoinViews(metrics=["cosine", "euclidean"]).fit_transform([X[:, :40], X[:, 40:]]),
        "FillMissing": lambda: FillMissing(device=device).fit_transform(gappy),
        "NormalizeCounts": lambda: NormalizeCounts().fit_transform(counts),
    }


def _growth(n: int, settings: Settings) -> None:
    def cpu_time(job: Callable[[], Any]) -> float:
        start = time.process_time()
        job()
        return time.process_time() - start

    print("\n### The transformers' CPU time\n")
    print_row(["", f"{n:,} rows", f"{10 * n:,} rows", "ratio"], header=True)
    few, many = _jobs(n, settings.device), _jobs(10 * n, settings.device)
    for name in few:
        small, large = np.median([[cpu_time(few[name]), cpu_time(many[name])] for _ in range(settings.repeats)], axis=0)
        print_row([name, f"{small:.3f} s", f"{large:.2f} s", f"{large / small:.1f}"])
