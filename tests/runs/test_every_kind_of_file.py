"""What `embed` reads, `transform`, `update` and `report` read too."""

import json
from pathlib import Path

import flowio
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import io, sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import dump_svmlight_file, make_blobs

from gpumaps import cli
from gpumaps.runs import outputs

X, KIND = make_blobs(75, 10, centers=3, random_state=0)
X = np.abs(X).round(2)
NAMES = np.array([f"n{row}" for row in range(75)])
PARTS = {"fit": slice(60), "more": slice(60, 69), "last": slice(69, 75)}


def table(rows):
    return pd.DataFrame({"name": NAMES[rows], "size": KIND[rows], "v": list(X[rows])})


def shards(path, rows):
    Path(path).mkdir()
    table(rows)[:3].to_parquet(f"{path}/0.parquet")
    table(rows)[3:].to_parquet(f"{path}/1.parquet")


def cell_ranger(path, rows):
    Path(path).mkdir()
    io.mmwrite(f"{path}/matrix.mtx", sparse.coo_array(X[rows].T))
    Path(path, "genes.tsv").write_text("".join(f"E{gene}\tG{gene}\n" for gene in range(10)))
    Path(path, "barcodes.tsv").write_text("\n".join(NAMES[rows]))


def cytometry(path, rows):
    with Path(path).open("wb") as file:
        flowio.create_fcs(file, np.c_[X[rows], KIND[rows]].ravel(), [*"abcdefghij", "Time"])


def distances(path, rows):
    whole = pd.DataFrame(cdist(X, X), NAMES, NAMES).iloc[rows, : rows.stop]
    (whole.iloc[:, ::-1] if rows.start else whole.where(np.tri(60, dtype=bool))).to_csv(path)


def edges(path, rows):
    graph = nx.Graph(
        (NAMES[a], NAMES[b]) for a in range(75)[rows] for b in range(a) if KIND[a] == KIND[b] or a == b + 40
    )
    nx.write_edgelist(graph, path)


KINDS = {
    "parquet": (lambda path, rows: table(rows).to_parquet(path), []),
    "vectors beside a number": (lambda path, rows: table(rows).to_feather(path), ["data.columns=[v, size]"]),
    "one of two vectors": (
        lambda path, rows: table(rows).assign(w=list(-X[rows])).to_json(path, orient="records", lines=True),
        ["data.exclude=v"],
    ),
    "folder": (shards, []),
    "pattern": (shards, []),
    "cell ranger": (cell_ranger, []),
    "transposed": (
        lambda path, rows: pd.DataFrame(X[rows], NAMES[rows]).T.assign(Length=9).to_csv(path),
        ["data.transpose=true", "data.exclude=Length"],
    ),
    "fcs": (cytometry, []),
    "libsvm": (lambda path, rows: dump_svmlight_file(X[rows], KIND[rows], path), []),
    "matlab": (lambda path, rows: io.savemat(path, {"X": X[rows]}, appendmat=False), []),
    "distances": (distances, ["method.metric=precomputed"]),
    "edges": (edges, ["data.edges=true"]),
}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outputs, "OPTIONAL", {})
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})


@pytest.mark.parametrize("kind", KINDS)
def test_every_command_reads_it(kind):
    write, keys = KINDS[kind]
    for name, rows in PARTS.items():
        write(name, rows)
    fit, more, last = (f"{name}/*.parquet" if kind == "pattern" else name for name in PARTS)
    assert cli.main(["embed", fit, "--out", "run", *keys]) == 0
    assert cli.main(["update", "run", more, "--out", "grown"]) == 0
    assert cli.main(["transform", "grown", last, "--out", "placed.csv"]) == 0
    assert cli.main(["report", "grown"]) == 0

    grown, placed = pd.read_csv("grown/embedding.csv"), pd.read_csv("placed.csv")
    assert (len(grown), len(placed)) == (69, 6)
    kinds = [KIND[frame["node"].str[1:].astype(int)] for frame in (grown, placed)] if kind == "edges" else None
    old, new = kinds or (KIND[:69], KIND[69:])
    assert (old[cdist(placed[["z1", "z2"]], grown[["z1", "z2"]]).argmin(axis=1)] == new).all()
    assert "69 rows" in Path("grown/report.html").read_text(encoding="utf-8")


def test_a_map_of_vectors_places_them_from_any_format():
    table(slice(60)).to_parquet("fit")
    table(slice(60)).rename(columns={"v": "other"}).to_json("again.json")
    np.save("again.npy", X[:60])
    assert cli.main(["embed", "fit", "--method", "pca", "--out", "run"]) == 0
    for name in ("again.json", "again.npy"):
        assert cli.main(["transform", "run", name, "--out", "placed.csv", "--overwrite"]) == 0
        placed, fitted = (pd.read_csv(path)[["z1", "z2"]] for path in ("placed.csv", "run/embedding.csv"))
        assert_allclose(placed, fitted, atol=1e-4)


def test_a_folders_keys_hold_for_a_file_of_its_kind():
    Path("set").mkdir()
    for name, rows in PARTS.items():
        np.savez(f"set/{name}.npz", X=-X[rows], other=X[rows])
    assert cli.main(["embed", "set", "--method", "pca", "--out", "run", "data.key=other"]) == 0
    assert cli.main(["transform", "run", "set/fit.npz", "--out", "placed.csv"]) == 0
    assert_allclose(pd.read_csv("placed.csv")["z1"], pd.read_csv("run/embedding.csv")["z1"][:60], atol=1e-4)


def test_null_vectors_can_be_dropped(capsys):
    Path("a").write_text("\n".join(json.dumps({"v": None if row == 4 else X[row].tolist()}) for row in range(9)))
    assert cli.main(["embed", "a", "--method", "pca"]) == cli.BAD_INPUT
    assert "row 5" in capsys.readouterr().err
    assert cli.main(["embed", "a", "--method", "pca", "data.missing=drop"]) == 0
    assert 5 not in set(pd.read_csv("runs/a_pca/embedding.csv")["row"])


def test_hints_of_distances_and_of_edges(capsys):
    pd.DataFrame(cdist(X, X), NAMES, NAMES).to_csv("d")
    nx.to_pandas_edgelist(nx.karate_club_graph()).to_csv("e")
    for name, hint in (("d", "method.metric=precomputed"), ("e", "data.edges=true")):
        assert cli.main(["embed", name, "--method", "pca"]) == 0
        assert hint in capsys.readouterr().out


@pytest.mark.parametrize("half", [np.tril, lambda D: np.where(np.tri(75), np.nan, D)])
def test_a_triangle_in_an_array(half):
    np.save("d.npy", half(D := cdist(X[:, :2], X[:, :2])))
    assert cli.main(["embed", "d.npy", "--method", "mds", "method.metric=precomputed", "--out", "run"]) == 0
    Z = pd.read_csv("run/embedding.csv")
    assert_allclose(cdist(Z, Z), D, atol=0.01)
