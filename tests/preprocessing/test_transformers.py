"""Counts, gaps and views against scanpy, scikit-learn and their definitions; and every transformer's file."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.impute import KNNImputer
from sklearn.utils.estimator_checks import check_estimator

import gpumaps
from gpumaps.preprocessing import BatchCorrection, FillMissing, JoinViews, NormalizeCounts
from gpumaps.preprocessing.counts import are_raw_counts

RNG = np.random.default_rng(0)
RATES = RNG.lognormal(-1, 1.5, 400) * RNG.lognormal(0, RNG.uniform(0, 1, 400), (3, 400))
COUNTS = RNG.poisson(RATES[np.arange(300) % 3] * RNG.lognormal(0, 0.5, (300, 1))).astype(np.float32)
ROWS = RNG.normal(size=(300, 3)) @ RNG.normal(size=(3, 8)) + 50
GAPPY = np.where(RNG.random(ROWS.shape) < [0.95, *[0.25] * 7], np.nan, ROWS)
KEPT = Path(__file__).parents[1] / "formats/transformer-1"


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_counts_are_normalised_as_scanpy_does(form):
    cells, given = anndata.AnnData(COUNTS.copy()), form(COUNTS)
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=60)
    counts = NormalizeCounts(n_genes=60)
    found = counts.fit_transform(given)
    assert np.array_equal(counts.genes_, np.flatnonzero(cells.var["highly_variable"]))
    assert sparse.issparse(found) == sparse.issparse(given) and found.dtype == np.float32
    assert_allclose(sparse.csr_array(found).toarray(), cells.X[:, counts.genes_], rtol=1e-5)
    assert np.array_equal(sparse.csr_array(given).toarray(), COUNTS)


def test_an_empty_row_stays_empty_and_other_values_are_refused():
    assert not NormalizeCounts().fit(COUNTS).transform(0 * COUNTS[:1]).any()
    for rows, message in [(COUNTS - 1, "not counts"), (0 * COUNTS, "Every count is 0")]:
        with pytest.raises(ValueError, match=message):
            NormalizeCounts().fit(rows)


def test_raw_counts_are_told_from_pixels_and_from_logarithms():
    pixels = np.tile(load_digits().data, 2)
    assert are_raw_counts(COUNTS) and are_raw_counts(sparse.csr_array(COUNTS))
    assert not any(map(are_raw_counts, [pixels, np.log1p(COUNTS), np.sign(COUNTS), 0 * COUNTS]))


@pytest.mark.parametrize("standardize", [False, True])
def test_gaps_are_filled_as_scikit_learn_does(standardize, device):
    rows = np.vstack([GAPPY, np.full(8, np.nan)]) * np.arange(1, 9) ** 2
    fill = FillMissing(standardize=standardize, device=device).fit(rows[:200])
    scale = np.nanstd(rows[:200], axis=0) if standardize else 1
    filled, wanted = fill.transform(rows), KNNImputer().fit(rows[:200] / scale).transform(rows / scale) * scale
    assert np.isclose(filled, wanted, rtol=1e-5).mean() > 0.999  # Rounding may swap two donors.
    assert np.array_equal(filled[~np.isnan(rows)], rows[~np.isnan(rows)])


def test_a_sample_of_donors_has_even_a_column_with_one_value():
    rows = GAPPY.copy()
    rows[:, 0], rows[123, 0] = np.nan, 7
    fill = FillMissing(max_donors=20).fit(rows)
    assert len(fill.donors_) < 160 and (fill.transform(rows)[:, 0] == 7).all()
    with pytest.raises(ValueError, match="Column 'a' has no values"):
        fill.fit(pd.DataFrame(rows[:100], columns=[*"abcdefgh"]))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_squared_distances_are_the_weighted_sum_of_each_views_own(form):
    words = COUNTS[:, :40] + 1
    joined = JoinViews([1, 3], metrics=["euclidean", "cosine"]).fit_transform([1e6 * ROWS, form(words)])
    parts = pdist(ROWS, "sqeuclidean"), pdist(words, "cosine")
    # The mean squared distance between rows is twice their total variance.
    wanted = (parts[0] / parts[0].mean() + 9 * parts[1] / parts[1].mean()) * 2 * 300 / 299
    assert sparse.issparse(joined) == (form is not np.array)
    assert_allclose(pdist(sparse.csr_array(joined).toarray(), "sqeuclidean"), wanted, rtol=1e-4)


def test_new_rows_views_go_by_name_and_keep_the_fits_scales():
    join = JoinViews({"b": 2})
    joined = join.fit_transform({"a": ROWS, "b": COUNTS})
    assert np.array_equal(join.transform({"b": COUNTS[:2], "a": ROWS[:2]}), joined[:2])
    for views, message in [([ROWS], "had a, b"), ([COUNTS, ROWS], "400 columns, but had 8")]:
        with pytest.raises(ValueError, match=message):
            join.transform(views)


@pytest.mark.parametrize(
    ("weights", "views", "message"),
    [
        (None, [ROWS, ROWS[1:]], "'view1' has 300, 'view2' has 299"),
        (None, [pd.DataFrame(ROWS), pd.DataFrame(ROWS)[::-1]], "different orders"),
        (None, [ROWS, 0 * ROWS], "'view2' is the same in every row"),
        (None, [ROWS, GAPPY], "view 'view2' contains NaN.*FillMissing"),
        (None, ROWS, "list of views"),
        ([1], [ROWS, ROWS], "1 entries, but there are 2"),
        ([0, 0], [ROWS, ROWS], "weight of 0"),
        ([1, -1], [ROWS, ROWS], "weights must be"),
        ({"gene": 2}, {"genes": ROWS}, "Did you mean 'genes'"),
    ],
    ids=range(9),
)
def test_bad_views_are_refused(weights, views, message):
    with pytest.raises((ValueError, TypeError), match=message):
        JoinViews(weights).fit(views)


def test_explain_names_the_view_that_sets_a_group_apart():
    groups, noise = np.arange(300) % 6, np.random.default_rng(0).normal(size=(300, 33))
    views = {"genes": noise[:, 3:] + 3 * (groups == 0)[:, None], "proteins": noise[:, :3] + 3 * (groups == 1)[:, None]}
    joined = JoinViews().set_output(transform="pandas").fit_transform(views)
    first, second = gpumaps.explain(joined, noise[:, :2], groups=groups).groups[:2]
    assert "The view genes holds" in first.summary and "The view proteins holds" in second.summary
    assert "view" not in str(gpumaps.explain(joined.to_numpy(), noise[:, :2], groups=groups))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("transformer", [FillMissing(), NormalizeCounts()], ids=repr)
def test_scikit_learns_checks(transformer):
    check_estimator(transformer)


def fitted(kind):
    """A transformer, and a function that places the same few rows with it."""
    rows, batch = np.arange(120.0).reshape(30, 4) ** 2 % 17, np.arange(30) % 3
    transformer, given, options = {
        BatchCorrection: (BatchCorrection(n_components=3, n_clusters=2, random_state=0), rows, {"batch": batch % 2}),
        FillMissing: (
            FillMissing(n_neighbors=2),
            np.where(rows == 4, np.nan, rows + np.arange(30)[:, None] ** 0.5),
            {},
        ),
        JoinViews: (JoinViews({"b": 2}, metrics={"a": "cosine"}), {"a": rows[:, :3], "b": rows[:, 3:]}, {}),
        NormalizeCounts: (NormalizeCounts(n_genes=2), pd.DataFrame(rows, columns=[*"abcd"]), {}),
    }[kind]
    return transformer.fit(given, **options), lambda it: it.transform(given, **dict.fromkeys(options, batch))


@pytest.mark.parametrize("kind", [BatchCorrection, FillMissing, JoinViews, NormalizeCounts])
def test_a_saved_transformer_places_rows_alike_and_so_does_the_first_format(kind, tmp_path):
    transformer, place = fitted(kind)
    transformer.save(path := tmp_path / "saved")
    loaded = kind.load(path)
    assert np.array_equal(place(loaded), place(transformer)) and loaded.get_params() == transformer.get_params()
    assert list(loaded.get_feature_names_out()) == list(transformer.get_feature_names_out())
    with pytest.raises(ValueError, match=f"holds a {kind.__name__}, not"):
        (FillMissing if kind is JoinViews else JoinViews).load(path)
    # These files are kept for good: never write them again.
    kept = kind.load(KEPT / f"{kind.__name__.lower()}.safetensors")
    assert_allclose(place(kept), np.load(KEPT / "expected.npz")[kind.__name__], atol=1e-4)


@pytest.mark.parametrize(("kind", "given"), [(NormalizeCounts, lambda X: X), (JoinViews, lambda X: [ROWS, X])])
def test_a_sparse_result_stays_sparse_and_later_dense_ones_are_frames(kind, given):
    transformer = kind().set_output(transform="pandas")
    assert sparse.issparse(transformer.fit_transform(given(sparse.csr_array(COUNTS))))
    assert sparse.issparse(transformer.transform(given(sparse.csr_array(COUNTS))))
    assert list(transformer.transform(given(COUNTS)).columns) == list(transformer.get_feature_names_out())


def test_weights_may_be_an_array(tmp_path):
    join = JoinViews(np.array([1, 3]))
    joined = join.fit_transform([ROWS, COUNTS])
    assert_allclose([part.var(axis=0).sum() for part in np.hsplit(joined, [8])], [1, 9], rtol=1e-4)
    join.save(tmp_path / "saved")
    assert np.array_equal(JoinViews.load(tmp_path / "saved").transform([ROWS, COUNTS]), joined)
    with pytest.raises(ValueError, match="weights must be"):
        JoinViews(np.array([1, -1.0])).fit([ROWS, COUNTS])


def test_joined_frames_keep_their_index():
    frame = pd.DataFrame({"a": [1.0, 2, 4], "b": [0.0, 5, 1]}, index=[7, 0, 1])
    views = {"plain": frame.to_numpy(), "named": frame}
    joined = JoinViews().set_output(transform="pandas").fit_transform(views)
    assert list(joined.index) == [7, 0, 1] and list(joined)[2:] == ["named__a", "named__b"]
    plain = JoinViews().fit_transform(views)
    assert isinstance(plain, np.ndarray)
    assert_allclose(joined, plain)
