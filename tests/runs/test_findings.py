"""rows.csv and clusters.csv, `transform --nearest --predict`, and `drift`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.spatial.distance import cdist

import gpumaps
from gpumaps.cli import main
from gpumaps.runs import outputs

NUMBERS, KINDS = list("abcde"), np.array(["ash", "=elm()", "007"])
EMBED = ["embed", "old.csv", "--out", "run", "--labels", "kind"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, hurried):
    """Three kinds, of which the first is split by its plate. The first 240 rows are old, and the rest new."""
    monkeypatch.chdir(tmp_path)
    for name in ("map.png", "report.html", "metrics.json"):
        monkeypatch.delitem(outputs.OPTIONAL, name)
    rng, kind, plate = np.random.default_rng(0), np.arange(390) % 3, np.arange(390) % 2
    X = 30 * np.eye(5)[kind] + rng.normal(size=(390, 5)) + np.outer((kind == 0) * plate, [0, 0, 0, 12, 0])
    table = pd.DataFrame(X.round(3), columns=NUMBERS).assign(kind=KINDS[kind], plate=np.array(["p", "q"])[plate])
    table["name"] = [f"tree{row}" for row in range(390)]
    table[:240].to_csv("old.csv", index=False)
    table[240:].to_csv("new.csv", index=False)
    return table


def read(path):
    return pd.read_csv(path, dtype=dict.fromkeys(["kind", "label", "nearest_label", "predicted_label"], str))


def placed(*flags, run="run"):
    assert main(["transform", run, "new.csv", "--out", "map.csv", "--overwrite", *flags]) == 0
    return read("map.csv")


def drifted(path="new.csv"):
    assert main(["drift", "run", path, "--out", "drift", "--overwrite"]) == 0
    return json.loads(Path("drift/drift.json").read_text())["p_value"], pd.read_csv("drift/regions.csv")


def test_the_tables_of_a_run(table):
    old = table[:240].copy()
    old.loc[0, "a"], old.loc[9, "kind"], old.loc[13, NUMBERS] = np.nan, "007", old.loc[4, NUMBERS]
    old.to_csv("old.csv", index=False)
    assert main([*EMBED, "data.missing=drop"]) == 0
    rows, clusters, Z = read("run/rows.csv"), read("run/clusters.csv"), read("run/embedding.csv")
    assert list(Z) == ["z1", "z2", "kind", "plate", "name", "row"] and rows["row"].equals(Z["row"])
    assert list(rows["id"]) == list(old["name"][1:]) and rows["label"].equals(Z["kind"])
    assert rows.dropna(subset="duplicate_of")[["id", "duplicate_of"]].to_numpy().tolist() == [["tree13", 5]]
    assert rows.loc[rows["label_doubt"].idxmax(), ["id", "suggested_label"]].tolist() == ["tree9", "ash"]
    expected = gpumaps.inspect_rows(old[NUMBERS][1:], Z[["z1", "z2"]])
    np.testing.assert_allclose(rows[["outlier", "misplaced"]], expected[["outlier", "misplaced"]], rtol=1e-3)

    top = clusters.query("level == 0")
    assert list(top["size"]) == list(np.bincount(rows["cluster_0"])) == [80, 80, 40, 39]
    assert list(top["label"]) == ["'=elm()", "007", "ash", "ash"] and top["supported"].all()
    assert list(top["confounder"].fillna("")) == ["", "", "plate", "plate"] and top["name"][0].startswith("higher b")
    assert not clusters.query("size < 30")["supported"].any()


def test_the_share_of_gaps_and_the_depth_are_covariates(table):
    rng, is_odd = np.random.default_rng(0), np.arange(120) % 2 == 1
    gappy = pd.DataFrame(
        np.outer(rng.choice([-9, 9], 120), [1, 1, 1, 0, 0]) + rng.normal(size=(120, 5)), columns=NUMBERS
    )
    gappy.loc[is_odd, ["a", "b", "c"]] = np.nan
    gappy.to_csv("gappy.csv", index=False)
    np.save("counts.npy", rng.poisson(np.outer(np.where(is_odd, 6, 1), rng.lognormal(-1, 2, 600))))
    for keys, cause in (
        (["gappy.csv", "data.missing=mean"], "share of gaps"),
        (["counts.npy", "data.normalize=log1p"], "depth"),
    ):
        assert main(["embed", *keys, "--out", "run", "--overwrite"]) == 0
        assert set(read("run/clusters.csv").query("level == 0")["confounder"].dropna()) == {cause}


def test_nearest_rows_and_labels_even_from_a_sorted_table_or_none(table):
    assert main(EMBED) == 0
    found, gaps = placed("--nearest", "--predict", "--novelty"), cdist(table[NUMBERS][240:], table[NUMBERS][:240])
    assert list(found["nearest_row"] - 1) == list(gaps.argmin(axis=1)) and list(found)[-1] == "novelty"
    assert list(found["nearest_id"]) == list(table["name"][gaps.argmin(axis=1)])
    np.testing.assert_allclose(found["nearest_distance"], gaps.min(axis=1), rtol=1e-4)
    assert found["predicted_label"].equals(found["kind"]) and found["nearest_label"].equals(found["kind"])
    assert found["confidence"].eq(1).all()
    read("run/rows.csv").sort_values("outlier").to_csv("run/rows.csv", index=False)
    assert placed("--nearest", "--predict", "--novelty").equals(found)
    Path("run/rows.csv").unlink()  # As in a run of an earlier release.
    assert placed("--nearest", "--predict", "--novelty").equals(found)


def test_confidence_falls_between_classes_and_few_labels_are_enough(table):
    old = table[:240].assign(kind=table["kind"].where(table.index % 20 < 3))
    old.loc[old["kind"].eq("007") & (old.index % 40 < 20), "kind"] = "fir"
    old.to_csv("old.csv", index=False)
    assert main(EMBED) == 0
    found = placed("--predict")
    is_mixed = found["kind"] == "007"
    assert found["predicted_label"][~is_mixed].equals(found["kind"][~is_mixed])
    assert found["confidence"][is_mixed].max() < 0.8 < found["confidence"][~is_mixed].min()


def test_a_projection_predicts_from_its_map_but_has_no_nearest_row(capsys):
    assert main([*EMBED, "method=pca"]) == 0
    found = placed("--predict")
    assert found["predicted_label"].equals(found["kind"]) and drifted()[0] > 0.05
    assert main(["transform", "run", "new.csv", "--out", "other.csv", "--nearest"]) == 2
    assert main(["embed", "old.csv", "--out", "bare", "method=pca"]) == 0
    assert main(["transform", "bare", "new.csv", "--out", "other.csv", "--predict"]) == 2
    said = capsys.readouterr().err
    assert "keeps none" in said and "--labels" in said and not Path("other.csv").exists()


def test_a_grown_run_knows_its_added_rows():
    assert main(EMBED) == main(["update", "run", "new.csv", "--out", "grown"]) == 0
    assert list(read("grown/rows.csv")["row"]) == list(range(1, 391))
    found = placed("--nearest", run="grown")
    assert found["nearest_id"].equals(found["name"]) and found["nearest_distance"].eq(0).all()


def test_drift_names_the_kind_that_is_gone_and_draws_it(table, capsys):
    assert main(EMBED) == 0
    Path("old.csv").unlink()  # The model has the rows.
    table[240:].query("kind != '=elm()'").to_csv("fewer.csv", index=False)
    p_value, regions = drifted("fewer.csv")
    assert p_value < 0.001 and set(regions.query("change == 'shrank'")["name"]) == {"'=elm()"}
    assert "differ from the old" in capsys.readouterr().out
    blue = (np.asarray(Image.open("drift/drift.png").convert("RGB")) == (0x00, 0x72, 0xB2)).all(axis=2)
    assert blue[:, : blue.shape[1] // 2].sum() > 50
    assert main(["drift", "run", "new.csv", "--out", "drift"]) == 2 and "--overwrite" in capsys.readouterr().err


def test_words_and_corrections_that_were_fitted_to_the_old_rows_are_no_drift(table):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{number}" for number in rng.zipf(1.2, 8) % 5000) for _ in range(1200)]
    wide = pd.DataFrame(rng.normal(size=(390, 150)) + 9 * np.eye(150)[np.arange(390) % 3]).add_prefix("gene")
    wide = wide.add(table["plate"].eq("q"), axis=0).join(table[["kind", "plate"]])
    for rows, keys in (
        (pd.DataFrame({"note": texts}), ["--text", "note"]),
        (wide, ["--labels", "kind", "data.batch=plate"]),
    ):
        rows[: len(rows) * 2 // 3].to_csv("old.csv", index=False)
        rows[len(rows) * 2 // 3 :].to_csv("new.csv", index=False)
        assert main(["embed", "old.csv", "--out", "run", "--overwrite", *keys]) == 0
        assert drifted()[0] > 0.05
    found = placed("--predict", "--nearest")
    assert found["predicted_label"].equals(found["kind"])
    wide[260:].query("kind != 'ash'").to_csv("fewer.csv", index=False)
    assert drifted("fewer.csv")[0] < 0.01


def test_a_label_that_was_guarded_in_rows_csv_is_read_as_the_data_spell_it(table, capsys):
    assert main(EMBED) == 0
    table[240:].query("kind != '=elm()'").to_csv("fewer.csv", index=False)
    drifted("fewer.csv")
    assert "\n=elm() (region" in capsys.readouterr().out
    assert "'=elm()" in Path("drift/regions.csv").read_text()
