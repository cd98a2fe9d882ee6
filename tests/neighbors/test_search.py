"""The neighbour searches, dense and sparse, against brute force."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import NearestNeighbors

from gpumaps.graph import nearest_neighbors
from gpumaps.neighbors import dense_search
from gpumaps.neighbors.engines import with_numba
from gpumaps.neighbors.engines.exact_scan import rough_spares
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.sparse import search
from gpumaps.neighbors.sparse.shortlists import Step
from gpumaps.runtime.settings import own_settings

engines = pytest.mark.parametrize("engine", ["faiss", "numba", "torch"])
searches = pytest.mark.parametrize("how", ["exact", "approximate"])
everywhere = pytest.mark.parametrize(
    ("form", "engine"),
    [(np.asarray, "faiss"), (np.asarray, "numba"), (np.asarray, "torch"), (sparse.csr_array, "auto")],
)
CPU = torch.device("cpu")


def manifold(n, d, seed=0):
    rng = np.random.default_rng(seed)
    return np.tanh(rng.normal(size=(n, 6)) @ rng.normal(size=(6, d)) / 3).astype(np.float32)


def prime_factors(n):
    primes = [p for p in range(2, n + 1) if all(p % q for q in range(2, int(p**0.5) + 1))]
    pairs = np.array([(m - 1, column) for column, p in enumerate(primes) for m in range(p, n + 1, p)], np.int32)
    return sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)))


def overlap(found, true):
    return np.mean([len(set(a) & set(b)) for a, b in zip(found.tolist(), true.tolist(), strict=True)]) / true.shape[1]


def check_form(found, table, rtol=1e-4):
    """Distinct other rows, nearest first, at the distances given for them."""
    indices = found.indices.numpy()
    assert (indices >= 0).all() and (indices != np.arange(len(indices))[:, None]).all()
    assert (np.diff(np.sort(indices)) > 0).all() and (found.distances.diff() >= 0).all()
    np.testing.assert_allclose(found.distances, np.take_along_axis(table, indices, 1), rtol=rtol, atol=1e-6)


def true_distances(table, k):
    return np.sort(table + np.diag(np.full(len(table), np.inf)))[:, :k]


@engines
@searches
@pytest.mark.parametrize(("metric", "d"), [("euclidean", 200), ("euclidean", 7), ("manhattan", 30), ("cosine", 30)])
def test_engines_against_scikit_learn(engine, how, metric, d):
    X, new = np.split(manifold(1600, d), [1500])
    index, peer = Index(X, metric, CPU, how, engine), NearestNeighbors(algorithm="brute", metric=metric).fit(X)
    found, least = index.neighbors(12), 0.999 if how == "exact" else 0.93
    check_form(found, pairwise_distances(X.astype(float), metric=metric))
    recall = overlap(found.indices, peer.kneighbors(None, 12)[1])
    assert recall >= least and found.recall == pytest.approx(recall, abs=0.03)
    queried = index.neighbors(12, new)
    assert overlap(queried.indices, peer.kneighbors(new, 12)[1]) >= least
    assert torch.equal(index.neighbors(12, new[5:6]).indices, queried.indices[5:6])


@everywhere
@searches
def test_duplicates_and_ties(form, engine, how):
    X = np.random.default_rng(0).integers(0, 3, (900, 3)).astype(float)
    found = nearest_neighbors(form(X), 45, search=how, engine=engine)
    check_form(found, cdist(X, X))
    assert np.isclose(found.distances, true_distances(cdist(X, X), 45)).mean() >= (1 if how == "exact" else 0.93)


@everywhere
@searches
def test_all_rows_equal(form, engine, how):
    check_form(nearest_neighbors(form(np.ones((300, 4))), 10, search=how, engine=engine), np.zeros((300, 300)))


@everywhere
@searches
def test_tight_clusters_far_apart(form, engine, how):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(4, 10))[np.arange(1200) % 4] * 1e4 + manifold(1200, 10)).astype(np.float32)
    found = nearest_neighbors(form(X), 10, search=how, engine=engine)
    check_form(found, cdist(X, X))
    assert overlap(found.indices, cdist(X, X).argsort()[:, 1:11]) >= (0.999 if how == "exact" else 0.9)


@everywhere
def test_zero_rows_under_cosine(form, engine):
    X = np.abs(manifold(100, 8))
    X[:3] = 0
    found = nearest_neighbors(form(X), 4, metric="cosine", engine=engine)
    np.testing.assert_allclose(found.distances[:3], [[0, 0, 1, 1]] * 3, atol=1e-6)
    assert (found.indices[3:] >= 3).all()


def test_data_that_pca_cannot_compress_is_searched_widely_or_warned_of(monkeypatch):
    X = np.random.default_rng(0).normal(size=(2000, 300)).astype(np.float32)
    true = NearestNeighbors(algorithm="brute").fit(X).kneighbors(None, 10)[1]
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert overlap(nearest_neighbors(X, 10, search="approximate").indices, true) >= 0.92
    monkeypatch.setattr(dense_search, "_MOST_SCANNED", 200)
    with pytest.warns(UserWarning, match="search='exact'"):
        found = nearest_neighbors(X, 10, search="approximate")
    assert found.recall == pytest.approx(overlap(found.indices, true), abs=0.06)


@pytest.mark.parametrize(
    "metric", ["euclidean", "manhattan", "chebyshev", "cosine", "correlation", "jaccard", "hamming"]
)
def test_approximate_sparse_search(metric):
    X = load_digits().data[:1000]
    table = cdist(*[X != 0 if metric == "jaccard" else X] * 2, {"manhattan": "cityblock"}.get(metric, metric))
    found = nearest_neighbors(sparse.csr_array(X), 10, metric=metric, search="approximate")
    check_form(found, table)
    assert (found.distances.numpy() <= true_distances(table, 10)[:, -1:] + 1e-5).mean() >= 0.93


@searches
def test_integers_by_their_prime_factors(how):
    X = prime_factors(3000)
    table = pairwise_distances(X, metric="cosine")
    found = nearest_neighbors(X, 14, metric="cosine", search=how)
    check_form(found, table)
    assert np.isclose(found.distances, true_distances(table, 14), atol=1e-6).mean() >= (1 if how == "exact" else 0.9)
    assert torch.equal(found.indices, nearest_neighbors(X, 14, metric="cosine", search=how).indices)


@searches
def test_sparse_ties_make_no_hubs_and_rows_stay_sparse(how):
    X = sparse.eye_array(2000, 3_000_000, format="csr")  # 48 GB if dense.
    found = nearest_neighbors(X, 10, metric="cosine", search=how)
    assert (found.distances == 1).all()
    assert found.indices.ravel().bincount().max() < 40


def test_a_poor_sparse_search_warns(monkeypatch):
    monkeypatch.setattr(search, "readings", lambda k: [Step(32, k, 0)] * 3)
    monkeypatch.setattr(search, "walks", lambda k: [])
    X = sparse.csr_array(np.random.default_rng(0).normal(-1.3, size=(3000, 400)).clip(0))
    with pytest.warns(UserWarning, match="search='exact'"):
        found = nearest_neighbors(X, 10, metric="cosine", search="approximate")
    true = pairwise_distances(X, metric="cosine").argsort()[:, 1:11]
    assert found.recall == pytest.approx(overlap(found.indices, true), abs=0.05)


def test_a_tie_for_last_place_does_not_excuse_a_missed_neighbour():
    assert search.tied_recall(torch.tensor([[0.1, 1, 1, 1]]), torch.tensor([[0.1, 0.2, 0.3, 1]])) == 0.5


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_used_index_survives_pickle(form):
    index = Index(form(manifold(100, 5)), "euclidean", CPU)
    before = index.neighbors(5)
    assert torch.equal(pickle.loads(pickle.dumps(index)).neighbors(5).indices, before.indices)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    arrays(float, st.tuples(st.integers(2, 25), st.integers(1, 6)), elements=st.sampled_from([0, 0, 1, -1, 0.5, 300])),
    st.integers(1, 30),
    st.sampled_from(["euclidean", "manhattan", "chebyshev", "hamming"]),
    st.sampled_from([np.asarray, sparse.csr_array]),
    st.sampled_from(["faiss", "numba", "torch"]),
    st.sampled_from(["exact", "approximate"]),
)
def test_any_small_table(X, k, metric, form, engine, how):
    table = cdist(X, X, {"manhattan": "cityblock"}.get(metric, metric))
    found = nearest_neighbors(form(X), k, metric=metric, engine=engine, search=how)
    assert found.k == min(k, len(X) - 1)
    check_form(found, table)
    if how == "exact":
        np.testing.assert_allclose(found.distances, true_distances(table, found.k), rtol=1e-4)


def test_a_query_finds_an_equal_row_even_if_compression_drops_most_of_it():
    from gpumaps.neighbors.dense_search import PointSearch

    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 100)) * 0.8 ** np.arange(100) + 0.01 * rng.normal(size=(3000, 100))
    X = np.hstack([X, np.zeros((3000, 2000))]).astype(np.float32)
    X[:300, 100:] = 0.2 * rng.normal(size=(300, 2000))
    points = torch.from_numpy(X)
    assert (PointSearch(points, 2, "approximate", "numba").nearest(5, points[:300])[1][:, 0] == 0).all()


@pytest.mark.parametrize("d", [12, 33, 200])
@pytest.mark.parametrize(("gap", "unit"), [(0, 1), (1e4, 1), (30, 1e-8), (30, 1e12)])
def test_a_rough_scan_swaps_only_near_ties(d, gap, unit):
    """Each cell holds several clusters, within which codes could tell nothing apart if the gap is wide."""
    rng = np.random.default_rng(0)
    X = (unit * (gap * rng.normal(size=(7, d))[np.arange(2100) % 7] + manifold(2100, d))).astype(np.float32)
    homes, probes = rng.integers(1, 4, 2000), rng.permuted(np.tile(np.arange(5), (100, 1)), axis=1)[:, :3]
    scanner = with_numba.Scanner(torch.from_numpy(X[:2000]), 2, torch.from_numpy(homes), 5, rough=True)
    table = np.where((homes[:, None] == probes[:, None]).any(axis=2), cdist(X[2000:], X[:2000]), np.inf)
    for k in (1, 20):
        found = scanner.nearest(torch.from_numpy(X[2000:]), k + rough_spares(k), torch.from_numpy(probes)).numpy()
        kept = np.sort(np.take_along_axis(table, found, 1))[:, :k]
        np.testing.assert_allclose(kept, np.sort(table)[:, :k], rtol=5e-3)


@searches
def test_the_threads_do_not_change_the_neighbours(how):
    X, found = manifold(3000, 40).round(1), []
    for n_jobs in (1, 3):
        with own_settings(n_jobs):
            found.append(nearest_neighbors(X, 20, search=how, engine="numba"))
    assert torch.equal(found[0].indices, found[1].indices) and torch.equal(found[0].distances, found[1].distances)
