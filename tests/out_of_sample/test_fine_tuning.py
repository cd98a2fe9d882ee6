"""`update` with an encoder: a new kind of row gets a place, and the old rows, which are not kept, keep theirs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier
from torch.utils.data import TensorDataset

import gpumaps
from gpumaps.out_of_sample.novelty import centres

X, LABELS = load_digits(return_X_y=True)
X = X.astype(np.float32)
WEEK = np.arange(len(X)) % 3
OLD, FOURS, UNSEEN_FOURS = (
    X[(WEEK == 0) & (LABELS != 4)],
    X[(WEEK < 2) & (LABELS == 4)],
    X[(WEEK == 2) & (LABELS == 4)],
)
TINY = {"encoder": {"hidden": [16]}, "max_iter": 10, "random_state": 0}


def moves(before, after):
    """In widths of the map."""
    return np.linalg.norm(after - before, axis=1) / np.ptp(before, axis=0).max()


def share_among_fours(model):
    points, is_four = model.transform(np.vstack([OLD, FOURS])), np.arange(len(OLD) + len(FOURS)) >= len(OLD)
    return KNeighborsClassifier(15).fit(points, is_four).predict(model.transform(UNSEEN_FOURS)).mean()


@pytest.fixture(scope="module", params=["UMAP", "TSNE"])
def saved(request, network, shortened, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.safetensors"
    getattr(gpumaps, request.param)(**network | {"max_iter": 400}, random_state=0).fit(OLD).save(path)
    return path


def test_a_new_kind_gets_a_place_and_keeps_it_through_the_next_update(saved, tmp_path):
    model = gpumaps.load(saved)
    before = model.embedding_
    assert (model.novelty(UNSEEN_FOURS) > 0.95).mean() > 0.8
    model.update(FOURS).save(tmp_path / "grown.safetensors")
    assert np.array_equal(model.embedding_[: len(OLD)], before)
    np.testing.assert_allclose(model.embedding_[len(OLD) :], model.transform(FOURS), atol=1e-4)
    assert np.median(moves(before, model.transform(OLD))) < 0.03
    assert share_among_fours(model) >= 0.8
    # On the old map they lay among other digits.
    assert np.median(cdist(model.transform(UNSEEN_FOURS), before).min(axis=1)) > 0.03 * np.ptp(before, axis=0).max()
    assert (model.novelty(UNSEEN_FOURS) > 0.95).mean() < 0.4

    # Twice as many rows, all of known kinds, are nearer to one another than to any stand-in.
    grown, known = gpumaps.load(tmp_path / "grown.safetensors"), np.vstack([OLD, FOURS])
    grown.update(X[(WEEK > 0) & (LABELS != 4)])
    assert np.quantile(moves(model.transform(known), grown.transform(known)), 0.9) < 0.03
    assert share_among_fours(grown) >= 0.8


def test_an_autoencoder_learns_to_rebuild_the_new_kind(network):
    model = gpumaps.Autoencoder(**network | {"max_iter": 300, "learning_rate": 0.01}, n_components=4, random_state=0)
    before, errors = model.fit_transform(OLD), [model.reconstruction_error(rows).mean() for rows in (OLD, UNSEEN_FOURS)]
    model.update(FOURS)
    assert np.median(moves(before, model.transform(OLD))) < 0.05
    assert model.reconstruction_error(OLD).mean() < 1.15 * errors[0]
    assert model.reconstruction_error(UNSEEN_FOURS).mean() < 0.6 * errors[1]


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (gpumaps.UMAP(**TINY, metric="cosine"), sparse.csr_array),
        (gpumaps.UMAP(**TINY, n_components=3, constraint="sphere"), lambda rows: TensorDataset(torch.from_numpy(rows))),
        (gpumaps.MAPIT(**TINY | {"encoder": "conv"}, pull=1), lambda rows: torch.from_numpy(rows).reshape(-1, 8, 8)),
        (gpumaps.Contrastive(**TINY), np.asarray),
        (gpumaps.MDS(**TINY), np.float64),
        (gpumaps.VAE(**TINY, error="bernoulli", loss="kl_divergence"), lambda rows: rows / 16),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_loaded_model_is_updated_as_the_fitted_one_is(model, form, hurried, monkeypatch, tmp_path):
    monkeypatch.setattr("gpumaps.out_of_sample.row_summary._FEWEST_STAND_INS", 100)
    model.fit(form(OLD[:100]), LABELS[:100]).save(tmp_path / "model.safetensors")
    loaded, y = gpumaps.load(tmp_path / "model.safetensors"), LABELS[: len(FOURS)]
    points = model.update(form(FOURS), y).embedding_
    assert len(points) == 100 + len(FOURS) and np.array_equal(points, loaded.update(form(FOURS), y).embedding_)
    np.testing.assert_allclose(points[100:], model.transform(form(FOURS)), atol=1e-4)
    assert not hasattr(model, "graph_")


def test_the_summary_holds_no_row_and_stays_bounded(hurried, monkeypatch):
    monkeypatch.setattr(centres, "_MOST_CENTRES", 8)
    model = gpumaps.Autoencoder(**TINY).fit(X[:300])
    for rows in np.split(X[300:1500], 4):
        model.update(rows)
    summary = model._fit.summary
    assert len(summary.means) == 16 and summary.counts.sum() == pytest.approx(1500)
    assert cdist(summary.means, X).min() > 5
    stand_ins = replace(summary, limits=(-np.inf, np.inf)).draw(np.random.default_rng(0))
    assert np.abs(stand_ins.mean(axis=0) - X[:1500].mean(axis=0)).max() < 1
    assert stand_ins.var(axis=0).sum() == pytest.approx(X[:1500].var(axis=0).sum(), rel=0.06)


def test_a_failed_update_changes_nothing_and_refusals_say_why(hurried):
    model = gpumaps.UMAP(**TINY).fit(OLD[:100])
    placed = model.transform(FOURS)
    with pytest.raises(ZeroDivisionError):
        model.set_params(callbacks=[lambda trainer: 1 / 0]).update(FOURS)
    assert np.array_equal(model.transform(FOURS), placed)
    assert len(model.set_params(callbacks=None).update(FOURS[:1]).embedding_) == 101
    with pytest.raises(ValueError, match="cannot be pinned"):
        model.update(FOURS, pinned={0: [0, 0]})
    with pytest.raises(ValueError, match="y has 3 labels"):
        model.update(FOURS, [1, 2, 3])
    with pytest.raises(ValueError, match="reads distances"):
        gpumaps.UMAP(**TINY, metric="precomputed").fit(cdist(FOURS, FOURS)).update(FOURS)
    with pytest.raises(ValueError, match="earlier gpumaps"):
        gpumaps.load(Path(__file__).parents[1] / "formats/model-1/autoencoder.safetensors").update(FOURS)
