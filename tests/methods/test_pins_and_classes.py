"""What shapes a map beside its rows: pins, classes, and neighbours that were given."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_iris
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import gpumaps

X, DIGIT = (part[:500] for part in load_digits(return_X_y=True))
LENGTHS, NEAREST = NearestNeighbors(n_neighbors=60).fit(X).kneighbors()

pytestmark = pytest.mark.usefixtures("shortened")


@pytest.mark.filterwarnings("ignore:MAP IT's rule")
@pytest.mark.parametrize(("name", "radius"), [("UMAP", 10), ("TSNE", 30), ("PaCMAP", 15), ("MAPIT", 4)])
def test_digits_pinned_on_a_clock_face_keep_their_neighbours(name, radius):
    rows, angles = [np.flatnonzero(digit == DIGIT)[5] for digit in range(10)], np.arange(10) * np.pi / 5
    places = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    Z = getattr(gpumaps, name)(pinned=dict(zip(rows, places, strict=True)), random_state=0).fit_transform(X)
    np.testing.assert_allclose(Z[rows], places, atol=1e-5)
    assert np.median(np.linalg.norm(Z[NEAREST[rows, :10]] - Z[rows, None], axis=2), axis=1).max() < 0.2 * radius
    assert gpumaps.evaluate(X, Z, DIGIT)["purity"] > 0.9


def test_the_arrays_of_a_fit_are_its_own(hurried):
    pins, start = np.full((200, 2), np.nan), X[:200, 20:22].copy()
    pins[0] = 3
    model = gpumaps.UMAP(pinned=pins, init=start, random_state=0).fit(X[:200])
    pins[0] = -9
    assert model.update(X[200:230]).embedding_[0].tolist() == [3, 3]
    assert model.pinned is pins


@pytest.mark.parametrize("init", ["pca", "spectral"])
def test_a_small_supervised_map_draws_each_class_as_a_cluster(init):
    rows, species = load_iris(return_X_y=True)
    Z = gpumaps.UMAP(n_neighbors=10, min_dist=0.01, max_iter=200, init=init, random_state=0).fit_transform(
        rows, species
    )
    assert adjusted_rand_score(species, KMeans(3, n_init=10, random_state=0).fit_predict(Z)) > 0.95


@pytest.mark.parametrize(
    "rows",
    [np.zeros((500, 2)), np.arange(500.0)[:, None] % 7, np.random.default_rng(0).random((500, 3))],
    ids=["zeros", "counter", "noise"],
)
@pytest.mark.parametrize("name", ["UMAP", "TSNE", "PaCMAP"])
def test_given_neighbours_shape_the_map_whatever_stands_in_for_the_rows(name, rows, roughly_placed):
    model = getattr(gpumaps, name)(random_state=0).fit(rows, neighbors=(NEAREST, LENGTHS))
    closest = cdist(model.embedding_, model.embedding_).argsort(axis=1)[:, 1]
    assert np.mean(DIGIT[closest] == DIGIT) > 0.93
    with pytest.warns(UserWarning, match="say nothing about the neighbours"):
        model.transform(rows[:3])


def test_true_rows_are_no_placeholders_even_if_noisy_or_mostly_repeats():
    noise = np.random.default_rng(0).normal(size=(200, 2000))
    for rows in (noise, np.vstack([X[:30], np.zeros((300, 64))])):
        assert not gpumaps.graph.Data(rows, neighbors=gpumaps.nearest_neighbors(rows, 5)).rows_are_placeholders()


@pytest.mark.parametrize("name", ["UMAP", "TSNE"])
def test_pins_fling_no_cluster_away(name):
    make = partial(getattr(gpumaps, name), random_state=0, max_iter=400)
    free = make().fit_transform(X)
    for pins in (dict(enumerate(free[:24])), {0: (0, 0), 1: (1, 0), 2: (0, 1)}):
        assert np.ptp(make(pinned=pins).fit_transform(X), axis=0).max() < 1.3 * np.ptp(free, axis=0).max()


def test_an_encoder_of_placeholders_is_reported(network, hurried):
    with pytest.warns(UserWarning, match="collapsed to a point"):
        gpumaps.UMAP(**network | {"max_iter": 5}).fit(np.zeros((500, 2)), neighbors=(NEAREST, LENGTHS))
