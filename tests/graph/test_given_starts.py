"""A start that the caller gives is rescaled where its scale would ruin the map, and only there."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import gpumaps

X = load_digits().data[:300]
AXES = PCA(2).fit_transform(X) / 13
methods = pytest.mark.parametrize(
    "name", ["UMAP", "TSNE", "MAPIT", "PaCMAP", "TriMap", "LargeVis", "SNE", "Contrastive"]
)


def fitted(name, **arguments):
    return getattr(gpumaps, name)(encoder=None, random_state=0, **arguments).fit_transform(X)


@methods
def test_a_start_in_the_units_of_the_data_gives_as_good_a_map(name):
    with pytest.warns(UserWarning, match="init is far from"):
        given = fitted(name, init=1300 * AXES, max_iter=250)
    assert gpumaps.evaluate(X, given)["recall"] > gpumaps.evaluate(X, fitted(name, max_iter=250))["recall"] - 0.03


@pytest.mark.parametrize("start", [1e-9 * AXES, AXES + 1e5], ids=["tiny", "offset"])
def test_a_tiny_or_distant_start_is_rescaled_too(start):
    with pytest.warns(UserWarning, match="init is far from"):
        Z = fitted("UMAP", init=start, max_iter=1, learning_rate=1e-6)
    np.testing.assert_allclose(Z, AXES / AXES[:, 0].std(), atol=0.02)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("UMAP", {"spread": 30.0}),
        ("TSNE", {"dof": 0.5}),
        ("TriMap", {"max_iter": 1500}),
        ("Contrastive", {}),
    ],
)
def test_an_earlier_map_is_never_rescaled_however_wide(name, arguments):
    earlier = fitted(name, **arguments)
    assert earlier.std(axis=0).max() > 20
    with warnings.catch_warnings(action="error"):
        Z = fitted(name, **arguments | {"init": earlier, "max_iter": 1, "learning_rate": 1e-9})
    np.testing.assert_allclose(Z, earlier, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("UMAP", {"max_iter": 0}),
        ("UMAP", {"pinned": {row: 1300 * AXES[row] for row in range(3)}}),
        ("Map", {"loss": "fuzzy_cross_entropy"}),
        ("MDS", {}),
        ("Isomap", {"solver": "gradient", "n_neighbors": 30}),
    ],
    ids=["no steps", "pins", "Map", "MDS", "Isomap"],
)
def test_a_start_whose_units_matter_is_kept(name, arguments):
    with warnings.catch_warnings(action="error"):
        Z = fitted(name, **{"init": 1300 * AXES, "max_iter": 1, "learning_rate": 1e-9} | arguments)
    np.testing.assert_allclose(Z, 1300 * AXES, atol=0.1)
