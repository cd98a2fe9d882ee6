"""Clusters, suspect rows and drift: how often they are right, and what they add to a run."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import datasets
import numpy as np
from race import Settings, print_row
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import gpumaps
from gpumaps.config import make_config
from gpumaps.runs import outputs, run

_N_NEW = 300


def findings(X: Any, labels: Any, settings: Settings) -> None:
    """On Fashion-MNIST, whatever the suite's data. MNIST comes from the peers' environment."""
    X, labels = datasets.load("fashion_mnist")
    sets = {"digits": load_digits(return_X_y=True), "10,000 of Fashion-MNIST, 50 axes": _axes(X[:10_000], labels)}
    if settings.with_peers:
        sets["MNIST, 50 axes"] = _axes(*datasets.load("mnist"))
    print("\n### Clusters and suspect rows\n")
    print_row(["data", "clusters: ARI, by level", "flipped labels, AUROC", "near copies found", "others"], header=True)
    for name, (rows, classes) in sets.items():
        levels = gpumaps.cluster(rows, device=settings.device).labels.T
        scores = ", ".join(f"{level.max() + 1}: {adjusted_rand_score(classes, level):.2f}" for level in levels)
        print_row([name, scores, *_suspects(rows, classes, settings.device)])
    _drift(X[:10_000], labels[:10_000], X[10_000:], labels[10_000:])
    _cost(X, labels, settings)


def _axes(X: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return PCA(50, random_state=0).fit_transform(X), labels[: len(X)]


def _suspects(X: np.ndarray, labels: np.ndarray, device: str) -> list[str]:
    """With 5% of the labels flipped; and with 100 rows copied, under noise of 5% of the columns' spread."""
    rng, n = np.random.default_rng(0), len(X)
    is_flipped = rng.random(n) < 0.05
    given = np.where(is_flipped, (labels + rng.integers(1, 10, n)) % 10, labels)
    area = roc_auc_score(is_flipped, gpumaps.inspect_rows(X, None, given, device=device)["label_doubt"])
    copied = rng.permutation(n)[:100]
    copies = X[copied] + 0.05 * X.std(axis=0) * rng.standard_normal(X[copied].shape)
    originals = gpumaps.inspect_rows(np.vstack([X, copies]), device=device)["duplicate_of"]
    is_found = originals[n:].isin([*copied, *originals[copied].dropna()])  # A copied row may be a near copy itself.
    return [f"{area:.3f}", f"{is_found.sum()} of 100", str(originals[:n].notna().sum())]


def _drift(old: np.ndarray, old_labels: np.ndarray, pool: np.ndarray, pool_labels: np.ndarray) -> None:
    print(f"\n### Drift of {_N_NEW} new rows from {len(old):,}\n")
    print_row(["new rows", "p", "the surest change"], header=True)
    usual = pool[:_N_NEW]
    cases = {"half as bright": usual / 2, "black": usual * 0, "one row throughout": usual[[0] * _N_NEW]}
    cases["one row in a tenth of them"] = np.vstack([usual[30:], usual[[0] * 30]])
    for name, new in cases.items():
        found = gpumaps.drift(old, new, labels=old_labels)
        print_row([name, f"{found.p_value:.1g}", "{name}, {change}".format(**found.table.iloc[0])])
    print("\nWithout one class, in three samples each:\n")
    print_row(["class", "p", "pointed to"], header=True)
    for label in np.unique(old_labels):
        others = np.split(pool[pool_labels != label][: 3 * _N_NEW], 3)
        changes = [gpumaps.drift(old, new, labels=old_labels, random_state=seed) for seed, new in enumerate(others)]
        n_pointing = sum(
            change.table.loc[0, ["name", "change"]].tolist() == [str(label), "shrank"] for change in changes
        )
        print_row([str(label), ", ".join(f"{change.p_value:.1g}" for change in changes), f"{n_pointing} of 3"])
    samples = enumerate(np.split(pool[: 100 * _N_NEW], 100))
    chances = np.array([gpumaps.drift(old, new, random_state=seed).p_value for seed, new in samples])
    print(f"\nOf 100 ordinary samples, {(chances < 0.05).sum()} got p < .05.")


def _cost(X: np.ndarray, labels: np.ndarray, settings: Settings) -> None:
    """The tables' share of a run, and the time of the functions by themselves, each with its own search."""
    print("\n### What the findings cost\n")
    print_row(["rows", "a run without them", "rows.csv and clusters.csv", "share", *_FUNCTIONS], header=True)
    for n in (7_000, 70_000):
        Z = gpumaps.UMAP(random_state=0, device=settings.device).fit_transform(X[:n])
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder, "rows.npz"), X=X[:n].reshape(-1, 28, 28), y=labels[:n])
            runs = [_run(Path(folder), settings.device) for _ in range(settings.repeats if n < len(X) else 1)]
        rest, tables = map(median, zip(*runs, strict=True))
        alone = [_seconds(call, X[:n], Z, labels[:n], settings.device) for call in _FUNCTIONS.values()]
        print_row(
            [f"{n:,}", f"{rest:.1f} s", f"{tables:.2f} s", f"{tables / rest:.0%}", *(f"{s:.2f} s" for s in alone)]
        )


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "cluster": lambda X, Z, labels, device: gpumaps.cluster(X, device=device),
    "inspect_rows": lambda X, Z, labels, device: gpumaps.inspect_rows(X, Z, labels, device=device),
    "feature_scores": lambda X, Z, labels, device: gpumaps.analysis.feature_scores(X, Z),
    "drift": lambda X, Z, labels, device: gpumaps.drift(X, X[:_N_NEW]),
}


def _run(folder: Path, device: str) -> tuple[float, float]:
    """The seconds of a run but for the two tables, and of those."""
    spent: list[float] = []
    timed = {
        name: lambda *arguments, write=outputs.OPTIONAL[name]: spent.append(_seconds(write, *arguments))
        for name in ("rows.csv", "clusters.csv")
    }
    data = {"path": folder / "rows.npz", "labels": "y"}
    config = make_config({"data": data, "method": "umap", "device": device, "output": folder / "run"})
    with patch.dict(outputs.OPTIONAL, timed):
        whole = _seconds(lambda: run(config, overwrite=True))
    return whole - sum(spent), sum(spent)


def _seconds(call: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start
