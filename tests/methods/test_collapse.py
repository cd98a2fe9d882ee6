"""MAP IT's maps open, and any method says when its map has collapsed."""

import warnings
from itertools import islice

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import gpumaps
from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.graph.contraction import contraction_rates
from gpumaps.losses import CauchySchwarz
from gpumaps.runs.checkpoints import defaults_of
from gpumaps.runtime.checkpointing import Checkpointer

RNG = np.random.default_rng(0)
CLOUD = RNG.normal(size=(300, 30))
DIGITS = load_digits().data


def silently(model, X):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return model.fit(X)


def prepared(X):
    loss, data = CauchySchwarz(), Data(X)
    loss.prepare(data)
    return loss, data


@pytest.mark.parametrize("X", [CLOUD, DIGITS[:300]], ids=["cloud", "digits"])
def test_the_rates_are_the_lowest_eigenvalues_of_the_directed_laplacian(X):
    loss, _ = prepared(X)
    weights = loss.near.to_scipy().toarray() * loss.marginal_p.numpy()
    wanted = np.sort(np.linalg.eigvals(np.diag(weights.sum(axis=1)) - weights).real)[1:9]
    rates = next(islice(contraction_rates(loss.near, loss.marginal_p, 8, np.random.default_rng(0)), 5, None))
    np.testing.assert_allclose(rates.modes, wanted, atol=0.1 * wanted[-1])


def test_the_pull_scales_the_rule_between_the_plain_pairs_gradient_and_the_papers():
    Z, (loss, data), plain = torch.tensor(CLOUD[:, :2], dtype=torch.float32), prepared(CLOUD), CauchySchwarz(15, 0)
    plain.prepare(data)

    def gradient(of, pull):
        of.pull, leaf = pull, Z.clone().requires_grad_()
        return torch.autograd.grad(of(leaf, gpumaps.losses.Batch(len(Z))), leaf)[0].numpy()

    np.testing.assert_allclose(gradient(loss, 0.25), 0.75 * gradient(plain, 1) + 0.25 * gradient(loss, 1), atol=1e-6)


def test_clean_data_keeps_the_papers_rule():
    automatic, papers = (silently(gpumaps.MAPIT(pull=p, max_iter=20, random_state=0), DIGITS) for p in ("auto", 1))
    assert automatic.pull_ == 1
    np.testing.assert_array_equal(automatic.embedding_, papers.embedding_)


def test_many_noisy_clusters_get_a_weaker_pull_though_their_graph_has_many_slow_modes():
    loss, data = prepared(np.tile(5 * CLOUD[:14], (60, 1)) + RNG.normal(size=(840, 30)))
    assert loss.opening_pull(data) < 0.3


def test_a_cloud_opens_with_a_word_and_the_pull_lasts(tmp_path):
    with pytest.warns(UserWarning, match="its pull is weakened to 0.") as said:
        model = gpumaps.MAPIT(random_state=0).fit(CLOUD[:280])
    assert len(said) == 1 and model.embedding_.std(axis=0).min() > 0.2
    np.testing.assert_array_equal(
        silently(gpumaps.MAPIT(pull=model.pull_, random_state=0), CLOUD[:280]).embedding_, model.embedding_
    )
    model.save(tmp_path / "m.safetensors")
    loaded = gpumaps.load(tmp_path / "m.safetensors")
    np.testing.assert_allclose(loaded.transform(CLOUD[280:]), model.transform(CLOUD[280:]), atol=1e-3)
    assert loaded.update(CLOUD[280:]).loss_.pull == model.pull_


class PullOnly(gpumaps.Loss):
    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(15))

    def forward(self, Z, batch):
        return batch.edge_sum(Z, self.edges, lambda s: s)


class Flattened(gpumaps.Recipe):
    def make_loss(self):
        return PullOnly()

    def solve(self, data):
        return torch.tensor(CLOUD[:, :1] * [3, 4], dtype=torch.float32)


@pytest.mark.parametrize(
    ("model", "X", "words"),
    [
        (gpumaps.MAPIT(pull=1, max_iter=300), CLOUD, "a point.*lower pull"),
        (gpumaps.Map(loss=PullOnly(), max_iter=200), CLOUD, "a point"),
        (gpumaps.MDS(max_iter=20), np.vstack([DIGITS[:200], np.full(64, -9999e3)]), "a point.*outliers"),
        (Flattened(), CLOUD, "a line"),
        (Flattened(metric="precomputed"), cdist(CLOUD, CLOUD), "a line"),
    ],
    ids=["paper's rule", "no repulsion", "outlier", "line", "distances"],
)
def test_a_collapsed_map_is_reported(model, X, words):
    with pytest.warns(UserWarning, match=f"The map has collapsed to {words}"):
        model.set_params(random_state=0).fit(X)


ALONG = np.linspace(0, 12, 300)[:, None]


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (gpumaps.PCA(), ALONG * [1, 2, 3]),
        (gpumaps.PCA(), CLOUD + 1e4 * (ALONG > 6)),
        (gpumaps.PCA(), np.ones((300, 3))),
        (gpumaps.Isomap(), np.hstack([np.sin(ALONG), np.cos(ALONG), ALONG])),
        (gpumaps.MDS(max_iter=100), CLOUD * 1e-9),
        (gpumaps.UMAP(n_components=1, max_iter=100), CLOUD),
    ],
    ids=["a line", "two far clusters", "a point", "a helix", "small units", "one axis"],
)
def test_a_true_point_or_line_is_not(model, X):
    assert np.isfinite(silently(model.set_params(random_state=0), X).embedding_).all()


@pytest.mark.filterwarnings("ignore:MAP IT's rule")
@pytest.mark.parametrize(
    ("name", "arguments", "y"),
    [
        ("MAPIT", {}, None),
        ("UMAP", {"global_weight": 1}, None),
        ("UMAP", {"pinned": {0: [9, 9]}}, None),
        ("UMAP", {}, 3),
    ],
)
def test_the_runs_of_earlier_plans_keep_their_own_maps(name, arguments, y):
    def map_under(version):
        model = getattr(gpumaps, name)(max_iter=12, random_state=0, **arguments)
        model._checkpointer = Checkpointer()
        model._checkpointer.defaults = defaults_of(version)
        return model.fit_transform(CLOUD, y and np.arange(300) % y)

    assert np.array_equal(map_under(1), map_under(2)) and not np.allclose(map_under(2), map_under(3))
