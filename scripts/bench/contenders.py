"""Who can be compared. The peers' environment imports this file too, so it imports only the standard library."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

NAMES = {"TSNE": "t-SNE", "MAPIT": "MAP IT"}


@dataclass(frozen=True)
class Contender:
    """An estimator by its import path, with default arguments but for `arguments`.

    `job` names the function in jobs.py that is run with it. Before it is timed, it does that job on `warm_up_rows`
    rows with the further arguments `warm_up`, so that it has compiled all that it needs.
    """

    label: str
    path: str
    arguments: dict[str, Any] = field(default_factory=dict)
    job: str = "fit"
    warm_up: dict[str, Any] = field(default_factory=dict)
    warm_up_rows: int = 5000
    environment: dict[str, str] = field(default_factory=dict)

    @property
    def is_ours(self) -> bool:
        return self.path.startswith("gpumaps.")

    def build(self, seed: int, device: str) -> Any:
        module, name = self.path.rsplit(".", 1)
        # Peers get no seed, as one makes some of them give up their threads.
        own = {"random_state": seed, "device": device} if self.is_ours else {}
        return getattr(import_module(module), name)(**self.arguments | own)


def ours(method: str, note: str = "", job: str = "fit", **arguments: Any) -> Contender:
    """A method of gpumaps, labelled with its name and the `note`."""
    name = NAMES.get(method, method)
    label = f"gpumaps {name}, {note}" if note else f"gpumaps {name}"
    # Large data has kernels of its own, which an encoder's warm-up would take too long to reach.
    warm_up, rows = ({"max_iter": 20}, 20_000) if arguments.get("encoder") else ({}, 100_000)
    return Contender(label, f"gpumaps.{method}", arguments, job, warm_up, rows)


def scikit_learn(path: str, **arguments: Any) -> Contender:
    return Contender("scikit-learn", f"sklearn.{path}", arguments, warm_up_rows=300)


UMAP_LEARN = Contender("umap-learn", "umap.UMAP")
UMAP_LEARN_FAST = Contender("umap-learn, fast", "umap.UMAP", {"compatibility_layout": False})
DENSMAP = Contender("umap-learn, densMAP", "umap.UMAP", {"densmap": True}, warm_up={"n_epochs": 20})
MANIFOLDS_TSNE = Contender("manifolds-rs", "manifolds_rs.TSNE", {"approx": "fft_3k", "ann": "ivf"}, warm_up_rows=500)
OPENTSNE = Contender("openTSNE", "openTSNE.sklearn.TSNE", {"n_jobs": -1}, warm_up={"n_iter": 10}, warm_up_rows=500)
INTELEX = Contender("scikit-learn-intelex", "sklearnex.manifold.TSNE", warm_up_rows=500)
PACMAP = Contender("pacmap", "pacmap.PaCMAP")
HARMONY = Contender("harmonypy", "jobs.Harmony", job="correct")
ON_CUDA = {
    "UMAP": [Contender("cuML", "cuml.UMAP"), Contender("TorchDR", "torchdr.UMAP", {"device": "cuda"})],
    "TSNE": [Contender("cuML", "cuml.TSNE"), Contender("TorchDR", "torchdr.TSNE", {"device": "cuda"})],
}
