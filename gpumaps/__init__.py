"""Fast, faithful maps of high-dimensional data, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpumaps.pickle_migration import register_old_modules as _register_old_modules
from gpumaps.runtime.lazy_imports import on_first_use as _on_first_use

__version__ = "0.3.0"
_register_old_modules()

# Names are imported on first use, so that `import gpumaps` loads no heavy library.
_HOMES = {
    "methods": "UMAP TSNE MAPIT LargeVis PaCMAP TriMap SNE PCA SparsePCA MDS Isomap LaplacianEigenmaps DiffusionMap "
    "LLE Autoencoder VAE Contrastive Map Recipe align load",
    "losses": "Loss",
    "graph": "Neighbors nearest_neighbors",
    "analysis": "cluster drift evaluate explain inspect_rows",
    "viz": "explore plot report",
    "integrations": "embed_anndata",
    "runs": "compare",
}
_PACKAGES = (*_HOMES, "compat", "config", "io", "ops", "training", "models", "preprocessing")
__all__ = sorted(name for names in _HOMES.values() for name in names.split())

if TYPE_CHECKING:
    from gpumaps.analysis import cluster as cluster
    from gpumaps.analysis import drift as drift
    from gpumaps.analysis import evaluate as evaluate
    from gpumaps.analysis import explain as explain
    from gpumaps.analysis import inspect_rows as inspect_rows
    from gpumaps.graph import Neighbors as Neighbors
    from gpumaps.graph import nearest_neighbors as nearest_neighbors
    from gpumaps.integrations import embed_anndata as embed_anndata
    from gpumaps.losses import Loss as Loss
    from gpumaps.methods import *  # noqa: F403
    from gpumaps.runs import compare as compare
    from gpumaps.viz import explore as explore
    from gpumaps.viz import plot as plot
    from gpumaps.viz import report as report


def __getattr__(name: str) -> Any:
    return import_module(f"gpumaps.{name}") if name in _PACKAGES else _on_first_use(__name__, _HOMES)(name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
