"""Awkward data gives every estimator a finite, sensible map or a clear error."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.datasets import load_digits, make_blobs

from gpumaps import MDS, UMAP, Map, Recipe, evaluate
from gpumaps.losses import Stress
from gpumaps.validation.labels import encode

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("shortened", "roughly_placed")]

DIGITS, LABELS = (part[:250] for part in load_digits(return_X_y=True))
NOISE = np.random.default_rng(0).normal(size=(150, 6))


def finite_map(model, X):
    Z = model.fit_transform(X)
    assert Z.shape == (X.shape[0], 2)
    assert np.isfinite(Z).all()
    assert np.isfinite(model.transform(X[:3] * 1.01)).all()
    return Z


def quick(make, **arguments):
    model = make(**arguments)
    return model.set_params(max_iter=30) if isinstance(model, Recipe) else model


@pytest.fixture(scope="module")
def plain_recall(make, shortened):
    return evaluate(DIGITS, make().fit_transform(DIGITS))["recall"]


def test_every_small_size(make, hurried):
    with pytest.raises(ValueError, match="1 sample"):
        make().fit(NOISE[:1])
    for n in range(2, 21):
        model = quick(make)
        finite_map(model if n in (2, 3, 7) else model.set_params(max_iter=2), NOISE[:n])


def test_one_column(make):
    if "PCA" in type(make()).__name__:
        with pytest.raises(ValueError, match="n_components"):
            make().fit(NOISE[:, :1])
    else:
        assert evaluate(NOISE[:, :1], finite_map(make(), NOISE[:, :1]))["recall"] > 0.6


def test_all_rows_equal(make):
    assert np.ptp(finite_map(quick(make), np.full((60, 4), 3.0)), axis=0).max() < 1e-4


def test_equal_rows_land_together(make):
    which = np.arange(300) % 5
    Z = finite_map(quick(make), NOISE[which])
    width = np.ptp(Z, axis=0).max()
    assert width > 0
    assert np.abs(Z - Z[which]).max() <= 1e-3 * width


def test_constant_columns_and_low_rank(make):
    X = np.hstack([NOISE[:, :1] * [1, 2, -1], np.ones((150, 2))])
    assert evaluate(X, finite_map(make(), X))["recall"] > 0.6


def test_zero_rows_and_ties(make):
    X = (np.random.default_rng(0).random((200, 8)) < 0.2).astype(float)
    finite_map(quick(make), X)
    if "metric" in make().get_params():
        finite_map(quick(make, metric="cosine"), X)


def test_a_disconnected_graph(make):
    X, labels = make_blobs(240, 5, centers=3, center_box=(-100, 100), random_state=0)
    assert evaluate(X, finite_map(make(), X), labels)["purity"] > 0.9


def test_a_far_outlier_and_a_hub(make, plain_recall):
    X = np.vstack([DIGITS, np.full(64, 1e9), DIGITS.mean(axis=0)])
    Z = finite_map(make(), X)
    keeps_distances = type(make()).__name__ in ("PCA", "SparsePCA", "MDS", "Isomap")  # The outlier is their map.
    assert keeps_distances or evaluate(DIGITS, Z[:-2])["recall"] > 0.75 * plain_recall


@pytest.mark.parametrize(
    "change",
    [
        lambda X: (X * 1e-20).astype(np.float32),
        lambda X: (X * 1e20).astype(np.float32),
        lambda X: X / 1000 + 1e6,
        sparse.csr_array,
    ],
    ids=["tiny", "huge", "offset", "sparse"],
)
def test_units_and_storage_do_not_matter(make, plain_recall, change):
    assert evaluate(DIGITS, finite_map(make(), change(DIGITS)))["recall"] > plain_recall - 0.04


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e6])
@pytest.mark.parametrize("loss", [Stress(), {"stress": {"weight": 2.0}}], ids=["plain", "weighted"])
def test_a_map_of_stress_follows_the_units(loss, unit):
    X = DIGITS[:100] * unit
    ours, best = (
        np.square(pdist(model.fit_transform(X)) - pdist(X)).sum()
        for model in (Map(loss=loss, random_state=0), MDS(random_state=0))
    )
    assert ours < 1.05 * best


def test_labels_of_kinds_that_cannot_be_compared():
    labels = [b"a", 1, None, 2.5, b"a", "a", 1]
    codes, classes = encode(labels, 7, "labels")
    assert [None if code < 0 else classes[code] for code in codes] == labels
    assert len(classes) == 4
    assert np.isfinite(UMAP(max_iter=5).fit_transform(NOISE[:7], labels)).all()
    with pytest.raises(TypeError, match="labels must hold one number or text"):
        encode([{}, {1}], 2, "labels")


def test_sorted_rows(make, plain_recall):
    order = np.argsort(LABELS, kind="stable")
    assert evaluate(DIGITS[order], finite_map(make(), DIGITS[order]))["recall"] > plain_recall - 0.04
    Z = quick(make).fit_transform(np.random.default_rng(0).normal(size=(600, 10)))
    i, j = np.random.default_rng(1).integers(600, size=(2, 5000))
    assert abs(spearmanr(np.abs(i - j), np.linalg.norm(Z[i] - Z[j], axis=1))[0]) < 0.1


def test_every_kind_of_array_gives_the_same_map(make, hurried):
    X = DIGITS[:80].astype(np.float32)
    read_only = X.copy()
    read_only.flags.writeable = False
    model = make(max_iter=8)
    wanted = model.fit_transform(X)
    for same in (X.astype(np.float16), X.astype(np.uint8), read_only, np.asfortranarray(X), X[::-1].copy()[::-1]):
        assert np.allclose(model.fit_transform(same), wanted, atol=1e-3 * np.ptp(wanted))
    tensor = model.fit_transform(torch.tensor(X, requires_grad=True))
    assert not tensor.requires_grad
    assert np.array_equal(tensor.numpy(), wanted)
    assert np.array_equal(X, DIGITS[:80])
    doubles = model.fit_transform(DIGITS[:80])
    for same in (X.tolist(), X.astype(int), pd.DataFrame(DIGITS[:80])):
        assert np.allclose(model.fit_transform(same), doubles, atol=1e-3 * np.ptp(doubles))
    finite_map(model, X > 8)


def test_changing_the_array_afterwards_does_not_change_the_model(make, hurried):
    X = DIGITS[:80].astype(np.float32)
    model = make(max_iter=15).fit(X)
    before = model.transform(DIGITS[80:90])
    X[:] = 0
    assert np.array_equal(model.transform(DIGITS[80:90]), before)
