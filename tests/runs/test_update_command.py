"""gpumaps update."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import gpumaps
from gpumaps.cli import main
from gpumaps.runs import outputs

AXES = ["z1", "z2"]
EMBED = ["embed", "old.csv", "--labels", "kind", "--out", "run", "method.max_iter=60"]
UPDATE = ["update", "run", "new.csv", "--out", "run2"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Two kinds in old.csv, and a third in new.csv, whose columns are in another order."""
    monkeypatch.chdir(tmp_path)
    for name in ("map.png", "scree.png", "report.html"):
        monkeypatch.delitem(outputs.OPTIONAL, name)
    rng, kind = np.random.default_rng(0), np.repeat([0, 1, 2], 30)
    words = np.array([["apple", "pear", "plum"], ["saw", "drill", "file"], ["apple", "saw", "kite"]])
    columns = {
        "kind": np.array(["fruit", "tools", "toys"])[kind],
        "name": [f"item {row}" for row in range(90)],
        "mass": (np.array([3000, 5000, 9000])[kind] + rng.normal(0, 100, 90)).round(),
        "width": (np.array([1, 5, 0])[kind] + rng.normal(0, 0.2, 90)).round(2),
        "shelf": np.array(["top", "low", "new"])[kind],
        "body": [" ".join(rng.choice(words[k], 4)) for k in kind],
    }
    table = pd.DataFrame(columns)
    table[:60].to_csv("old.csv", index=False)
    table[60:][table.columns[::-1]].to_csv("new.csv", index=False)
    return table


def refused(arguments, capsys):
    capsys.readouterr()
    assert main(arguments) == 2
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [["data.standardize=true", "data.supervised=true"], ["--text", "body", "data.categorical=[shelf]"]],
)
def test_the_grown_run_is_a_whole_run(table, options):
    assert main([*EMBED[:-1], *options]) == 0
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert main(UPDATE) == 0
    assert before == {path: path.read_bytes() for path in Path("run").iterdir()}
    assert {path.name for path in Path("run2").iterdir()} == {path.name for path in before} | {"updates.json"}
    grown = pd.read_csv("run2/embedding.csv")
    pd.testing.assert_frame_equal(grown.drop(columns=AXES), table[["kind", "name", "shelf", "body"]])
    assert json.loads(Path("run2/metrics.json").read_text())["purity"] > 0.97

    # Each row, read and encoded again, is one that the model has.
    table.to_csv("all.csv", index=False)
    assert main(["transform", "run2", "all.csv", "--out", "placed.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("placed.csv")[AXES], grown[AXES], atol=1e-3)

    late = table[:2].drop(columns=["kind", "name"]).assign(mass=[3010, 2990], note=["=1+1", "late"])
    late.to_csv("late.csv", index=False)
    assert main(["update", "run2", "late.csv", "--out", "run2", "--overwrite"]) == 0
    again = pd.read_csv("run2/embedding.csv", keep_default_na=False)
    assert again[["kind", "note"]][-3:].to_numpy().tolist() == [["toys", ""], ["", "'=1+1"], ["", "late"]]
    assert (cdist(again[AXES][90:], again[AXES][:90]).argmin(axis=1) < 30).all()
    assert main(["report", "run2", "data.id=name"]) == 0
    assert "item 89" in Path("run2/report.html").read_text()


@pytest.mark.parametrize(("category", "labels"), [("shelf", "shelf"), ("kind", "name")])
def test_other_labels_do_not_change_the_features(category, labels):
    assert main([*EMBED, f"data.categorical=[{category}]"]) == 0
    Path("new.csv").write_text("kind,name,shelf,mass,width\nfruit,pear,top,3000,1\ntools,saw,low,5000,5\n")
    assert main(UPDATE) == main([*UPDATE[:-1], "labelled", f"data.labels={labels}"]) == 0
    plain, labelled = (pd.read_csv(f"{folder}/embedding.csv")[[*AXES, category]] for folder in ("run2", "labelled"))
    pd.testing.assert_frame_equal(labelled, plain)


def test_missing_values(table, capsys):
    assert main([*EMBED, "data.standardize=true"]) == 0
    table[60:].assign(mass=table.mass.mask(table.index == 62)).to_csv("new.csv", index=False)
    assert "new.csv: 1 value is missing" in refused(UPDATE, capsys)
    assert main([*UPDATE, "data.missing=drop"]) == 0
    assert pd.read_csv("run2/embedding.csv").name.tolist() == table.name.drop(62).tolist()
    assert main(["update", "run2", "old.csv", "--out", "run3"]) == 0
    assert "on the map already" in capsys.readouterr().err


def test_what_is_refused_writes_nothing(table, capsys):
    assert main([*EMBED, "data.standardize=true"]) == 0
    table.drop(columns="width").to_csv("narrow.csv", index=False)
    assert "width" in refused(["update", "run", "narrow.csv", "--out", "run2"], capsys)
    assert "--overwrite" in refused([*UPDATE[:-1], "run"], capsys)
    assert main(["embed", "old.csv", "--method", "pca", "--out", "flat"]) == 0
    assert "PCA cannot be updated" in refused(["update", "flat", "new.csv", "--out", "run2"], capsys)
    assert not Path("run2").exists()

    assert main(UPDATE) == 0
    table[61:].to_csv("new.csv", index=False)
    assert "new.csv has changed" in refused(["report", "run2"], capsys)
    Path("new.csv").unlink()
    assert "updates.json" in refused(["report", "run2"], capsys)
    Path("run2/updates.json").write_text('{"version": 2}')
    assert "Upgrade gpumaps" in refused(["report", "run2"], capsys)
    # A fit in its place does not pass for a grown one.
    assert main(["run", "run2/config.yaml", "--overwrite"]) == 0
    assert not Path("run2/updates.json").exists()


def test_arrays_with_their_labels():
    rows = np.random.default_rng(0).normal(size=(50, 3))
    np.savez("old.npz", X=rows[:40], y=np.arange(40) % 2)
    np.savez("new.npz", X=rows[40:], y=np.full(10, 2))
    assert main(["embed", "old.npz", "--labels", "y", "--out", "run", "method.max_iter=8"]) == 0
    assert main(["update", "run", "new.npz", "--out", "run2"]) == 0
    assert pd.read_csv("run2/embedding.csv").y.tolist() == [0, 1] * 20 + [2] * 10


def test_a_run_of_the_first_release():
    shutil.copytree(Path(__file__).with_name("format_1"), ".", dirs_exist_ok=True)
    n = len(pd.read_csv("run/embedding.csv")) + len(pd.read_csv("new.csv"))
    assert main(UPDATE) == 0
    assert len(gpumaps.load("run2/model.safetensors").embedding_) == n


def test_known_nodes_among_new_edges_are_not_said_to_have_gaps(capsys):
    Path("ring.csv").write_text("from,to\n" + "".join(f"n{i},n{(i + 1) % 30}\n" for i in range(30)))
    Path("more.csv").write_text("from,to\nnew,n1\nnew,n2\n")
    assert main(["embed", "ring.csv", "--out", "ring", "data.edges=true"]) == 0
    assert main(["update", "ring", "more.csv", "--out", "grown"]) == 0
    assert "Dropped" not in capsys.readouterr().out
