import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

from gpumaps import explain, load
from gpumaps.cli import main
from gpumaps.io import TableFeatures, read_data, reading
from gpumaps.runs import outputs
from gpumaps.training import Trainer
from gpumaps.viz.html_report import page

AXES = ["z1", "z2"]
EMBED = ["embed", "t.csv", "--labels", "kind", "--out", "run"]
TOPICS = {"fruit": "apple pear plum grape melon peach", "tools": "hammer saw drill chisel wrench file"}


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("map.png", "scree.png", "report.html"):
        monkeypatch.delitem(outputs.OPTIONAL, name)
    rng, kind = np.random.default_rng(0), np.repeat(list(TOPICS), 40)
    columns = {
        "kind": kind,
        "mass": (np.where(kind == "fruit", 3000, 5000) + rng.normal(0, 100, 80)).round(),
        "width": rng.normal(5, 1, 80).round(2),
        "island": np.where(kind == "fruit", "Dream", rng.choice(["Biscoe", "Torgersen"], 80, p=[0.9, 0.1])),
        "shelf": rng.choice(["top", "low"], 80),
        "body": [" ".join(rng.choice(TOPICS[topic].split(), 5)) for topic in kind],
    }
    (table := pd.DataFrame(columns)).to_csv("t.csv", index=False)
    return table


def points(path):
    return pd.read_csv(path)[AXES].to_numpy()


def test_without_the_key_categories_are_only_named(table, capsys):
    assert main([*EMBED, "--method", "pca", "data.standardize=true"]) == 0
    assert "data.categorical=auto would add the categories in island, shelf.\n" in capsys.readouterr().out
    numbers = table[["mass", "width"]]
    expected = PCA(2).fit_transform((numbers - numbers.mean()) / numbers.std(ddof=0))
    assert_allclose(abs(points("run/embedding.csv")), abs(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "numbers", "categories"),
    [
        (["data.categorical=auto"], ["mass", "width"], ["island", "shelf"]),
        (["data.categorical=auto", "data.exclude=shelf"], ["mass", "width"], ["island"]),
        (["data.categorical=auto", "data.columns=[island, width]"], ["width"], ["island"]),
        (["data.categorical=[Island, shelf]", "data.columns=[]"], [], ["island", "shelf"]),
    ],
)
def test_categories_are_mapped_and_unseen_ones_placed(table, monkeypatch, keys, numbers, categories):
    assert main([*EMBED, "--method", "pca", "data.missing=mean", *keys]) == 0
    blocks = [table[[name]] - table[name].mean() for name in numbers]
    blocks += [pd.get_dummies(table[name], dtype=float) for name in categories]
    X = pd.concat([block / np.sqrt(block.var(ddof=0).sum()) for block in blocks], axis=1)
    pca = PCA(2).fit(X.to_numpy())
    assert_allclose(abs(points("run/embedding.csv")), abs(pca.transform(X.to_numpy())), atol=1e-3)

    table[table.columns[::-1]][:40].assign(island="Atlantis").to_csv("new.csv", index=False, sep=";")
    monkeypatch.setattr(reading, "BLOCK_CELLS", 28)
    assert main(["transform", "run", "new.csv", "--out", "map.csv"]) == 0
    unseen = X[:40].assign(Dream=0).to_numpy()
    assert_allclose(abs(points("map.csv")), abs(pca.transform(unseen)), atol=1e-3)


def test_texts_from_yaml_to_transform(table, capsys):
    table[["kind", "body"]].to_csv("t.csv", index=False)
    config = {"data": {"path": "t.csv", "text": "body", "labels": "kind"}, "method": {"name": "umap", "max_iter": 60}}
    Path("c.yaml").write_text(yaml.dump(config | {"output": "run"}))
    assert main(["run", "c.yaml"]) == 0
    assert "--pretrained sentence-transformers/" in capsys.readouterr().out
    assert yaml.safe_load(Path("run/config.yaml").read_text())["method"]["metric"] == "cosine"
    assert len(TableFeatures.load("run/table_features.json").get_feature_names_out()) == 12

    Path("new.csv").write_text("body\nA plum and a pear\nsaw, drill or 2 hammers\nnothing known\n")
    assert main(["transform", "run", "new.csv", "--out", "map.csv"]) == 0
    nearest = np.linalg.norm(points("map.csv")[:, None] - points("run/embedding.csv"), axis=2).argmin(axis=1)
    assert list(table["kind"][nearest[:2]]) == ["fruit", "tools"]

    table[["kind", "body"]].replace("apple", "quince", regex=True).to_csv("t.csv", index=False)
    assert main(["report", "run"]) == 2
    assert "data have changed" in capsys.readouterr().err
    assert main(["embed", "iris", "--method", "pca", "--out", "run", "--overwrite"]) == 0
    assert not Path("run/table_features.json").exists()


def test_a_run_of_earlier_rules_splits_its_texts_as_it_did():
    """It is resumed and repeated from the file, and not from its stored features."""
    Path("t.csv").write_text("body\n" + "बरसात 足球比赛\nखेती 2048\n" * 5, encoding="utf-8")
    for keys, words in [(["data.rules=2"], "2048 बरस 足球比赛"), ([], "2048 खेती बरसात 比赛 球比 足球")]:
        assert main(["embed", "t.csv", "--text", "body", "--method", "pca", "--out", "run", "--overwrite", *keys]) == 0
        assert list(TableFeatures.load("run/table_features.json").get_feature_names_out()) == words.split()


def test_a_text_of_unknown_words_is_counted_and_novel_whatever_the_method(table, capsys):
    assert main([*EMBED, "--text", "body", "--method", "pca"]) == 0
    table[:3].assign(body=[table["body"][0], "ganz andere Wörter", ""]).to_csv("new.csv", index=False)
    assert main(["transform", "run", "new.csv", "--out", "map.csv", "--novelty"]) == 0
    assert list(pd.read_csv("map.csv")["novelty"] == 1) == [False, True, True]
    assert "2 of 3 texts have no word that the map knows" in capsys.readouterr().err


@pytest.mark.parametrize("keys", [[], ["data.standardize=true"], ["--text=body"]])
def test_the_report_does_not_pass_off_a_filled_gap_as_a_rows_own_value(table, monkeypatch, keys):
    names = []

    def build_page(*arguments, features=None, feature_names=None, **options):
        names.append((feature_names or features.names)[:2])
        return ""

    monkeypatch.setattr(page, "build_page", build_page)
    table.assign(width=table["width"].mask(table.index == 3)).to_csv("t.csv", index=False)
    assert main([*EMBED, "--method", "pca", "data.missing=mean", *keys]) == main(["report", "run"]) == 0
    assert names == [["mass", "width (gaps filled)"]]


def test_compare_takes_texts_and_categories():
    options = ["--text", "body", "data.categorical=auto", "--methods", "pca,umap", "method.max_iter=60"]
    assert main(["compare", *EMBED[1:], *options]) == 0
    assert pd.read_csv("run/comparison.csv")["purity"].tolist() == pytest.approx([1, 1], abs=0.02)


def test_a_run_of_texts_resumes_only_with_the_same_texts(table, monkeypatch, capsys):
    command = [*EMBED, "--text", "body", "data.categorical=auto", "method.max_iter=20"]
    assert main([*command, "--out", "whole"]) == 0
    with monkeypatch.context() as patch:
        patch.setitem(outputs.ESSENTIAL, "config.yaml", lambda run, path: signal.default_int_handler(2, None))
        assert main(command) == 130
    table.assign(body=table["body"][::-1].to_numpy()).to_csv("other.csv", index=False)
    assert main([*command, "--resume", "data.path=other.csv"]) == 2
    assert "data have changed" in capsys.readouterr().err
    monkeypatch.setattr(Trainer, "_take_step", None)
    assert main([*command, "--resume"]) == 0
    assert Path("run/embedding.csv").read_bytes() == Path("whole/embedding.csv").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--text", "bdy"], "Did you mean 'body'"),
        (["data.categorical=true"], "must be auto, or the names"),
        (["data.categorical=[isle]"], "data.categorical: there is no column 'isle'"),
        (["data.categorical=auto", "data.columns=[body]"], "No column holds numbers or categories"),
        (["--text", "body", "method.metric=precomputed"], "metric=precomputed leaves no place"),
        (["--pretrained", "some/model"], "--text"),
        (["--text", "body", "--prompt", "query: "], "needs both text and pretrained"),
    ],
)
def test_bad_keys_are_refused_before_anything_is_written(arguments, cause, capsys):
    assert main([*EMBED, *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("run").exists()


@pytest.mark.filterwarnings("ignore:Left out the last row")
def test_a_run_and_a_checkpoint_of_the_first_rules_keep_their_columns_and_rows(capsys):
    """Both were made by gpumaps 0.1.0, which mapped `Sample No` and the totals, but not `balance`."""
    shutil.copytree(Path(__file__).parent / "rules_1", ".", dirs_exist_ok=True)
    today = read_data("rows.csv")
    assert (today.feature_names, len(today.X)) == (["a", "b", "balance"], 20)
    command = ["embed", "rows.csv", "data.standardize=true", "method.n_neighbors=6", "method.max_iter=30", "--resume"]
    fitted = pd.read_csv("run/embedding.csv")

    assert main(["transform", "run", "rows.csv", "--out", "map.csv"]) == 0
    assert_allclose(points("map.csv"), fitted[AXES], atol=1e-4)
    assert main(["report", "run"]) == 0
    assert "Sample No" in Path("run/report.html").read_text(encoding="utf-8")
    assert main([*command, "--out", "run"]) == 0
    assert "nothing to resume" in capsys.readouterr().out
    assert main([*command, "--out", "stopped"]) == 0
    assert "after step 12" in capsys.readouterr().out
    assert main(["run", "run/config.yaml", "output=again"]) == 0
    for path in ("map.csv", "stopped/embedding.csv", "again/embedding.csv"):
        assert pd.read_csv(path).drop(columns=AXES).equals(fitted.drop(columns=AXES))
    for folder in ("stopped", "again"):
        assert main(["report", folder]) == 0

    assert main([*command, "--out", "new"]) == 0
    assert list(pd.read_csv("new/embedding.csv").columns) == [*AXES, "name", "Sample No"]
    assert main(["transform", "new", "rows.csv", "--out", "new.csv"]) == 0
    assert len(points("new.csv")) == 20


@pytest.mark.parametrize(
    "keys", [["data.standardize=true"], ["data.categorical=auto"], ["--text=body", "data.categorical=auto"]]
)
def test_the_report_speaks_in_the_files_own_terms(table, monkeypatch, keys):
    explanations, page_data = [], page.page_data

    def of_the_fruit(rows, *arguments):
        explanations.append(
            explain(rows.index.X, *rows.maps.values(), selection=np.arange(40), features=rows.table, texts=rows.texts)
        )
        return page_data(rows, *arguments)

    monkeypatch.setattr(page, "page_data", of_the_fruit)
    monkeypatch.setitem(outputs.OPTIONAL, "report.html", outputs._write_report)
    table.assign(width=table["width"].mask(table.index == 3)).to_csv("t.csv", index=False)
    assert main([*EMBED, "--method", "pca", "data.missing=drop", *keys, "data.exclude=shelf"]) == 0
    assert main(["report", "run"]) == 0
    fruit = table.drop(3)[:40]
    assert len(explanations) == 2
    for explanation in explanations:
        (group,) = explanation.groups
        assert group.features.loc["mass", "mean"] == pytest.approx(fruit["mass"].mean())
        if "data.categorical=auto" in keys:
            assert group.features.loc["island=Dream", "mean"] == pytest.approx(39 / 40)
        else:
            assert 2800 < group.rule.conditions[0][2] < 5200
        if "--text=body" in keys:
            assert set(group.keywords) == set(TOPICS["fruit"].split())
            assert group.features.loc["plum", "mean"] == pytest.approx(fruit["body"].str.contains("plum").mean())
            assert "0.5" not in str(group.rule) and "higher island" not in group.summary


@pytest.mark.parametrize("name", ["mass", "width"])
def test_a_target_metric_is_given_the_measurements_and_not_their_ranks(table, name):
    embed = ["embed", "t.csv", "--out", "run", "data.supervised=true", "method.target_metric=l2", "method.max_iter=2"]
    assert main([*embed, "--labels", "kind"]) == 2
    assert main([*embed, "--labels", name]) == 0
    expected = (table[name] - table[name].mean()) / table[name].std(ddof=0)
    assert_allclose(load("run/model.safetensors")._fit.data.whole.measurements, expected, atol=1e-5)
