"""Growing a fitted map."""

import pickle
from copy import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import NearestNeighbors, kneighbors_graph

import gpumaps
from gpumaps.graph import fuzzy_affinities
from gpumaps.io.safetensors_file import read_saved, write_saved
from gpumaps.neighbors.index import Index
from gpumaps.out_of_sample.continuation import ending
from gpumaps.training import Phase, Plan, Ramp
from gpumaps.training.plan import loss_settings

# Four clusters, of which the fitted rows lack the last.
_ROWS, _CLASSES = make_blobs(200, 8, centers=4, cluster_std=0.8, random_state=3)
_ORDER = np.argsort(_CLASSES == 3, kind="stable")
X, Y, N = _ROWS[_ORDER].astype(np.float32), _CLASSES[_ORDER], 140


class LearntSprings(gpumaps.Loss):
    def __init__(self):
        super().__init__()
        self.offset = torch.nn.Parameter(torch.zeros(()))

    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(10))

    def forward(self, Z, batch):
        pull, push = batch.edge_sum(Z, self.edges, torch.log1p), batch.sampled_sum(Z, lambda s: 1 / (1 + s))
        return (pull + 30 * push / batch.n) / batch.n - 1e-3 * self.offset


class GrowingSprings(gpumaps.Recipe):
    def make_loss(self):
        return LearntSprings()


def umap(**arguments):
    return gpumaps.UMAP(**{"max_iter": 60, "random_state": 0} | arguments)


def nearest(rows, k, metric="euclidean"):
    return NearestNeighbors(n_neighbors=k, metric=metric).fit(rows).kneighbors()[1]


def purity(Z, labels=Y):
    return (labels[nearest(np.asarray(Z), 10)] == labels[:, None]).mean(axis=1)


def median_move(before, after):
    return np.median(np.linalg.norm(after[: len(before)] - before, axis=1)) / np.ptp(before, axis=0).max()


@pytest.fixture(scope="module")
def fitted():
    return umap().fit(X[:N])


@pytest.fixture
def searches(monkeypatch):
    """For each search, how many rows asked, and how many were searched."""
    made, search = [], Index.neighbors

    def noting(index, k, queries=None):
        made.append((index.n if queries is None else queries.shape[0], index.n))
        return search(index, k, queries)

    monkeypatch.setattr(Index, "neighbors", noting)
    return made


@pytest.mark.parametrize(("method", "steps"), [(gpumaps.UMAP, 200), (gpumaps.TSNE, 200), (gpumaps.MAPIT, 1000)])
def test_a_new_digit_forms_a_cluster_and_old_rows_stay(method, steps):
    rows, digits = (part[:700] for part in load_digits(return_X_y=True))
    order, n = np.argsort(digits == 4, kind="stable"), (digits != 4).sum()
    rows, digits = rows[order], digits[order]
    model = method(max_iter=steps, random_state=0).fit(rows[:n])
    before, placed = model.embedding_, model.transform(rows[n:])
    assert model.update(rows[n:]) is model
    assert purity(model.embedding_, digits)[n:].mean() > 0.93 > purity(np.vstack([before, placed]), digits)[n:].mean()
    assert median_move(before, model.embedding_) < 0.03
    assert model.n_iter_ == len(model.history_["loss"]) <= steps / 4


@pytest.mark.parametrize(
    "method",
    [gpumaps.LargeVis, gpumaps.PaCMAP, gpumaps.TriMap, gpumaps.SNE, GrowingSprings],
)
def test_any_recipe_of_free_coordinates_grows(method):
    model = method(max_iter=80, random_state=0).fit(X[:N])
    before = model.embedding_
    model.update(X[N:])
    assert purity(model.embedding_).mean() > 0.97
    assert median_move(before, model.embedding_) < 0.1
    assert (Y[cdist(model.transform(X[-5:] + 0.3), model.embedding_).argmin(axis=1)] == 3).all()


def test_a_grown_map_of_distances_has_the_stress_of_a_fresh_one():
    model = gpumaps.MDS(random_state=0).fit(X[:N]).update(X[N:])
    assert model.stress_ == pytest.approx(((cdist(X, X) - cdist(*[model.embedding_] * 2)) ** 2).sum() / 2, rel=1e-3)
    assert model.stress_ < 1.1 * gpumaps.MDS(random_state=0).fit(X).stress_


def test_a_loss_keeps_what_it_has_learnt():
    model = GrowingSprings(max_iter=40, random_state=0).fit(X[:N])
    learnt = model.loss_.offset.item()
    assert model.update(X[N:]).loss_.offset.item() > learnt > 1


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (gpumaps.PCA(), "projection"),
        (gpumaps.MDS(solver="classical"), "solved"),
        (gpumaps.LaplacianEigenmaps(n_neighbors=60, solver="gradient", max_iter=2), "solved"),
        (gpumaps.LaplacianEigenmaps(n_neighbors=60, encoder="linear", max_iter=2), "solved"),
    ],
)
@pytest.mark.filterwarnings("ignore:The map has not converged")
def test_a_method_that_cannot_says_so(model, reason):
    with pytest.raises(NotFittedError):
        model.update(X[N:])
    with pytest.raises(ValueError, match=f"cannot be updated, as .*{reason}.*transform"):
        model.fit(X[:N]).update(X[N:])


@pytest.mark.parametrize(("metric", "kind"), [("euclidean", np.asarray), ("cosine", sparse.csr_array)])
def test_only_new_rows_are_searched_for_and_the_lists_stay_true(metric, kind, searches):
    rows = load_digits().data[:900] + np.random.default_rng(0).uniform(0, 0.1, (900, 64))
    rows = np.random.default_rng(0).permutation(rows)
    model = umap(metric=metric, max_iter=4).fit(kind(rows[:600]))
    searches.clear()
    for start in (600, 700, 800):
        model = pickle.loads(pickle.dumps(model)).update(kind(rows[start : start + 100]))
    assert {asking for asking, _ in searches} == {100}
    (lists,) = model._fit.neighbor_lists
    assert (lists[:, :, None] == nearest(rows, 14, metric)[:, None]).any(axis=1).mean() > 0.98
    assert (np.diff(np.sort(lists), axis=1) > 0).all()


def test_saved_models_grow_alike_and_place_alike(fitted, tmp_path, searches):
    fitted.save(tmp_path / "m")
    loaded, grown = gpumaps.load(tmp_path / "m").update(X[N:]), copy(fitted).update(X[N:])
    np.testing.assert_array_equal(loaded.embedding_, grown.embedding_)
    grown.save(tmp_path / "m")
    searches.clear()
    np.testing.assert_array_equal(gpumaps.load(tmp_path / "m").transform(X[:9] + 0.3), grown.transform(X[:9] + 0.3))
    assert searches == [(9, 200)] * 2


def test_a_model_of_the_first_release_grows():
    model = gpumaps.load(Path(__file__).parents[1] / "formats" / "model-1" / "umap.safetensors")
    before, rows = model.embedding_, model._fit.data.whole.X
    assert model._fit.neighbor_lists == []
    names = getattr(model, "feature_names_in_", None)
    model.update(rows[:5] + 0.01 if names is None else pd.DataFrame(rows[:5] + 0.01, columns=names))
    assert len(model.embedding_) == len(before) + 5 == len(model._fit.neighbor_lists[0])


def test_damaged_lists_are_refused(fitted, tmp_path):
    fitted.save(tmp_path / "m")
    content = read_saved(tmp_path / "m", "model", 1)
    write_saved(tmp_path / "bad", "model", 1, content | {"neighbor_lists": [content["neighbor_lists"][0] + 100]})
    with pytest.raises(ValueError, match="damaged"):
        gpumaps.load(tmp_path / "bad")


def test_a_failure_leaves_the_model_as_it_was(fitted):
    def fail(trainer):
        raise KeyboardInterrupt

    model = copy(fitted).set_params(callbacks=[fail])
    state, placed = dict(vars(model)), model.transform(X[N:])
    for rows, y, error, message in [
        (X[N:, :5], None, ValueError, "5 features, but UMAP is expecting 8"),
        (X[N:] * np.nan, None, ValueError, "NaN at row 0"),
        (X[:0], None, ValueError, "0 sample"),
        (X[N:], Y[N:], ValueError, "60 labels, but needs 200"),
        (X[N:], None, KeyboardInterrupt, None),
    ]:
        with pytest.raises(error, match=message):
            model.update(rows, y)
        assert vars(model).keys() == state.keys()
        assert all(vars(model)[name] is value for name, value in state.items())
    np.testing.assert_array_equal(model.transform(X[N:]), placed)


def test_the_arguments_of_the_fit_count(fitted):
    changed = copy(fitted).set_params(n_components=3, min_dist=0.9).update(X[N:])
    np.testing.assert_array_equal(changed.embedding_, copy(fitted).update(X[N:]).embedding_)
    assert changed.min_dist == 0.9


def test_labels():
    names, rows = np.array(["b", "c", "a"])[np.arange(200) % 3], np.random.default_rng(0).normal(size=(200, 4))
    model = umap(target_weight=0.9).fit(rows[:N], names[:N])
    unlabelled = copy(model).update(rows[N:])
    assert unlabelled._fit.data.whole.labels.tolist() == model._fit.data.whole.labels.tolist() + [-1] * 60
    assert purity(model.update(rows[N:], names).embedding_, names)[N:].mean() > 0.8
    assert purity(unlabelled.embedding_, names)[N:].mean() < 0.6
    measured = umap(target_metric="l2", max_iter=4).fit(rows[:N], rows[:N, 0]).update(rows[N:])
    assert measured._fit.data.whole.measurements.isnan().tolist() == [False] * N + [True] * 60


@pytest.mark.parametrize("as_array", [False, True])
def test_pins_and_a_given_start_through_two_updates(fitted, as_array):
    table = np.full((N, 2), np.nan)
    table[[0, 7]] = [[1, 2], [-3, 4]]
    model = umap(init=fitted.embedding_, pinned=table if as_array else {0: [1, 2], 7: [-3, 4]}).fit(X[:N])
    np.testing.assert_array_equal(model.update(X[N:-1]).update(X[-1:]).embedding_[[0, 7]], table[[0, 7]])


def test_a_map_that_was_taken_as_given_grows(fitted):
    model = umap(init=fitted.embedding_, max_iter=0).fit(X[:N]).update(X[N:])
    assert purity(model.embedding_).mean() > 0.97


@pytest.mark.parametrize("n_fitted_repeats", [0, 30])
def test_repeated_rows_share_a_point(n_fitted_repeats):
    picks = [np.r_[:N, :n_fitted_repeats], np.r_[5:25, N:200, N:200], np.r_[3, 199]]
    model = umap().fit(X[picks[0]]).update(X[picks[1]]).update(X[picks[2]])
    firsts, places = np.unique(np.concatenate(picks), return_index=True, return_inverse=True)[1:]
    np.testing.assert_array_equal(model.twins_, firsts[places])
    np.testing.assert_array_equal(model.embedding_, model.embedding_[model.twins_])
    assert purity(model.embedding_[firsts]).mean() > 0.97
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).transform(X), model.embedding_[firsts], atol=1e-5)


def test_kinds_of_rows(fitted, tmp_path):
    wanted = copy(fitted).update(X[N:]).embedding_
    np.save(tmp_path / "rows.npy", X[:N])
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    for old, new in [
        (np.load(tmp_path / "rows.npy", mmap_mode="r"), sparse.csr_array(X[N:])),
        (torch.from_numpy(X[:N]), X[N:].tolist()),
        (frame[:N], frame[N:]),
    ]:
        model = umap().fit(old).update(new)
        assert isinstance(model.embedding_, torch.Tensor) == isinstance(old, torch.Tensor)
        np.testing.assert_array_equal(model._fit.data.whole.X, X)
        assert median_move(wanted, np.asarray(model.embedding_)) < 0.05
    with pytest.raises(ValueError, match="feature names"):
        model.update(frame[list("hgfedcba")])


@pytest.mark.parametrize("is_sparse", [False, True])
def test_precomputed_distances(is_sparse):
    old, new = cdist(X[:N], X[:N]), cdist(X[N:], X)
    if is_sparse:
        old, new = kneighbors_graph(X[:N], 20, mode="distance"), kneighbors_graph(X, 20, mode="distance")[N:]
    model = umap(metric="precomputed").fit(old)
    with pytest.raises(ValueError, match="needs 200 columns, not 140"):
        model.update(new[:, :N])
    assert purity(model.update(new).embedding_).mean() > 0.97
    assert model.transform(cdist(X[:3], X)).shape == (3, 2)


def test_given_neighbours_are_extended(searches):
    model = umap().fit(X[:N], neighbors=gpumaps.nearest_neighbors(X[:N], 14))
    searches.clear()
    model = pickle.loads(pickle.dumps(model.update(X[N:170]))).update(X[170:])
    assert {asking for asking, _ in searches} == {30}
    assert purity(model.embedding_).mean() > 0.97


def test_a_few_rows_grow_into_many():
    with pytest.warns(UserWarning, match="too large"):
        model = gpumaps.TSNE(perplexity=10, max_iter=120, random_state=0).fit(X[:6])
    assert purity(model.update(X[6:]).embedding_).mean() > 0.97


def test_the_ending_of_a_plan():
    phases = [
        Phase(20, 9.0, {"a": Ramp(7, 3, until=0.5)}, {"momentum": 0.5}),
        Phase(80, Ramp(8, 0), {"b": Ramp(0, 80)}),
    ]
    short = ending(Plan(phases), skipped=0.6, length=0.1)
    (phase,) = short.phases
    assert (phase.steps, phase.learning_rate(0), phase.optimizer) == (10, 4, {"momentum": 0.5})
    assert loss_settings(short, 6) == {"a": 3, "b": 60}


def test_under_umap_learns_signature():
    model = gpumaps.compat.UMAP(n_epochs=12).fit(X[:N]).update(X[N:])
    assert (model.embedding_.shape, model.graph_.shape) == ((200, 2), (200, 200))


@pytest.mark.parametrize("method", [gpumaps.UMAP, gpumaps.TSNE])
def test_layout_and_density_count_for_the_new_rows(method):
    centre = X[Y == 3].mean(axis=0)
    rows = np.where((Y == 3)[:, None], centre + 3 * (X - centre), X)  # A sparse cluster.
    scores = []
    for weight in (0, 1):
        model = method(global_weight=weight, density_weight=weight, max_iter=200, random_state=0).fit(rows[:N])
        scores.append(gpumaps.evaluate(rows, model.update(rows[N:]).embedding_))
    assert [type(term).__name__ for term in model.loss_.terms[1:]] == ["GlobalLayout", "Density"]
    assert scores[1]["density"] > scores[0]["density"] + 0.1


def test_rows_added_one_by_one_do_not_inflate_the_map():
    digits, labels = load_digits(return_X_y=True)
    model = umap(max_iter=300).fit(digits[:600])
    before = model.embedding_
    for row in range(600, 620):
        model.update(digits[row : row + 1])
    Z = model.embedding_
    assert np.linalg.norm(Z[:600] - before, axis=1).mean() < 0.01 * np.ptp(before, axis=0).max()
    assert np.mean(labels[cdist(Z[600:], Z[:600]).argmin(axis=1)] == labels[600:620]) >= 0.9
