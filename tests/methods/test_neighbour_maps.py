"""t-SNE, UMAP, MAP IT and a user's own loss, end to end."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits, make_blobs

import gpumaps
from gpumaps import MAPIT, TSNE, UMAP, Map, evaluate
from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.losses import Batch
from gpumaps.runs.checkpoints import defaults_of
from gpumaps.runtime.checkpointing import Checkpointer
from gpumaps.training.plan import value_at

X, LABELS = load_digits(return_X_y=True)


class Springs(gpumaps.Loss):
    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(15))

    def forward(self, Z, batch):
        pull = batch.edge_sum(Z, self.edges, torch.log1p)
        push = batch.sampled_sum(Z, lambda s: 1 / (1 + s)) / batch.n
        return (pull + 30 * push) / batch.n


@pytest.mark.parametrize(
    ("model", "recall"),
    [
        (UMAP(), 0.5),
        (UMAP(init="spectral", metric="cosine"), 0.45),
        (UMAP(5), 0.55),
        (TSNE(), 0.55),
        (TSNE(repulsion="mesh", max_iter=300), 0.55),
        (TSNE(1), 0.35),
        (TSNE(3, max_iter=300), 0.6),
        (TSNE(divergence="cs"), 0.5),
        (TSNE(dof=0.6, init="random"), 0.5),
        (MAPIT(), 0.4),
        (MAPIT(gradient="exact", max_iter=400), 0.5),
        (MAPIT(non_neighbors=30), 0.4),
        (Map(loss=Springs()), 0.45),
        (Map(loss=Springs(), encoder="mlp", max_iter=400), 0.4),
        (Map(loss={"kl_divergence": {"perplexity": 10}, "FuzzyCrossEntropy": {"weight": 0.5}}), 0.45),
    ],
    ids=repr,
)
def test_the_digits_come_apart(model, recall):
    scores = evaluate(X, model.set_params(random_state=0).fit_transform(X), LABELS)
    assert scores["purity"] >= 0.93
    assert scores["recall"] >= recall


def test_tsne_reaches_as_low_a_divergence_as_scikit_learn():
    from sklearn.manifold import TSNE as Theirs

    ours = TSNE(tail=0, random_state=0).fit(X[:400]).history_["loss"][-1]
    assert ours <= 1.05 * Theirs(random_state=0).fit(X[:400]).kl_divergence_


def test_labels_part_classes_that_the_data_does_not():
    rows, labels = make_blobs(600, 10, centers=3, cluster_std=9, random_state=0)
    partial = np.where(np.arange(600) % 5 == 0, -1, labels)
    plain, supervised = (UMAP(random_state=0).fit_transform(rows, y) for y in (None, partial))
    assert evaluate(rows, supervised, labels)["purity"] > evaluate(rows, plain, labels)["purity"] + 0.1
    names = np.array(["a", "b", "c", None], dtype=object)[partial]
    assert np.array_equal(UMAP(random_state=0).fit_transform(rows, names), supervised)


def test_neighbours_computed_once_serve_several_methods(monkeypatch):
    wanted = TSNE(random_state=0, max_iter=50).fit_transform(X[:500])
    neighbors = gpumaps.nearest_neighbors(X[:500])
    monkeypatch.setattr("gpumaps.neighbors.index.Index.neighbors", None)
    assert np.array_equal(TSNE(random_state=0, max_iter=50).fit_transform(X[:500], neighbors=neighbors), wanted)
    assert evaluate(X[:500], UMAP().fit_transform(X[:500], neighbors=neighbors), LABELS[:500])["purity"] > 0.9
    with pytest.raises(ValueError, match="needs 14 neighbours a row, but was given 5"):
        UMAP().fit(X[:500], neighbors=neighbors.first(5))
    with pytest.raises(ValueError, match="500 rows but X has 400"):
        UMAP().fit(X[:400], neighbors=neighbors)


def test_one_seed_gives_one_map_on_several_threads():
    """Large enough for the approximate search, the reordered graph and the mesh."""
    code = """
import hashlib, numpy, gpumaps
X = numpy.random.default_rng(0).normal(size=(13000, 8)) @ numpy.random.default_rng(1).normal(size=(8, 200))
for method in (gpumaps.UMAP, gpumaps.TSNE, gpumaps.MAPIT):
    print(hashlib.sha256(method(random_state=3, max_iter=10).fit_transform(X)).hexdigest())
"""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "MKL_NUM_THREADS"], "2")
    environment = os.environ | threads | {"OMP_WAIT_POLICY": "passive"}
    first, second = (subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2))
    assert first == second
    assert len(set(first.split())) == 3


@pytest.mark.parametrize("method", [UMAP, TSNE])
def test_pinned_rows_stay_and_bring_their_neighbours(method):
    pins = {0: [-8.0, 0.0], 1: [8.0, 0.0]}
    Z = method(pinned=pins, random_state=0).fit_transform(X[:300])
    assert Z[:2].tolist() == list(pins.values())
    zeros, ones = (np.median(Z[LABELS[:300] == digit], axis=0) for digit in (0, 1))
    assert np.linalg.norm(zeros - Z[0]) < np.linalg.norm(ones - Z[0])
    as_array = np.full((300, 2), np.nan)
    as_array[:2] = Z[:2]
    assert np.array_equal(method(pinned=as_array, random_state=0).fit_transform(X[:300]), Z)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (UMAP(n_neighbors=1), "n_neighbors must be greater than or equal to 2"),
        (UMAP(min_dist=2), "must not exceed spread"),
        (UMAP(metric="cosin"), "metric must be"),
        (UMAP(init="pcaa"), "init must be one of"),
        (UMAP(init=np.zeros((3, 2))), r"init has shape \(3, 2\)"),
        (UMAP(pinned={99: [0, 0]}), "pinned names row 99"),
        (UMAP(pinned={0: [0, 0]}, encoder="mlp"), "cannot be pinned when an encoder"),
        (UMAP(encoder={"hiden": [3]}), "Did you mean 'hidden'"),
        (UMAP(encoder="conv"), "needs images"),
        (UMAP(device="gpu"), "device must be"),
        (TSNE(perplexity="30"), "perplexity must be a valid number"),
        (TSNE(perplexity=float("nan")), "perplexity must be"),
        (TSNE(4, repulsion="mesh"), "up to 3 dimensions"),
        (Map(), "loss must be"),
        (Map(loss={"kl_divergense": {}}), "Did you mean 'KLDivergence'"),
        (Map(loss="reconstruction"), "needs an encoder"),
    ],
    ids=str,
)
def test_bad_arguments_are_named_before_any_work(model, message, monkeypatch):
    monkeypatch.setattr("gpumaps.neighbors.index.Index.neighbors", None)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(X[:50])


def test_nan_is_located():
    broken = X[:50].copy()
    broken[7, 3] = np.nan
    with pytest.raises(ValueError, match="NaN at row 7, column 3"):
        UMAP().fit(broken)


def test_importing_and_help_load_no_heavy_library():
    code = """
import sys, gpumaps, gpumaps.cli
gpumaps.cli.main(["--help"])
assert not {"torch", "numpy", "numba", "scipy", "sklearn", "pandas", "faiss", "matplotlib"} & set(sys.modules)
"""
    assert b"embed" in subprocess.check_output([sys.executable, "-c", code])


@pytest.mark.parametrize("method", [UMAP, gpumaps.LargeVis])
def test_the_logged_loss_falls_while_repulsion_is_ramped_up(method):
    model = method(random_state=0).fit(X[:400])
    losses = np.array(model.history_["loss"])
    tenths = losses.reshape(10, -1).mean(axis=1)
    assert (np.diff(tenths[:5]) < 0).all() and losses[-1] < 0.5 * losses[0]

    def value_and_gradient(weight, shows_full):
        model.loss_.repulsion_weight, model.loss_.shows_full_repulsion = weight, shows_full
        value = model.loss_(Z := torch.tensor(model.embedding_, requires_grad=True), Batch(400))
        return value.detach(), torch.autograd.grad(value, Z)[0]

    wanted = value_and_gradient(1.0, False)[0], value_and_gradient(0.1, False)[1]
    torch.testing.assert_close(value_and_gradient(0.1, True), wanted)


@pytest.mark.parametrize(
    ("n", "version", "arguments", "steps"),
    [(10_000, 2, {}, 1000), (16_000, 2, {}, 400), (16_000, 1, {}, 1000), (16_000, 2, {"non_neighbors": 30}, 1000)],
)
def test_map_its_quick_plan_goes_about_as_far_as_the_papers(n, version, arguments, steps):
    """Under a steady force, a step moves a point by the rate over one minus the momentum."""
    data = Data(np.zeros((n, 1)))
    data.checkpointer = Checkpointer()
    data.checkpointer.defaults = defaults_of(version)
    plan, boost = MAPIT(**arguments).make_plan(data), (n / 2000) ** (1 / 3)
    moments = map(plan.locate, range(plan.steps))
    travel = sum(value_at(p.learning_rate, t) / (1 - value_at(p.optimizer["momentum"], t)) for p, t in moments)
    papers = n / 160 * (250 / 0.5 + (375 * (boost - 1) / np.log(boost) + 375 * boost) / 0.2)
    assert plan.steps == steps
    assert travel == pytest.approx(papers, rel=0.002 if steps == 1000 else 0.15)
