"""Comparisons that keep every fit, rank the settings, and go on after a stop."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.decomposition import PCA
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import make_pipeline

import gpumaps
from gpumaps.analysis.ranking import judge
from gpumaps.cli import main
from gpumaps.viz import plot_scores

IRIS, WINE = load_iris(return_X_y=True), load_wine(return_X_y=True)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})
    for name in ("plot_scores", "plot_maps"):
        monkeypatch.setattr(f"gpumaps.viz.{name}", lambda *given, path, **options: Path(path).touch())


def test_each_row_is_the_fit_that_it_names():
    methods = {"ours": gpumaps.TSNE(max_iter=30), "theirs": PCA(2)}
    scores = gpumaps.compare({"iris": IRIS, "wine": WINE[0]}, methods, seeds=2, sweep={"perplexity": [5, 20]})
    assert list(scores.columns[:4]) == ["data", "method", "perplexity", "seed"]
    assert len(scores) == 2 * 3 * 2
    row = scores.query("data == 'iris' and perplexity == 5 and seed == 1").iloc[0]
    Z = gpumaps.TSNE(max_iter=30, perplexity=5, random_state=1).fit_transform(IRIS[0])
    assert row["recall_auc"] == pytest.approx(gpumaps.evaluate(IRIS[0], Z)["recall_auc"], abs=0.01)

    ax = plot_scores(scores, ["recall", "purity"], path="a.png").axes[0]
    ours = scores.query("data == 'iris' and method == 'ours'").groupby("perplexity")["recall"]
    line, _, (bars,) = ax.containers[0]
    assert_allclose(line.get_xydata(), np.c_[[5, 20], ours.mean()])
    assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], ours.std())


def test_pipelines_fill_gaps_themselves_and_are_scored_against_the_same_rows():
    X = np.where(np.random.default_rng(0).random(WINE[0].shape) < 0.1, np.nan, WINE[0])
    methods = {"mean": make_pipeline(SimpleImputer(), PCA(2)), "bare": gpumaps.PCA()}
    with pytest.warns(UserWarning, match="bare failed.*FillMissing"):
        scores = gpumaps.compare(X, methods, seeds=1, out="out")
    wanted = gpumaps.evaluate(KNNImputer().fit_transform(X), methods["mean"].fit_transform(X))
    assert scores["recall_auc"][0] == pytest.approx(wanted["recall_auc"], abs=0.01)
    assert Path("out/comparison.html").is_file()


def test_a_pipelines_steps_get_each_seed_and_its_encoder_is_scored_on_held_out_rows(hurried):
    def piped(**arguments):
        return make_pipeline(SimpleImputer(), gpumaps.UMAP(random_state=7, **arguments))

    scores = gpumaps.compare(IRIS[0], piped(), seeds=2)
    alone = [gpumaps.evaluate(IRIS[0], gpumaps.UMAP(random_state=seed).fit_transform(IRIS[0])) for seed in (0, 1)]
    assert scores["stress"].tolist() == pytest.approx([each["stress"] for each in alone])
    assert scores["stress"].nunique() == 2
    assert gpumaps.compare(IRIS[0], piped(encoder={"hidden": [8]}), seeds=1)["held_out"].tolist() == [30]


def test_a_sweep_of_perplexity_on_digits_chooses_30(capsys):
    assert main(["compare", "digits", "--methods", "tsne", "--sweep", "perplexity=2,30,200", "--out", "out"]) == 0
    assert "TSNE perplexity=30 leads" in capsys.readouterr().out
    assert gpumaps.load("out/best/model.safetensors").perplexity == 30
    assert main(["run", "out/best/config.yaml", "--resume"]) == 0


def test_two_equal_settings_have_no_winner():
    scores = gpumaps.compare(IRIS, gpumaps.UMAP(max_iter=20), sweep={"n_neighbors": [9, 9]})
    assert scores.attrs["verdict"].startswith("Neither UMAP n_neighbors=9 nor UMAP n_neighbors=9 (2) won")


@pytest.mark.parametrize(
    ("a", "b", "measure", "start"),
    [
        ([0.5, 0.6], [0.8, 0.9], "recall", "b won over a"),
        ([0.5, 0.6], [0.8, 0.9], "stress", "a won over b"),
        ([0.5, 0.7], [0.6, 0.9], "recall", "Neither b nor a won"),
        ([0.5, 0.6], [0.9, np.nan], "recall", "a has a recall of 0.550, and no rival whose"),
    ],
)
def test_verdicts(a, b, measure, start):
    scores = pd.DataFrame({"data": "d", "method": list("aabb"), "seed": [0, 1] * 2, measure: [*a, *b]})
    assert judge(scores.assign(scored_under="cosine", held_out=0), measure).text.startswith(start)


def test_each_map_is_scored_under_its_own_metric():
    X = load_digits().data[:200] * np.random.default_rng(0).lognormal(size=(200, 1))
    options = {"seeds": 1, "sweep": {"metric": ["euclidean", "cosine"]}}
    own, forced = (gpumaps.compare(X, gpumaps.UMAP(max_iter=99), metric=m, **options) for m in (None, "euclidean"))
    assert list(own["scored_under"]) == ["euclidean", "cosine"]
    assert own["recall"][1] > forced["recall"][1] + 0.2
    assert "each under its own metric" in own.attrs["verdict"]


def test_encoders_are_ranked_on_rows_that_they_have_not_seen(monkeypatch, capsys):
    Path("c.yaml").write_text("data: {name: iris}\nmethod: {name: umap, encoder: mlp, max_iter: 20}\n")
    fitted, fit = [], gpumaps.UMAP.fit
    monkeypatch.setattr(gpumaps.UMAP, "fit", lambda self, X, *y, **k: fitted.append(len(X)) or fit(self, X, *y, **k))
    sweeps = ["--sweep", "encoder.head=linear,anchors", "--sweep", "data.name=iris,wine"]
    assert main(["compare", "c.yaml", *sweeps, "--rank-by", "purity", "--out", "out"]) == 0
    assert fitted == [120, 120, 143, 143, 150]
    scores = pd.read_csv("out/scores.csv")
    assert scores[["data", "encoder.head", "held_out"]].to_numpy().tolist()[1:3] == [
        ["iris", "anchors", 30],
        ["wine", "linear", 35],
    ]
    assert "held-out rows" in capsys.readouterr().out
    best = scores.groupby("encoder.head", sort=False)["purity"].mean().idxmax()
    assert gpumaps.load("out/best/model.safetensors").encoder["head"] == best


def test_a_fit_that_fails_is_a_row_with_its_error():
    command = ["compare", "iris", "--methods", "mds", "--sweep", "metric=haversine,cosine", "method.max_iter=3"]
    assert main([*command, "--out", "out"]) == 0
    scores = pd.read_csv("out/scores.csv")
    assert "haversine" in scores["error"][0]
    assert scores["recall"].isna().tolist() == [True, False]
    assert gpumaps.load("out/best/model.safetensors").metric == "cosine"


@pytest.mark.parametrize("in_python", [True, False])
def test_a_stopped_sweep_goes_on_from_its_fits(monkeypatch, in_python):
    def sweep(out):
        if not in_python:
            return main(["compare", "iris", "--methods", "umap", "--seeds", "3", "method.max_iter=9", "--out", out])
        try:
            return 0 * len(gpumaps.compare(IRIS, gpumaps.UMAP(max_iter=9), out=out))
        except KeyboardInterrupt:
            return 130

    def fit(self, *given, **options):
        seeds.append(self.random_state)
        if seeds == [0, 1, 2]:
            raise KeyboardInterrupt
        return real(self, *given, **options)

    assert sweep("whole") == 0
    seeds, real = [], gpumaps.UMAP.fit
    monkeypatch.setattr(gpumaps.UMAP, "fit", fit)
    assert (sweep("out"), sweep("out")) == (130, 0)
    assert seeds == [0, 1, 2, 2, *([] if in_python else [0])]
    pd.testing.assert_frame_equal(
        *(pd.read_csv(f"{out}/scores.csv").drop(columns="seconds") for out in ("out", "whole"))
    )
    assert not Path("out/unfinished").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rank_by": "recal"}, "recall"), ({"sweep": {"perplexity": 5}}, "list"), ({"sweep": {"k": [1]}}, "None of")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gpumaps.compare(IRIS, gpumaps.TSNE(), **options)


def test_a_comparison_and_a_run_can_share_a_folder(monkeypatch):
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {"report.html": lambda run, path: path.write_text("the run's")})
    assert main(["embed", "iris", "--method", "pca", "--out", "out"]) == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    for more in ([], ["--overwrite"]):
        assert main(["compare", "iris", "--methods", "pca", "--out", "out", *more]) == 0
    assert Path("out/comparison.html").is_file() and before == {path: path.read_bytes() for path in before}
