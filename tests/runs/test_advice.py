"""What a run advises, under each metric: advice that is given must help, and a setting that harms gets a warning."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gpumaps import nearest_neighbors
from gpumaps.cli import main
from gpumaps.config import make_config
from gpumaps.config.method import build_estimator
from gpumaps.runs.advice import advise
from gpumaps.runs.sources import prepare

OF_QUANTITIES = [
    "euclidean",
    "l2",
    "sqeuclidean",
    "l1",
    "chebyshev",
    "cosine",
    "correlation",
    "{name: minkowski, p: 3}",
]
OTHERS = ["jaccard", "tanimoto", "dice", "hamming", "hellinger", "haversine"]
KIND = np.arange(120) % 3


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Bits that tell three kinds apart, beside a mass in other units that does not."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    bits = (np.arange(12) % 3 == KIND[:, None]) ^ (rng.random((120, 12)) < 0.02)
    table = pd.DataFrame(bits * 1).add_prefix("bit").assign(mass=rng.normal(3000, 800, 120))
    table = table.assign(shelf=rng.choice(["top", "low"], 120), body=[f"word{min(row, 60)}" for row in range(120)])
    table.to_csv("t.csv", index=False)
    return table


def advised(*keys):
    """All that is said before the fit, and the rows."""
    config, said = make_config({"data": {"path": "t.csv"}, "method": "umap", "output": "run"}, keys), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepared = prepare(config, lambda line: None)
        advise(config.data, prepared, [build_estimator(config)], said.append)
    return " ".join([*said, *(str(warning.message) for warning in caught)]), prepared.data.X


def purity(X, metric):
    metric = {"name": "minkowski", "p": 3} if "minkowski" in metric else metric
    return (KIND[np.asarray(nearest_neighbors(X, 5, metric=metric).indices)] == KIND[:, None]).mean()


@pytest.mark.parametrize("metric", OF_QUANTITIES)
def test_standardising_is_advised_where_it_helps(metric):
    before, raw = advised(f"method.metric={metric}")
    after, scaled = advised(f"method.metric={metric}", "data.standardize=true")
    assert "set data.standardize=true" in before and "standardize" not in after
    assert purity(scaled, metric) > 0.9
    assert purity(raw, metric) < 0.9 or metric in ("cosine", "correlation")  # These two ignore a row's length.


@pytest.mark.parametrize("metric", OTHERS)
def test_nothing_that_scales_the_rows_is_advised_under_other_metrics(metric):
    assert advised(f"method.metric={metric}")[0] == ""
    said = advised(f"method.metric={metric}", "data.text=body", "data.columns=[]")[0]
    assert "share no word" in said and "--pretrained" not in said


def test_nothing_is_advised_for_distances_or_to_a_method_that_standardises():
    assert advised("method.metric=precomputed")[0] == ""
    assert "standardize" not in advised("method=pca", "method.standardize=true")[0]


@pytest.mark.parametrize("key", ["data.standardize=true", "data.categorical=auto"])
def test_a_setting_that_ruins_the_metric_is_warned_of(key):
    for metric in OTHERS:
        said, X = advised(f"method.metric={metric}", key)
        assert ("ruins" in said) == (metric != "hamming")
    assert purity(X, "jaccard") < 0.5 and purity(X, "hamming") > 0.9


def test_sparse_rows_keep_their_zeros_when_scaled_and_bits_are_not_filled_with_a_mean(table):
    sparse.save_npz("t.npz", sparse.csr_array(table.filter(like="bit").to_numpy(float)))
    said, X = advised("data.path=t.npz", "method.metric=jaccard", "data.standardize=true")
    assert said == "" and purity(X, "jaccard") > 0.9
    table.assign(bit0=table["bit0"].mask(table.index < 9)).to_csv("t.csv", index=False)
    assert "Set it to median" in advised("method.metric=jaccard", "data.missing=mean")[0]
    assert advised("method.metric=jaccard", "data.missing=median")[0] == ""


def test_a_comparison_is_advised_only_of_what_suits_every_metric_in_it(monkeypatch, capsys):
    monkeypatch.setattr("gpumaps.viz.plot_maps", lambda *maps, path, **options: Path(path).touch())
    assert main(["compare", "t.csv", "--methods", "mds", "--sweep", "metric=l2,jaccard", "method.max_iter=1"]) == 0
    assert "standardize" not in "".join(capsys.readouterr())
