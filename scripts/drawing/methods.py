"""What the methods and their arguments do."""

from functools import partial
from typing import Any

import numpy as np
import sources
from datasets import prime_factors
from matplotlib.figure import Figure
from panels import empty_panels, fit, scored, side_by_side

import gpumaps
from gpumaps.losses import FuzzyCrossEntropy
from gpumaps.viz.figures.style import chart_axes

_METHODS = (
    *("UMAP", "TSNE", "MAPIT", "LargeVis", "PaCMAP", "TriMap", "SNE", "Contrastive", "Autoencoder", "VAE"),
    *("PCA", "SparsePCA", "MDS", "Isomap", "LaplacianEigenmaps", "DiffusionMap", "LLE"),
)


def fashion() -> Figure:
    X, labels = sources.fashion()
    titles = {"UMAP": "UMAP", "TSNE": "t-SNE", "MAPIT": "MAP IT"}
    return side_by_side({title: fit(method, X) for method, title in titles.items()}, labels)


def integers() -> Figure:
    X, counts = prime_factors(3_000_000)
    return gpumaps.plot(fit("UMAP", X, metric="cosine"), counts, names=False).figure


def methods_fashion() -> Figure:
    return _every_method(*sources.fashion(5000))


def methods_cells() -> Figure:
    cells = sources.blood_cells()
    return _every_method(cells.obsm["X_pca"], cells.obs["bulk_labels"].to_numpy(str))


def methods_towns() -> Figure:
    return _every_method(*sources.towns()[:2])


def _every_method(X: Any, labels: Any) -> Figure:
    maps = {method: fit(method, X) for method in _METHODS}
    return side_by_side({scored(method, X, Z): Z for method, Z in maps.items()}, labels, n_columns=5)


def _sweep(method: str, argument: str, values: list[float]) -> Figure:
    X, labels = sources.fashion(10_000)
    maps = {f"{argument}={value}": fit(method, X, **{argument: value}) for value in values}
    return side_by_side({scored(title, X, Z): Z for title, Z in maps.items()}, labels)


def weights() -> Figure:
    X, labels = sources.fashion(10_000)
    layout, density = {"global_weight": 1}, {"density_weight": 1}
    settings = {"plain UMAP": {}, "global_weight=1": layout, "density_weight=1": density, "both": layout | density}
    maps = {title: fit("UMAP", X, **arguments) for title, arguments in settings.items()}
    return side_by_side({scored(title, X, Z, "spearman", "density"): Z for title, Z in maps.items()}, labels)


def forces() -> Figure:
    """The slope, in distance, of each loss's term for one pair."""
    umap = FuzzyCrossEntropy()
    umap.prepare(gpumaps.graph.Data(sources.fashion(100)[0]))
    distances = np.linspace(0.02, 8, 400)
    s = distances**2
    terms = {
        "t-SNE": (np.log1p(s), 1 / (1 + s)),
        "UMAP": (np.log1p(umap.a * s**umap.b), np.log1p(s**-umap.b / umap.a)),
        "PaCMAP": ((1 + s) / (11 + s), 1 / (2 + s)),
    }
    figure, axes = empty_panels(2, height=2.8)
    for side, (ax, title) in enumerate(zip(axes, ("Attraction along an edge", "Repulsion of a pair"), strict=True)):
        for method, pair in terms.items():
            force = np.abs(np.gradient(pair[side], distances))
            ax.plot(distances, force / np.interp(1, distances, force), label=method)
        chart_axes(ax, "distance on the map", "force, over that at distance 1").set(title=title, ylim=(0, 2.2))
    axes[1].legend(frameon=False)
    return figure


PICTURES = {
    "fashion": fashion,
    "integers": integers,
    "methods-fashion": methods_fashion,
    "methods-cells": methods_cells,
    "methods-towns": methods_towns,
    "n_neighbors": partial(_sweep, "UMAP", "n_neighbors", [3, 15, 50, 200]),
    "min_dist": partial(_sweep, "UMAP", "min_dist", [0, 0.1, 0.5, 1]),
    "perplexity": partial(_sweep, "TSNE", "perplexity", [3, 10, 30, 200]),
    "weights": weights,
    "forces": forces,
}
