import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

from gpumaps import inspect_rows
from gpumaps.analysis import feature_scores

DIGITS, LABELS = load_digits(return_X_y=True)
KINDS = np.arange(300) % 3
X = np.random.default_rng(0).normal(size=(300, 4)) + 20 * np.eye(4)[KINDS]


def nearest(points, k):
    return NearestNeighbors(n_neighbors=k).fit(points).kneighbors(return_distance=False)


def test_outliers_are_scikit_learns():
    rows = np.vstack([X, [[10, 10, 10, 10]]])
    found = inspect_rows(rows)
    assert list(found) == ["outlier", "duplicate_of"] and found["outlier"].idxmax() == 300
    np.testing.assert_allclose(found["outlier"], -LocalOutlierFactor(14).fit(rows).negative_outlier_factor_, rtol=1e-4)


def test_a_row_that_shares_nothing_is_infinitely_far_out():
    rows = sparse.block_diag([np.abs(X), [[1.0]]], "csr")
    assert np.flatnonzero(np.isinf(inspect_rows(rows, metric="cosine")["outlier"])).tolist() == [300]


def test_flipped_labels_are_doubted_and_the_true_ones_suggested():
    rng = np.random.default_rng(0)
    is_flipped = rng.random(len(LABELS)) < 0.05
    found = inspect_rows(DIGITS, None, np.where(is_flipped, (LABELS + rng.integers(1, 10, len(LABELS))) % 10, LABELS))
    assert roc_auc_score(is_flipped, found["label_doubt"]) > 0.97
    assert np.mean(found["suggested_label"][is_flipped] == LABELS[is_flipped]) > 0.95


def test_unlabelled_rows_get_a_suggestion_and_a_frame_keeps_its_index():
    labels = np.array(["ash", "elm", "oak"], object)[KINDS]
    labels[:3] = None
    found = inspect_rows(pd.DataFrame(X, index=np.arange(300)[::-1]), None, labels)
    assert list(found["suggested_label"].loc[[299, 298, 297]]) == ["ash", "elm", "oak"]
    assert found["label_doubt"].iloc[:3].isna().all() and found["label_doubt"].iloc[3:].eq(0).all()
    with pytest.raises(ValueError, match="measurements"):
        inspect_rows(X, None, X[:, 0])


def test_a_tiny_class_is_not_doubted_for_its_size_but_copies_that_disagree_are():
    rows, labels = np.vstack([X, X[:3] / 20 - 9, X[:1]]), np.append(KINDS, [3, 3, 3, 1])
    doubts = inspect_rows(rows, None, labels)["label_doubt"]
    assert doubts[300:303].eq(0).all() and doubts[303] == pytest.approx(1) and doubts[0] > 0.1


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_planted_duplicates_are_all_found_and_few_others(metric, noise):
    rng = np.random.default_rng(0)
    copied = np.append(rng.permutation(len(DIGITS))[:40], [7] * 30)  # One has more close copies than neighbours.
    noise = noise * np.repeat([[1], [0.2]], [40, 30], axis=0)
    rows = np.vstack([DIGITS, DIGITS[copied] + noise * rng.normal(size=(70, 64))])
    found = inspect_rows(rows, metric=metric)["duplicate_of"]
    sources = np.append(np.arange(len(DIGITS)), copied)
    assert found[: len(DIGITS)].notna().sum() <= 2 and found[len(DIGITS) :].notna().all()
    assert np.array_equal(sources[found[len(DIGITS) :].to_numpy(int)], copied)


def test_rows_in_a_plane_are_not_duplicates_for_being_close_by_chance():
    assert inspect_rows(np.random.default_rng(0).random((2000, 2)))["duplicate_of"].notna().sum() <= 4


def test_a_row_drawn_in_another_cluster_is_the_most_misplaced():
    Z = X[:, :2].copy()
    Z[0] = Z[1]
    lengths = np.linalg.norm(Z[nearest(X, 14)] - Z[:, None], axis=2).mean(axis=1)
    found = inspect_rows(X, Z)["misplaced"]
    np.testing.assert_allclose(found, lengths / np.median(lengths))
    assert found.idxmax() == 0


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array, lambda values: values + 1e9])
def test_a_features_score_is_the_r2_of_its_map_neighbours_mean(form):
    rng, Z = np.random.default_rng(1), X[:, :2]
    values = np.c_[X[:, 0], X[:, 2] * (X[:, 2] > 1), rng.normal(size=300), np.full(300, 0.1)]
    expected = r2_score(values[:, :3], values[nearest(Z, 15), :3].mean(axis=1), multioutput="raw_values").clip(min=0)
    found = feature_scores(form(values), Z, feature_names=["a", "b", "noise", "constant"])
    np.testing.assert_allclose(found[["a", "b", "noise", "constant"]], [*expected, 0], atol=1e-5)
    assert found.is_monotonic_decreasing


def test_categories_are_scored_too():
    frame = pd.DataFrame({"kind": np.array([*"xyz"])[KINDS], "half": np.repeat(["early", "late"], 150)})
    found = feature_scores(frame, X[:, :2])
    assert found["kind=x"] > 0.99 and found["half=late"] < 0.1
    with pytest.raises(ValueError, match="rows"):
        feature_scores(frame, X[:9, :2])
