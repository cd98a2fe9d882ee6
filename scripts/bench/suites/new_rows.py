"""Rows that the fit has not seen: placing them, adding them, and noticing strange ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import datasets
import numpy as np
from contenders import UMAP_LEARN_FAST, ours
from harness import Row, Settings, race, scores, with_ratios
from jobs import Run
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

_SCORED_ROWS = 2000


def unseen(settings: Settings) -> Iterator[Row]:
    """Six rows in seven are fitted, and the others placed."""
    X, labels = datasets.labelled(settings)
    n = X.shape[0] * 6 // 7

    def nearest(fitted: Any, new: Any) -> np.ndarray:
        return NearestNeighbors(n_neighbors=15).fit(fitted).kneighbors(new[:_SCORED_ROWS], return_distance=False)

    def judge(run: Run) -> dict[str, float]:
        accuracy = KNeighborsClassifier(15).fit(run["map"], labels[:n]).score(run["placed"], labels[n:])
        recall = (in_data[:, :, None] == nearest(run["map"], run["placed"])[:, None, :]).any(axis=2).mean()
        return {"placing_seconds": run["placing_seconds"], "accuracy": accuracy, "recall": recall}

    in_data = nearest(X[:n], X[n:])
    by_neighbors = [ours("UMAP", job="place"), replace(UMAP_LEARN_FAST, job="place"), ours("TSNE", job="place")]
    by_encoder = [
        ours("UMAP", job="place", encoder="mlp"),
        ours("TSNE", job="place", encoder="mlp"),
        ours("TSNE", "from a stream", "place_from_stream", encoder="mlp"),
        ours("Contrastive", "with labels", "place_with_labels", encoder="mlp"),
    ]
    for title, rivals in {"Without an encoder": by_neighbors, "With an encoder": by_encoder}.items():
        yield from race(title, rivals, X, labels, judge, settings, n)


def growing(settings: Settings) -> Iterator[Row]:
    """A map is given the rows of a class that it lacks: the one that comes last, which is Fashion-MNIST's bags."""
    X, labels = datasets.labelled(settings, 20_000)
    is_new = labels == labels.max()
    order, n = np.argsort(is_new, kind="stable"), int((~is_new).sum())
    X, labels = X[order], labels[order]

    def judge(run: Run) -> dict[str, float]:
        moves = np.linalg.norm(run["map"][:n] - run["before"], axis=1) / np.ptp(run["before"], axis=0).max()
        return {**scores(X, labels, "recall", "purity")(run), "move": np.median(moves)}

    for method in ("UMAP", "TSNE"):
        rivals = [ours(method, "afresh", "refit"), ours(method, "`update`", "update")]
        yield from with_ratios(race(f"{len(order) - n:,} rows added to {n:,}", rivals, X, labels, judge, settings, n))


def novelty(settings: Settings) -> Iterator[Row]:
    """Each class is left out of the fit in turn, and told from ordinary new rows."""
    # Novelty does not read the map, so one step of each will do.
    models = {"without an encoder": ours("UMAP", max_iter=1), "with an encoder": ours("Autoencoder", max_iter=1)}
    models["PCA"] = ours("PCA")
    sets = {"Digits": load_digits(return_X_y=True), settings.data_name: datasets.labelled(settings, 20_000)}
    for title, (X, labels) in sets.items():
        for name, contender in models.items():
            results = [_left_out(contender.build(0, settings.device), X, labels, c) for c in np.unique(labels)[:10]]
            area, flagged = np.mean(results, axis=0)
            yield {"group": f"{title}, {datasets.shape(X)}", "name": name, "auroc": area, "flagged": flagged}


def _left_out(model: Any, X: np.ndarray, labels: np.ndarray, label: int) -> tuple[float, float]:
    """The AUROC of `label`'s rows, and the share of the others above .95, on a fit of three quarters of the others."""
    others = np.random.default_rng(label).permutation(np.flatnonzero(labels != label))
    fitted, ordinary = np.split(others, [3 * len(others) // 4])
    usual, strange = model.fit(X[fitted]).novelty(X[ordinary]), model.novelty(X[labels == label])
    is_strange = np.arange(len(usual) + len(strange)) >= len(usual)
    return roc_auc_score(is_strange, np.concatenate([usual, strange])), np.mean(usual > 0.95)
