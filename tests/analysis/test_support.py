import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, make_circles, make_moons
from sklearn.manifold import TSNE

from gpumaps.analysis import explain


def supported(X, **options):
    return [group.supported for group in explain(X, np.zeros((X.shape[0], 2)), **options).groups]


def noise(kind, *shape):
    rng = np.random.default_rng(0)
    if kind == "stretched":
        return rng.normal(size=shape) / np.arange(1, shape[1] + 1)
    return getattr(rng, kind)(size=shape)


@pytest.mark.parametrize(("kind", "n_columns"), [("normal", 2), ("uniform", 3), ("uniform", 4)])
def test_clumps_that_a_map_draws_in_noise_are_not_supported(kind, n_columns):
    X = noise(kind, 400, n_columns)
    groups = explain(X, TSNE(perplexity=3, max_iter=400, random_state=0).fit_transform(X)).groups
    assert len(groups) >= 2
    assert not any(group.supported for group in groups)


@pytest.mark.parametrize("kind", ["normal", "uniform"])
def test_islands_made_from_wide_noise_are_not_supported(kind):
    X = noise(kind, 1000, 50)
    Z = noise("normal", 1000, 2) + 30 * np.sign(X[:, :2] - X[:, :2].mean(axis=0))
    assert [group.supported for group in explain(X, Z).groups] == [False] * 4


@pytest.mark.parametrize("kind", ["normal", "uniform", "stretched"])
@pytest.mark.parametrize("shape", [(600, 1), (200, 2), (2000, 2), (500, 50)])
def test_slices_of_one_blob_are_not_supported(kind, shape):
    X = noise(kind, *shape)
    for n_slices in (2, 3, 8):
        slices = KMeans(n_slices, n_init=1, random_state=0).fit_predict(X)
        assert supported(X, groups=slices) == [False] * n_slices


def test_halves_of_a_real_cluster_are_not_supported_but_the_whole_is():
    X = noise("normal", 1200, 10)
    X[:400, 0] += 12
    assert supported(X, groups=np.where(np.arange(1200) < 400, 2, X[:, 1] > 0)) == [False, False, True]


def test_most_classes_of_the_digits_are_supported_and_shuffled_ones_are_not():
    X, labels = load_digits(return_X_y=True)
    assert sum(supported(X, groups=labels)) >= 8
    assert sum(supported(sparse.csr_array(X), groups=labels, metric="cosine")) >= 8
    assert not any(supported(X, groups=np.random.default_rng(0).permutation(labels)))


def test_groups_need_not_be_round():
    for X, labels in (
        make_moons(600, noise=0.06, random_state=0),
        make_circles(600, noise=0.05, factor=0.5, random_state=0),
    ):
        assert supported(X, groups=labels) == [True, True]


def test_a_few_rows_among_many_are_judged_by_the_rows_around_them():
    X = noise("normal", 30_000, 2)
    patch = np.linalg.norm(X - 0.5, axis=1).argsort()[:40]
    assert supported(X, selection=patch) == [False]
    X[patch] += 10
    assert supported(X, selection=patch) == [True]
    assert supported(X, selection=np.setdiff1d(np.arange(30_000), patch)) == [True]


def test_groups_of_identical_rows_are_supported():
    labels = np.arange(150) % 3
    assert supported(np.eye(3)[labels], groups=labels) == [True] * 3


def test_separation_grows_with_the_gap():
    X, chosen = noise("normal", 1000, 5), np.arange(1000) < 500
    found = [explain(X + np.outer(chosen, [gap, 0, 0, 0, 0]), X, chosen).groups[0].separation for gap in (2, 4.5, 9)]
    assert 0 == found[0] < found[1] < found[2] == 1


def separation(X, chosen, seed=0):
    return explain(X, X[:, :2], chosen, random_state=seed).groups[0].separation


def test_separation_does_not_hang_on_the_seed():
    X, chosen = noise("normal", 2000, 60), np.arange(2000) < 100
    X[chosen, 0] += 5.75
    found = [separation(X, chosen, seed) for seed in range(6)]
    assert min(found) > 0.25 and np.ptp(found) < 0.05


def test_separation_does_not_jump_as_a_gap_opens():
    X, chosen = noise("normal", 300, 3), np.arange(300) < 50
    found = [separation(X + np.outer(chosen, [gap, 0, 0]), chosen) for gap in np.arange(3, 8, 0.25)]
    assert found[0] < 0.1 and found[-1] > 0.9 and np.abs(np.diff(found)).max() < 0.3


@pytest.mark.parametrize("size", [10, 14, 25])
def test_a_small_group_is_supported_if_it_stands_apart_and_a_patch_of_the_cloud_is_not(size):
    X = noise("normal", 1000, 20)
    patch = np.linalg.norm(X - X[0], axis=1).argsort()[:size]
    assert supported(X, selection=patch) == [False]
    X[-size:, 0] += 12
    assert supported(X, selection=np.arange(1000) >= 1000 - size) == [True]
