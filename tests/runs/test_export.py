"""`gpumaps export`, checked in onnxruntime against `gpumaps transform`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from sklearn.datasets import load_digits

import gpumaps
from gpumaps.cli import main

DIGITS = load_digits(as_frame=True).data[:330]
SHORT = ["method.max_iter=40", "method.batch_size=32"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, hurried):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})


def embed(table, method, *settings):
    table.to_csv("rows.csv", index=False)
    assert main(["embed", "rows.csv", "--method", method, "--out", "run", *settings]) == 0


def served(run, new, *flags):
    """A function from rows to points, once it has agreed with transform on the file `new` at several batch sizes."""
    assert main(["export", str(run), "model.onnx", *flags]) == 0
    assert main(["transform", str(run), str(new), "--out", "map.csv"]) == 0
    onnx.checker.check_model("model.onnx", full_check=True)
    assert onnx.load("model.onnx").ir_version == 8  # That of ONNX 1.13, which brought opset 18.
    session, wanted = onnxruntime.InferenceSession("model.onnx"), pd.read_csv("map.csv").filter(regex=r"^z\d+$")
    columns = json.loads(session.get_modelmeta().custom_metadata_map["columns"])
    rows = np.load(new).reshape(len(wanted), -1) if columns is None else pd.read_csv(new)[columns].to_numpy()
    rows = rows.astype("f8" if flags else "f4")

    def place(rows):
        return session.run(["points"], {"rows": rows})[0]

    for size in (1, 2, 7, len(rows)):
        points = np.vstack([place(rows[start : start + size]) for start in range(0, len(rows), size)])
        np.testing.assert_allclose(points, wanted, atol=1e-4 * np.ptp(wanted, axis=0).max())
    broken = rows[:2].copy()
    broken[0, 0] = np.inf
    assert np.isnan(place(broken)).tolist() == [[True] * wanted.shape[1], [False] * wanted.shape[1]]
    return place, rows


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("pca", ["method.n_components=3", "method.whiten=true", "method.standardize=true", "data.missing=median"]),
        ("sparsepca", ["method.max_iter=20", "data.categorical=auto", "data.standardize=true", "data.missing=mean"]),
        (
            "umap",
            [*SHORT, "method.encoder={compress: 16, head: anchors}", "data.standardize=true", "data.missing=mean"],
        ),
        ("autoencoder", [*SHORT, "method.encoder={hidden: [32]}"]),
    ],
)
def test_a_tables_run(method, settings):
    table = DIGITS.copy()
    if any("missing" in setting for setting in settings):
        table.iloc[::9, 20] = np.nan
    embed(table[:300], method, *settings)
    table[300:].iloc[:, ::-1].to_csv("new.csv", index=False)
    place, rows = served("run", "new.csv")
    page, names = (Path(__file__).parents[2] / "docs/guides/new-data.md").read_text(), {}
    exec(page.split("```python\n")[-1].split("```")[0], names)  # The manual's example.
    np.testing.assert_array_equal(names["points"], place(rows))
    rows[:, 5] = np.nan
    assert np.isnan(place(rows)).all() != table.isna().any(axis=None)
    written = Path("model.onnx").read_bytes()
    assert str(Path(gpumaps.__file__).parent).encode() not in written and b"site-packages" not in written


def test_a_convolutional_encoder_takes_flat_images():
    images = DIGITS.to_numpy().reshape(-1, 8, 8)
    np.save("old.npy", images[:300])
    np.save("new.npy", images[300:])
    assert main(["embed", "old.npy", "--method", "tsne", "--out", "run", "method.encoder=conv", *SHORT]) == 0
    served("run", "new.npy")


def test_float64_keeps_the_digits_of_rows_far_from_zero():
    embed(DIGITS[:300] + 1.7e9, "autoencoder", *SHORT, "method.encoder=linear")
    (DIGITS[300:] + 1.7e9).to_csv("new.csv", index=False)
    served("run", "new.csv", "--float64")


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("umap", [], "method.encoder=mlp"),
        ("pca", ["data.categorical=[kind]"], "categories in 'kind'"),
        ("pca", ["--text", "kind"], "texts or categories in 'kind'"),
    ],
)
def test_what_cannot_be_exported(method, settings, message, capsys):
    embed(DIGITS[:60].assign(kind=["red apple", "green apple", "green pear"] * 20), method, *settings)
    assert main(["export", "run", "model.onnx"]) == 2
    assert message in capsys.readouterr().err and not Path("model.onnx").exists()


def test_nothing_is_replaced_unasked_and_a_missing_extra_is_named(capsys, monkeypatch):
    embed(DIGITS[:60], "pca")
    Path("model.onnx").write_text("mine")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    for arguments, message in (
        (["nowhere", "model.onnx"], "not a finished run"),
        (["run", "model.onnx"], "--overwrite"),
        (["run", "run/model.safetensors", "--overwrite"], "a part of the run"),
        (["run", "rows.csv", "--overwrite"], "an input"),
        (["run", "model.onnx", "--overwrite"], 'pip install "gpumaps[onnx]"'),
    ):
        assert main(["export", *arguments]) == 2
        assert message in capsys.readouterr().err
    assert Path("model.onnx").read_text() == "mine"


@pytest.mark.needs("triton")
def test_a_command_that_has_imported_triton_as_the_exporter_does_ends_quietly(plain_python):
    code = "import triton, gpumaps.cli; gpumaps.cli.main()"
    assert subprocess.run([sys.executable, "-c", code, "--version"], capture_output=True, check=True).stderr == b""
