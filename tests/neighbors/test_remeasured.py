"""Neighbours that give up their distances, and measure them again."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import gpumaps
from gpumaps.graph import Data, perplexity_affinities
from gpumaps.neighbors import remeasured

X = load_digits().data[:300]


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(remeasured, "_FEWEST_WORTH_FREEING", 0)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "correlation"])
def test_distances_are_freed_by_the_affinities_and_come_back(always, metric):
    data, table = Data(X, metric=metric), cdist(X, X, {"manhattan": "cityblock"}.get(metric, metric))
    found, truth = data.neighbors(30), np.sort(table)[:, 1:31]
    perplexity_affinities(found, 10)
    assert "distances" not in vars(found)
    np.testing.assert_allclose(data.neighbors(5).distances, truth[:, :5], rtol=1e-4)
    assert "distances" not in vars(found)
    for again in (pickle.loads(pickle.dumps(found)), dataclasses.replace(found, recall=0.5), found.to("cpu"), found):
        np.testing.assert_allclose(again.distances, truth, rtol=1e-4)


@pytest.mark.parametrize("method", [gpumaps.TSNE, gpumaps.MAPIT, gpumaps.UMAP])
def test_the_map_is_the_same(request, method):
    def grown():
        return method(max_iter=20, random_state=0).fit(X[:280]).update(X[280:]).embedding_

    kept = grown()
    request.getfixturevalue("always")
    np.testing.assert_array_equal(grown(), kept)


def test_given_neighbours_keep_their_distances(always):
    given = gpumaps.nearest_neighbors(X, 30)
    given.distances.mul_(2)
    data = Data(X, neighbors=given)
    perplexity_affinities(data.neighbors(30), 10)
    assert torch.equal(data.neighbors(30).distances, given.distances)
