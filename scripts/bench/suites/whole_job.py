"""The work before and after a map: batches, findings and reports."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import datasets
import numpy as np
from contenders import HARMONY, Contender
from harness import Row, Settings, race, with_ratios
from jobs import Run, timed
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import gpumaps

_CELLS = {"cell_lines.npz": "Two cell lines", "mixology.npz": "Five cell lines", "rnamix.npz": "RNA mixtures"}
_CORRECTION = Contender("gpumaps", "gpumaps.preprocessing.BatchCorrection", job="correct")
_MAPPED_CELLS, _NEW_ROWS, _COPIES = 20_000, 300, 100


def batches(settings: Settings) -> Iterator[Row]:
    """Batch correction, judged by a default UMAP of the result."""

    def judge(batch: np.ndarray, kinds: np.ndarray, run: Run) -> dict[str, float]:
        shown = np.random.default_rng(0).permutation(len(batch))[:_MAPPED_CELLS]
        Z = gpumaps.UMAP(random_state=0, device=settings.device).fit_transform(run["rows"][shown])
        found = gpumaps.evaluate(run["rows"][shown], Z, kinds[shown], batch=batch[shown])
        return {name: found[name] for name in ("mixing", "purity")}

    files = {title: datasets.public_file(name, settings) for name, title in _CELLS.items()}
    sets = {title: (file["X"], file["batch"], file["y"]) for title, file in files.items() if file is not None}
    sets["Made-up cells"] = datasets.cells(settings.rows or 200_000)
    for title, (X, batch, kinds) in sets.items():
        rivals, judge_of_set = [_CORRECTION, HARMONY], partial(judge, batch, kinds)
        yield from with_ratios(race(f"{title}, {len(X):,}", rivals, X, batch, judge_of_set, settings))


def findings(settings: Settings) -> Iterator[Row]:
    """Clusters against the classes; and 5% of flipped labels and 100 noisy copies, which are to be found."""
    sets = {"Digits": load_digits(return_X_y=True), "MNIST": datasets.mnist()}
    sets[settings.data_name] = datasets.labelled(settings, 10_000)
    for title, (X, labels) in sets.items():
        X, rng, n, n_classes = datasets.principal_axes(X), np.random.default_rng(0), len(labels), labels.max() + 1
        found = (gpumaps.cluster(X, device=settings.device, random_state=seed) for seed in range(settings.repeats))
        agreements = [max(adjusted_rand_score(labels, level) for level in each.labels.T) for each in found]
        is_flipped = rng.random(n) < 0.05
        given = np.where(is_flipped, (labels + rng.integers(1, n_classes, n)) % n_classes, labels)
        doubt = gpumaps.inspect_rows(X, None, given, device=settings.device)["label_doubt"]
        copied = rng.permutation(n)[:_COPIES]
        copies = X[copied] + 0.05 * X.std(axis=0) * rng.standard_normal(X[copied].shape)
        originals = gpumaps.inspect_rows(np.vstack([X, copies]), device=settings.device)["duplicate_of"]
        is_found = originals[n:].isin([*copied, *originals[copied].dropna()])  # A copied row may be a near copy itself.
        yield {
            "name": f"{title}, {n:,}",
            "rand_index": np.median(agreements),
            "flipped": roc_auc_score(is_flipped, doubt),
            "copies": is_found.mean(),
        }


def drift(settings: Settings) -> Iterator[Row]:
    """How often samples of later rows are told from the first seventh of the data."""
    X, labels = datasets.labelled(settings)
    old, later, later_labels = X[: len(labels) // 7], X[len(labels) // 7 :], labels[len(labels) // 7 :]
    rng, classes = np.random.default_rng(0), np.unique(labels)

    def sample(without: int = -1) -> np.ndarray:
        return later[rng.permutation(np.flatnonzero(later_labels != without))[:_NEW_ROWS]]

    changes = {
        "unchanged": lambda seed: sample(),
        "halved values": lambda seed: sample() / 2,
        "one row in a tenth of the places": lambda seed: sample()[np.arange(_NEW_ROWS).clip(_NEW_ROWS // 10 - 1)],
        "one class missing": lambda seed: sample(classes[seed % len(classes)]),
    }
    for name, make in changes.items():
        chances = [gpumaps.drift(old, make(seed), random_state=seed).p_value for seed in range(100)]
        yield {"name": name, "alarms": np.mean(np.less(chances, 0.05))}


def reports(settings: Settings) -> Iterator[Row]:
    """What it costs to score a UMAP, to write its report, and to use that in a browser without a GPU."""
    from report_check import measure

    sets = {settings.data_name: datasets.chosen(settings), "Made-up": datasets.clusters(settings.rows or 1_000_000)}
    for place, (title, (X, labels)) in enumerate(sets.items()):
        Z = gpumaps.UMAP(random_state=0, device=settings.device).fit_transform(X)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "report.html")
            if place == 0:
                gpumaps.report(X, Z, path, labels)  # Warms up.
            row = {"name": f"{title}, {datasets.shape(X)}", "scoring_seconds": timed(gpumaps.evaluate, X, Z, labels)[1]}
            yield row | {"writing_seconds": timed(gpumaps.report, X, Z, path, labels)[1]} | measure(Z, path)
