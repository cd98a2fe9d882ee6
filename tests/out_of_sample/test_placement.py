"""Placing new rows under losses that were not written with that in mind."""

import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

import gpumaps
from gpumaps import Loss, Map
from gpumaps.graph import fuzzy_affinities
from gpumaps.losses import Stress

DIGITS = load_digits().data + np.random.default_rng(0).normal(scale=0.01, size=(1797, 64))  # No ties.
X, NEW = DIGITS[:300], DIGITS[300:400]  # None is near enough to a fitted row to be snapped to it.


class Springs(Loss):
    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(15))

    def forward(self, Z, batch):
        push = batch.sampled_sum(Z, lambda s: 1 / (1 + s))
        return batch.edge_sum(Z, self.edges, torch.log1p) + 30 * push / batch.n


class Unusual(Loss):
    """`Springs`, with its graph in a list and a function that cannot be tabulated."""

    def prepare(self, data):
        self.kept = [fuzzy_affinities(data.neighbors(15))]
        self.layer = torch.nn.Linear(1, 1).requires_grad_(False)
        self.layer.weight.fill_(1), self.layer.bias.fill_(1)

    def forward(self, Z, batch):
        push = batch.sampled_sum(Z, lambda s: 1 / self.layer(s[..., None])[..., 0], max_force=4.0)
        return batch.edge_sum(Z, self.kept[0], torch.log1p) + 30 * push / batch.n


class Stretching(Springs):
    def forward(self, Z, batch):
        return super().forward(10 * Z, batch)


@pytest.fixture(scope="module")
def plain():
    return Map(loss=Springs(), max_iter=200, random_state=0).fit(X)


def amid_neighbours(Z):
    """The lower median of the points of each new row's ten nearest."""
    return np.sort(Z[NearestNeighbors(n_neighbors=10).fit(X).kneighbors(NEW)[1]], axis=1)[:, 4]


def test_an_unusual_way_to_write_a_loss_places_rows_as_the_plain_way_does(plain):
    unusual = Map(loss=0.5 * Unusual(), init=plain.embedding_, max_iter=0).fit(X)
    wanted = plain.transform(NEW)
    error, without_the_loss = (
        np.median(np.linalg.norm(placed - wanted, axis=1))
        for placed in (unusual.transform(NEW), amid_neighbours(plain.embedding_))
    )
    assert error < 0.1 * without_the_loss


def test_a_loss_that_changes_the_map_puts_rows_amid_their_neighbours(plain):
    model = Map(loss=Stretching(), init=plain.embedding_, max_iter=0).fit(X)
    with pytest.warns(UserWarning, match="changes Z before summing"):
        np.testing.assert_allclose(model.transform(NEW), amid_neighbours(plain.embedding_), atol=1e-5)


def test_a_loss_that_wraps_stress_puts_each_row_where_its_stress_is_least():
    class Wrapping(Loss):
        def __init__(self):
            super().__init__()
            self.inner = Stress()

        def prepare(self, data):
            self.inner.prepare(data)
            self.map_unit = self.inner.map_unit

        def forward(self, Z, batch):
            return self.inner(Z, batch)

    model, bare = (Map(loss=loss, max_iter=100, random_state=0).fit(X) for loss in (Wrapping(), Stress()))
    np.testing.assert_array_equal(model.embedding_, bare.embedding_)
    Z = model.embedding_.astype(float)
    for point, distances in zip(model.transform(NEW[:10]), cdist(NEW[:10], X), strict=True):
        best = minimize(lambda z, wanted: np.sum((np.linalg.norm(Z - z, axis=1) - wanted) ** 2), point, (distances,))
        assert np.linalg.norm(best.x - point) < 0.01 * Z.std()


@pytest.mark.filterwarnings("ignore:MAP IT's rule")
@pytest.mark.parametrize("name", ["TSNE", "UMAP", "MAPIT", "LargeVis", "PaCMAP", "TriMap", "SNE", "Contrastive"])
def test_new_rows_of_a_cloud_stay_beside_a_neighbour(name, shortened):
    old, new = np.split(np.random.default_rng(0).normal(size=(1000, 50)), [600])
    model = getattr(gpumaps, name)(encoder=None, random_state=0).fit(old)
    Z, near = model.embedding_, NearestNeighbors(n_neighbors=15).fit(old).kneighbors(new)[1]
    gaps = np.linalg.norm(model.transform(new)[:, None] - Z[near], axis=2).min(axis=1)
    assert np.median(gaps) > 0 and gaps.max() < 0.1 * np.ptp(Z, axis=0).max()


def test_copies_place_rows_as_the_model_does_after_its_map_was_rescaled(hurried, tmp_path):
    model = gpumaps.UMAP(random_state=0).fit(X)
    wanted = model.transform(NEW)
    model.embedding_ /= 10
    model.save(tmp_path / "m.safetensors")
    for again in (model, gpumaps.load(tmp_path / "m.safetensors"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(again.transform(NEW), wanted, atol=1e-4)
        np.testing.assert_array_equal(again.embedding_, model.embedding_)


def test_a_learnt_parameter_places_rows_as_the_same_constant_does():
    class Tail(Springs):
        def __init__(self, learns=True):
            super().__init__()
            self.log_a = torch.nn.Parameter(torch.zeros(()), requires_grad=learns)

        def forward(self, Z, batch):
            a = self.log_a.exp()  # Outside the functions, which every step of placing calls again.
            push = batch.sampled_sum(Z, lambda s: (1 + s / a) ** -a, weights=a.expand(len(Z)))
            return batch.edge_sum(Z, self.edges, lambda s: a * torch.log1p(s / a)) + 30 * push / batch.n

    learnt = Map(loss=Tail(), max_iter=10, random_state=0).fit(X)
    constant = Tail(learns=False)
    constant.load_state_dict(learnt.loss_.state_dict())
    twin = Map(loss=constant, init=learnt.embedding_, max_iter=0, random_state=0).fit(X)
    np.testing.assert_allclose(learnt.transform(NEW), twin.transform(NEW), atol=1e-4)
    assert learnt.loss_.log_a.requires_grad and learnt.loss_.log_a != 0 and learnt.loss_.log_a.grad is None
