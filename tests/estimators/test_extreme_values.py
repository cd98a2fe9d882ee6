"""No-data values and extreme units give the plain data's map, or an error that names the value."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

import gpumaps

X, DIGIT = (part[:200] for part in load_digits(return_X_y=True))
NO_DATA, LOWEST = 9.96921e36, np.finfo(float).min

pytestmark = [pytest.mark.usefixtures("shortened"), pytest.mark.filterwarnings("error::RuntimeWarning")]


def purity(Z):
    """Of the rows but the first."""
    return np.mean(DIGIT[1:][cdist(Z[1:200], Z[1:200]).argsort(axis=1)[:, 1:6]] == DIGIT[1:, None])


def with_value(value, dtype=float, row=0):
    rows = X.astype(dtype)
    rows[row, 5] = value
    return rows


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        (with_value(NO_DATA, np.float32), "9.96921e.36 at row 0, column 5"),
        (with_value(LOWEST), "-1.79769e.308 at row 0, column 5"),
        (sparse.csr_array(with_value(LOWEST)), "-1.79769e.308 at row 0, column 5"),
        (np.vstack([X, np.full((900, 64), NO_DATA)]), "9.96921e.36 at row 200"),
    ],
    ids=["single", "double", "sparse", "most rows"],
)
def test_a_no_data_value_is_named_and_the_other_rows_are_mapped(rows, named):
    with pytest.warns(UserWarning, match=named):
        assert purity(gpumaps.UMAP(max_iter=60, random_state=0).fit_transform(rows)) > 0.93


def test_scores_do_not_depend_on_which_row_has_it():
    Z = gpumaps.PCA().fit_transform(X)
    first, later = (gpumaps.evaluate(with_value(NO_DATA, np.float32, row), Z)["recall"] for row in (0, 7))
    assert first == pytest.approx(later, abs=0.01) == gpumaps.evaluate(X, Z)["recall"]


@pytest.mark.parametrize("factor", [2.0**-200, 2.0**200])
@pytest.mark.parametrize("form", ["dense", "sparse", "precomputed", "given"])
def test_units_beyond_single_precision_change_nothing(factor, form, roughly_placed):
    def results(rows):
        model, fit = gpumaps.PaCMAP(max_iter=5, random_state=0), {}
        old, new, more = rows[:180], rows[180:], rows[180:]
        if form == "sparse":
            old, new, more = map(sparse.csr_array, (old, new, more))
        elif form == "precomputed":
            model.metric, (old, new, more) = form, (cdist(old, old), cdist(new, old), cdist(new, rows))
        elif form == "given":
            fit["neighbors"] = NearestNeighbors(n_neighbors=60).fit(old).kneighbors()[::-1]
        return model.fit_transform(old, **fit), model.transform(new), model.novelty(new), model.update(more).embedding_

    jittered = X + np.random.default_rng(0).normal(scale=0.01, size=X.shape)  # No ties.
    for got, wanted in zip(results(jittered * factor), results(jittered), strict=True):
        assert np.median(np.abs(got - wanted)) <= 1e-3 * np.ptp(wanted)


@pytest.mark.parametrize("name", ["MDS", "Isomap", "Autoencoder"])
@pytest.mark.parametrize(("factor", "words"), [(1e-60, "e-59 apart.*too small"), (1e60, "e.61 apart.*too large")])
def test_what_works_in_the_datas_units_refuses_those(name, factor, words):
    with pytest.raises(ValueError, match=words):
        getattr(gpumaps, name)().fit(X * factor)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("PCA", with_value(LOWEST)),
        ("PCA", with_value(1e200)),
        ("SparsePCA", with_value(-3.4e38, np.float32)),
        ("Isomap", sparse.csr_array(with_value(LOWEST))),
    ],
)
def test_a_value_that_would_overflow_is_named(name, rows):
    with pytest.raises(ValueError, match=r"at row 0, column 5.*too large"):
        getattr(gpumaps, name)().fit(rows)


def test_a_large_constant_column_leaves_a_sparse_start_as_it_was():
    plain, timed = (
        gpumaps.UMAP(max_iter=0, random_state=0).fit_transform(sparse.csr_array(rows))
        for rows in (X, np.c_[X, np.full(200, 1.7e18)])
    )
    np.testing.assert_allclose(timed, plain, atol=0.02)


def test_empty_columns_cost_the_start_nothing():
    stored = sparse.csr_array(X)
    wide = sparse.csr_array((stored.data, stored.indices << 14, stored.indptr), shape=(200, 1 << 20))
    wanted = gpumaps.UMAP(max_iter=0, random_state=0).fit_transform(stored)
    tracemalloc.start()
    Z = gpumaps.UMAP(max_iter=0, random_state=0).fit_transform(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6 and np.array_equal(Z, wanted)


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_new_durations_count_in_the_unit_of_the_fit(unit, tmp_path):
    def forms(waits):
        return pd.DataFrame({"one": 1.0, "wait": waits}), waits.to_numpy()[:, None]

    waits = pd.to_timedelta(np.arange(5), unit="D")
    for fitted, same in zip(forms(waits.as_unit("s")), forms(waits.as_unit(unit)), strict=True):
        gpumaps.PCA(1).fit(fitted).save(tmp_path / "m")
        np.testing.assert_allclose(
            gpumaps.load(tmp_path / "m").transform(same)[:, 0], 86400 * np.arange(-2, 3), atol=1e-6
        )


@pytest.mark.parametrize("sharpness", [40, 100])
def test_probabilities_in_very_tight_clusters_are_ordinary_data(sharpness):
    logits = sharpness * np.eye(3)[np.repeat([0, 1, 2], [180, 10, 10])]
    rows = softmax(logits + np.random.default_rng(0).normal(size=(200, 3)), axis=1)
    with warnings.catch_warnings(action="error"):
        Z = gpumaps.MDS(max_iter=5, random_state=0).fit_transform(rows)
    np.testing.assert_allclose(cdist(Z, Z), cdist(rows, rows), atol=0.01)
