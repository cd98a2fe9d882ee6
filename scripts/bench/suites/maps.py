"""How fast and how faithful a map is."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from statistics import median

import contenders as c
import datasets
import numpy as np
from contenders import ours, scikit_learn
from harness import Row, Settings, python_of, race, scores, with_ratios
from jobs import Run, timed
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import gpumaps

_MOST_EDGES = 200  # More than any of Cora's nodes has, so that recall counts them all.


def peers(settings: Settings) -> Iterator[Row]:
    """UMAP, t-SNE and PaCMAP beside the libraries that people use for them."""
    given, labels = datasets.chosen(settings)
    widths = {X.shape[1]: X for X in (given, datasets.principal_axes(given))}
    on_cuda = c.ON_CUDA if settings.device.startswith("cuda") else {}
    races = []
    for method, others in {"UMAP": [c.UMAP_LEARN_FAST, c.UMAP_LEARN], "TSNE": [c.MANIFOLDS_TSNE, c.OPENTSNE]}.items():
        for X in widths.values():
            alone = [] if X is given else [ours(method, "one thread", n_jobs=1)]
            races.append((c.NAMES.get(method, method), [ours(method), *alone, *others, *on_cuda.get(method, [])], X))
    races.append(("Others", [ours("PaCMAP"), c.PACMAP, ours("MAPIT")], given))
    for method, rivals, X in races:
        judge = scores(X, labels, "peak", "recall", "purity", "spearman")
        yield from with_ratios(race(f"{method}, {datasets.shape(X)}", rivals, X, labels, judge, settings))


def startup(settings: Settings) -> Iterator[Row]:
    """A whole process that maps the digits, with an empty cache of compiled kernels and then again."""
    for contender in [ours("UMAP"), *[c.UMAP_LEARN] * settings.with_peers]:
        module = contender.path.split(".")[0]
        code = f"import {module}, sklearn.datasets as d; {module}.UMAP().fit_transform(d.load_digits().data)"
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            run = partial(subprocess.run, [python_of(contender), "-c", code], env=environment, check=True)
            first, *later = (timed(run, capture_output=True)[1] for _ in range(1 + settings.repeats))
        yield {"name": contender.label, "first_seconds": first, "later_seconds": median(later)}


def classical(settings: Settings) -> Iterator[Row]:
    """Beside scikit-learn, whose graphs are given as many neighbours as ours have."""
    X, labels = datasets.chosen(settings, 3000)
    judge = scores(X, labels, "recall", "spearman")
    for method, peer in {
        "PCA": scikit_learn("decomposition.PCA", n_components=2),
        "MDS": scikit_learn("manifold.MDS"),
        "Isomap": scikit_learn("manifold.Isomap", n_neighbors=10),
        "LaplacianEigenmaps": scikit_learn("manifold.SpectralEmbedding", n_neighbors=15),
    }.items():
        for row in with_ratios(race(method, [ours(method), peer], X, labels, judge, settings)):
            yield row | {"group": datasets.shape(X)}


def scale(settings: Settings) -> Iterator[Row]:
    """Made-up rows, dense and sparse. --rows is the middle size."""
    n = settings.rows or 1_000_000
    cases = [("Dense", datasets.clusters, size, ours("UMAP")) for size in (n // 10, n, 10 * n)]
    cases += [("Dense", datasets.clusters, size, ours("TSNE")) for size in (n // 10, n)]
    cases.append(("Sparse", datasets.prime_factors, 3 * n, ours("UMAP", metric="cosine")))
    for kind, make, size, contender in cases:
        X, labels = make(size)
        metric = contender.arguments.get("metric", "euclidean")
        judge = scores(X, labels, "peak", "recall", "trustworthiness", metric=metric)
        for row in race(f"{kind}, {size:,}", [contender], X, labels, judge, settings):
            yield {"name": None, "rows": size, **row, "group": kind}


def layout(settings: Settings) -> Iterator[Row]:
    """What `global_weight` and `density_weight` gain and cost, on data so small that a fit's fixed costs show."""

    def with_terms(method: str, *terms: str) -> list[c.Contender]:
        return [ours(method), *(ours(method, f"`{term}`", **{term: 1}) for term in terms)]

    both = ("global_weight", "density_weight")
    umaps = [*with_terms("UMAP", *both), c.UMAP_LEARN_FAST, c.DENSMAP]
    races = [("MNIST", *datasets.mnist(), [*umaps, *with_terms("TSNE", *both), c.INTELEX])]
    if (mammoth := datasets.public_file("mammoth.npy", settings)) is not None:
        races.append(("Mammoth", mammoth, None, [*with_terms("UMAP", "global_weight"), c.UMAP_LEARN_FAST]))
    for title, X, labels, rivals in races:
        judge = scores(X, labels, "recall", "spearman", "density")
        yield from race(f"{title}, {datasets.shape(X)}", rivals, X, labels, judge, settings)


def graphs(settings: Settings) -> Iterator[Row]:
    """The largest connected part of Cora's citations."""
    if (cora := datasets.public_file("cora.npz", settings)) is None:
        return
    edges, classes = cora["edges"], cora["y"]
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (len(classes), len(classes))) > 0
    parts = connected_components(graph, directed=False)[1]
    kept = np.flatnonzero(parts == np.bincount(parts).argmax())
    graph, classes = graph[kept][:, kept], classes[kept]

    def judge(run: Run) -> dict[str, float]:
        sizes = [15, _MOST_EDGES]
        found = gpumaps.evaluate(graph, run["map"], classes, metric="affinity", n_neighbors=sizes, sample_size=None)
        return {"recall": found[f"recall@{_MOST_EDGES}"], "purity": found["purity"]}

    rivals = [ours(method, metric="affinity") for method in ("TSNE", "LargeVis", "UMAP", "LaplacianEigenmaps")]
    yield from race(f"Cora, {len(kept):,} papers", rivals, graph, classes, judge, settings)
