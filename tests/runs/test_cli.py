import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

from gpumaps.cli import main
from gpumaps.methods.core.registry import METHODS
from gpumaps.runs import outputs

EMBED = ["embed", "t.csv", "--method", "columns", "--labels", "kind", "--out", "out"]
FILES = {*outputs.ESSENTIAL, "steps.safetensors", "preprocessing.json", *outputs.OPTIONAL} - {
    "loadings.csv",
    "scree.png",
}


@dataclass(repr=False, eq=False)
class Columns(BaseEstimator):
    """A method whose map is the first two columns, or a column and the labels that it was given."""

    diverge: bool = False
    device: str = "auto"
    backend: str = "auto"
    random_state: int = 0
    verbose: bool = False
    takes_labels = True

    def check_params(self):
        pass

    def save(self, path):
        Path(path).write_text("columns")

    def fit_transform(self, X, y=None):
        Path("fitted").touch()
        if self.diverge:
            raise FloatingPointError("The loss is not finite at step 3.")
        self.history_ = {"step": [0], "loss": [1.0]}
        self.log_ = pd.DataFrame({"stage": ["map"], "step": [0], "name": ["loss"], "value": [1.0]})
        return X[:, :2] if y is None else np.column_stack([X[:, 0], y])


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(METHODS, "columns", Columns)
    Path("t.csv").write_text("z1,a,b,Kind\n007,1,2,x\n=1+1,3,5,y\nc,4,1,\nd,6,7,x\n")


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def fail(run, path):
    path.write_text("half")
    raise OSError("No space left on device")


def test_run_folder(capsys):
    assert main(EMBED) == 0
    assert set(contents()) == FILES
    expected = "z1,z2,Kind,z1.1\n1.0,2.0,x,007\n3.0,5.0,y,'=1+1\n4.0,1.0,,c\n6.0,7.0,x,d\n"
    assert Path("out/embedding.csv").read_text() == expected
    said = capsys.readouterr().out
    assert "4 rows and 2 columns: a, b; labels: Kind; carried, not used: z1." in said
    assert said.endswith(f"the report is {Path('out/report.html')}\n")
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["spearman"] == pytest.approx(1)
    assert metrics["fit_seconds"] > 0


def test_supervised_labels_are_codes():
    assert main([*EMBED, "data.supervised=true"]) == 0
    assert list(pd.read_csv("out/embedding.csv")["z2"]) == [0, 1, -1, 0]


def test_dropped_rows_leave_the_others_numbered():
    Path("t.csv").write_text("a,b,kind\n1,2,x\n,5,y\n4,1,x\n6,7,y\n")
    assert main([*EMBED, "data.missing=drop"]) == 0
    assert pd.read_csv("out/embedding.csv")[["z1", "row"]].to_numpy().tolist() == [[1, 1], [4, 3], [6, 4]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["embed", "tt.csv"], "Did you mean 't.csv'"),
        (["run", "t.csv"], "gpumaps embed"),
        (["run"], "Missing argument"),
        ([*EMBED, "--lables", "x"], "--labels"),
        ([*EMBED, "output=t.csv/out"], "Cannot write"),
        ([*EMBED, "output=new/" + "x" * 300], "Cannot write"),
        ([*EMBED, "data.columns=[a, kind2]"], "no column 'kind2'"),
        ([*EMBED, "data.labels=null", "data.supervised=true"], "data.labels"),
    ],
)
def test_bad_input_is_one_line_before_any_work(arguments, cause, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert [path.name for path in Path().iterdir()] == ["t.csv"]


def test_an_earlier_run_survives_until_a_new_one_is_whole(monkeypatch):
    main(EMBED)
    Path("out/notes.txt").write_text("mine")
    before = contents()
    assert main(EMBED) == 2
    assert main([*EMBED, "--overwrite", "method.diverge=true"]) == 1
    assert main([*EMBED, "--overwrite", "data.path=out/embedding.csv"]) == 2
    with monkeypatch.context() as patch:
        patch.setitem(outputs.ESSENTIAL, "config.yaml", fail)
        assert main([*EMBED, "--overwrite", "data.standardize=true"]) == 1
    assert contents() == before
    assert main([*EMBED, "--overwrite", "data.standardize=true"]) == 0
    assert contents()["embedding.csv"] != before["embedding.csv"]
    assert contents()["notes.txt"] == b"mine"


def test_a_folder_taken_during_the_fit_keeps_both_maps(monkeypatch):
    Path("out").mkdir()
    fit = Columns.fit_transform

    def racing(self, X, y=None):
        Path("out/embedding.csv").write_text("another run")
        return fit(self, X, y)

    monkeypatch.setattr(Columns, "fit_transform", racing)
    assert main(EMBED) == 0
    assert Path("out/embedding.csv").read_text() == "another run"
    assert len(pd.read_csv(*Path("out").glob("run-*/embedding.csv"))) == 4


def test_a_failing_picture_costs_nothing_else(monkeypatch, capsys):
    main(EMBED)
    monkeypatch.setitem(outputs.OPTIONAL, "map.png", fail)
    assert main([*EMBED, "--overwrite"]) == 0
    assert set(contents()) == FILES - {"map.png"}
    assert "Warning: The map is saved, but map.png" in capsys.readouterr().err


def test_pca_config_gives_principal_components():
    assert main(["run", str(Path(__file__).parents[2] / "configs/iris_pca.yaml")]) == 0
    Z = pd.read_csv("runs/iris_pca/embedding.csv")[["z1", "z2"]]
    np.testing.assert_allclose(Z.abs(), abs(PCA(2).fit_transform(load_iris().data)), atol=1e-4)


def test_resolved_config_repeats_the_run_from_anywhere(monkeypatch):
    np.savetxt("iris.csv", load_iris().data, delimiter=",")
    assert main(["embed", "iris.csv", "method.max_iter=20", "seed=5"]) == 0
    monkeypatch.chdir("runs")
    assert main(["run", "iris_umap/config.yaml", "output=again"]) == 0
    assert contents("again")["embedding.csv"] == contents("iris_umap")["embedding.csv"]


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "gpumaps", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "embed" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"numpy", "torch", "pandas", "pydantic", "matplotlib"}


def test_the_command_speaks_before_it_loads_a_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "gpumaps", "embed", "t.csv", "unknown=1"]
    output = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
    assert output.index("Mapping t.csv by umap") < output.index("numpy")


def test_help_lists_every_method(capsys):
    assert main(["embed", "--help"]) == 0
    built_in = {name for name, kind in METHODS.items() if kind.__module__.startswith("gpumaps.")}
    listed = capsys.readouterr().out.split("In any letter case:")[1].split(".")[0]
    assert {name.strip() for name in listed.split(",")} == built_in
