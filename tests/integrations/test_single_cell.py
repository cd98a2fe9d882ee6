"""`embed_anndata` among scanpy's own tools."""

import anndata
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.datasets import load_digits

import gpumaps

X, LABELS = (part[:200] for part in load_digits(return_X_y=True))
QUICK = {"max_iter": 20, "random_state": 0}


@pytest.fixture
def cells():
    obs = pd.DataFrame({"digit": pd.Categorical(LABELS.astype(str))}, index=[f"cell{row}" for row in range(200)])
    return anndata.AnnData(sparse.csr_matrix(X.astype(np.float32)), obs)


def test_scanpy_draws_and_stores_the_map(cells, tmp_path):
    matplotlib.use("agg")
    sc.pp.pca(cells, n_comps=20)
    assert gpumaps.embed_anndata(cells, "umap", n_neighbors=30, metric={"name": "minkowski", "p": 1}, **QUICK) is None
    wanted = gpumaps.UMAP(n_neighbors=30, metric="manhattan", **QUICK).fit_transform(cells.obsm["X_pca"])
    dots = sc.pl.umap(cells, color="digit", show=False).collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(dots, axis=0), np.sort(wanted, axis=0))
    cells.write_h5ad(tmp_path / "cells.h5ad")
    stored = anndata.read_h5ad(tmp_path / "cells.h5ad")
    assert np.array_equal(stored.obsm["X_umap"], wanted)
    assert (stored.uns["umap"]["params"]["n_neighbors"], stored.uns["umap"]["params"]["use_rep"]) == (30, "X_pca")


def test_wide_data_is_reduced_to_50_axes_unless_x_is_asked_for(cells):
    gpumaps.embed_anndata(cells, "t-SNE", max_iter=20)
    axes = gpumaps.PCA(50, random_state=0).fit_transform(cells.X)
    assert np.array_equal(cells.obsm["X_tsne"], gpumaps.TSNE(**QUICK).fit_transform(axes))
    assert cells.uns["tsne"]["params"]["n_pcs"] == 50
    copy = gpumaps.embed_anndata(cells, gpumaps.TSNE(**QUICK), use_rep="X", key_added="mine", copy=True)
    assert np.array_equal(copy.obsm["mine"], gpumaps.TSNE(**QUICK).fit_transform(cells.X))
    assert "mine" in copy.uns and set(cells.obsm) == {"X_tsne", "X_pca"}


def test_scanpys_graph_serves_as_neighbors_and_its_connectivities_are_warned_of(cells):
    sc.pp.neighbors(cells, use_rep="X", method="gauss", transformer="sklearn")
    model = gpumaps.UMAP(max_iter=100, random_state=0)
    assert gpumaps.evaluate(X, model.fit_transform(cells, neighbors=cells.obsp["distances"]), LABELS)["purity"] > 0.8
    with pytest.warns(UserWarning, match="neighbors looks like similarities"):
        model.fit(cells, neighbors=cells.obsp["connectivities"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"use_rep": "X_pca"}, "no 'X_pca' in obsm"), ({"method": "umpa"}, "Did you mean"), ({"n_epochs": 3}, "max_iter")],
    ids=str,
)
def test_a_refusal_writes_nothing(cells, arguments, message):
    with pytest.raises(ValueError, match=message):
        gpumaps.embed_anndata(cells, **arguments)
    assert not cells.obsm and not cells.uns
    with pytest.raises(TypeError, match="must be an AnnData"):
        gpumaps.embed_anndata(X)


@pytest.mark.parametrize("metric", ["jaccard", "hellinger"])
def test_metrics_of_counts_are_not_given_principal_axes(cells, metric):
    cells.obsm["X_pca"] = X[:, :5] - 8
    gpumaps.embed_anndata(cells, metric=metric, max_iter=2)
    assert np.array_equal(
        cells.obsm["X_umap"], gpumaps.UMAP(metric=metric, max_iter=2, random_state=0).fit_transform(cells)
    )


def test_a_foreign_estimator_is_refused(cells):
    with pytest.raises(TypeError, match="such as gpumaps"):
        gpumaps.embed_anndata(cells, object())


@pytest.mark.parametrize("rows", [None, LABELS < 5], ids=["whole", "view"])
def test_a_backed_file_gets_its_map_or_is_refused_before_the_fit(cells, rows, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed, steps = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"), []
    backed, cells = (backed, cells) if rows is None else (backed[rows], cells[rows].copy())
    gpumaps.embed_anndata(cells, **QUICK)
    assert np.array_equal(gpumaps.embed_anndata(backed, copy=True, **QUICK).obsm["X_umap"], cells.obsm["X_umap"])
    assert "X_umap" not in backed.obsm
    if rows is None:
        gpumaps.embed_anndata(backed, **QUICK)
        assert np.array_equal(backed.obsm["X_umap"], cells.obsm["X_umap"])
    else:
        with pytest.raises(ValueError, match="copy=True"):
            gpumaps.embed_anndata(backed, callbacks=[steps.append], **QUICK)
        assert not steps
