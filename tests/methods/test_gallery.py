"""On the data sets of the manual's gallery, no neighbour method collapses or keeps fewer neighbours than PCA."""

import runpy
import sys
import warnings
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

FOLDER = Path(__file__).parents[2] / "scripts/drawing"
with patch.object(sys, "path", [str(FOLDER), *sys.path]):
    GALLERY = runpy.run_path(str(FOLDER / "gallery.py"))


def nearest(X):
    return NearestNeighbors(n_neighbors=15).fit(X).kneighbors(return_distance=False)


@cache
def rows_and_recall(name):
    X = GALLERY["load"](name)[0]
    wanted = nearest(X)
    return X, lambda Z: (wanted[:, :, None] == nearest(Z)[:, None]).sum() / wanted.size


@pytest.mark.parametrize("method", GALLERY["NEIGHBOR_METHODS"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.needs("scanpy")] * (name == "raw genes")) for name in GALLERY["SETS"]],
)
def test_a_neighbour_method_keeps_more_neighbours_than_pca(name, method):
    X, recall = rows_and_recall(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.filterwarnings("error", "The map has collapsed")
        Z = GALLERY["free_map"](method, X)
    assert np.isfinite(Z).all() and recall(Z) >= recall(PCA(2, random_state=0).fit_transform(X))
