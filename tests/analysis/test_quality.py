import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, sparse, stats
from scipy.spatial.distance import cdist, pdist
from sklearn.manifold import trustworthiness
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

from gpumaps.analysis import evaluate, evaluate_points


def table(n_rows=300, n_columns=12):
    X = np.random.default_rng(0).normal(size=(n_rows, n_columns)) / np.arange(1, n_columns + 1)
    return X, X[:, :2].copy(), (X[:, 1] + X[:, 2] > 0).astype(int)


def nearest(X, rows, k):
    distances = cdist(X[rows], X)
    distances[np.arange(len(rows)), rows] = np.inf
    return distances.argsort(axis=1)[:, :k]


@pytest.mark.parametrize("k", [1, 5, 40])
def test_trustworthiness_and_continuity_equal_scikit_learns(k):
    X, Z, _ = table()
    scores = evaluate(X, Z, n_neighbors=k)
    assert scores["trustworthiness"] == pytest.approx(trustworthiness(X, Z, n_neighbors=k), abs=1e-12)
    assert scores["continuity"] == pytest.approx(trustworthiness(Z, X, n_neighbors=k), abs=1e-12)


@pytest.mark.parametrize(("n", "tolerance"), [(30, 1e-9), (300, 1e-9), (12_000, 0.015)])
def test_recall_auc_is_the_mean_recall_above_chance(n, tolerance):
    X, Z, _ = table(n)
    rows, sizes = np.random.default_rng(0).permutation(n)[:400], np.geomspace(3, n // 4, 12).round().astype(int)
    in_data, in_map = nearest(X, rows, n // 4), nearest(Z, rows, n // 4)
    recalls = [np.mean([np.isin(a[:k], b[:k]).mean() for a, b in zip(in_data, in_map, strict=True)]) for k in sizes]
    chance = sizes / (n - 1)
    expected = np.mean((recalls - chance) / (1 - chance))
    assert evaluate(X, Z, sample_size=400)["recall_auc"] == pytest.approx(expected, abs=tolerance)


def test_recall_auc_is_1_for_a_perfect_map_and_gives_no_credit_for_ties():
    X = table()[0]
    assert evaluate(X, 3 * X)["recall_auc"] == pytest.approx(1)
    assert abs(evaluate(X.round(), np.zeros((300, 2)))["recall_auc"]) < 0.03


@pytest.mark.parametrize("as_given", [np.asarray, sparse.csr_array])
def test_two_sets_of_vectors_are_compared_each_under_its_metric(as_given):
    X = table()[0]
    scaled = X * np.random.default_rng(1).uniform(0.1, 10, (len(X), 1))
    same = evaluate(X, as_given(scaled), metric="cosine", map_metric="cosine")
    for name in ("recall", "recall_auc", "trustworthiness", "continuity", "spearman"):
        assert same[name] == pytest.approx(1, abs=1e-3)
    unit, rows = X / np.linalg.norm(X, axis=1, keepdims=True), np.arange(len(X))
    shared = [len(set(a) & set(b)) / 15 for a, b in zip(nearest(X, rows, 15), nearest(unit, rows, 15), strict=True)]
    np.testing.assert_allclose(evaluate_points(X, as_given(scaled), map_metric="cosine")["recall"], shared)
    with pytest.raises(ValueError, match="300 rows but Z has 299"):
        evaluate(X, as_given(scaled[1:]), map_metric="cosine")


def test_sampled_measures_follow_their_definitions():
    X, Z, labels = table(2500)
    rng = np.random.default_rng(0)
    rows, (i, j) = rng.permutation(2500)[:2000], rng.integers(2500, size=(2, 20_000))
    in_data, in_map = nearest(X, rows, 15), nearest(Z, rows, 15)
    given, drawn = np.linalg.norm(X[i] - X[j], axis=1), np.linalg.norm(Z[i] - Z[j], axis=1)
    best_scale = optimize.minimize_scalar(lambda scale: np.sum((given - scale * drawn) ** 2))
    expected = {
        "recall": np.mean([len(set(a) & set(b)) / 15 for a, b in zip(in_data, in_map, strict=True)]),
        "purity": np.mean(labels[in_map] == labels[rows, None]),
        "accuracy": np.mean(KNeighborsClassifier(15).fit(Z, labels).predict(None)[rows] == labels[rows]),
        "torn": np.mean(np.linalg.norm(Z[rows, None] - Z[in_data], axis=2) > np.quantile(drawn, 0.2)),
        "spearman": stats.spearmanr(given, drawn)[0],
        "density": stats.spearmanr(
            np.linalg.norm(X[rows, None] - X[in_data], axis=2).mean(axis=1),
            np.linalg.norm(Z[rows, None] - Z[in_map], axis=2).mean(axis=1),
        )[0],
        "stress": np.sqrt(best_scale.fun / np.sum(given**2)),
    }
    scores = evaluate(X, Z, labels)
    assert {name: scores[name] for name in expected} == pytest.approx(expected, abs=1e-9)
    assert all(type(score) is float for score in scores.values())


def test_estimated_ranks_are_close_to_exact_ones(monkeypatch):
    X, Z, _ = table(6000)
    Z = X[:, 1:3]
    estimated = evaluate(X, Z, sample_size=500)
    monkeypatch.setattr("gpumaps.analysis.quality._MOST_ROWS_RANKED_EXACTLY", 6000)
    exact = evaluate(X, Z, sample_size=500)
    assert estimated != exact
    assert estimated == pytest.approx(exact, abs=0.005)


def test_a_long_map_needs_no_square_table():
    X, Z, _ = table(40_000)
    tracemalloc.start()
    evaluate(X, Z, sample_size=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000**2 / 8


def test_every_form_of_input_scores_alike(tmp_path):
    X, Z, labels = table()
    np.save(tmp_path / "X.npy", X)
    expected = pytest.approx(evaluate(X, Z, labels), abs=1e-4)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for form in (pd.DataFrame(X), sparse.coo_matrix(X), torch.tensor(X), mapped, X.tolist(), X + 1e7):
        assert evaluate(form, 1000 * torch.tensor(Z), pd.Series(labels).map({0: "a", 1: "b"})) == expected
    for distances in (cdist(X, X), pdist(X), 1e-50 * pdist(X)):
        assert evaluate(distances, Z, labels, metric="precomputed") == expected


@pytest.mark.parametrize(("stored", "with_self"), [(5, False), (15, False), (30, True)])
def test_a_neighbour_graph_gives_the_measures_it_can(stored, with_self):
    X, Z, _ = table()
    graph = kneighbors_graph(X, stored, mode="distance", include_self=with_self)
    scores, full = evaluate(graph, Z, metric="precomputed"), evaluate(X, Z, n_neighbors=min(stored, 15))
    assert set(scores) == {"recall", "continuity", "torn", "density"}
    assert scores == pytest.approx({name: full[name] for name in scores})


def test_missing_distances_are_left_out():
    Z = table()[1]
    distances = pdist(Z)
    distances[distances > np.quantile(distances, 0.9)] = np.nan
    scores = evaluate(distances, Z, metric="precomputed")
    assert (scores["spearman"], scores["stress"]) == pytest.approx((1, 0), abs=1e-6)


def test_distances_need_not_be_symmetric():
    X, Z, _ = table()
    stretched = cdist(X, X) * np.linspace(1, 1.01, 300)[:, None]
    assert evaluate(stretched, Z, metric="precomputed")["recall"] == evaluate(X, Z)["recall"]


def test_a_row_with_no_stored_neighbour_is_not_scored():
    X, Z, _ = table()
    graph = kneighbors_graph(X, 15, mode="distance").tolil()
    graph[7] = 0
    expected = evaluate_points(X, Z)["recall"]
    expected[7] = np.nan
    np.testing.assert_array_equal(evaluate_points(graph, Z, metric="precomputed")["recall"], expected)


def test_several_sizes_classes_and_points_agree():
    X, Z, labels = table()
    scores = evaluate(X, Z, labels, n_neighbors=[10, 30], by_class=True)
    wide, points = evaluate(X, Z, labels, n_neighbors=30), evaluate_points(X, Z, labels, n_neighbors=10)
    for name, values in points.items():
        assert scores[f"{name}@30"] == pytest.approx(wide[name])
        assert scores[name] == scores[f"{name}@10"] == pytest.approx(values.mean())
    assert scores["recall[1]"] == pytest.approx(points["recall"][labels == 1].mean())
    assert np.isfinite(evaluate_points(X, Z, sample_size=40)["recall"]).sum() == 40


def test_a_misplaced_row_scores_worst():
    X = table()[1]
    Z = X.copy()
    Z[X[:, 0].argmin()] = X[X[:, 0].argmax()]
    assert evaluate_points(X, Z)["trustworthiness"].argmin() == X[:, 0].argmin()


def test_missing_labels_count_neither_way():
    X, Z, _ = table()
    scores = evaluate(X, Z, ["a", None, float("nan")] * 100)
    assert scores["purity"] == scores["accuracy"] == 1


def test_a_collapsed_map_scores_as_chance():
    X, Z, _ = table()
    scores = evaluate(X, 0 * Z)
    assert (scores["spearman"], scores["stress"]) == (0, 1)
    assert scores["continuity"] == pytest.approx(0.5, abs=0.05)
    json.dumps(scores, allow_nan=False)


@pytest.mark.parametrize("n_rows", [3, 4, 16, 30])
def test_tiny_maps_score_within_bounds(n_rows):
    X, Z, labels = table(n_rows)
    assert evaluate(Z, Z)["trustworthiness"] == 1
    assert all(-1 <= score <= 1 for score in evaluate(X, X[:, -2:], labels).values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Z": np.zeros((299, 2))}, "X has 300 rows but Z has 299"),
        ({"Z": np.full((300, 2), np.nan)}, "Z contains NaN"),
        ({"labels": [1, 2]}, "one value for each of the 300 rows"),
        ({"metric": "nearby"}, "metric must be"),
        ({"metric": "precomputed"}, "square"),
        ({"metric": "precomputed", "X": -np.ones((300, 300))}, "negative"),
        ({"metric": "haversine"}, "latitude"),
        ({"n_neighbors": 0}, "n_neighbors"),
        ({"n_neighbors": []}, "n_neighbors"),
        ({"sample_size": 0.5}, "sample_size"),
        ({"by_class": True}, "needs labels"),
    ],
)
def test_bad_input_is_named(change, message):
    X, Z, _ = table()
    with pytest.raises(ValueError, match=message):
        evaluate(**{"X": X, "Z": Z} | change)


def test_importing_evaluate_loads_no_heavy_library():
    code = "import sys; from gpumaps.analysis import evaluate; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"torch", "numba", "pandas", "sklearn"} & set(loaded.split())


PERFECT = dict.fromkeys(["recall", "trustworthiness", "continuity", "spearman", "density", "purity", "accuracy"], 1)
PERFECT |= {"recall_auc": 1, "torn": 0, "stress": 0}
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])


@pytest.mark.parametrize("n_rows", [3, 4, 5, 7, 10, 16, 17, 30, 74, 76, 120, 200])
def test_a_perfect_small_map_scores_perfectly(n_rows):
    labels = np.arange(n_rows) // 4 if n_rows > 4 else np.arange(n_rows) // 2
    X = np.random.default_rng(0).normal(size=(n_rows, 2)) + 30 * np.c_[labels**1.5, labels % 2]
    assert evaluate(X, 3 * X @ TURN, labels) == pytest.approx(PERFECT, abs=1e-6)
    for name, values in evaluate_points(X, 3 * X @ TURN, labels).items():
        assert set(values[~np.isnan(values)]) == {PERFECT[name]}


@pytest.mark.parametrize("n_rows", [3, 5, 10, 20, 60])
def test_a_random_small_map_scores_as_chance(n_rows):
    rng, labels = np.random.default_rng(0), np.arange(n_rows) % 2
    scores = pd.DataFrame(evaluate(*rng.random((2, n_rows, 2)), labels) for _ in range(240 // n_rows)).mean()
    assert scores["recall"] == pytest.approx(max(n_rows // 5, 1) / (n_rows - 1), abs=0.1)
    assert scores[["trustworthiness", "continuity", "purity", "accuracy"]].between(0.3, 0.65).all()
    assert scores[["spearman", "density"]].abs().max() < 0.2
    assert scores["torn"] > 0.4 and scores["stress"] > 0.3


def test_a_small_map_is_measured_on_all_its_pairs_and_by_a_given_neighbourhood():
    X, Z, _ = table(20)
    scores = evaluate(X, Z, n_neighbors=8)
    assert scores["spearman"] == pytest.approx(stats.spearmanr(pdist(X), pdist(Z))[0])
    assert scores["trustworthiness"] == pytest.approx(trustworthiness(X, Z, n_neighbors=8))


@pytest.mark.parametrize("turn", [TURN, np.eye(2)], ids=["rounded", "exact"])
def test_ties_do_not_count_against_a_small_map(turn):
    grid = np.argwhere(np.ones((4, 4))).astype(float)
    scores = evaluate(grid, (grid @ turn).astype(np.float32))
    assert scores == pytest.approx({name: PERFECT[name] for name in scores}, abs=1e-6)


def test_a_measure_with_nothing_to_compare_is_nan_and_says_why():
    with pytest.warns(UserWarning) as caught:
        scores = evaluate(np.eye(3), [[0, 0], [2, 0], [1, 3**0.5]], ["a", "b", "c"], by_class=True)
    unknown = ["spearman", "density", "purity", "accuracy"]
    assert [str(warning.message).split(" is NaN, as ")[0] for warning in caught] == unknown
    assert np.isnan([scores[name] for name in [*unknown, "purity[a]"]]).all()
    assert (scores["recall"], scores["torn"], scores["recall[a]"]) == (1, 0, 1)


@pytest.mark.filterwarnings("ignore:.*is NaN")
@pytest.mark.parametrize("metric", ["cosine", "jaccard"])
def test_a_random_small_map_gets_no_credit_for_rows_that_share_nothing(metric):
    rng = np.random.default_rng(0)
    rows = 1.0 * (rng.random((200, 1000)) < 0.005)
    scores = evaluate(rows, rng.normal(size=(200, 2)), metric=metric)
    assert scores["recall"] < 0.12 and scores["recall_auc"] < 0.03


def test_mixing_is_the_share_of_neighbours_from_other_batches_over_that_of_the_class():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 2
    batch = np.where(labels, rng.integers(3, size=400), rng.random(400) < 0.1)
    Z = rng.normal(size=(400, 2)) + np.c_[50 * labels, batch]
    nearest = np.linalg.norm(Z[:, None] - Z, axis=2).argsort(axis=1)[:, 1:16]
    found, others = (batch[nearest] != batch[:, None]).mean(), batch[:, None] != batch
    ideal = np.mean([others[row, labels == labels[row]].mean() for row in range(400)])
    assert evaluate(Z, Z, labels, batch=batch)["mixing"] == pytest.approx(found / ideal)
    assert evaluate(Z, Z, batch=batch)["mixing"] == pytest.approx(found / others.mean())
    assert evaluate(Z, Z, batch=np.where(np.arange(400) < 40, None, labels))["mixing"] == 0
    with pytest.warns(UserWarning, match="mixing is NaN, as no row has a classmate from another batch"):
        evaluate(Z, Z, labels, batch=labels)
