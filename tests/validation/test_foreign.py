"""Other libraries' objects and arguments."""

import datetime

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_iris

import gpumaps
from gpumaps.cli import main
from gpumaps.validation.arrays import as_matrix

FRAME = load_iris(as_frame=True).data
X = FRAME.to_numpy()
KINDS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table, "batch": pa.record_batch}
tables = pytest.mark.parametrize("table", KINDS.values(), ids=KINDS)


class Endless:
    """Like an AnnData, each item is another of its kind."""

    shape = (150, 4)

    def __len__(self):
        return 150

    def __getitem__(self, place):
        return Endless()


@pytest.mark.parametrize(
    "foreign",
    [Endless(), [Endless()], {"a": [1, 2]}, iter(X), "cells.csv", None, pl.LazyFrame({"a": [1]}), [anndata.AnnData(X)]],
    ids=lambda foreign: type(foreign).__name__,
)
def test_what_is_no_table_is_refused_at_once(make, foreign):
    with pytest.raises(TypeError, match=f"X must be an array.*not a {type(foreign).__name__}"):
        make().fit(foreign)


def test_every_door_refuses_it():
    model = gpumaps.PCA().fit(X)
    doors = [model.transform, gpumaps.nearest_neighbors, lambda rows: gpumaps.evaluate(rows, X)]
    for door in (*doors, lambda rows: gpumaps.explain(rows, X), lambda rows: gpumaps.UMAP(init=rows).fit(X)):
        with pytest.raises(TypeError, match="not a Endless"):
            door(Endless())


def test_nested_sequences_and_array_likes_are_read():
    class Wrapped:
        def __array__(self, dtype=None, copy=None):
            return X

    for same in (Wrapped(), tuple(map(tuple, X)), list(X), list(torch.tensor(X)), memoryview(X.copy())):
        np.testing.assert_array_equal(as_matrix(same), X)


@tables
def test_a_table_gives_its_numbers_and_its_names(table):
    columns = {name: FRAME[name].to_numpy() for name in FRAME} | {"flag": X[:, 0] > 5, "count": np.arange(150)}
    model, wanted = gpumaps.PCA().fit(table(columns)), gpumaps.PCA().fit(np.column_stack(list(columns.values())))
    np.testing.assert_allclose(model.transform(table(columns)), wanted.embedding_)
    assert list(model.feature_names_in_) == list(columns)
    with pytest.raises(ValueError, match="same order"):
        model.transform(table(dict(reversed(columns.items()))))


@tables
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([datetime.date(2020, 1, day) for day in (1, 2, 3)], "'odd' of X is not numeric"),
        ([datetime.datetime(2020, 1, day) for day in (1, 2, 3)], "'odd' of X is not numeric"),
        (["a", "b", "c"], "'odd' of X is not numeric"),
        ([["a"], ["b", "c"], ["d"]], "'odd' of X is not numeric"),
        ([1, None, 3], r"NaN at row 1, column 1 \('odd'\)"),
    ],
    ids=["date", "time", "text", "list", "null"],
)
def test_a_column_that_holds_no_numbers_is_named(table, values, message):
    with pytest.raises(ValueError, match=message):
        gpumaps.UMAP().fit(table({"plain": [1.0, 2.0, 4.0], "odd": values}))


def test_categories_are_not_taken_for_their_numbers():
    frame = pd.DataFrame({"plain": [1.0, 2.0, 4.0], "odd": pd.Categorical(["1", "2", "1"])})
    for table in (frame, pl.from_pandas(frame), pa.Table.from_pandas(frame)):
        with pytest.raises(ValueError, match="'odd' of X is not numeric"):
            gpumaps.PCA().fit(table)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_anndata_stands_for_its_x(make, hurried, form):
    cells = anndata.AnnData(form(X[::2]), var=pd.DataFrame(index=list("abcd")))
    model = make(max_iter=3).fit(cells)
    np.testing.assert_array_equal(model.embedding_, make(max_iter=3).fit_transform(form(X[::2])))
    assert model.transform(cells[:5]).shape == (5, 2)
    with pytest.raises(ValueError, match="same order"):
        model.transform(cells[:, ::-1])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_an_anndata_on_disk_is_read_and_one_without_x_is_refused(form, tmp_path):
    anndata.AnnData(form(X)).write_h5ad(tmp_path / "cells.h5ad")
    Z = gpumaps.PCA().fit_transform(anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"))
    np.testing.assert_allclose(Z, gpumaps.PCA().fit_transform(X), atol=1e-9)
    with pytest.raises(ValueError, match="has no X"):
        gpumaps.PCA().fit(anndata.AnnData(shape=(5, 3)))


@pytest.mark.parametrize(
    ("method", "argument", "advice"),
    [
        (gpumaps.UMAP, "n_epochs", "Use max_iter"),
        (gpumaps.UMAP, "low_memory", "no effect"),
        (gpumaps.UMAP, "metric_kwds", "Use metric="),
        (gpumaps.TSNE, "initialization", "Use init"),
        (gpumaps.TSNE, "method", "Use repulsion"),
        (gpumaps.PCA, "svd_solver", "Use solver"),
    ],
)
def test_another_librarys_argument_is_answered_with_ours(method, argument, advice, capsys):
    with pytest.raises(TypeError, match=f"no argument '{argument}'.*{advice}"):
        method(**{argument: 1})
    with pytest.raises(ValueError, match=advice):
        method().set_params(**{argument: 1})
    assert main(["embed", "iris", "--method", method.__name__, f"method.{argument}=1"]) == 2
    assert advice in capsys.readouterr().err


def test_a_method_may_have_such_an_argument_of_its_own(monkeypatch):
    monkeypatch.setattr("gpumaps.methods.core.estimator.METHODS", {})

    class Mine(gpumaps.UMAP):
        n_epochs: int = 1

    assert (Mine(n_epochs=3).n_epochs, gpumaps.DiffusionMap(alpha=0.5).alpha) == (3, 0.5)
