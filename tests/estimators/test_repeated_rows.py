"""Rows that are the same, rows that only seem so, and rows that share nothing."""

import pickle

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics import silhouette_score

import gpumaps
from gpumaps.graph import Data, duplicates
from gpumaps.losses import FuzzyCrossEntropy

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("hurried")]
X, NEW = load_digits().data[:120], load_digits().data[120:130]
WHICH = np.r_[np.arange(120), np.random.default_rng(0).integers(120, size=400)]
COUNTS_REPEATS = (gpumaps.PCA, gpumaps.SparsePCA, gpumaps.MDS, gpumaps.Autoencoder)


@pytest.mark.parametrize("encoder", [None, "linear"])
def test_repeats_leave_the_map_of_the_distinct_rows_as_it_is(make, encoder):
    if isinstance(make(), COUNTS_REPEATS):
        Z = make(max_iter=8).fit_transform(X[WHICH])
        assert np.abs(Z - Z[WHICH]).max() < 1e-3 * np.ptp(Z)
        return
    once, often = (make(encoder=encoder, max_iter=8).fit(rows) for rows in (X, X[WHICH]))
    np.testing.assert_allclose(often.embedding_, once.embedding_[WHICH], atol=1e-5 * np.ptp(once.embedding_))
    assert once.twins_ is None and np.array_equal(often.twins_, WHICH)
    for model in (often, pickle.loads(pickle.dumps(often))):
        np.testing.assert_allclose(model.transform(NEW), once.transform(NEW), atol=1e-5 * np.ptp(once.embedding_))


@pytest.mark.parametrize("method", [gpumaps.UMAP, gpumaps.Isomap, gpumaps.DiffusionMap, gpumaps.LLE])
@pytest.mark.parametrize("form", ["dense", "sparse", "precomputed", "mapped"])
def test_repeats_in_any_place_and_form(method, form, tmp_path):
    which = np.sort(WHICH)
    rows, distinct, new, new_to_distinct, metric = X[which], X, NEW, NEW, "euclidean"
    if form == "precomputed":
        rows, distinct, new, new_to_distinct, metric = (
            cdist(rows, rows),
            cdist(X, X),
            cdist(NEW, rows),
            cdist(NEW, X),
            form,
        )
    elif form == "sparse":
        rows, distinct = sparse.csr_array(rows), sparse.csr_array(X)
    elif form == "mapped":
        np.save(tmp_path / "rows.npy", rows)
        rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    once, often = (method(metric=metric, random_state=0).fit(table) for table in (distinct, rows))
    often.save(tmp_path / "model")
    np.testing.assert_array_equal(often.embedding_, once.embedding_[which])
    np.testing.assert_allclose(
        gpumaps.load(tmp_path / "model").transform(new), once.transform(new_to_distinct), atol=1e-4
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_twins_are_those_of_numpys_unique(dtype, form):
    rng = np.random.default_rng(0)
    rows = (rng.integers(-1, 2, size=(200, 60)) * (rng.random((200, 60)) < 0.02)).astype(dtype)
    rows[::2] *= -1  # Makes some zeros negative.
    _, firsts, places = np.unique(rows + 0.0, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(duplicates.find_duplicates(form(rows)), firsts[places.ravel()])
    assert duplicates.find_duplicates(form(rows[firsts])) is None


def test_rows_whose_hashes_collide_are_not_merged(monkeypatch):
    monkeypatch.setattr(duplicates, "_mixed", lambda values, factors: np.zeros(values.shape, np.uint64))
    assert duplicates.find_duplicates(X[[0, 1, 0, 2]]).tolist() == [0, 1, 0, 3]


@pytest.mark.parametrize("mark", ["label", "pin", "start"])
def test_what_tells_equal_rows_apart_keeps_them_apart(mark):
    rows, last = np.vstack([X, X]), np.arange(240) == 239
    start = np.tile(X[:, 20:22] / 5, (2, 1)) + 3 * last[:, None]
    model = gpumaps.UMAP(**{"pin": {"pinned": {239: [9, 9]}}, "start": {"init": start}}.get(mark, {}), random_state=0)
    Z = model.fit_transform(rows, last if mark == "label" else None)
    assert (Z[120:] != Z[:120]).any(axis=1).tolist() == last[120:].tolist()
    assert mark != "pin" or Z[239].tolist() == [9, 9]


def test_rows_at_distance_zero_that_are_not_the_same_stay_apart():
    Z = gpumaps.UMAP(metric="cosine", random_state=0).fit_transform(np.vstack([X, 2 * X]))
    assert len(np.unique(Z, axis=0)) == 240


def test_a_few_repeats_stay_in_the_graph_and_share_a_point():
    model = gpumaps.UMAP(random_state=0).fit(np.vstack([X, X[:1]]))
    assert model.loss_.affinities.n_rows == 121
    assert np.array_equal(model.embedding_[120], model.embedding_[0])


def test_callbacks_and_a_users_own_loss_still_see_every_row():
    class Anchored(FuzzyCrossEntropy):
        def forward(self, Z, batch):
            return super().forward(Z, batch) + (Z - torch.zeros(len(WHICH), 2)).square().mean()

    shapes = []
    gpumaps.UMAP(callbacks=[lambda trainer: shapes.append(trainer.model().shape)]).fit(X[WHICH])
    assert set(shapes) == {(len(WHICH), 2)}
    Z = gpumaps.Map(loss=Anchored()).fit_transform(X[WHICH])
    assert np.array_equal(Z, Z[WHICH])


def baskets():
    """Four kinds that share items, and 40 rows that share none."""
    kind, rows = np.repeat(np.arange(4), 40), np.zeros((200, 120))
    rows[:160, :80] = (np.arange(80) // 20 == kind[:, None]) & (np.random.default_rng(0).random((160, 80)) < 0.5)
    rows[160:, 80:] = np.eye(40)
    return rows, kind


@pytest.mark.parametrize("metric", ["jaccard", "cosine", "hellinger"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_rows_that_share_nothing_are_no_neighbours(metric, form):
    rows = baskets()[0]
    found = Data(form(rows), metric=metric).neighbors(60)
    shares = np.take_along_axis(rows @ rows.T, found.indices.numpy().astype(int), axis=1) > 0
    np.testing.assert_array_equal(found.distances.isfinite(), shares)


def test_every_method_maps_rows_that_share_nothing(make):
    if "metric" in make().get_params():
        model = make(metric="cosine", max_iter=8)
        for rows in (baskets()[0], np.eye(120)):
            assert np.isfinite(model.fit_transform(rows)).all()
            assert np.isfinite(model.transform(np.vstack([rows[-2:], np.zeros(120)]))).all()


def test_rows_that_share_nothing_neither_blur_the_map_nor_fly_off_it():
    rows, kind = baskets()
    model = gpumaps.UMAP(metric="jaccard", max_iter=300, random_state=0)
    with pytest.warns(UserWarning, match="40 of 200 rows share nothing"):
        Z = model.fit_transform(rows)
    assert silhouette_score(Z[:160], kind) > silhouette_score(model.fit_transform(rows[:160]), kind) - 0.04
    assert np.ptp(Z, axis=0).max() < 2 * np.ptp(Z[:160], axis=0).max()


def test_the_count_of_rows_that_share_nothing_says_if_it_leaves_out_repeats():
    rows = baskets()[0]
    with pytest.warns(UserWarning, match="40 of 200 distinct rows share nothing"):
        gpumaps.UMAP(metric="jaccard", max_iter=2).fit(np.vstack([rows, rows[:50]]))


def test_sparse_distances_may_name_a_repeat_in_place_of_its_twin():
    model = gpumaps.UMAP(metric="precomputed", max_iter=5, random_state=0).fit(cdist(*[np.vstack([X, X[:30]])] * 2))
    known, none = cdist(NEW, X[:30]), np.zeros((len(NEW), 120))
    to_twins, to_repeats = (model.transform(sparse.csr_array(np.hstack(D))) for D in ([known, none], [none, known]))
    np.testing.assert_allclose(to_repeats, to_twins, atol=1e-3)
