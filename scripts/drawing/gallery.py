"""Every method on a dozen small data sets of different kinds. The tests map the same sets."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sources
from matplotlib.figure import Figure
from sklearn import datasets
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.preprocessing import scale

import gpumaps
from gpumaps.io import TableFeatures

N_ROWS = 300
NEIGHBOR_METHODS = ("UMAP", "TSNE", "MAPIT", "LargeVis", "PaCMAP", "TriMap", "SNE", "Contrastive")
_OTHER_METHODS = (
    "Autoencoder",
    "VAE",
    "PCA",
    "SparsePCA",
    "MDS",
    "Isomap",
    "LaplacianEigenmaps",
    "DiffusionMap",
    "LLE",
)


def _genes() -> tuple[Any, Any]:
    cells = sources.blood_cells()
    return cells.X, cells.obs["bulk_labels"].cat.codes.to_numpy()


def _texts() -> tuple[Any, Any]:
    table = sources.scipy_functions()
    return TableFeatures(text="summary").fit_transform(table[["summary"]]), table["package"].factorize()[0]


def _scaled(load: Callable[..., Any]) -> tuple[Any, Any]:
    X, y = load(return_X_y=True)
    return scale(X), y


def _patches() -> tuple[Any, Any]:
    photo = datasets.load_sample_image("china.jpg")
    patches = extract_patches_2d(photo, (6, 6), max_patches=N_ROWS, random_state=0).reshape(N_ROWS, -1) / 255
    patches -= (brightness := patches.mean(axis=1))[:, None]
    return patches / patches.std(axis=1, keepdims=True), brightness


def _clusters(n_clusters: int, n_columns: int, gap: float) -> tuple[Any, Any]:
    rng, labels = np.random.default_rng(0), np.arange(N_ROWS) % n_clusters
    return gap * rng.normal(size=(n_clusters, n_columns))[labels] + rng.normal(size=(N_ROWS, n_columns)), labels


def _bits() -> tuple[Any, Any]:
    rng, labels = np.random.default_rng(0), np.arange(N_ROWS) % 5
    return 1.0 * ((rng.random((5, 128)) < 0.15)[labels] ^ (rng.random((N_ROWS, 128)) < 0.1)), labels


SETS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "raw genes": _genes,
    "texts": _texts,
    "digits": lambda: datasets.load_digits(return_X_y=True),
    "photo patches": _patches,
    "diabetes": lambda: _scaled(datasets.load_diabetes),
    "wine": lambda: _scaled(datasets.load_wine),
    "tumours": lambda: _scaled(datasets.load_breast_cancer),
    "swiss roll": lambda: datasets.make_swiss_roll(N_ROWS, noise=0.3, random_state=0),
    "bits": _bits,
    "noisy clusters": lambda: _clusters(6, 200, 0.5),
    "far clusters": lambda: _clusters(3, 30, 3.0),
    "plain cloud": lambda: _clusters(1, 10, 0.0),
}


def load(name: str) -> tuple[Any, np.ndarray]:
    """Up to `N_ROWS` of a set's rows, and what colours them."""
    X, colors = SETS[name]()
    rows = np.random.default_rng(0).permutation(X.shape[0])[:N_ROWS]
    return X[rows], np.asarray(colors)[rows]


def free_map(method: str, X: Any) -> np.ndarray:
    """With default arguments, but a neighbour method never has an encoder."""
    arguments = {"encoder": None} if method in NEIGHBOR_METHODS else {}
    return getattr(gpumaps, method)(random_state=0, verbose=False, **arguments).fit_transform(X)


def gallery() -> Figure:
    methods = (*NEIGHBOR_METHODS, *_OTHER_METHODS)
    figure = Figure(figsize=(len(SETS), 1.05 * len(methods)), layout="constrained")
    for name, column in zip(SETS, figure.subplots(len(methods), len(SETS)).T, strict=True):
        X, colors = load(name)
        palette = "tab10" if len(np.unique(colors)) <= 10 else "viridis"
        for method, ax in zip(methods, column, strict=True):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                Z = free_map(method, X)
            mark = " !" * any("has collapsed" in str(warning.message) for warning in caught)
            ax.scatter(*Z.T, c=colors, cmap=palette, s=2, linewidths=0)
            ax.text(0, 0, f"{gpumaps.evaluate(X, Z)['recall']:.2f}{mark}", transform=ax.transAxes, fontsize=6.5)
            ax.set(xticks=[], yticks=[], aspect="equal", adjustable="datalim", frame_on=False)
            ax.set_ylabel(method.removesuffix("Eigenmaps") if name == next(iter(SETS)) else "", fontsize=8)
        column[0].set_title(name, fontsize=8)
    return figure


PICTURES = {"gallery": gallery}
