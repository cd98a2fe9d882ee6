"""What SNE, LargeVis, PaCMAP, TriMap and Contrastive must all do."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors, kneighbors_graph

from gpumaps.graph import Data
from gpumaps.losses import Batch
from gpumaps.losses.base import graphs_of
from gpumaps.methods.contrastive import Contrastive
from gpumaps.methods.largevis import LargeVis
from gpumaps.methods.pacmap import PaCMAP
from gpumaps.methods.sne import SNE
from gpumaps.methods.trimap import TriMap
from gpumaps.training.batches import mini_batches

RECIPES = {
    "sne": SNE,
    "symmetric_sne": partial(SNE, symmetric=True),
    "largevis": LargeVis,
    "pacmap": PaCMAP,
    "trimap": TriMap,
    "infonce": partial(Contrastive, encoder=None),
    "contrastive_triplet": partial(Contrastive, encoder=None, objective="triplet"),
}
pytestmark = pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)

SMALL_NETWORK = {"encoder": {"hidden": [96, 96]}, "max_iter": 400, "batch_size": 96, "learning_rate": 0.01}
DIGITS, CLASSES = (part[np.random.default_rng(0).permutation(1797)] for part in load_digits(return_X_y=True))


def purity(Z, classes):
    return (classes[NearestNeighbors(n_neighbors=15).fit(Z).kneighbors()[1]] == classes[:, None]).mean()


@pytest.mark.parametrize("options", [{}, SMALL_NETWORK], ids=["free", "mlp"])
def test_digits_are_separated_and_held_out_ones_land_among_their_kind(recipe, options, monkeypatch):
    if options:  # The free map that the encoder copies need not be finished.
        monkeypatch.setattr("gpumaps.Recipe.steps", lambda self, default: min(default, 200))
    model = recipe(random_state=0, **options).fit(DIGITS[:1300])
    assert purity(model.embedding_, CLASSES[:1300]) >= 0.8
    classifier = KNeighborsClassifier(15).fit(model.embedding_, CLASSES[:1300])
    placed = model.transform(DIGITS[1300:])
    # With None, a training digit does not vote for its own class, as a held-out one cannot.
    assert classifier.score(placed, CLASSES[1300:]) >= classifier.score(None, CLASSES[:1300]) - 0.05
    assert np.abs(model.transform(DIGITS[:-8:-1]) - placed[:-8:-1]).max() < 1e-3 * np.ptp(model.embedding_)


def test_mini_batches_average_to_the_whole_value_and_gradient(recipe):
    data, loss = Data(DIGITS[:200]), recipe().make_loss()
    loss.prepare(data)
    Z = torch.from_numpy(np.random.default_rng(0).standard_normal((200, 2), dtype=np.float32)).requires_grad_()
    batches = mini_batches(data, torch.from_numpy, graphs_of(loss), batch_size=100, edges_per_row=16)

    def average(estimate):
        value = sum(estimate(step) for step in range(200)) / 200
        return value.item(), torch.autograd.grad(value, Z)[0]

    truth, true_gradient = average(lambda step: loss(Z, Batch(200, step)))
    value, gradient = average(lambda step: loss(Z[(batch := batches(step)).inputs], batch))
    assert value == pytest.approx(truth, rel=0.02)
    assert (gradient - true_gradient).norm() < 0.15 * true_gradient.norm()


def test_a_sparse_graph_of_distances_is_enough(recipe):
    graph = kneighbors_graph(DIGITS[:800], 40, mode="distance")
    assert purity(recipe(metric="precomputed", max_iter=200, random_state=0).fit_transform(graph), CLASSES[:800]) >= 0.8


@pytest.mark.filterwarnings("ignore:.*is too large for")
def test_awkward_data_gives_a_finite_and_repeatable_map(recipe):
    X = np.random.default_rng(0).standard_normal((60, 4))
    tables = [X[:n] for n in range(2, 21)]
    tables += [X[:, :1], 0 * X, X[:3].repeat(30, axis=0), X * 1e-20, X * 1e20, X + 1e6, np.vstack([X, X[:1] + 1e9])]
    for table in [*tables, sparse.csr_array(X * (X > 0))]:
        model = recipe(max_iter=3, random_state=0)
        Z = model.fit_transform(table)
        assert np.isfinite(Z).all()
        assert np.abs(Z).max() < 100
    assert np.array_equal(Z, model.fit_transform(table))
