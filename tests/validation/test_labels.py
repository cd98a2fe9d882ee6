from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris

from gpumaps import evaluate, explain
from gpumaps.graph import Data
from gpumaps.graph.supervision import as_measurements
from gpumaps.runs.outputs import classes_of
from gpumaps.validation.labels import encode
from gpumaps.viz.colors import Classes, read_colors

X, SPECIES = load_iris(return_X_y=True)


@pytest.mark.parametrize(
    ("labels", "codes"),
    [
        ([5, -1, 0], [1, -1, 0]),
        ([-1.0, 0.0, np.nan], [-1, 0, -1]),
        (["a", -1, None], [0, -1, -1]),
        ([1, -1, 1], [1, 0, 1]),
        ([-2, -1, 3], [0, 1, 2]),
    ],
)
def test_which_labels_are_missing(labels, codes):
    assert encode(labels, 3, "labels")[0].tolist() == codes
    assert Data(X[:3], labels).labels.tolist() == codes


def test_minus_one_scores_as_a_missing_label():
    hidden = np.arange(150) % 2 == 0
    marked, blank = (evaluate(X, X[:, 2:], np.where(hidden, mark, SPECIES)) for mark in (-1, np.nan))
    assert marked == blank
    assert marked["purity"] > 0.9


def test_plus_and_minus_one_are_two_groups():
    groups = explain(X, X[:, 2:], groups=np.where(SPECIES == 0, -1, 1)).groups
    assert sorted(len(group.indices) for group in groups) == [50, 100]


def test_dates_stay_dates():
    dates = np.array(["2020-01-02", "2020-01-01", "NaT"], "datetime64[ns]")
    codes, classes = encode(dates, 3, "labels")
    assert (codes.tolist(), str(classes[0])) == ([1, 0, -1], "2020-01-01 00:00:00")


@pytest.mark.parametrize(
    ("labels", "are_classes"),
    [
        (SPECIES, True),
        (np.where(SPECIES, SPECIES, np.nan), True),
        (SPECIES + 0.5, True),
        (X[:, 0], False),  # Rounded, so that most values repeat.
        (np.linspace(0, 1, 150), False),
    ],
    ids=["whole", "missing", "doses", "rounded", "distinct"],
)
@pytest.mark.filterwarnings("ignore:y looks like measurements")
def test_fits_figures_and_runs_agree_on_what_classes_are(labels, are_classes):
    assert (Data(X, labels).labels is not None) == are_classes
    assert isinstance(read_colors(pd.Series(labels)), Classes) == are_classes
    assert (classes_of(SimpleNamespace(labels=labels)) is not None) == are_classes


@pytest.mark.parametrize(
    "gappy",
    [
        pd.Series([4, None, 1, 7], dtype="Float64"),
        pd.Series([4, None, 1, 7], dtype="Int64"),
        pd.DataFrame({"y": [4, pd.NA, 1, 7]}),
        [4, pd.NA, 1, 7],
        np.ma.masked_equal([4, -999, 1, 7], -999),
    ],
    ids=["Float64", "Int64", "frame", "list", "masked"],
)
def test_every_kind_of_gap_is_a_missing_class_or_measurement(gappy):
    assert encode(gappy, 4, "y")[0].tolist() == [1, -1, 0, 2]
    np.testing.assert_allclose(as_measurements(gappy, Data(X[:4])), np.array([0, np.nan, -3, 3]) / 6**0.5, atol=1e-6)
