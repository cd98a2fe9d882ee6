"""`BatchCorrection` on planted kinds and batches, whose rows without the batches are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from gpumaps.preprocessing import BatchCorrection, harmony

RNG = np.random.default_rng(0)
KIND, BATCH = RNG.integers(4, size=1600), np.arange(1600) % 4
BATCH[KIND == 3] = 0  # Batches differ in what they hold, so taking off their means would not do.
CLEAN = 8 * np.eye(12)[KIND] + RNG.normal(size=(1600, 12))
# Each batch moves each kind in its own way.
X = CLEAN + (RNG.normal(size=(4, 1, 12)) + 0.4 * RNG.normal(size=(4, 4, 12)))[BATCH, KIND] + 100
OLD = BATCH < 3


def gaps(rows, batch=BATCH, kind=KIND):
    """The mean distance between two batches' means of a kind that they share."""
    means = pd.DataFrame(rows).groupby([kind, batch]).mean()
    return np.mean([pdist(means.loc[k]).mean() for k in range(3)])


@pytest.fixture(scope="module")
def reference():
    correction = BatchCorrection(random_state=0)
    return correction, correction.fit_transform(X[OLD], batch=BATCH[OLD])


def test_batches_come_together_and_kinds_stay_apart(device):
    corrected = BatchCorrection(random_state=0, device=device).fit_transform(X, batch=BATCH)
    assert gaps(corrected) < gaps(X) / 5  # The ridge leaves a sixth.
    assert_allclose(*(pdist(pd.DataFrame(rows).groupby(KIND).mean()) for rows in (corrected, CLEAN)), rtol=0.25)
    own = (KIND == 0) & (BATCH == 1)
    assert np.corrcoef(pdist(corrected[own]), pdist(CLEAN[own]))[0, 1] > 0.97
    assert abs(corrected.mean() - X.mean()) < 0.1


def test_each_of_two_columns_is_corrected_for():
    day = np.random.default_rng(1).integers(2, size=len(X))
    rows, columns = X + 3 * np.eye(12)[9 + day], pd.DataFrame({"donor": BATCH, "day": day})
    correction = BatchCorrection(random_state=0)
    both = correction.fit_transform(rows, batch=columns)
    assert gaps(both) < gaps(rows) / 5 and gaps(both, day) < gaps(rows, day) / 5
    assert gaps(BatchCorrection(random_state=0).fit_transform(rows, batch=BATCH), day) > 3
    assert_allclose(correction.transform(rows, batch=columns[["day", "donor"]]), both, atol=1e-3)
    assert_allclose(BatchCorrection(random_state=0).fit_transform(rows, batch=columns.to_numpy()), both)
    with pytest.raises(ValueError, match="the fit had 2: donor, day"):
        correction.transform(rows, batch=day)


@pytest.mark.parametrize("order", [1, -1])
def test_the_regression_is_weighted_ridge_least_squares(order):
    rng = np.random.default_rng(0)
    rows, weights, groups = rng.normal(size=(60, 3)), rng.dirichlet([1, 1], 60), np.arange(60) % 6
    design = np.hstack([np.eye(3)[np.arange(6) // 2], np.eye(2)[np.arange(6) % 2]][::order])
    members = np.eye(6)[groups]
    intercepts, effects = harmony._regress(
        design, members.T @ weights, np.einsum("ig,ik,id->gkd", members, weights, rows)
    )
    for k, roots in enumerate(np.sqrt(weights.T)[:, :, None]):
        ridge = np.sqrt(0.2 * design[groups].mean(axis=0) * weights[:, k].sum())
        terms = np.vstack([roots * np.c_[np.ones(60), design[groups]], np.c_[np.zeros(5), np.diag(ridge)]])
        wanted = np.linalg.lstsq(terms, np.vstack([roots * rows, np.zeros((5, 3))]))[0]
        assert_allclose(np.vstack([intercepts[k], effects[:, k]]), wanted, atol=1e-7)


def test_a_row_of_a_fitted_batch_lands_where_it_did_whatever_comes_with_it(reference):
    correction, corrected = reference
    mixed = correction.transform(X, batch=BATCH.astype(float))
    assert_allclose(mixed[OLD], corrected, atol=1e-3)
    assert_allclose(correction.transform(X[OLD][:1], batch=[str(BATCH[OLD][0])]), corrected[:1], atol=1e-3)
    assert_allclose(mixed[~OLD], correction.transform(X[~OLD]), atol=1e-3)


def test_a_new_batch_is_placed_on_the_reference(reference):
    correction, corrected = reference
    order = np.argsort(~OLD, kind="stable")
    placed, as_it_came = (np.vstack([corrected, new]) for new in (correction.transform(X[~OLD]), X[~OLD]))
    assert gaps(as_it_came, OLD[order], KIND[order]) > 3 and gaps(placed, OLD[order], KIND[order]) < 0.6


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_wide_rows_are_taken_to_their_principal_axes(form):
    wide = X @ np.random.default_rng(0).normal(size=(12, 80))
    correction = BatchCorrection(n_components=5, random_state=0)
    # One batch needs no correction, which leaves the axes alone.
    axes = correction.fit_transform(form(wide), batch=np.zeros(len(X)))
    assert_allclose(np.abs(axes), np.abs(PCA(5).fit_transform(wide)), atol=0.02)
    assert list(correction.get_feature_names_out()) == ["PC1", "PC2", "PC3", "PC4", "PC5"]


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_do_not_matter(reference, unit):
    assert_allclose(
        BatchCorrection(random_state=0).fit_transform(X[OLD] * unit, batch=BATCH[OLD]) / unit, reference[1], atol=0.3
    )


def test_a_batch_that_shares_nothing_is_named_and_left_where_it_is():
    names = np.where(KIND == 3, "alone", BATCH.astype(str))
    with pytest.warns(UserWarning, match="'alone' shares no neighbourhood") as caught:
        corrected = BatchCorrection(random_state=0).fit_transform(X, batch=names)
    assert len(caught) == 1 and np.abs(corrected - X)[KIND == 3].mean() < 0.05


@pytest.mark.filterwarnings("error")
def test_a_batch_of_one_row_stays_among_its_kind():
    corrected = BatchCorrection(random_state=0).fit_transform(X, batch=["one", *BATCH[1:]])
    distances = np.linalg.norm(corrected - corrected[0], axis=1)
    assert (KIND[np.argsort(distances)[:20]] == KIND[0]).all()


def test_a_pipeline_hands_on_the_batches(reference):
    pipeline = make_pipeline(BatchCorrection(random_state=0), FunctionTransformer())
    assert np.array_equal(pipeline.fit_transform(X[OLD], batchcorrection__batch=BATCH[OLD]), reference[1])


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (None, "pass batch="),
        (BATCH[:-1], "one value for each"),
        ([*"ab", None, *BATCH[3:]], r"missing in 1 row.*row 2,"),
        (pd.Series(np.where(BATCH == 2, None, "a"), dtype="category"), "missing in"),
        (np.where(BATCH == 2, np.nan, BATCH), "missing in"),
        (X[:, 0], "does not name batches"),
    ],
    ids=["none", "short", "None", "categorical", "NaN", "measurements"],
)
def test_bad_batches_are_refused_and_change_nothing(reference, batch, message):
    correction, corrected = reference
    with pytest.raises(ValueError, match=message):
        correction.fit(X[:, :5], batch=batch)
    assert_allclose(correction.transform(X[OLD], batch=BATCH[OLD]), corrected, atol=1e-3)
