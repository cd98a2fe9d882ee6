"""Runs gpumaps and its peers side by side, and prints Markdown tables. Keep the machine otherwise idle."""

import argparse
from pathlib import Path
from typing import Any

import contenders as c
import datasets
import numpy as np
import probes
from ahead import PARTS, ahead
from batches import batches
from contenders import ours
from encoders import encoders
from faithful import faithful
from files import files
from findings import findings
from growing import growing
from kernels import kernels
from novelty import novelty
from pair_functions import pair_functions
from race import MEASURES, Settings, race, race_on_held_out
from shapes import shapes
from streams import streams, tuning
from texts import texts


def on_cuda(method: str, settings: Settings) -> list[c.Contender]:
    return c.ON_CUDA[method] if settings.device.startswith("cuda") else []


def first(n: int, X: Any, labels: Any) -> tuple[Any, Any]:
    return X[:n], None if labels is None else labels[:n]


def umap(X: Any, labels: Any, settings: Settings) -> None:
    peers = [c.UMAP_LEARN_FAST, c.UMAP_LEARN, c.MANIFOLDS_UMAP, *on_cuda("umap", settings)]
    race("UMAP", X, labels, [ours("UMAP"), *peers], settings)


def tsne(X: Any, labels: Any, settings: Settings) -> None:
    peers = [c.MANIFOLDS_TSNE, c.MANIFOLDS_QD, c.H2PACK, c.INTELEX, c.OPENTSNE, *on_cuda("tsne", settings)]
    race("t-SNE", X, labels, [ours("TSNE"), ours("MAPIT"), *peers], settings)


def small(X: Any, labels: Any, settings: Settings) -> None:
    race("Small t-SNE", *first(5000, X, labels), [ours("TSNE"), c.INTELEX], settings)


def three_d(X: Any, labels: Any, settings: Settings) -> None:
    rivals = [ours("TSNE", n_components=3), c.OPENTSNE_3D, c.SKLEARN_TSNE_3D]
    race("t-SNE in 3-D", *first(20_000, X, labels), rivals, settings)


def classical(X: Any, labels: Any, settings: Settings) -> None:
    few, measures = first(5000, X, labels), (*MEASURES, "stress")
    race("PCA", X, labels, [ours("PCA"), c.SKLEARN_PCA], settings, measures=measures)
    race("MDS", *few, [ours("MDS"), c.SKLEARN_MDS], settings, measures=measures)
    race("Isomap", *few, [ours("Isomap"), c.SKLEARN_ISOMAP, c.SKLEARN_ISOMAP_ALIKE], settings)
    spectral = [ours("LaplacianEigenmaps"), c.SKLEARN_SPECTRAL, c.SKLEARN_SPECTRAL_ALIKE]
    race("Laplacian eigenmaps", *few, spectral, settings)
    large = [ours("MDS"), ours("MDS", solver="classical"), ours("Isomap"), ours("LaplacianEigenmaps")]
    race("Large classical maps", X, labels, large, settings, measures=measures, repeats=1)


def pacmap(X: Any, labels: Any, settings: Settings) -> None:
    race("PaCMAP", X, labels, [ours("PaCMAP"), c.PACMAP], settings)


def unseen(X: Any, labels: Any, settings: Settings) -> None:
    rivals = [ours("UMAP"), c.UMAP_LEARN_FAST, c.UMAP_LEARN, ours("TSNE"), ours("MAPIT"), ours("PCA")]
    race_on_held_out("Unseen rows", X, labels, rivals, settings)


def strays(X: Any, labels: Any, settings: Settings) -> None:
    methods = ("UMAP", "TSNE", "MAPIT", "LargeVis", "PaCMAP", "TriMap", "SNE")
    rivals = [*map(ours, methods), ours("Contrastive", encoder=None)]
    cloud = np.random.default_rng(0).standard_normal((5000, 50), dtype=np.float32)
    race_on_held_out("MNIST", *datasets.load("mnist"), rivals, settings)
    race_on_held_out("A cloud", cloud, cloud[:, 0] > 0, rivals, settings)


def paper(X: Any, labels: Any, settings: Settings) -> None:
    rivals = [ours("MAPIT"), ours("MAPIT", init="random"), ours("MAPIT", non_neighbors=30), ours("TSNE"), ours("UMAP")]
    measures = ("recall", "recall@30", "recall@45", "recall@60")
    race("MNIST", *first(2000, *datasets.load("mnist")), rivals, settings, measures=measures)


def scale(X: Any, labels: Any, settings: Settings) -> None:
    for n in (100_000, 1_000_000):
        rivals = [ours("UMAP"), ours("TSNE"), ours("MAPIT")]
        race(f"{n} clustered rows", *datasets.clustered(n), rivals, settings, repeats=1)


def primes(X: Any, labels: Any, settings: Settings) -> None:
    rivals, measures = [ours("UMAP", metric="cosine")], ("purity", "trustworthiness", "torn")
    X, labels = datasets.prime_factors(settings.rows or 1_000_000)
    race("Integers", X, labels, rivals, settings, measures=measures, repeats=1)


_RACES = (umap, tsne, small, three_d, classical, pacmap, unseen, strays, encoders, paper, scale, primes)
_OTHERS = (texts, growing, faithful, shapes, novelty, batches, findings, ahead)
_PROBES = (probes.startup, probes.reading, probes.stages, kernels, files, pair_functions)
SUITES = {suite.__name__: suite for suite in (*_RACES, *_PROBES, *_OTHERS, streams, tuning)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}, or all; by default umap and tsne")
    parser.add_argument("--data", default="fashion_mnist", help="named data, mnist, or a file")
    parser.add_argument("--labels", help="the file's column or array of labels")
    parser.add_argument("--rows", type=int, help="take only the first so many; or make so many, of made-up data")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of; a slow peer gets one")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--patience", type=float, help="seconds after which a peer is stopped")
    parser.add_argument("--skip", action="append", default=[], help="a contender to leave out, by its label")
    parser.add_argument("--shapes", type=Path, help="a folder with the files of the suites shapes and batches")
    parser.add_argument("--part", action="append", default=[], choices=PARTS, help="only this of the suite ahead")
    parser.add_argument("--against", help="a git revision of gpumaps to stand beside this one, in encoders and ahead")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"), help="where the pictures go")
    options = parser.parse_args()
    names = list(SUITES) if options.suites == ["all"] else options.suites or ["umap", "tsne"]
    for name in set(names) - set(SUITES):
        parser.error(f"there is no suite {name!r}; choose from {', '.join(SUITES)}")
    try:
        X, labels = first(options.rows, *datasets.load(options.data, options.labels))
    except ValueError as error:
        parser.error(str(error))
    options.out.mkdir(parents=True, exist_ok=True)
    settings = Settings(
        options.device,
        options.repeats,
        options.out,
        not options.no_peers,
        options.patience,
        options.skip,
        options.shapes,
        options.rows,
        options.part,
        options.against,
    )
    for name in names:
        SUITES[name](X, labels, settings)


if __name__ == "__main__":
    main()
