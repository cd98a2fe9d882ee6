"""Running contenders one after another on the same data, and scoring them alike."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from contenders import Contender
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

import gpumaps
from gpumaps.viz import save_plot

MEASURES = ("recall", "purity", "torn", "spearman")


@dataclass(frozen=True)
class Settings:
    device: str
    repeats: int
    out: Path
    with_peers: bool
    patience: float | None
    skipped: Sequence[str]
    shapes: Path | None = None
    rows: int | None = None
    parts: Sequence[str] = ()
    against: str | None = None

    def admits(self, contender: Contender) -> bool:
        return (contender.is_ours or self.with_peers) and contender.label not in self.skipped


def python_of(contender: Contender) -> str:
    return sys.executable if contender.is_ours else str(Path(os.environ["PEERS_ENVIRONMENT"], "bin", "python"))


def run_alone(contender: Contender, X: Any, labels: Any, new: Any, settings: Settings, repeats: int) -> Any:
    """The worker's result, or None if it failed, as a peer that is not installed does."""
    job = {"contender": contender, "X": X, "labels": labels, "new": new, "device": settings.device, "repeats": repeats}
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "job.pickle").open("wb") as file:
            pickle.dump(job, file, protocol=5)
        command = [python_of(contender), str(Path(__file__).with_name("worker.py")), folder]
        limit = None if contender.is_ours else settings.patience
        environment = os.environ | contender.environment
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=limit, env=environment)
        except subprocess.TimeoutExpired:
            started = Path(folder, "started")
            spent = f"{time.time() - started.stat().st_mtime:.0f} s into its fit" if started.exists() else "warming up"
            print_row([contender.label, f"stopped {spent}"])
            return None
        if done.returncode:
            if contender.is_ours:
                raise RuntimeError(f"{contender.label} failed:\n{done.stderr}")
            print(f"{contender.label} left out: {(done.stderr.strip() or 'killed').splitlines()[-1]}", file=sys.stderr)
            return None
        for line in {line for line in done.stderr.splitlines() if "UserWarning" in line and contender.is_ours}:
            print(f"{contender.label}:{line.split('UserWarning:')[1]}", file=sys.stderr)
        return pickle.loads(Path(folder, "result.pickle").read_bytes())


def race(
    title: str,
    X: Any,
    labels: Any,
    contenders: Sequence[Contender],
    settings: Settings,
    *,
    new: tuple[Any, Any] | None = None,
    measures: Sequence[str] = MEASURES,
    repeats: int | None = None,
) -> None:
    """Print a table, a row as each contender finishes. Times are also given over the first contender's."""
    measures = [name for name in measures if labels is not None or name != "purity"]
    placing = ["transform", "accuracy", "placed recall", "astray", "decoded error"] if new else []
    print(f"\n### {title}: {X.shape[0]:,} × {X.shape[1]:,}\n")
    print_row(["", "fit", "ratio", "first call", "peak", *measures, *placing], header=True)
    yardstick = None
    for contender in contenders:
        if not settings.admits(contender):
            continue
        result = run_alone(contender, X, labels, new and new[0], settings, repeats or settings.repeats)
        if result is None:
            continue
        seconds, Z = median(result["seconds"]), result["maps"][-1]
        yardstick = yardstick or seconds
        metric = contender.arguments.get("metric", "euclidean")
        sizes = [15, *(int(name.split("@")[1]) for name in measures if "@" in name)]
        scores = [gpumaps.evaluate(X, Z, labels, metric=metric, n_neighbors=sizes) for Z in result["maps"] if measures]
        row = [contender.label, f"{seconds:.2f} s", f"{seconds / yardstick:.1f}", f"{result['first']:.1f} s"]
        row += [f"{result['peak']:.2f} GB", *(f"{median(s[name] for s in scores):.4f}" for name in measures)]
        if new:
            accuracy = KNeighborsClassifier(15).fit(Z, labels).score(result["placed"], new[1])
            row += [f"{result['transform']:.3f} s", f"{accuracy:.4f}"]
            row += [f"{share:.4f}" for share in placed_scores(X, Z, new[0], result["placed"], metric)]
            row.append(f"{result['error']:.4f}" if "error" in result else "")
        print_row(row)
        name = re.sub(r"\W+", "-", f"{title} {contender.label}").lower()
        save_plot(Z, settings.out / f"{name}.png", labels, title=contender.label)
        if new:
            save_plot(result["placed"], settings.out / f"{name}-placed.png", new[1], title=f"{contender.label}: placed")
        if "samples" in result:
            np.save(settings.out / f"{name}-samples.npy", result["samples"])


def race_on_held_out(title: str, X: Any, labels: Any, contenders: Sequence[Contender], settings: Settings) -> None:
    """Fit six rows in seven, and place the others."""
    if labels is None:
        raise SystemExit("Placing unseen rows is scored by their labels. Pass --labels.")
    split = X.shape[0] * 6 // 7
    new = (X[split:], labels[split:])
    race(title, X[:split], labels[:split], contenders, settings, new=new, measures=("recall",), repeats=1)


def placed_scores(X: Any, Z: Any, new: Any, placed: Any, metric: str) -> tuple[float, float]:
    """Two shares, on 2,000 new rows.

    That of a row's 15 nearest fitted rows that are among its 15 nearest fitted points, and that of the rows that are
    over a tenth of the map's width from all 15.
    """
    in_data = NearestNeighbors(n_neighbors=15, metric=metric).fit(X).kneighbors(new[:2000], return_distance=False)
    on_map = NearestNeighbors(n_neighbors=15).fit(Z).kneighbors(placed[:2000], return_distance=False)
    gaps = np.linalg.norm(placed[:2000, None] - Z[in_data], axis=2).min(axis=1) / np.ptp(Z, axis=0).max()
    return float((in_data[:, :, None] == on_map[:, None, :]).any(axis=2).mean()), float((gaps > 0.1).mean())


def print_row(cells: Sequence[str], header: bool = False) -> None:
    print("| " + " | ".join(cells) + " |" + ("\n" + "|---" * len(cells) + "|" if header else ""), flush=True)
