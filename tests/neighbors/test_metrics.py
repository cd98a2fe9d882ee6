"""The metrics that are other names or powers of others, and Minkowski's."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist

import gpumaps
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.sparse.rows import SparseRows
from gpumaps.neighbors.sparse.search import SparseSearch

RNG = np.random.default_rng(0)
X = RNG.random((90, 12)) * (RNG.random((90, 12)) < 0.7)
ROOTS = np.sqrt(X / X.sum(axis=1, keepdims=True))
BITS = X > 0.6
CASES = [
    ("tanimoto", 1 - np.minimum(X[:, None], X).sum(axis=2) / np.maximum(X[:, None], X).sum(axis=2)),
    ("dice", cdist(X != 0, X != 0, "dice")),
    ("l2", cdist(X, X)),
    ("minkowski", cdist(X, X)),
    ("l1", cdist(X, X, "cityblock")),
    ("cityblock", cdist(X, X, "cityblock")),
    ("sqeuclidean", cdist(X, X, "sqeuclidean")),
    ("hellinger", cdist(ROOTS, ROOTS) / np.sqrt(2)),
    *(({"name": "minkowski", "p": p}, cdist(X, X, "minkowski", p=p)) for p in (1, 0.5, 3, np.inf)),
]
cases = pytest.mark.parametrize(("metric", "truth"), CASES, ids=[str(metric) for metric, _ in CASES])
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


@cases
@forms
def test_distances_and_neighbours_are_scipys(metric, truth, form):
    index, exact, rows = Index(form(X), metric, torch.device("cpu")), ExactIndex(form(X), metric), np.arange(90)
    for table in (index.distances(form(X)), exact.table(rows, rows), index.pair_distances(rows[:, None], rows)):
        np.testing.assert_allclose(table, truth, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(exact.pairs(rows, rows[::-1]), truth[rows, rows[::-1]], rtol=1e-4)
    nearest = np.sort(truth)[:, 1:6]
    np.testing.assert_allclose(np.take_along_axis(truth, exact.neighbors(rows, 5), 1), nearest, rtol=1e-4)
    np.testing.assert_allclose(index.neighbors(6, form(X)).distances[:, 1:], nearest, rtol=1e-4)
    for search in ("exact", "approximate"):
        found = gpumaps.nearest_neighbors(form(X), 5, metric=metric, search=search)
        np.testing.assert_allclose(
            found.distances, np.take_along_axis(truth, found.indices.long().numpy(), 1), rtol=1e-4
        )
        assert np.isclose(found.distances, nearest, rtol=1e-4).mean() > (0.99 if search == "exact" else 0.8)


@cases
def test_a_model_under_each_is_saved_and_takes_its_own_neighbours(metric, truth, tmp_path):
    neighbors = gpumaps.nearest_neighbors(X, 14, metric=metric)
    model = gpumaps.UMAP(metric=metric, max_iter=5).fit(X, neighbors=neighbors)
    model.save(tmp_path / "model")
    assert np.array_equal(gpumaps.load(tmp_path / "model").transform(X[:5] ** 2), model.transform(X[:5] ** 2))


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"name": "minkowski", "p": 0}, "p, which is above 0"),
        ({"name": "cosine", "p": 3}, "only option"),
        ({"p": 3}, "metric must be"),
        ({"name": "precomputed"}, "Write metric='precomputed'"),
        ("hellinger", "negative values"),
        ("tanimoto", "negative values"),
    ],
    ids=str,
)
@forms
def test_refusals(metric, message, form):
    with pytest.raises(ValueError, match=message):
        gpumaps.UMAP(metric=metric).fit(form(X - 0.1))


@forms
def test_tanimoto_of_bits_is_jaccard_and_empty_rows_are_alike(form):
    rows = np.vstack([BITS, np.zeros((2, 12), bool)])
    for metric, truth in (
        ("tanimoto", cdist(rows, rows, "jaccard")),
        ("dice", np.nan_to_num(cdist(rows, rows, "dice"))),
    ):
        everything = np.arange(len(rows))
        np.testing.assert_allclose(ExactIndex(form(rows), metric).table(everything, everything), truth, atol=1e-6)
        found = gpumaps.nearest_neighbors(form(rows), 5, metric=metric)
        np.testing.assert_allclose(found.distances, np.sort(truth)[:, 1:6], atol=1e-6)


@pytest.mark.parametrize("west", [-180, 0], ids=["from -180", "from 0"])
def test_places_are_averaged_on_the_sphere(west):
    middle = west  # Where the longitudes wrap round.
    degrees = np.c_[RNG.uniform(-10, 10, 300), (RNG.uniform(-10, 10, 300) + middle - west) % 360 + west]
    model = gpumaps.UMAP(metric="haversine", max_iter=100, random_state=0).fit(np.radians(degrees))
    np.testing.assert_allclose(np.degrees(model.inverse_transform(model.embedding_)), degrees, atol=1e-2)
    between = np.degrees(model.inverse_transform(model.embedding_ + 0.05))
    assert np.abs((between[:, 1] - middle + 180) % 360 - 180).max() <= 10


@pytest.mark.parametrize("metric", ["cosine", "jaccard", "hellinger"])
def test_a_search_that_visits_only_rows_with_shared_columns_finds_what_the_whole_table_does(metric):
    rng = np.random.default_rng(1)
    words = rng.integers(1, 3, (500, 200)) * (rng.random((500, 200)) < 0.012)  # With ties, lone rows and empty ones.
    search = SparseSearch(SparseRows(sparse.csr_array(words), metric), "exact")
    assert search.few_share
    quick = [search.nearest(10, queries)[:2] for queries in (None, sparse.csr_array(words[:50] + words[50:100]))]
    assert 0.05 < (quick[0][1][:, -1] == 1).float().mean() < 0.5
    search.few_share = False
    whole = [search.nearest(10, queries)[:2] for queries in (None, sparse.csr_array(words[:50] + words[50:100]))]
    torch.testing.assert_close(quick, whole, rtol=0, atol=0)
