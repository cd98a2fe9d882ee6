"""Programs written for umap-learn and scikit-learn, with one import changed."""

import inspect
import pickle
from importlib.metadata import version

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from sklearn import manifold
from sklearn.datasets import load_digits
from sklearn.manifold._t_sne import _joint_probabilities, _kl_divergence
from sklearn.neighbors import KNeighborsRegressor, NearestNeighbors
from sklearn.utils.estimator_checks import check_estimator

import gpumaps
from gpumaps.compat import TSNE, UMAP

X, LABELS = (part[:300] for part in load_digits(return_X_y=True))
X = X + np.random.default_rng(0).normal(scale=0.01, size=X.shape)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", [UMAP(n_epochs=3, init="random"), TSNE(max_iter=3)], ids=["UMAP", "TSNE"])
def test_check_estimator(model, hurried):
    results = check_estimator(model, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.skipif(version("scikit-learn").startswith("1.6."), reason="1.6 still has the deprecated n_iter")
def test_tsne_has_scikit_learns_arguments_in_their_order_with_their_defaults():
    theirs, ours = (list(inspect.signature(kind).parameters.values()) for kind in (manifold.TSNE, TSNE))
    assert [(p.name, p.default, p.kind) for p in theirs] == [(p.name, p.default, p.kind) for p in ours[:-1]]


def test_the_divergence_is_the_one_that_scikit_learn_computes():
    model = TSNE(perplexity=99, max_iter=300, method="exact", random_state=0).fit(X)
    P = _joint_probabilities(squareform(pdist(X, "sqeuclidean")), 99, 0)
    truth = _kl_divergence(model.embedding_.ravel().astype(float), P, 1, len(X), 2)[0]
    assert model.kl_divergence_ == pytest.approx(truth, rel=0.01)
    assert model.n_iter_ == 300


def test_umap_is_ours_with_the_arguments_in_umap_learns_order():
    model = UMAP(10, 3, "minkowski", {"p": 1}, n_epochs=50, low_memory=False, random_state=0).fit(X, y=LABELS)
    ours = gpumaps.UMAP(3, n_neighbors=10, metric="manhattan", init="spectral", max_iter=50, random_state=0)
    np.testing.assert_array_equal(model.embedding_, ours.fit_transform(X, LABELS))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X[:9] + 1), ours.transform(X[:9] + 1))
    assert model.inverse_transform(model.embedding_[:4]).shape == (4, 64)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_graph_has_every_row(copies):
    graph = UMAP(n_neighbors=6, n_epochs=0).fit(np.tile(X, (copies, 1))).graph_.toarray()
    near = NearestNeighbors(n_neighbors=5).fit(X).kneighbors_graph().toarray() > 0
    assert graph.shape == (300 * copies, 300 * copies) and np.array_equal(graph, graph.T)
    assert np.array_equal(graph[:300, :300] > 0, near | near.T)
    assert np.array_equal(graph[300:, :300], np.tile(np.eye(300), (copies - 1, 1)))


def test_precomputed_knn_is_used():
    distances, indices = NearestNeighbors(n_neighbors=15).fit(X[:, :20]).kneighbors(X[:, :20])
    given, wanted = UMAP(precomputed_knn=(indices, distances, None), n_epochs=0).fit(X), UMAP(n_epochs=0).fit(X[:, :20])
    assert abs(given.graph_ - wanted.graph_).max() < 1e-2


@pytest.mark.parametrize(
    "argument",
    [
        {"output_metric": "haversine"},
        {"set_op_mix_ratio": 0.5},
        {"local_connectivity": 2},
        {"transform_mode": "graph"},
        {"output_dens": True},
        {"disconnection_distance": 3.0},
        {"n_epochs": [10, 20]},
        {"target_metric": "ordinal"},
        {"metric": "canberra"},
    ],
    ids=str,
)
def test_what_would_change_the_map_and_is_missing_is_named(argument):
    with pytest.raises((ValueError, TypeError), match=next(iter(argument))):
        UMAP(**argument).fit(X)


def test_a_and_b_stand_in_for_min_dist():
    plain = gpumaps.UMAP(min_dist=0.5, max_iter=30, random_state=0).fit(X)
    given = gpumaps.UMAP(a=plain.loss_.a, b=plain.loss_.b, max_iter=30, random_state=0)
    np.testing.assert_array_equal(given.fit_transform(X), plain.embedding_)
    with pytest.raises(ValueError, match="both a and b"):
        gpumaps.UMAP(a=1.0).fit(X)


def test_continuous_targets_supervise_only_where_asked_for(tmp_path):
    noise = np.random.default_rng(1).normal(size=(400, 8))
    y = 1000 + 50 * noise[:, 0]

    def explained(Z):
        return 1 - np.mean((KNeighborsRegressor(10).fit(Z, y).predict(None) - y) ** 2) / y.var()

    with pytest.warns(UserWarning, match="target_metric"):
        plain = gpumaps.UMAP(random_state=0).fit_transform(noise, y)
    model = gpumaps.UMAP(target_metric="l2", random_state=0).fit(noise, np.where(np.arange(400) % 20, y, np.nan))
    assert explained(model.embedding_) > explained(plain) + 0.2
    model.save(tmp_path / "model")
    np.testing.assert_allclose(
        gpumaps.load(tmp_path / "model").transform(noise[:9] + 1), model.transform(noise[:9] + 1), atol=0.01
    )
    with pytest.raises(ValueError, match="one number for each"):
        model.fit(noise, y[:-1])


def test_transform_takes_umap_learns_options():
    rows = load_digits().data[:60]
    model = UMAP(n_epochs=2).fit(rows)
    np.testing.assert_array_equal(model.transform(rows[:3], ensure_all_finite=False), model.embedding_[:3])


def test_a_metric_may_also_give_its_gradient():
    def city_blocks(a, b, scale=1):
        return scale * np.abs(a - b).sum(), np.sign(a - b)

    model = UMAP(metric=city_blocks, metric_kwds={"scale": 2}, n_epochs=0).fit(X[:40])
    assert abs(model.graph_ - UMAP(metric="manhattan", n_epochs=0).fit(X[:40]).graph_).max() < 1e-3


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (UMAP, {"n_components": 3, "n_neighbors": 5, "n_epochs": 4, "random_state": 1, "n_jobs": 1}),
        (TSNE, {"n_components": 1, "perplexity": 5, "max_iter": 4, "random_state": 1, "n_jobs": -1}),
    ],
    ids=["UMAP", "TSNE"],
)
def test_whole_numbers_may_be_floats(kind, settings):
    model = kind(**{name: np.float32(value) for name, value in settings.items()})
    np.testing.assert_array_equal(model.fit_transform(X[:60]), kind(**settings).fit_transform(X[:60]))
    assert type(model.n_components) is np.float32
    with pytest.raises(TypeError, match="n_components"):
        kind(n_components=2.5).fit(X)


def test_figures_take_the_fitted_model():
    model = UMAP(n_epochs=4).fit(X[:60])
    assert list(gpumaps.viz.plot_loss(model).lines[0].get_ydata()) == model.estimator_.history_["loss"]
