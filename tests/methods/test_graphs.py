"""A graph as input, a model's graph as output, and affinities of several perplexities."""

import numpy as np
import pytest
import torch
from scipy import linalg, sparse
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.stats import entropy
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import gpumaps
from gpumaps.config import make_config
from gpumaps.losses import KLDivergence
from gpumaps.runs import run

DIGITS = load_digits().data[:300]
NEIGHBOR_METHODS = ["UMAP", "TSNE", "MAPIT", "LargeVis", "PaCMAP", "TriMap", "SNE", "Contrastive"]
SPECTRAL_METHODS = ["LaplacianEigenmaps", "DiffusionMap", "LLE"]


def communities(n, within=0.15, between=0.003, weighted=False):
    """A graph of three planted communities, and each node's."""
    rng, labels = np.random.default_rng(0), np.arange(n) % 3
    edges = np.triu(rng.random((n, n)) < np.where(labels[:, None] == labels, within, between), 1) * 1.0
    edges *= rng.uniform(1, 9, (n, n)) if weighted else 1
    return sparse.csr_array(edges + edges.T), labels


def build(name, **arguments):
    return getattr(gpumaps, name)(metric="affinity", encoder=None, random_state=0, **arguments)


@pytest.mark.parametrize("name", [*NEIGHBOR_METHODS, *SPECTRAL_METHODS, "Isomap"])
def test_communities_are_found_and_new_nodes_join_theirs(name, shortened, tmp_path):
    graph, labels = communities(270)
    model = build(name).fit(graph[:240, :240])
    placed = model.transform(graph[240:, :240])
    assert gpumaps.evaluate(graph[:240, :240], model.embedding_, labels[:240], metric="affinity")["purity"] > 0.9
    assert KNeighborsClassifier(5).fit(model.embedding_, labels[:240]).score(placed, labels[240:]) > 0.9
    model.save(tmp_path / "model")
    np.testing.assert_allclose(gpumaps.load(tmp_path / "model").transform(graph[240:, :240]), placed, atol=1e-3)


@pytest.mark.parametrize("name", ["UMAP", "TSNE", *SPECTRAL_METHODS])
def test_weights_alone_can_carry_the_communities(name, shortened):
    graph, labels = communities(180, 0.2, 0.2)
    graph = sparse.csr_array(graph * np.where(labels[:, None] == labels, 200, 1))
    model = build(name).fit(graph[:150, :150])
    judge = KNeighborsClassifier(5).fit(model.embedding_, labels[:150])
    assert judge.score(model.transform(graph[150:, :150]), labels[150:]) > 0.95


@pytest.mark.parametrize("name", [*NEIGHBOR_METHODS, *SPECTRAL_METHODS])
def test_isolated_nodes_and_separate_parts_get_places(name, hurried):
    graph = sparse.block_diag([communities(60, 0.5, 0.1)[0], [[0, 1], [1, 0]], np.zeros((3, 3))], format="csr")
    with pytest.warns(UserWarning, match=r"3 of 65 rows share nothing|has 5 separate parts.*nothing\.$"):
        model = build(name).fit(graph)
    with pytest.warns(UserWarning, match="3 of the new nodes have no edge"):
        placed = model.transform(graph[58:])
    assert np.isfinite(model.embedding_).all() and np.isfinite(placed).all()


def test_the_graph_is_taken_as_it_is_made_symmetric(hurried):
    W = communities(90, 0.3, 0.05, weighted=True)[0].toarray()
    one_way_with_loops, shares = sparse.coo_array(np.triu(W) + 50 * np.eye(90)), W / W.sum(axis=1, keepdims=True)
    expected = dict.fromkeys(["UMAP", "LaplacianEigenmaps"], W / W.max())
    expected |= {"TSNE": (shares + shares.T) / 180, "SNE": shares}
    for name, weights in expected.items():
        for form in (one_way_with_loops, W * 1e-60, torch.tensor(W)):
            np.testing.assert_allclose(build(name).fit(form).graph_.toarray(), weights, rtol=1e-5)


def test_laplacian_eigenmaps_are_the_graphs_own_eigenvectors():
    W = communities(90, 0.3, 0.05, weighted=True)[0].toarray()
    values, vectors = linalg.eigh(np.diag(W.sum(axis=1)) - W, np.diag(W.sum(axis=1)))
    model = build("LaplacianEigenmaps").fit(W)
    np.testing.assert_allclose(model.eigenvalues_[0], values[1:3], rtol=1e-4)
    assert all(abs(np.corrcoef(model.embedding_[:, i], vectors[:, i + 1])[0, 1]) > 0.999 for i in range(2))
    # Nyström's formula gives a fitted node its own point, if it has all its edges.
    few = (W > 0).sum(axis=1) <= model.n_links
    np.testing.assert_allclose(model.transform(W[few]), model.embedding_[few], atol=1e-3)


def test_lists_rank_edges_by_weight_and_fill_up_from_two_steps_away():
    W = np.zeros((8, 8))
    W[0, [1, 2]], W[1, [3, 4]], W[2, 4], W[4, 5] = (1, 3), (1, 1), 1, 1
    found = gpumaps.nearest_neighbors(sparse.csr_array(W), 5, metric="affinity")
    assert found.lists()[0].tolist() == [2, 1, 4, 3, -1]
    assert found.lists()[7].tolist() == [-1] * 5 and (found.distances[0].diff() > 0).all()


def test_a_map_grows_by_new_nodes_and_their_edges(shortened):
    graph, labels = communities(270)
    Z = build("TSNE").fit(graph[:240, :240]).update(graph[240:]).embedding_
    assert KNeighborsClassifier(5).fit(Z[:240], labels[:240]).score(Z[240:], labels[240:]) > 0.9


def test_recall_is_of_graph_neighbours_among_as_many_nearest_points():
    graph, Z = communities(300, 0.04, 0.005)[0], np.random.default_rng(1).normal(size=(300, 2))
    edges, order = graph.toarray() > 0, cdist(Z, Z).argsort(axis=1)[:, 1:]
    shares = [row[near[: row.sum()]].mean() for row, near in zip(edges, order, strict=True) if row.any()]
    scores = gpumaps.evaluate(0.3 * graph, Z, metric="affinity")
    assert edges.sum(axis=1).max() <= 15 and scores["recall"] == pytest.approx(np.mean(shares))
    assert not {"density", "spearman", "trustworthiness"} & set(scores)


def test_a_perfect_map_of_nodes_with_many_equal_edges_scores_one():
    cliques = sparse.block_diag([np.ones((100, 100))] * 3)
    Z = np.random.default_rng(0).normal(np.repeat([0, 50, 100], 100)[:, None], 1, (300, 2))
    assert gpumaps.evaluate(cliques, Z, metric="affinity")["recall"] == 1


def test_a_run_maps_and_scores_a_graph(hurried, tmp_path):
    sparse.save_npz(tmp_path / "graph.npz", communities(90, 0.3, 0.05)[0])
    config = {"data": {"path": tmp_path / "graph.npz"}, "method": {"name": "tsne", "metric": "affinity"}}
    folder = run(make_config(config | {"output": tmp_path / "run"}))
    assert '"recall"' in (folder / "metrics.json").read_text() and (folder / "report.html").exists()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: build("UMAP").fit(np.ones((5, 4))), "square adjacency matrix"),
        (lambda: build("UMAP").fit(-np.ones((5, 5))), "weights of 0 or more"),
        (lambda: build("TSNE").fit(np.eye(5)), "no edge between two nodes"),
        (lambda: build("MDS").fit(np.ones((5, 5))), "Use Isomap"),
        (lambda: build("UMAP").fit(np.ones((5, 5))).transform(np.ones((1, 4))), "expecting 5 features"),
        (lambda: build("UMAP").fit(np.ones((5, 5))).transform(np.full((1, 5), np.nan)), "NaN"),
        (lambda: build("UMAP").fit(np.ones((5, 5))).novelty(np.ones((1, 5))), "a graph's weights do not say"),
        (lambda: gpumaps.TSNE(perplexity=[30, 0.5]).fit(DIGITS), "perplexity must be greater than or equal to 1;"),
        (lambda: gpumaps.MAPIT(perplexity=[5, 9], affinity="fuzzy").fit(DIGITS), "Give one perplexity"),
    ],
)
def test_bad_input_is_refused(use, message, hurried):
    with pytest.raises(ValueError, match=message):
        use()


def test_a_graph_of_distances_is_noticed(hurried):
    with pytest.warns(UserWarning, match="looks like distances"):
        build("UMAP").fit(kneighbors_graph(DIGITS, 15, mode="distance"))


def test_umaps_graph_draws_umaps_map_again(shortened):
    model = gpumaps.UMAP(random_state=0).fit(DIGITS)
    again = build("UMAP", init=model.embedding_).fit(model.graph_)
    np.testing.assert_allclose(again.graph_.toarray(), model.graph_.toarray(), atol=1e-6)
    assert gpumaps.evaluate(model.embedding_, again.embedding_)["recall"] > 0.8


def test_a_models_graph_is_over_the_callers_rows_and_is_its_own_copy(hurried, tmp_path):
    plain = gpumaps.UMAP(random_state=0).fit(DIGITS[:100])
    model = gpumaps.UMAP(random_state=0).fit(np.vstack([DIGITS[:50], DIGITS[:10], DIGITS[50:100]]))
    graph, distinct = model.graph_.toarray(), np.r_[:50, 60:110]
    np.testing.assert_array_equal(graph[np.ix_(distinct, distinct)], plain.graph_.toarray())
    np.testing.assert_allclose(graph[50:60], np.eye(110)[:10], atol=1e-6)
    plain.graph_.data[:] = 0
    assert plain.graph_.max() > 0.99
    model.save(tmp_path / "model")
    np.testing.assert_allclose(gpumaps.load(tmp_path / "model").graph_.toarray(), graph, atol=1e-4)


def test_a_method_without_a_graph_has_no_graph(hurried):
    for model in (gpumaps.UMAP(), gpumaps.MDS().fit(DIGITS[:50]), gpumaps.TriMap().fit(DIGITS[:50])):
        assert not hasattr(model, "graph_")
    assert gpumaps.PaCMAP().fit(DIGITS[:50]).graph_.shape == (50, 50)


def test_the_affinities_of_several_perplexities_are_averaged(hurried, tmp_path):
    X = np.random.default_rng(0).normal(size=(61, 5))
    squares = cdist(X, X, "sqeuclidean") + np.diag(np.full(61, np.inf))

    def conditional(row, perplexity):
        rate = brentq(lambda rate: entropy(np.exp(-rate * (row - row.min()))) - np.log(perplexity), 1e-3, 1e3)
        return (weights := np.exp(-rate * (row - row.min()))) / weights.sum()

    mean = np.mean([[conditional(row, perplexity) for row in squares] for perplexity in (4, 20)], axis=0)
    for model in (gpumaps.TSNE(perplexity=[4, 20], tail=0), gpumaps.Map(loss=KLDivergence((4, 20)))):
        model.fit(X).save(tmp_path / "model")
        for fitted in (model, gpumaps.load(tmp_path / "model")):
            np.testing.assert_allclose(fitted.graph_.toarray(), (mean + mean.T) / 122, rtol=5e-3, atol=1e-7)
        assert np.isfinite(model.transform(X[:3] + 0.1)).all()
    np.testing.assert_allclose(gpumaps.SNE(perplexity=[4, 20]).fit(X).graph_.toarray(), mean, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("name", ["UMAP", "MAPIT", "PaCMAP", "LaplacianEigenmaps", "Isomap"])
def test_many_equal_edges_do_not_favour_the_first_nodes(name, shortened):
    graph, labels = communities(480, 0.6, 0.1)
    old, new = np.argsort(labels[:420], kind="stable"), np.arange(420, 480)
    model = build(name).fit(graph[old][:, old])
    judge, placed = KNeighborsClassifier(5).fit(model.embedding_, labels[old]), model.transform(graph[new][:, old])
    assert judge.score(model.embedding_, labels[old]) > 0.93 and judge.score(placed, labels[new]) > 0.85
    np.testing.assert_allclose(model.transform(graph[new[-3:]][:, old]), placed[-3:], atol=1e-3)


def test_only_the_ratios_of_a_new_nodes_weights_count(shortened):
    model, new = build("TSNE").fit(communities(150)[0]), np.zeros((1, 150))
    new[0, [0, 1]] = 0.01, 1
    np.testing.assert_allclose(model.transform(1000 * new), model.transform(new), atol=1e-3)
