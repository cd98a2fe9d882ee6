"""Maps under a constraint, and maps of a graph."""

import sys
from statistics import median
from typing import Any

import numpy as np
from contenders import ours
from race import Settings, print_row, race
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import load_digits

import gpumaps

_MOST_EDGES = 200  # More than any of Cora's nodes has, so that recall counts them all.


def shapes(X: Any, labels: Any, settings: Settings) -> None:
    choices: list[dict[str, Any]] = [{}, {"constraint": "standardized"}, {"n_components": 3, "constraint": "sphere"}]
    rivals = [ours(method, **arguments) for method in ("UMAP", "TSNE") for arguments in choices]
    race("Digits", *load_digits(return_X_y=True), rivals, settings, measures=("recall", "purity"))
    if settings.shapes is None or not (settings.shapes / "cora.npz").exists():
        print("Cora left out: give --shapes a folder that has cora.npz.", file=sys.stderr)
        return
    graph, classes = _largest_part(**np.load(settings.shapes / "cora.npz"))
    print(f"\n### Cora: {graph.shape[0]:,} nodes\n")
    print_row(["", "recall", "purity"], header=True)
    for method in ("TSNE", "LargeVis", "UMAP", "MAPIT", "PaCMAP", "LaplacianEigenmaps"):
        models = (ours(method, metric="affinity").build(seed, settings.device) for seed in range(settings.repeats))
        options: dict[str, Any] = {"metric": "affinity", "n_neighbors": [15, _MOST_EDGES], "sample_size": None}
        scores = [gpumaps.evaluate(graph, model.fit_transform(graph), classes, **options) for model in models]
        print_row([method, *(f"{median(s[name] for s in scores):.3f}" for name in (f"recall@{_MOST_EDGES}", "purity"))])


def _largest_part(edges: np.ndarray, y: np.ndarray) -> tuple[Any, np.ndarray]:
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (len(y), len(y))) > 0
    parts = connected_components(graph, directed=False)[1]
    kept = np.flatnonzero(parts == np.bincount(parts).argmax())
    return graph[kept][:, kept], y[kept]
