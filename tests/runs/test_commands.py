import shutil
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from PIL import Image
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

import gpumaps
from gpumaps.cli import main
from gpumaps.io import reading
from gpumaps.neighbors.index import Index
from gpumaps.runs import doctor, outputs

KEPT = Path(__file__).parent / "format_1"
AXES = ["z1", "z2"]
EMBED = ["embed", "t.csv", "--method", "pca", "--labels", "kind", "--out", "run"]
TRANSFORM = ["transform", "run", "new.csv", "--out", "map.csv"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("map.png", "scree.png", "report.html"):
        monkeypatch.delitem(outputs.OPTIONAL, name)
    iris = load_iris()
    table = pd.DataFrame(iris.data, columns=list("abcd"))
    table = table.assign(kind=iris.target_names[iris.target], name=[f"plant{row}" for row in range(150)])
    table.to_csv("t.csv", index=False)
    return table


def test_transform_matches_names_and_repeats_the_preprocessing_in_chunks(table, monkeypatch):
    assert main([*EMBED, "data.standardize=true", "data.missing=mean"]) == 0
    assert list(gpumaps.load("run/model.safetensors").feature_names_in_) == list("abcd")
    new = table[["d", "name", "b", "a", "c"]].assign(extra=1.5)[:40]
    new.loc[3, "b"] = np.nan
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    monkeypatch.setattr(reading, "BLOCK_CELLS", 28)
    assert main(TRANSFORM) == 0
    X = table[list("abcd")]
    rows = (new[list("abcd")].fillna(X.mean()) - X.mean()) / X.std(ddof=0)
    expected = PCA(2).fit((X - X.mean()) / X.std(ddof=0)).transform(rows)
    placed = pd.read_csv("map.csv")
    np.testing.assert_allclose(placed[AXES].abs(), abs(expected), atol=1e-4)
    assert list(placed["name"]) == list(new["name"])
    assert main([*TRANSFORM, "--overwrite", "data.missing=drop"]) == 0
    assert list(pd.read_csv("map.csv")["row"]) == [row for row in range(1, 41) if row != 4]
    np.save("new.npy", X.to_numpy())
    assert main(["transform", "run", "new.npy", "--out", "array.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("array.csv")[AXES], pd.read_csv("run/embedding.csv")[AXES], atol=1e-5)


def test_transform_refuses_without_harm(table, capsys):
    main(EMBED)
    table[["a", "c"]].to_csv("new.csv", index=False)
    for arguments, cause in [
        (TRANSFORM, "no column 'b'. Also missing: 'd'"),
        (["transform", "run", "t.csv", "--out", "new.csv"], "--overwrite"),
        (["transform", "run", "t.csv", "--out", "t.csv", "--overwrite"], "an input"),
        (["transform", "run", "t.csv", "--out", "run/embedding.csv", "--overwrite"], "part of the run"),
        (["transform", ".", "t.csv", "--out", "map.csv"], "not a finished run"),
        ([*TRANSFORM, "data.standardize=true"], "cannot set"),
    ]:
        assert main(arguments) == 2
        assert cause in capsys.readouterr().err
    assert {path.name for path in Path().iterdir()} == {"run", "t.csv", "new.csv"}


def test_report_is_rewritten_only_from_the_same_data(table, capsys):
    main(EMBED)
    Path("t.csv").rename("moved.csv")
    table.assign(a=table["a"] + 1).to_csv("t.csv", index=False)
    assert main(["report", "run"]) == 2
    assert "data have changed" in capsys.readouterr().err
    assert main(["report", "run", "data.path=moved.csv"]) == 0
    assert "plant149" in Path("run/report.html").read_text(encoding="utf-8")


def test_compare_searches_once_and_measures_agreement(monkeypatch):
    searches, search = [], Index.neighbors
    monkeypatch.setattr(Index, "neighbors", lambda *arguments: searches.append(1) or search(*arguments))
    assert main(["compare", "iris", "--methods", "pca,t-SNE,umap", "--seeds", "2", "method.max_iter=50"]) == 0
    assert len(searches) == 1
    scores = pd.read_csv("runs/iris_compare/comparison.csv", index_col="method")
    assert list(scores.index) == ["PCA", "TSNE", "UMAP"]
    assert scores.loc["PCA", "local_agreement"] == pytest.approx(1)
    assert 0.3 < scores.loc["UMAP", "local_agreement"] < 1
    Z = pd.read_csv("runs/iris_compare/maps.csv")[["pca_z1", "pca_z2"]]
    np.testing.assert_allclose(Z.abs(), abs(PCA(2).fit_transform(load_iris().data)), atol=1e-4)
    assert Path("runs/iris_compare/maps.png").exists()
    assert main(["compare", "iris"]) == 2
    assert main(["compare", "iris", "--out", "other", "method.perplexty=5"]) == 2


@pytest.mark.parametrize(("source", "shape"), [("images", (3, 8, 12)), ("images.idx", (8, 12))])
def test_images_reach_a_conv_encoder_with_their_shape(source, shape):
    pixels = np.random.default_rng(0).integers(256, size=(20, 8, 12, 3), dtype=np.uint8)
    Path("images").mkdir()
    for number, image in enumerate(pixels):
        Image.fromarray(image).save(f"images/{number:02}.png")
    Path("images.idx").write_bytes(struct.pack(">4I", 0x803, 20, 8, 12) + pixels[..., 0].tobytes())
    options = ["--method", "autoencoder", "--out", "run", "method.encoder=conv", "method.max_iter=3"]
    assert main(["embed", source, *options]) == 0
    model, Z = gpumaps.load("run/model.safetensors"), pd.read_csv("run/embedding.csv")[AXES]
    assert model.inverse_transform(Z.to_numpy()).shape == (20, *shape)
    images = pixels.transpose(0, 3, 1, 2) / 255 if source == "images" else pixels[..., 0]
    np.testing.assert_allclose(model.transform(images), Z, atol=1e-4)
    assert main(["transform", "run", source, "--out", "map.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("map.csv")[AXES], Z, atol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "umap", "encoder": {"name": "mlp", "hidden": [8]}},
        {"name": "map", "loss": {"fuzzy_cross_entropy": None, "kl_divergence": {"weight": 0.5, "perplexity": 10}}},
        {"name": "umap", "pinned": {0: [1.5, -2], 149: [4, 4]}},
    ],
)
def test_mappings_come_back_in_the_resolved_config(method):
    Path("c.yaml").write_text(yaml.dump({"data": {"name": "iris"}, "method": method | {"max_iter": 12}}))
    assert main(["run", "c.yaml"]) == 0
    resolved = yaml.safe_load(Path("runs/c/config.yaml").read_text())["method"]
    assert {key: resolved[key] for key in method} == method
    assert main(["run", "runs/c/config.yaml", "output=again"]) == 0
    Z = pd.read_csv("again/embedding.csv")[AXES]
    assert Z.equals(pd.read_csv("runs/c/embedding.csv")[AXES])
    for row, position in method.get("pinned", {}).items():
        assert list(Z.loc[row]) == position
    assert main(["transform", "runs/c", "t.csv", "--out", "map.csv"]) == 2  # Its columns have other names.


def test_a_run_of_the_first_format_still_opens():
    shutil.copytree(KEPT, ".", dirs_exist_ok=True)
    assert main(["transform", "run", "rows.csv", "--out", "map.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("map.csv")[AXES], pd.read_csv("run/embedding.csv")[AXES], atol=1e-4)
    assert main([*TRANSFORM, "--overwrite"]) == 0
    placed, fitted = pd.read_csv("map.csv"), pd.read_csv("run/embedding.csv")
    nearest = np.linalg.norm(placed[AXES].to_numpy()[:, None] - fitted[AXES].to_numpy(), axis=2).argmin(axis=1)
    assert list(fitted["kind"][nearest]) == list(placed["kind"])
    assert main(["report", "run"]) == 0
    assert main(["run", "run/config.yaml", "output=again"]) == 0


def test_doctor_prints_the_diagnosis(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "diagnose", lambda: iter(["cpu", "  numba ok"]))
    assert main(["doctor"]) == 0
    assert capsys.readouterr().out == "cpu\n  numba ok\n"


def test_a_variable_shows_the_traceback(monkeypatch, capsys):
    monkeypatch.setenv("GPUMAPS_TRACEBACK", "1")
    assert main(["run", "absent.yaml"]) == 2
    assert "Traceback" in capsys.readouterr().err


def test_a_sweep_draws_the_maps_of_single_fits_on_one_search_of_the_distinct_rows(monkeypatch):
    X = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32).repeat(6, axis=0)
    np.save("x.npy", X)
    alone = gpumaps.TSNE(perplexity=10, exaggeration=2, max_iter=20, random_state=0).fit_transform(X)
    searched, search = [], Index.neighbors
    monkeypatch.setattr(Index, "neighbors", lambda index, k: searched.append(index.n) or search(index, k))
    sweeps = ["--sweep", "exaggeration=1,2", "--sweep", "method.perplexity=3,10"]
    assert main(["compare", "x.npy", "--methods", "tsne,pca", "--out", "out", "method.max_iter=20", *sweeps]) == 0
    assert searched == [60]
    settings = pd.read_csv("out/comparison.csv").fillna(0)[["method", "exaggeration", "perplexity"]]
    assert settings.to_numpy().tolist() == [*(["TSNE", e, p] for e in (1, 2) for p in (3, 10)), ["PCA", 0, 0]]
    Z = pd.read_csv("out/maps.csv").filter(like="tsne_exaggeration=2_perplexity=10_")
    np.testing.assert_allclose(Z, alone, atol=1e-3 * np.abs(alone).max())
    assert Path("out/maps.png").exists()


def test_each_swept_metric_has_its_own_search():
    sweep = ["--sweep", "metric=euclidean,cosine,{name: minkowski, p: 3}"]
    assert main(["compare", "iris", "--methods", "umap", "--out", "out", "method.max_iter=5", *sweep]) == 0
    assert pd.read_csv("out/comparison.csv")["recall"].nunique() == 3


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["perplexity"], "as in perplexity=5,30,100"),
        (["perplexty=5,30"], "perplexity"),
        (["perplexity=5,-1"], "-1"),
        (["perplexity=5,{"], "The sweep of perplexity"),
        (["perplexity=5", "method.perplexity=7"], "set twice"),
        (["seed=1,2"], "Use --seeds"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_fit(more, cause, capsys):
    assert main(["compare", "iris", "--methods", "pca,tsne", "--sweep", *more]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("runs").exists()


def test_compare_gives_labels_to_the_methods_that_take_them():
    options = ["compare", "iris", "data.supervised=true", "method.max_iter=20", "--methods"]
    assert main([*options, "pca,tsne"]) == 2
    assert main([*options, "pca,umap"]) == 0
    assert list(pd.read_csv("runs/iris_compare/comparison.csv")["method"]) == ["PCA", "UMAP"]


@pytest.mark.parametrize("wanted", ["0.99", "elbow"])
def test_report_of_a_run_that_chose_its_own_dimensions(wanted):
    assert main([*EMBED, f"method.n_components={wanted}"]) == 0
    assert main(["report", "run"]) == 0
    assert Path("run/report.html").stat().st_size > 0


def test_the_default_folder_has_the_methods_standard_name():
    assert main(["embed", "iris", "--method", "t-SNE", "method.max_iter=5"]) == 0
    assert Path("runs/iris_tsne/embedding.csv").exists()
