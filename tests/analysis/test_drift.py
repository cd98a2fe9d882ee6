import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_digits

from gpumaps import drift

ORDER = np.random.default_rng(0).permutation(1797)
X, LABELS = (values[ORDER] for values in load_digits(return_X_y=True))
OLD, NEW = X[:1400], X[1400:]


def test_ordinary_samples_seldom_drift():
    rng = np.random.default_rng(0)
    samples = (np.split(rng.permutation(X)[:500], [400]) for _ in range(60))
    found = [drift(*pair, random_state=seed) for seed, pair in enumerate(samples)]
    assert sum(change.p_value < 0.05 for change in found) <= 4
    assert "no clear difference" in str(max(found, key=lambda change: change.p_value))


@pytest.mark.parametrize("new", [NEW / 2, NEW * 0, NEW[[0] * 300], np.vstack([NEW[:250], NEW[[0] * 50]])])
def test_dim_black_and_stuck_rows_do(new):
    assert drift(OLD, new).p_value < 0.001


@pytest.mark.parametrize(("form", "metric"), [(np.asarray, "euclidean"), (sparse.csr_array, "cosine")])
def test_it_points_to_a_class_that_is_gone(form, metric):
    found = drift(form(OLD), form(NEW[LABELS[1400:] != 6]), labels=LABELS[:1400], metric=metric)
    first = found.table.iloc[0]
    assert found.p_value < 0.01 and (first["name"], first["change"], first["after"]) == ("6", "shrank", 0)
    assert np.mean(LABELS[:1400][found.regions_before == first["region"]] == 6) > 0.9
    assert f"6 (region {first['region']}): shrank" in str(found)
    shares = np.bincount(found.regions_after, minlength=len(found.table)) / len(found.regions_after)
    np.testing.assert_allclose(found.table["after"], shares[found.table["region"]])


def test_it_points_to_rows_of_a_new_kind():
    found = drift(OLD[LABELS[:1400] != 4], NEW)
    first = found.table.iloc[0]
    assert found.p_value < 0.01 and first["change"] == "new"
    assert np.mean(LABELS[1400:][found.regions_after == first["region"]] == 4) > 0.7


def test_brightness_is_nothing_to_cosine_and_units_nothing_at_all():
    usual = drift(OLD, NEW)
    assert drift(OLD, NEW / 2, metric="cosine").p_value > 0.05
    assert drift(OLD * 1e-25, NEW * 1e-25).table["change"].equals(usual.table["change"])
    assert drift(OLD + 1e9, NEW + 1e9).p_value > 0.05


def test_the_old_rows_themselves_are_no_drift():
    wide = np.random.default_rng(0).normal(size=(300, 200))
    assert drift(wide, wide).p_value > 0.5 and drift(wide, wide[100:]).p_value > 0.5


def test_one_new_row_and_constant_rows():
    assert 0 < drift(OLD, NEW[:1]).p_value <= 1
    assert drift(np.ones((50, 2)), np.ones((50, 2))).p_value == 1
    assert drift(np.ones((50, 2)), np.zeros((50, 2))).p_value < 0.001


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        (OLD, NEW[:, :9], {}, "64 columns but X_after has 9"),
        (OLD[:19], NEW, {}, "at least 20"),
        (OLD, NEW, {"metric": "precomputed"}, "by their features"),
        (OLD, NEW, {"labels": LABELS}, "labels"),
        (OLD, NEW, {"labels": np.linspace(0, 1, 1400)}, "measurements"),
        (pd.DataFrame(OLD).add_prefix("p"), pd.DataFrame(NEW).add_prefix("p").iloc[:, ::-1], {}, "another order"),
    ],
)
def test_refusals(old, new, options, message):
    with pytest.raises(ValueError, match=message):
        drift(old, new, **options)
