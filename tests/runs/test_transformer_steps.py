"""`data.normalize`, `data.missing=neighbors`, `data.views` and `data.batch`, through every command."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import zscore

import gpumaps
from gpumaps.cli import main
from gpumaps.config import make_config
from gpumaps.preprocessing import BatchCorrection, FillMissing, JoinViews, NormalizeCounts
from gpumaps.runs import outputs
from gpumaps.runs.sources import prepare
from gpumaps.runs.terms import own_terms

AXES, NUMBERS = ["z1", "z2"], ["length", "mass", "r", "g", "b"]
EVERY_STEP = [
    *("data.normalize=arcsinh", "data.cofactor=9", "data.missing=neighbors", "data.standardize=true"),
    *("data.views={size: [length, mass], colour: '*'}", "data.views.size.weight=2", "data.batch=donor"),
]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, hurried):
    """Donors 1 and 2 are in old.csv, and donor 3 in new.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {"metrics.json": outputs.OPTIONAL["metrics.json"]})
    rng, kind, donor = np.random.default_rng(0), np.arange(180) % 3, np.arange(180) // 60 + 1
    table = pd.DataFrame(8 * np.eye(5)[kind] + rng.normal(size=(180, 5)) + donor[:, None], columns=NUMBERS).round(3)
    table = table.assign(kind=np.array([*"xyz"])[kind], donor=donor)
    table.loc[[3, 70, 150], "mass"] = np.nan
    table[:120].to_csv("old.csv", index=False)
    table[120:].to_csv("new.csv", index=False)
    return table


def prepared(*keys, path="old.csv"):
    said = []
    return prepare(make_config({"data": {"path": path}, "method": "pca", "output": "run"}, keys), said.append), said


def test_a_run_takes_the_steps_in_order_and_places_a_new_batch_whole(table, monkeypatch):
    assert main(["embed", "old.csv", "--out", "run", "--labels", "kind", "method=pca", *EVERY_STEP]) == 0
    monkeypatch.setattr("gpumaps.io.tables.columns.BLOCK_CELLS", 100)
    assert main(["transform", "run", "new.csv", "--out", "map.csv"]) == main(["report", "run"]) == 0

    X = np.arcsinh(table[NUMBERS].to_numpy() / 9)
    X = FillMissing(standardize=True).fit(X[:120]).transform(X)
    X = (X - X[:120].mean(axis=0)) / X[:120].std(axis=0)
    X = JoinViews([2, 1]).fit([X[:120, :2], X[:120, 2:]]).transform([X[:, :2], X[:, 2:]])
    correction = BatchCorrection(random_state=0)
    model = gpumaps.PCA().fit(old := correction.fit_transform(X[:120], batch=table["donor"][:120]))
    assert_allclose(pd.read_csv("run/embedding.csv")[AXES], model.embedding_, atol=1e-4)
    assert_allclose(pd.read_csv("map.csv")[AXES], model.transform(correction.transform(X[120:])), atol=1e-4)
    mixing = gpumaps.evaluate(old, model.embedding_, table["kind"][:120], batch=table["donor"][:120])["mixing"]
    assert json.loads(Path("run/metrics.json").read_text())["mixing"] == pytest.approx(mixing, abs=0.01)


def test_such_a_run_grows_and_repeats():
    assert main(["embed", "old.csv", "--out", "run", *EVERY_STEP]) == 0
    assert main(["update", "run", "new.csv", "--out", "grown"]) == main(["run", "run/config.yaml", "output=again"]) == 0
    assert pd.read_csv("run/embedding.csv").equals(pd.read_csv("again/embedding.csv"))
    assert list(pd.read_csv("grown/embedding.csv")["donor"].unique()) == [1, 2, 3]


def test_a_file_without_the_column_is_one_new_batch(table, capsys):
    table[120:].drop(columns="donor").to_csv("bare.csv", index=False)
    assert main(["embed", "old.csv", "--out", "run", *EVERY_STEP]) == 0
    for name in ("new", "bare"):
        assert main(["transform", "run", f"{name}.csv", "--out", f"{name}_map.csv"]) == 0
        assert ("count as one new batch" in capsys.readouterr().err) == (name == "bare")
    assert pd.read_csv("new_map.csv")[AXES].equals(pd.read_csv("bare_map.csv")[AXES])
    assert main(["update", "run", "bare.csv", "--out", "grown"]) == main(["report", "grown"]) == 0
    assert list(pd.read_csv("grown/embedding.csv")["donor"].unique()) == ["1", "2", "bare.csv"]


def test_a_comparison_scores_the_mixing():
    assert main(["compare", "old.csv", "--methods", "pca", "--out", "out", "--rank-by", "mixing", *EVERY_STEP]) == 0
    of_the_run = json.loads(Path("out/best/metrics.json").read_text())["mixing"]
    assert pd.read_csv("out/comparison.csv")["mixing"][0] == pytest.approx(of_the_run, abs=1e-3)


def test_the_first_release_of_these_steps_opens():
    """The files are kept for good: never write them again."""
    shutil.copytree(Path(__file__).with_name("transformers_1"), ".", dirs_exist_ok=True)
    for run in ("table", "counts"):
        assert main(["transform", run, "new.csv", "--out", f"{run}.csv"]) == 0
        assert_allclose(pd.read_csv(f"{run}.csv")[AXES], pd.read_csv(f"{run}_placed.csv")[AXES], atol=1e-4)


def test_files_can_be_the_batches_and_an_encoder_reads_them_whole(table, capsys):
    Path("parts").mkdir()
    for donor, rows in table.dropna().groupby("donor"):
        rows[NUMBERS].to_csv(f"parts/{donor}.csv" if donor < 3 else "new.csv", index=False)
    keys = ["data.batch=source_file", "method.encoder=linear", "method.max_map_rows=30"]
    assert (
        main(["embed", "parts", "--out", "run", *keys]) == main(["transform", "run", "new.csv", "--out", "z.csv"]) == 0
    )
    said = "".join(capsys.readouterr())
    assert "2 batch(es) in source_file" in said and "Using 118 rows" in said


def test_the_report_has_the_share_of_gaps_and_the_views_in_their_own_units(table):
    terms = own_terms(prepared(*EVERY_STEP[2:])[0], [])
    assert np.array_equal(terms["metadata"]["share of gaps"], table[NUMBERS][:120].isna().mean(axis=1))
    assert terms["feature_names"][:3] == ["size__length", "size__mass (gaps filled)", "colour__r"]
    assert_allclose(terms["features"], FillMissing(standardize=True).fit_transform(table[NUMBERS][:120]))


def test_a_view_takes_a_categorys_indicators_and_other_columns_are_left_out():
    run, said = prepared("data.missing=drop", "data.categorical=kind", "data.views={a: Kind, b: [r, g]}")
    assert run.data.feature_names == ["a__kind=x", "a__kind=y", "a__kind=z", "b__r", "b__g"]
    assert "In no view, and so left out: length, mass, b, donor." in said


def test_counts_are_warned_of_until_they_are_normalised(capsys):
    counts = np.random.default_rng(0).poisson(np.geomspace(0.02, 30, 150), (40, 150))
    sparse.save_npz("counts.npz", sparse.csr_array(counts))
    for keys in ([], ["data.normalize=counts", "data.n_genes=20"]):
        assert main(["embed", "counts.npz", "--out", "run", "--overwrite", "method=pca", *keys]) == 0
        assert ("Set data.normalize=counts" in "".join(capsys.readouterr())) == (not keys)
    model = NormalizeCounts(n_genes=20).fit(counts)
    np.save("logs.npy", np.log1p(counts))
    with pytest.warns(UserWarning, match="may be normalised already"):
        prepared(*keys, path="logs.npy")
    terms = own_terms(prepared(*keys, "data.standardize=true", path="counts.npz")[0], [])
    assert_allclose(terms["features"].toarray(), model.transform(counts))
    assert terms["feature_names"] == [f"column{gene + 1}" for gene in model.genes_]


@pytest.mark.parametrize(("zeros", "cofactor"), [(0.4, 5), (0, 150)])
def test_the_cofactor_follows_the_kind_of_cytometer(zeros, cofactor):
    rng = np.random.default_rng(0)
    np.save("events.npy", events := rng.normal(200, 300, (50, 4)) * (rng.random((50, 4)) >= zeros))
    assert_allclose(prepared("data.normalize=arcsinh", path="events.npy")[0].data.X, np.arcsinh(events / cofactor))


@pytest.mark.parametrize(("way", "function"), [("log1p", np.log1p), ("arcsinh", lambda x: np.arcsinh(x / 5))])
def test_logarithms_are_exported(way, function):
    np.save("rows.npy", rows := np.random.default_rng(0).poisson([1, 1, 9], (30, 3)).astype(np.float32))
    assert (
        main(["embed", "rows.npy", "--out", "run", "method=pca", f"data.normalize={way}", "data.standardize=true"]) == 0
    )
    assert main(["export", "run", "map.onnx"]) == 0
    points = onnxruntime.InferenceSession("map.onnx").run(None, {"rows": rows})[0]
    assert_allclose(points, gpumaps.PCA().fit_transform(zscore(function(rows))), atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("data.batch=donr", "data.batch: there is no column 'donr'. Did you mean 'donor'"),
        ("data.batch=site", "'site' is missing (empty or NA) in 1 row(s), the first being row 5"),
        ("data.columns=[r,void]", "Column 'void' has no values to fill its gaps from"),
        ("data.views={a:[r],b:[r]}", "has 'r' in a and in b"),
        ("data.views={a:[mas]}", "data.views.a: there is no column of numbers 'mas'"),
        ("data.views={a:[q*]}", "'q*' matches no free column"),
        ("data.views={a:{columns:[r],wieght:2}}", "Did you mean 'weight'"),
        ("data.normalize=log1p", "is negative"),
        ("data.normalize=counts", "Column 'mass' has gaps"),
        ("data.cofactor=5", "needs normalize=arcsinh"),
        ("method.metric=precomputed", "is for rows of features"),
    ],
)
def test_refusals(table, capsys, keys, message):
    table.assign(site=np.where(table.index == 4, "", "here"), void=np.nan).to_csv("old.csv", index=False)
    assert main(["embed", "old.csv", "--out", "run", "data.missing=neighbors", keys.replace(":", ": ")]) != 0
    assert message in capsys.readouterr().err
