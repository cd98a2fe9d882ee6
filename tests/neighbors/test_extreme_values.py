"""A row's neighbours depend neither on the data's unit nor on an extreme value in another row."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from gpumaps import nearest_neighbors
from gpumaps.neighbors.exact import ExactIndex

N, K = 40, 5
RNG = np.random.default_rng(0)
ROWS = (RNG.random((N, 12)) * (RNG.random((N, 12)) < 0.7)).astype(np.float32).astype(np.float64)
MINKOWSKI = {"name": "minkowski", "p": 12}
METRICS = ["euclidean", "sqeuclidean", "manhattan", "chebyshev", "cosine", "correlation", "hellinger", "jaccard"]
METRICS += ["hamming", "haversine", MINKOWSKI, "precomputed", "function"]
# The fill values of NetCDF and of single and double rasters, and others that are merely far.
EXTREMES = [9.96921e36, -3.4028234e38, -1.7976931348623157e308, 1e200, 1e18, -1e9]
CASES = settings(max_examples=12, deadline=None, derandomize=True, database=None)
SINGLE = np.finfo(np.float32)

pytestmark = [
    pytest.mark.parametrize("metric", METRICS, ids=str),
    pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning"),
]


def true_distances(metric):
    if metric == "haversine":
        return haversine_distances(ROWS[:, :2])
    if metric == "hellinger":
        return cdist(np.sqrt(ROWS), np.sqrt(ROWS), "cosine")
    if metric == MINKOWSKI:
        return cdist(ROWS, ROWS, "minkowski", p=12)
    rows = ROWS != 0 if metric == "jaccard" else ROWS
    return cdist(rows, rows, "cityblock" if metric in ("manhattan", "precomputed", "function") else metric)


def plain_input(metric):
    return true_distances(metric) if metric == "precomputed" else ROWS[:, : 2 if metric == "haversine" else None].copy()


def city_blocks(a, b):
    with np.errstate(over="ignore"):
        return abs(a - b).sum()


def assert_neighbours_kept(X, metric, form, left_out=()):
    """By the fit's search and by the measures', which get an error that names a value only for the reasons below."""
    sizes = np.abs(X[X != 0])
    if form == "single" and SINGLE.tiny < sizes.min() and sizes.max() <= SINGLE.max:
        X = X.astype(np.float32)
    elif form == "sparse" and metric not in ("precomputed", "function"):
        X = sparse.csr_array(X)
    name, others = city_blocks if metric == "function" else metric, np.setdiff1d(np.arange(N), left_out)
    try:
        searched = nearest_neighbors(X, K + len(left_out), metric=name)
    except ValueError as error:
        assert metric in ("haversine", "function") and any(sign in str(error) for sign in (" has ", "returned"))
        return
    assert searched.distances.isfinite().all()
    table = true_distances(metric) + np.diag(np.full(N, np.inf))
    for found in (searched.indices.numpy(), ExactIndex(X, name).neighbors(np.arange(N), K + len(left_out))):
        lists = np.array([found[row][~np.isin(found[row], left_out)][:K] for row in others])
        wanted = np.sort(table[np.ix_(others, others)])[:, :K]
        np.testing.assert_allclose(table[others[:, None], lists], wanted, rtol=1e-4, atol=1e-7)


forms = st.sampled_from(["double", "single", "sparse"])


@CASES
@given(row=st.integers(0, N - 1), column=st.integers(0, 1), value=st.sampled_from(EXTREMES), form=forms)
def test_an_extreme_row_in_any_place_leaves_the_others_their_neighbours(metric, row, column, value, form):
    X = plain_input(metric)
    if metric == "precomputed":
        X[row] = X[:, row] = abs(value)
        X[row, row] = 0
    else:
        X[row, column] = abs(value) if metric == "hellinger" else value
    assert_neighbours_kept(X, metric, form, [row])


@CASES
@given(power=st.sampled_from([-300, -200, -60, -40, -30, -20, -10, 10, 20, 30, 37, 60, 200, 300]), form=forms)
def test_any_unit_gives_the_same_neighbours(metric, power, form):
    if metric != "haversine" or power > 0:  # Smaller angles are other places, on a flatter patch of the sphere.
        assert_neighbours_kept(plain_input(metric) * 10.0**power, metric, form)
