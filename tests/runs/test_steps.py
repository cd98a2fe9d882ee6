"""A run's list of steps: every command follows it, and its file keeps opening."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.decomposition import PCA

import gpumaps
from gpumaps.cli import main
from gpumaps.io import Preprocessing, read_data
from gpumaps.io.safetensors_file import read_saved, write_saved
from gpumaps.runs.steps import Step, sequence

AXES, NUMBERS = ["z1", "z2"], list("abcd")
EMBED = ["embed", "old.csv", "--out", "run"]
TRANSFORM = ["transform", "run", "new.csv", "--out", "map.csv"]
LIST = Path("run/steps.safetensors")


@dataclass
class Widest(Step):
    """Keeps the three columns that vary most in the fit."""

    name = "widest"
    kept: np.ndarray

    @classmethod
    def fit(cls, rows, config, say, earlier):
        step = cls(np.argsort(-np.nanstd(as_array(rows.X), axis=0))[:3])
        return step, step.apply(rows, config)

    def apply(self, rows, config):
        return replace(rows, X=as_array(rows.X)[:, self.kept], feature_names=None)


def as_array(X):
    return X.toarray() if sparse.issparse(X) else X


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, hurried):
    """Column b varies least in old.csv, but most in new.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(50, 4)) * [8, 1, 4, 2], columns=NUMBERS)
    table.loc[40:, "b"] *= 100
    table.loc[[3, 44], "c"] = np.nan
    table["body"] = [" ".join(rng.choice(["apple", "pear", "plum", "fig"], 2)) for _ in range(49)] + ["unknown"]
    table[:40].to_csv("old.csv", index=False)
    table[40:].to_csv("new.csv", index=False)
    return table


@pytest.fixture
def expected(table, monkeypatch):
    """Lists the made-up step first, and gives the rows that filling and standardising then lead to."""
    monkeypatch.setattr(sequence, "STEPS", {Widest: lambda source: True} | sequence.STEPS)
    X = table[["a", "c", "d"]].fillna(table.c[:40].median())
    return ((X - X[:40].mean()) / X[:40].std(ddof=0)).to_numpy()


def embed(*keys):
    assert main([*EMBED, "data.missing=median", "data.standardize=true", *keys]) == 0


def refused(arguments, capsys):
    capsys.readouterr()
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_embed_and_transform_take_a_new_step(expected):
    embed("--method=pca")
    assert main(TRANSFORM) == 0
    Z = pd.concat([pd.read_csv(path)[AXES] for path in ("run/embedding.csv", "map.csv")])
    assert_allclose(abs(Z), abs(PCA(2).fit(expected[:40]).transform(expected)), atol=1e-4)


def test_update_and_report_take_a_new_step(expected, table, monkeypatch):
    embed()
    assert main(["update", "run", "new.csv", "--out", "run", "--overwrite"]) == 0
    model = gpumaps.load("run/model.safetensors")
    assert_allclose(model.transform(expected), model.embedding_, atol=1e-3)  # Each is a row that the model has.
    assert main(["report", "run"]) == 0
    given = {}
    monkeypatch.setattr(
        "gpumaps.viz.html_report.page.build_page", lambda X, Z, **options: given.update(options, X=X) or ""
    )
    assert main(["report", "run"]) == 0
    assert_allclose(given["X"], expected)
    assert_allclose(given["features"], table[NUMBERS].fillna(table.c.median()))  # In the file's own terms.


def test_export_refuses_a_step_until_it_has_a_module(expected, table, monkeypatch, capsys):
    embed("--method=pca")
    line = refused(["export", "run", "model.onnx"], capsys)
    assert "step 'widest' cannot be exported" in line and "gpumaps transform" in line
    assert not Path("model.onnx").exists()

    class Columns(torch.nn.Module):
        def forward(self, rows):
            return rows[:, [0, 2, 3]]

    monkeypatch.setattr(Widest, "to_module", lambda self, dtype: Columns())
    assert main(["export", "run", "model.onnx"]) == 0
    (Z,) = onnxruntime.InferenceSession("model.onnx").run(["points"], {"rows": table[NUMBERS].to_numpy("f4")})
    assert_allclose(abs(Z), abs(PCA(2).fit(expected[:40]).transform(expected)), atol=1e-4)


def test_a_run_keeps_the_order_in_which_it_was_fitted(expected, monkeypatch):
    embed("--method=pca")
    monkeypatch.setattr(sequence, "STEPS", dict(reversed(sequence.STEPS.items())))
    assert main(["transform", "run", "old.csv", "--out", "map.csv"]) == 0
    assert_allclose(pd.read_csv("map.csv")[AXES], pd.read_csv("run/embedding.csv")[AXES], atol=1e-5)


def test_texts_without_words_are_still_known_after_a_later_step(monkeypatch, capsys):
    monkeypatch.setitem(sequence.STEPS, Widest, lambda source: True)
    embed("--method=pca", "--text=body")
    assert main(TRANSFORM) == 0
    assert "1 of 10 texts have no word" in capsys.readouterr().err


def test_a_lost_list_does_not_pass_for_a_run_from_before_the_list(expected, capsys):
    embed("--method=pca")
    LIST.unlink()
    assert f"no file {LIST}" in refused(TRANSFORM, capsys)


def test_preprocessing_json_still_holds_the_filling_and_the_scaling(table):
    embed("--method=pca")
    stored = Preprocessing.model_validate_json(Path("run/preprocessing.json").read_text())
    X = table[NUMBERS].fillna(table.c[:40].median())
    assert_allclose(stored.apply(read_data("new.csv")).X, (X[40:] - X[:40].mean()) / X[:40].std(ddof=0))


@pytest.fixture
def kept():
    """The files are kept for good: never write them again."""
    shutil.copytree(Path(__file__).with_name("steps_1"), ".", dirs_exist_ok=True)


@pytest.mark.parametrize("has_list", [True, False])
def test_the_first_version_of_the_list_opens_and_agrees_with_the_other_files(kept, has_list):
    if not has_list:
        LIST.unlink()
    assert main(TRANSFORM) == main(["report", "run"]) == 0
    assert_allclose(pd.read_csv("map.csv")[AXES], pd.read_csv("placed.csv")[AXES], atol=1e-5)


@pytest.mark.parametrize(
    ("version", "change", "cause", "cure"),
    [
        (2, {}, "format version 2", "Upgrade gpumaps"),
        (1, {"steps": [{"name": "whiten", "state": {}}]}, "the step 'whiten'", "Upgrade gpumaps"),
        (1, {"steps": [{"name": "fill", "state": {}}]}, "damaged", "Copy it again"),
        (1, {"fingerprint": "0"}, "of another run", "Restore the run's own files"),
    ],
)
def test_a_list_that_cannot_be_followed_is_refused(kept, version, change, cause, cure, capsys):
    write_saved(LIST, "steps", version, read_saved(LIST, "steps", 1) | change)
    line = refused(TRANSFORM, capsys)
    assert str(LIST) in line and cause in line and cure in line


@pytest.mark.parametrize("damage", [lambda whole: whole[:-20], lambda whole: whole.replace(b"center", b"centre")])
def test_a_damaged_list_is_refused(kept, damage, capsys):
    LIST.write_bytes(damage(LIST.read_bytes()))
    line = refused(TRANSFORM, capsys)
    assert str(LIST) in line and "damaged" in line and "Copy it again" in line
