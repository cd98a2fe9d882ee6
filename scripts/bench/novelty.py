"""How well `novelty` finds a class that the fit left out, and how often it flags ordinary new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from race import Settings, print_row
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

import gpumaps

# Novelty does not read the map, so one step of each will do.
MODELS: dict[str, Callable[..., Any]] = {
    "rows kept": lambda **options: gpumaps.UMAP(max_iter=1, **options),
    "encoder": lambda **options: gpumaps.Autoencoder(max_iter=1, **options),
    "PCA, 2 axes": lambda **options: gpumaps.PCA(2, **options),
    "PCA, 10 axes": lambda **options: gpumaps.PCA(10, **options),
}


def left_out(model: Any, X: np.ndarray, labels: np.ndarray, label: int) -> tuple[float, float]:
    """The AUROC of `label`'s rows, and the share of the others above .95, on a fit of three quarters of the others."""
    others = np.random.default_rng(label).permutation(np.flatnonzero(labels != label))
    fitted, ordinary = np.split(others, [3 * len(others) // 4])
    usual, strange = model.fit(X[fitted]).novelty(X[ordinary]), model.novelty(X[labels == label])
    is_strange = np.arange(len(usual) + len(strange)) >= len(usual)
    return float(roc_auc_score(is_strange, np.concatenate([usual, strange]))), float(np.mean(usual > 0.95))


def novelty(X: Any, labels: Any, settings: Settings) -> None:
    """On the digits, and on the suite's own data, with each class left out in turn."""
    _table("the digits", *load_digits(return_X_y=True), settings.device)
    if labels is not None:
        _table(f"{min(len(labels), 20_000):,} rows", X[:20_000], labels[:20_000], settings.device)


def _table(name: str, X: np.ndarray, labels: np.ndarray, device: str) -> None:
    classes = np.unique(labels)[:10].tolist()
    print(f"\n### Novelty on {name}: the AUROC of a class left out, and the ordinary new rows above .95\n")
    print_row(["model", *map(str, classes), "mean", "above .95", "least", "most"], header=True)
    for kind, make in MODELS.items():
        areas, shares = np.array([left_out(make(random_state=0, device=device), X, labels, c) for c in classes]).T
        flagged = [f"{share:.1%}" for share in (shares.mean(), shares.min(), shares.max())]
        print_row([kind, *(f"{area:.3f}" for area in (*areas, areas.mean())), *flagged])
