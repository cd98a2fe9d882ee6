"""Maps on a sphere, standardized ones, a user's own constraint, and pins on single coordinates."""

import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

import gpumaps
from gpumaps.config import make_config
from gpumaps.models import Constraint
from gpumaps.runs import run

DIGITS, CLASSES = load_digits(return_X_y=True)
X, NEW = DIGITS[:200], DIGITS[200:240]
SMALL = {"encoder": {"hidden": [16]}, "max_iter": 40}


class Box(Constraint):
    def project(self, Z):
        return Z.clamp(-1.5, 1.5)


class Centred(Constraint):
    def project(self, Z):
        return Z - Z.mean(dim=0)


class Flattened(Constraint):
    def project(self, Z):
        return Z[:, :1]


def breach(constraint, Z):
    """How far a map is from the allowed ones."""
    if constraint == "sphere":
        return np.abs(np.linalg.norm(Z, axis=1) - 1).max()
    if constraint == "standardized":
        return max(np.abs(Z.mean(axis=0)).max(), np.abs(np.cov(Z.T, bias=True) - np.eye(Z.shape[1])).max())
    return np.abs(Z).max() - 1.5


@pytest.mark.parametrize("method", [gpumaps.UMAP, gpumaps.TSNE])
def test_digits_on_the_sphere_keep_their_neighbours(method):
    model = method(3, constraint="sphere", random_state=0).fit(DIGITS[:1500])
    Z, placed = model.embedding_, model.transform(DIGITS[1500:])
    scores = gpumaps.evaluate(DIGITS[:1500], Z, CLASSES[:1500])
    assert breach("sphere", np.vstack([Z, placed])) < 1e-5
    assert scores["recall"] > 0.5 and scores["purity"] > 0.95
    assert KNeighborsClassifier(15).fit(Z, CLASSES[:1500]).score(placed, CLASSES[1500:]) > 0.9


def test_a_standardized_map_is_as_faithful_as_a_free_one():
    free, Z = (gpumaps.TSNE(constraint=c, random_state=0).fit_transform(DIGITS[:600]) for c in (None, "standardized"))
    assert breach("standardized", Z) < 1e-4
    assert gpumaps.evaluate(DIGITS[:600], Z)["recall"] > gpumaps.evaluate(DIGITS[:600], free)["recall"] - 0.02


def test_mds_finds_points_of_a_sphere_again_though_they_cover_only_a_cap():
    points = np.random.default_rng(0).normal([0, 0, 1.5], 1, (150, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    model = gpumaps.MDS(3, constraint="sphere", max_iter=1000, random_state=0).fit(6000 * points[:120])
    Z = np.vstack([model.embedding_, model.transform(6000 * points[120:])])
    np.testing.assert_allclose(pdist(Z), pdist(points), atol=0.02)


@pytest.mark.parametrize("constraint", ["sphere", "standardized", Box()], ids=["sphere", "standardized", "own"])
@pytest.mark.parametrize(
    "model",
    [gpumaps.UMAP(), gpumaps.MDS(), gpumaps.TSNE(**SMALL), gpumaps.UMAP(distill=0, **SMALL)],
    ids=["UMAP", "MDS", "encoder", "loss alone"],
)
def test_a_constraint_holds_for_new_rows_and_in_files(model, constraint, hurried, tmp_path):
    rows = np.vstack([X, X[:30]])  # Duplicates count in a variance.
    Z = model.set_params(n_components=3, constraint=constraint, random_state=0).fit_transform(rows)
    placed = model.transform(NEW)
    assert breach(constraint, Z) < 1e-3 and (constraint == "standardized" or breach(constraint, placed) < 1e-5)
    np.testing.assert_allclose(model.transform(X), Z[:200], atol=1e-4)
    np.testing.assert_allclose(model.transform(NEW[:1]), placed[:1], atol=1e-3)
    model.save(tmp_path / "model")
    loaded = gpumaps.load(tmp_path / "model", **{} if isinstance(constraint, str) else {"constraint": Box()})
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.transform(NEW), placed, atol=1e-4)
    if model.encoder is not None:
        module = pickle.loads(pickle.dumps(loaded.to_module()))
        np.testing.assert_allclose(module(torch.tensor(NEW).float()).detach(), placed, atol=1e-4)
        return
    np.testing.assert_allclose(loaded.model_().detach(), Z, atol=1e-5)
    if isinstance(constraint, str):  # A box may put several rows in one corner.
        np.testing.assert_allclose(model.inverse_transform(Z[50:55]), X[50:55], atol=1e-3)
    assert breach(constraint, loaded.update(NEW).embedding_) < 1e-3
    assert breach(constraint, gpumaps.align(model, [X, X + 1])[1]) < 1e-3


@pytest.mark.parametrize("constraint", ["sphere", "standardized"])
def test_growing_a_constrained_map_leaves_the_old_rows_in_place(constraint):
    model = gpumaps.UMAP(3, constraint=constraint, max_iter=200, random_state=0).fit(DIGITS[:600])
    before, Z = model.embedding_, model.update(DIGITS[600:615]).embedding_
    assert np.median(np.linalg.norm(Z[:600] - before, axis=1)) < 0.02 * np.ptp(before)
    assert KNeighborsClassifier(5).fit(Z[:600], CLASSES[:600]).score(Z[600:], CLASSES[600:615]) > 0.85


def test_ones_own_constraint_must_be_given_again_to_load(hurried, tmp_path):
    gpumaps.UMAP(constraint=Box()).fit(X).save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"your own Box. Pass it: load\(..., constraint="):
        gpumaps.load(tmp_path / "model")


def test_a_constraint_and_single_pins_in_a_config(hurried, tmp_path):
    def points(**arguments):
        config = {"data": {"name": "iris"}, "method": {"name": "umap", **arguments}, "output": tmp_path}
        return gpumaps.load(run(make_config(config), overwrite=True) / "model.safetensors").embedding_

    assert breach("sphere", points(n_components=3, constraint="sphere")) < 1e-5
    Z = points(pinned={0: [7, None], 1: [None, -3]})
    assert Z[0, 0] == 7 and Z[1, 1] == -3 and np.isfinite(Z).all()


def branches(n, seed):
    """Times, and rows that follow one of two branches, which part as time goes on."""
    rng = np.random.default_rng(seed)
    time, side = rng.uniform(0, 10, n).astype(np.float32), rng.choice([-1, 1], n)
    return time, side, np.c_[time, side * time, rng.normal(0, 0.2, (n, 3))]


@pytest.mark.parametrize("method", [gpumaps.UMAP, gpumaps.TSNE, gpumaps.MDS])
def test_a_time_axis_is_kept_and_the_other_axis_shows_the_branches(method, tmp_path):
    (time, side, rows), (later, _, new) = branches(300, 0), branches(20, 1)
    model = method(pinned=np.c_[time, np.full(300, np.nan)], random_state=0).fit(rows)
    Z, late = model.embedding_, time > 3
    assert np.array_equal(Z[:, 0], time)
    assert KNeighborsClassifier(10).fit(Z[late], side[late]).score(Z[late], side[late]) > 0.97
    np.testing.assert_allclose(model.transform(rows), Z, atol=1e-5)
    assert np.abs(model.transform(new)[:, 0] - later).max() < 1

    model.update(new[:10], pinned=np.c_[later[:10], np.full(10, np.nan)]).save(tmp_path / "model")
    grown = gpumaps.load(tmp_path / "model").update(new[10:], pinned={0: [later[10], None]}).embedding_
    assert np.array_equal(grown[:311, 0], np.r_[time, later[:11]])
    assert len(gpumaps.load(tmp_path / "model").pinned) == 300
    for _ in range(2):  # The pins of earlier updates last through those that bring none.
        assert np.array_equal(model.update(new[10:] + 0.1).embedding_[:310, 0], np.r_[time, later[:10]])


def test_duplicates_at_different_times_stay_apart(hurried):
    times = np.repeat([0.0, 5.0, 5.0], 60)
    model = gpumaps.UMAP(pinned=np.c_[times, np.full(180, np.nan)]).fit(np.tile(X[:60], (3, 1)))
    assert np.array_equal(model.embedding_[:, 0], times)
    assert np.array_equal(model.twins_, np.r_[:120, 60:120])


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (gpumaps.UMAP(constraint="spere"), ValueError, "Unknown constraint 'spere'.*'sphere'"),
        (gpumaps.UMAP(constraint=Box), TypeError, r"or a gpumaps.models.Constraint\(\)"),
        (gpumaps.UMAP(constraint=Centred()), ValueError, r"Centred moves a point by what the others are.*place"),
        (gpumaps.UMAP(constraint=Flattened()), TypeError, "Flattened.project must return a tensor of the shape"),
        (gpumaps.UMAP(1, constraint="sphere"), ValueError, "n_components=2 for a circle"),
        (gpumaps.UMAP(constraint="sphere", pinned={0: [0, 1]}), ValueError, "either pinned or constraint"),
        (gpumaps.Isomap(constraint="sphere"), ValueError, "Choose a solver that takes steps"),
        (gpumaps.LLE(constraint="sphere"), ValueError, "made of eigenvectors"),
        (gpumaps.Autoencoder(constraint="sphere"), ValueError, "Leave out constraint"),
    ],
)
@pytest.mark.filterwarnings("ignore:The neighbour graph has")
def test_a_constraint_that_cannot_hold_is_refused(model, error, message):
    with pytest.raises(error, match=message):
        model.fit(X)
