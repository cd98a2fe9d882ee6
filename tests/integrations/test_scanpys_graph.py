"""`embed_anndata` draws scanpy's graph, or stores one that scanpy's tools take."""

import anndata
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import gpumaps

KIND, BATCH = np.arange(300) % 3, np.arange(300) // 150
QUICK = {"max_iter": 60}


@pytest.fixture
def cells():
    """Log-normalised counts of three kinds of cell in two batches, with their variable genes marked."""
    rng = np.random.default_rng(0)
    rates = (
        rng.lognormal(-0.5, 1.2, 300) * rng.lognormal(0, 0.7, (3, 300))[KIND] * rng.lognormal(0, 0.3, (2, 300))[BATCH]
    )
    obs = pd.DataFrame({"donor": pd.Categorical(np.array([*"ab"])[BATCH])}, index=map(str, range(300)))
    cells = anndata.AnnData(sparse.csr_matrix(rng.poisson(rates * rng.lognormal(0, 0.3, (300, 1))), dtype="f4"), obs)
    cells.layers["counts"] = cells.X.copy()
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=150)
    return cells


@pytest.fixture
def integrated(cells):
    """With a graph of the kinds alone, and principal axes of the batches alone."""
    noise = np.random.default_rng(0).normal(size=(300, 6))
    cells.obsm.update(X_pca=noise + 12 * np.eye(6)[BATCH], X_mine=noise + 12 * np.eye(6)[KIND])
    graph = kneighbors_graph(cells.obsm["X_mine"], 9)
    cells.obsp["connectivities"] = graph.maximum(graph.T)
    cells.uns["neighbors"] = {"params": {"n_neighbors": 10, "use_rep": "X_mine", "n_pcs": 4}}
    return cells


def purity(Z, classes):
    return gpumaps.evaluate(Z, Z, classes)["purity"]


def test_from_raw_counts_in_two_batches_to_leiden_paga_and_a_plot(cells, tmp_path):
    matplotlib.use("agg")
    plain = gpumaps.embed_anndata(cells, n_pcs=15, copy=True, **QUICK)
    gpumaps.embed_anndata(cells, batch_key="donor", n_pcs=15, **QUICK)
    before, after = (gpumaps.evaluate(c.X, c.obsm["X_umap"], KIND, batch=BATCH)["mixing"] for c in (plain, cells))
    assert before < 0.3 and after > 0.85
    cells.write_h5ad(tmp_path / "cells.h5ad")
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad")
    sc.tl.leiden(cells, flavor="igraph", n_iterations=2, resolution=0.3)
    assert adjusted_rand_score(cells.obs["leiden"], KIND) > 0.95
    cells.obs["parts"] = pd.Categorical(np.arange(300) % 6).rename_categories(str)  # Each is half of a kind.
    sc.tl.paga(cells, groups="parts")
    assert np.array_equal(cells.uns["paga"]["connectivities"].toarray().argmax(axis=1), (np.arange(6) + 3) % 6)
    sc.tl.diffmap(cells, n_comps=5)
    assert len(sc.pl.umap(cells, color="leiden", show=False).collections[0].get_offsets()) == 300


def test_the_axes_the_graph_and_the_curve_are_those_that_scanpy_would_store(cells):
    theirs = cells.copy()
    gpumaps.embed_anndata(cells, n_pcs=5, n_neighbors=10, min_dist=0.5, max_iter=2)
    sc.pp.pca(theirs, n_comps=5)
    assert_allclose(np.abs(cells.obsm["X_pca"]), np.abs(theirs.obsm["X_pca"]), atol=2e-3)
    assert_allclose(np.abs(cells.varm["PCs"]), np.abs(theirs.varm["PCs"]), atol=2e-3)
    assert_allclose(cells.uns["pca"]["variance_ratio"], theirs.uns["pca"]["variance_ratio"], rtol=1e-3)
    distances = kneighbors_graph(cells.obsm["X_pca"], 9, mode="distance").toarray()
    assert_allclose(cells.obsp["distances"].toarray(), distances, atol=1e-3)
    weights = cells.obsp["connectivities"].toarray()
    assert np.array_equal(weights > 0, distances + distances.T > 0) and np.array_equal(weights, weights.T)
    assert_allclose(weights.max(axis=1), 1, atol=1e-5)
    # umap-learn's values for scanpy's default min_dist, which ingest reads.
    assert_allclose([cells.uns["umap"]["params"][name] for name in "ab"], [0.583, 1.334], atol=0.01)


def test_duplicate_cells_keep_their_edges(cells):
    cells.obsm["X_pca"] = np.tile(np.random.default_rng(0).normal(size=(150, 5)), (2, 1))
    gpumaps.embed_anndata(cells, max_iter=2)
    assert (np.diff(cells.obsp["distances"].indptr) == 14).all() and cells.obsp["connectivities"][0, 150] == 1


@pytest.mark.parametrize(
    ("arguments", "shown", "news"),
    [
        ({}, KIND, "drew the graph in obsp['connectivities']"),
        ({"method": "tsne"}, KIND, "mapped obsm['X_mine'], 4 axes"),
        ({"n_neighbors": 15}, KIND, "mapped obsm['X_mine'], 4 axes"),
        ({"method": gpumaps.UMAP(metric="cosine", random_state=0)}, KIND, "mapped obsm['X_mine'], 4 axes"),
        ({"use_rep": "X_pca"}, BATCH, "mapped obsm['X_pca'], and neither drew nor changed"),
    ],
    ids=range(5),
)
def test_a_stored_integration_holds_unless_other_rows_are_asked_for(integrated, capsys, arguments, shown, news):
    graph = integrated.obsp["connectivities"]
    gpumaps.embed_anndata(integrated, key_added="map", **arguments, **QUICK)
    assert purity(integrated.obsm["map"], shown) > 0.95 and news in capsys.readouterr().err
    assert integrated.obsp["connectivities"] is graph and "distances" not in integrated.obsp


def test_the_graph_is_drawn_without_its_representation_which_other_methods_need(integrated):
    del integrated.obsm["X_mine"]
    gpumaps.embed_anndata(integrated, **QUICK)
    assert purity(integrated.obsm["X_umap"], KIND) > 0.95
    with pytest.raises(ValueError, match="made from 'X_mine', which is no longer in obsm"):
        gpumaps.embed_anndata(integrated, "tsne")


def test_a_graph_is_replaced_only_when_asked_and_a_stale_one_is_warned_of(cells):
    gpumaps.embed_anndata(cells, max_iter=2)
    with pytest.warns(UserWarning, match="overwrite_neighbors=True"):
        gpumaps.embed_anndata(cells, batch_key="donor", max_iter=2)
    gpumaps.embed_anndata(cells, batch_key="donor", neighbors_key="mixed", max_iter=2)
    assert "use_rep" not in cells.uns["neighbors"]["params"]  # Only then does scanpy's ingest project new cells.
    gpumaps.embed_anndata(cells, batch_key="donor", overwrite_neighbors=True, max_iter=2)
    assert cells.uns["neighbors"]["params"]["use_rep"] == "X_pca_corrected"
    assert not (cells.obsp["connectivities"] != cells.obsp["mixed_connectivities"]).nnz


def test_a_pca_map_never_stands_in_for_the_axes(cells):
    gpumaps.embed_anndata(cells, "pca")
    gpumaps.embed_anndata(cells, max_iter=2)
    assert cells.obsm["X_pca"].shape[1] == 2 and cells.uns["umap"]["params"]["n_pcs"] == 50
    sc.pp.pca(cells, n_comps=20)
    with pytest.warns(UserWarning, match="X_pca keeps its 20 axes"):
        gpumaps.embed_anndata(cells, "pca")
    assert len(cells.uns["pca"]["variance"]) == 20
    assert_allclose(np.abs(cells.obsm["X_pca_map"]), np.abs(cells.obsm["X_pca"][:, :2]), atol=2e-3)


def test_the_diffusion_map_is_stored_as_scanpys_own_and_orders_cells():
    time = np.linspace(0, 3, 200)
    cells = anndata.AnnData(np.c_[np.cos(time), np.sin(time), time], uns={"iroot": 0})
    gpumaps.embed_anndata(cells, "diffusion map", n_components=4)
    gpumaps.embed_anndata(cells, "diffusion map", n_components=4)  # Now of the graph that the first has stored.
    theirs = sc.tl.diffmap(cells, n_comps=5, copy=True)
    assert_allclose(np.abs(cells.obsm["X_diffmap"].T @ theirs.obsm["X_diffmap"]), np.eye(5), atol=0.02)
    assert_allclose(cells.uns["diffmap_evals"], theirs.uns["diffmap_evals"], atol=1e-3)
    sc.tl.dpt(cells, n_dcs=5)
    assert np.corrcoef(cells.obs["dpt_pseudotime"], time)[0, 1] > 0.95


@pytest.mark.filterwarnings("error:Many cells", "ignore:.*share nothing")
def test_a_graph_that_has_lost_its_edges_is_warned_of(integrated):
    gpumaps.embed_anndata(integrated[KIND == 0], copy=True, max_iter=2)
    with pytest.warns(UserWarning, match="lost most of their neighbours"):
        gpumaps.embed_anndata(integrated[::4], copy=True, max_iter=2)


def test_raw_counts_are_warned_of(cells):
    cells.X = cells.layers["counts"]
    with pytest.warns(UserWarning, match="looks like raw counts"):
        gpumaps.embed_anndata(cells, max_iter=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"batch_key": "donr"}, "Did you mean 'donor'"),
        ({"batch_key": "donor", "metric": "jaccard"}, "means nothing on corrected rows"),
        ({"n_pcs": 7}, "has 6 columns"),
        ({"neighbors_key": "other"}, "there is no graph 'other'"),
    ],
    ids=range(4),
)
def test_a_refusal_writes_nothing(integrated, arguments, message):
    with pytest.raises(ValueError, match=message):
        gpumaps.embed_anndata(integrated, **arguments)
    assert set(integrated.obsm) == {"X_pca", "X_mine"}
