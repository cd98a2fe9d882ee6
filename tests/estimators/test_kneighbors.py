"""A new row's nearest fitted rows."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist

import gpumaps

RNG = np.random.default_rng(0)
X, NEW = RNG.random((60, 5))[np.arange(80) % 60], RNG.random((7, 5))  # Duplicates keep their own numbers.
pytestmark = pytest.mark.usefixtures("hurried")


def check(found, table):
    distances, rows = found
    np.testing.assert_allclose(distances, np.sort(table)[:, : rows.shape[1]], rtol=1e-4)
    np.testing.assert_allclose(distances, np.take_along_axis(table, rows, 1), rtol=1e-4)
    assert all(len(set(own)) == len(own) for own in rows)


@pytest.mark.parametrize(
    ("metric", "scale"), [("euclidean", 1), ("cosine", 1), ("euclidean", 1e25), ("sqeuclidean", 1e-25)]
)
def test_they_are_scipys_also_once_saved(metric, scale, tmp_path):
    gpumaps.UMAP(metric=metric).fit(X * scale).save(tmp_path / "model")
    check(gpumaps.load(tmp_path / "model").kneighbors(NEW * scale, 6), cdist(NEW * scale, X * scale, metric))


def test_added_rows_count_and_a_tensor_gives_tensors():
    model = gpumaps.TSNE(perplexity=5).fit(X[:50]).update(X[50:])
    check([part.numpy() for part in model.kneighbors(torch.from_numpy(NEW))], cdist(NEW, X))


def test_given_distances_and_gaps_in_them():
    model, table = gpumaps.MDS(metric="precomputed").fit(cdist(X, X)), cdist(NEW, X)
    check(model.kneighbors(table, 3), table)
    distances, rows = model.kneighbors(sparse.csr_array(([0.5], ([0], [9])), shape=(1, 80)), 2)
    assert distances.tolist() == [[0.5, np.inf]] and rows.tolist() == [[9, -1]]


def test_refusals():
    assert not hasattr(gpumaps.PCA().fit(X), "kneighbors") and not hasattr(gpumaps.UMAP(encoder="mlp"), "kneighbors")
    model = gpumaps.UMAP().fit(X)
    for rows, count, message in (
        (NEW, 81, "only 80 fitted rows"),
        (NEW, 0, "n_neighbors"),
        (NEW[:, :2], 1, "features"),
    ):
        with pytest.raises(ValueError, match=message):
            model.kneighbors(rows, count)
