"""`global_weight` and `density_weight`, on clusters whose places and sizes are planted."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import sparse, stats
from scipy.spatial.distance import cdist, pdist
from sklearn.neighbors import kneighbors_graph

import gpumaps
from gpumaps import compat
from gpumaps.losses import Density, GlobalLayout, KLDivergence

METHODS = ["UMAP", "TSNE", "MAPIT", "LargeVis", "PaCMAP", "TriMap", "SNE", "Contrastive"]
BOTH = {"global_weight": 1, "density_weight": 1}

RNG = np.random.default_rng(0)
CENTRES = np.pad([[0, 0], [20, 0], [0, 30], [100, 0], [100, 60], [160, 20]], ((0, 0), (0, 4)))
SPREADS, LABELS = np.array([0.3, 2, 0.7, 1.4, 0.45, 1]), np.arange(480) % 6
ROWS = CENTRES[LABELS] + SPREADS[LABELS, None] * RNG.normal(size=(480, 6))
X, NEW = ROWS[:420], ROWS[420:]
CLUSTERS = [LABELS[:420] == label for label in range(6)]


def build(name, **arguments):
    return getattr(gpumaps, name)(**{"encoder": None, "random_state": 0, **arguments})


def layout(Z):
    return stats.pearsonr(pdist(CENTRES), pdist([Z[rows].mean(axis=0) for rows in CLUSTERS]))[0]


def sizes(Z):
    """How well the clusters' sizes follow the planted ones, and the widest planted one's size over the narrowest's."""
    drawn = np.array([np.median(pdist(Z[rows])) for rows in CLUSTERS])
    return stats.spearmanr(SPREADS, drawn)[0], drawn[1] / drawn[0]


@pytest.mark.parametrize("name", METHODS)
def test_the_planted_layout_and_sizes_are_drawn_and_new_rows_join_their_clusters(name):
    model = build(name, init="random", max_iter=300 if name == "MAPIT" else 200, **BOTH).fit(X)
    assert layout(model.embedding_) > 0.8  # From a random start, a plain map's layout is chance.
    order, ratio = sizes(model.embedding_)
    assert order > 0.8 and ratio > 1.25
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        placed = model.transform(NEW)
    assert np.mean(LABELS[cdist(placed, model.embedding_).argmin(axis=1)] == LABELS[420:]) > 0.95


def test_each_weight_does_its_own_job_only():
    plain, laid_out, sized = (
        build("UMAP", init="random", max_iter=200, **weight).fit_transform(X)
        for weight in ({}, {"global_weight": 1}, {"density_weight": 1})
    )
    assert layout(laid_out) > 0.9 > 0.7 > max(layout(plain), layout(sized))
    assert sizes(sized)[1] > 1.5 > 1.25 > max(sizes(plain)[1], sizes(laid_out)[1])


def test_anchors_keep_the_layout_and_sizes_of_the_map_that_they_copy(network, shortened):
    copied = build("UMAP", init="random", **BOTH).fit_transform(X)
    Z = build("UMAP", init="random", **network | {"max_iter": 250}, **BOTH).fit_transform(X)
    assert layout(Z) > max(layout(copied) - 0.02, 0.8) and sizes(Z)[1] > 1.5


def test_an_encoder_keeps_both_and_is_saved(network, shortened, tmp_path):
    encoder = network["encoder"] | {"head": "linear"}
    model = build("UMAP", init="random", **network | {"encoder": encoder, "max_iter": 250}, **BOTH).fit(X)
    assert layout(model.embedding_) > 0.9 and sizes(model.embedding_)[1] > 1.5
    model.save(tmp_path / "m.safetensors")
    np.testing.assert_array_equal(gpumaps.load(tmp_path / "m.safetensors").transform(NEW), model.transform(NEW))


def test_a_map_that_grows_keeps_both():
    model = build("UMAP", max_iter=150, **BOTH).fit(X[:300]).update(X[300:])
    assert [type(term) for term in model.loss_.terms[1:]] == [GlobalLayout, Density]
    assert layout(model.embedding_) > 0.9 and sizes(model.embedding_)[1] > 1.5


def test_without_a_weight_the_loss_is_the_methods_own_and_with_one_it_comes_first(hurried):
    plain, model = build("TSNE").fit(X), build("TSNE", **BOTH).fit(X)
    assert type(plain.loss_) is KLDivergence
    assert [type(term) for term in model.loss_.terms] == [KLDivergence, GlobalLayout, Density]
    assert (model.loss_.terms[0].affinities.to_scipy() != plain.loss_.affinities.to_scipy()).nnz == 0


def test_saved_models_and_pickles_keep_the_terms(hurried, tmp_path):
    model = build("UMAP", global_weight=2, density_weight=0.5).fit(X)
    model.save(tmp_path / "m.safetensors")
    for again in (gpumaps.load(tmp_path / "m.safetensors"), pickle.loads(pickle.dumps(model))):
        assert again.loss_.weights == model.loss_.weights
        np.testing.assert_array_equal(again.transform(NEW), model.transform(NEW))


@pytest.mark.filterwarnings("ignore:.*share nothing")
@pytest.mark.parametrize(
    ("rows", "metric"),
    [
        (X, "manhattan"),
        (X, {"name": "minkowski", "p": 3}),
        (X[:40], lambda a, b: np.abs(a - b).max()),
        (sparse.csr_array(X), "cosine"),
        (sparse.block_diag([np.abs(X) > 0.5, np.eye(3)], "csr", float), "jaccard"),
        (cdist(X, X), "precomputed"),
        (kneighbors_graph(X, 15, mode="distance"), "precomputed"),
    ],
    ids=["manhattan", "minkowski", "function", "sparse", "isolated rows", "table", "graph"],
)
def test_every_kind_of_metric_lowers_both_terms(rows, metric):
    plain, model = (build("UMAP", metric=metric, init="random", max_iter=40, **more).fit(rows) for more in ({}, BOTH))
    kept = slice(None) if model.twins_ is None else np.unique(model.twins_)
    maps = [torch.from_numpy(fitted.embedding_[kept]) for fitted in (plain, model)]
    for term in model.loss_.terms[1:]:
        before, after = (term(Z, gpumaps.losses.Batch(len(Z))).item() for Z in maps)
        assert after < before


def test_repeated_rows_are_merged_as_ever(hurried):
    once, thrice = (build("UMAP", **BOTH).fit_transform(np.tile(X, (copies, 1))) for copies in (1, 3))
    np.testing.assert_array_equal(thrice, np.tile(once, (3, 1)))


def test_a_bad_weight_is_refused_and_a_dataset_takes_a_good_one():
    with pytest.raises(ValueError, match="global_weight"):
        build("TSNE", global_weight=-1).fit(X)
    dataset = torch.utils.data.TensorDataset(torch.from_numpy(X).float())
    network = torch.nn.Linear(6, 2)
    plain, dense = (
        build("Contrastive", encoder=network, density_weight=weight, max_iter=20).fit_transform(dataset, LABELS[:420])
        for weight in (0, 1)
    )
    assert np.isfinite(dense).all() and not np.allclose(plain, dense)


def test_densmap_is_the_density_term():
    options = {"init": "random", "random_state": 0}
    theirs = compat.UMAP(densmap=True, dens_lambda=3, n_epochs=20, **options).fit(X)
    np.testing.assert_array_equal(
        theirs.embedding_, gpumaps.UMAP(density_weight=1.5, max_iter=20, **options).fit_transform(X)
    )
    assert (theirs.graph_ != compat.UMAP(n_epochs=0, **options).fit(X).graph_).nnz == 0
    with pytest.raises(ValueError, match="dens_frac"):
        compat.UMAP(densmap=True, dens_frac=0.9).fit(X)


def test_noisy_rows_stay_in_their_clusters():
    rows = np.pad(X, ((0, 0), (0, 40)))
    rows[:12] += 20 * np.random.default_rng(1).normal(size=(12, 46)) * (np.arange(46) >= 6)
    Z = build("UMAP", max_iter=200, global_weight=1).fit_transform(rows)
    assert cdist(Z[:12], Z[12:]).min(axis=1).max() < 0.03 * np.ptp(Z[12:], axis=0).max()
