"""Who can be compared. Both environments import this file, so it imports only the standard library."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Contender:
    """An estimator by its import path, with default arguments but for `arguments`.

    With `warm_up`, the first fit takes those further arguments, and enough rows to compile all that large data needs.
    `environment` has variables for its process.
    """

    label: str
    path: str
    arguments: dict[str, Any] = field(default_factory=dict)
    supervised: bool = False
    warm_up: dict[str, Any] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)

    @property
    def is_ours(self) -> bool:
        return self.path.startswith("gpumaps.")

    def build(self, seed: int, device: str, **more: Any) -> Any:
        module, name = self.path.rsplit(".", 1)
        # Peers get no seed, as one makes some of them give up their threads.
        own = {"random_state": seed, "device": device, "verbose": False} if self.is_ours else {}
        make = Search if name == "nearest_neighbors" else getattr(import_module(module), name)
        return make(**self.arguments | own | more)


class Search:
    """gpumaps's neighbour search in the form of an estimator, whose map is the distances that it finds."""

    def __init__(self, random_state: int, **arguments: Any) -> None:
        self.arguments = arguments

    def fit_transform(self, X: Any) -> Any:
        return import_module("gpumaps").nearest_neighbors(X, **self.arguments).distances.cpu()


def ours(method: str, supervised: bool = False, **arguments: Any) -> Contender:
    shown = [f"{name}={value}" for name, value in arguments.items()] + ["with labels"] * supervised
    return Contender(", ".join([f"gpumaps {method}", *shown]), f"gpumaps.{method}", arguments, supervised)


UMAP_LEARN = Contender("umap-learn", "umap.UMAP")
UMAP_LEARN_FAST = Contender("umap-learn, new layout and rinnd", "umap.UMAP", {"compatibility_layout": False})
MANIFOLDS_UMAP = Contender("manifolds-rs UMAP", "manifolds_rs.UMAP", {"ann": "ivf"})
MANIFOLDS_TSNE = Contender("manifolds-rs t-SNE", "manifolds_rs.TSNE", {"approx": "fft_3k", "ann": "ivf"})
MANIFOLDS_QD = Contender("manifolds-rs t-SNE, qd", "manifolds_rs.TSNE", {"approx": "qd", "ann": "ivf"})
H2PACK = Contender("tsne-h2pack", "tsne_h2pack.TSNE", {"n_jobs": -1})
OPENTSNE = Contender("openTSNE", "openTSNE.sklearn.TSNE", {"n_jobs": -1}, warm_up={"n_iter": 10})
PARAMETRIC_UMAP = Contender(
    "umap-learn ParametricUMAP", "umap.ParametricUMAP", warm_up={"n_epochs": 11}, environment={"KERAS_BACKEND": "torch"}
)
DENSMAP = Contender("umap-learn densMAP", "umap.UMAP", {"densmap": True}, warm_up={"n_epochs": 20})
INTELEX = Contender("scikit-learn-intelex t-SNE", "sklearnex.manifold.TSNE")
SKLEARN_TSNE_3D = Contender("scikit-learn t-SNE", "sklearn.manifold.TSNE", {"n_components": 3, "n_jobs": -1})
OPENTSNE_3D = Contender(
    "openTSNE", "openTSNE.sklearn.TSNE", {"n_components": 3, "negative_gradient_method": "bh", "n_jobs": -1}
)
PACMAP = Contender("pacmap", "pacmap.PaCMAP")
SKLEARN_PCA = Contender("scikit-learn PCA", "sklearn.decomposition.PCA", {"n_components": 2})
SKLEARN_MDS = Contender("scikit-learn MDS", "sklearn.manifold.MDS")
SKLEARN_ISOMAP = Contender("scikit-learn Isomap", "sklearn.manifold.Isomap")
SKLEARN_SPECTRAL = Contender("scikit-learn SpectralEmbedding", "sklearn.manifold.SpectralEmbedding")
# The same, on graphs of as many neighbours as ours have.
SKLEARN_ISOMAP_ALIKE = Contender("scikit-learn Isomap, n_neighbors=10", SKLEARN_ISOMAP.path, {"n_neighbors": 10})
SKLEARN_SPECTRAL_ALIKE = Contender(
    "scikit-learn SpectralEmbedding, n_neighbors=15", SKLEARN_SPECTRAL.path, {"n_neighbors": 15}
)
ON_CUDA = {
    "umap": [Contender("cuML UMAP", "cuml.UMAP"), Contender("TorchDR UMAP", "torchdr.UMAP", {"device": "cuda"})],
    "tsne": [Contender("cuML t-SNE", "cuml.TSNE"), Contender("TorchDR t-SNE", "torchdr.TSNE", {"device": "cuda"})],
}
