"""What `transform` and `save` promise, for every method, with and without an encoder."""

import io
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

import gpumaps

DIGITS, LABELS = load_digits(return_X_y=True)
# Stratified, so that the two accuracies are over the same mix of easy and hard digits.
TRAIN, TEST, KNOWN, UNKNOWN = train_test_split(DIGITS, LABELS, test_size=0.35, random_state=0, stratify=LABELS)


@pytest.fixture(scope="module", params=["default", "encoder"])
def model(make, request, shortened, network):
    model = make()
    if request.param == "encoder":
        if isinstance(model, gpumaps.Recipe) and model.encoder is None:
            model.set_params(**network)
        else:
            model.set_params(encoder="linear", max_iter=600)
            if isinstance(model, gpumaps.Recipe):
                model.set_params(batch_size=256, learning_rate=None)
    elif isinstance(model, gpumaps.Autoencoder):
        model.set_params(encoder={"hidden": [96] * 3}, max_iter=1000, batch_size=64, learning_rate=0.005)
    return model.fit(TRAIN)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A folder of models with their results, which one new process checks at the end."""
    folder = tmp_path_factory.mktemp("saved")
    np.save(folder / "rows.npy", TEST)
    yield folder
    code = """
import pathlib, numpy, gpumaps
for path in pathlib.Path().glob("*.safetensors"):
    placed = gpumaps.load(path).transform(numpy.load("rows.npy"))
    assert numpy.array_equal(placed, numpy.load(path.with_suffix(".npy"))), path
    print(path)
"""
    checked = subprocess.check_output([sys.executable, "-c", code], cwd=folder).split()
    assert len(checked) == len(list(folder.glob("*.safetensors")))


def assert_same_places(model, first, second):
    assert np.abs(first - second).max() <= 1e-3 * np.ptp(model.embedding_, axis=0).max()


def test_a_row_lands_alike_alone_and_in_any_batch(model):
    together, order = model.transform(TEST), np.random.default_rng(0).permutation(len(TEST))[:101]
    assert_same_places(model, model.transform(TEST[order]), together[order])
    assert_same_places(model, np.vstack([model.transform(row[None]) for row in TEST[:3]]), together[:3])


def test_training_rows_give_the_embedding_and_nothing_changes(model, tmp_path):
    def state():
        model.save(tmp_path / "state")
        content = gpumaps.io.safetensors_file.read_saved(tmp_path / "state", "model", 1)
        return joblib.hash([content, [value.numpy() for value in model.loss_.state_dict().values()]])

    before, rows = state(), TRAIN.copy()
    assert_same_places(model, model.transform(rows), model.embedding_)
    assert np.array_equal(rows, TRAIN)
    assert state() == before


def test_perturbed_rows_land_beside_their_originals(model, monkeypatch):
    rows = TRAIN + np.random.default_rng(0).normal(scale=0.1, size=TRAIN.shape)
    reach = NearestNeighbors(n_neighbors=15).fit(model.embedding_).kneighbors()[0][:, -1]
    assert np.mean(np.linalg.norm(model.transform(rows) - model.embedding_, axis=1) <= reach) >= 0.95
    # Such rows are snapped most of the way onto their originals, wherever the method's own placing had put them.
    monkeypatch.setattr("gpumaps.out_of_sample.placement.snap_to_equal_rows", lambda placed, *_: placed)
    errors = np.linalg.norm(model.transform(rows[::3]) - model.embedding_[::3], axis=1)
    assert np.quantile(errors, 0.95) < 0.04 * np.ptp(model.embedding_, axis=0).max()


def test_held_out_digits_are_classified_nearly_as_well(model):
    voters = KNeighborsClassifier(15)
    on_training = cross_val_score(voters, model.embedding_, KNOWN, cv=10).mean()
    assert voters.fit(model.embedding_, KNOWN).score(model.transform(TEST), UNKNOWN) >= on_training - 0.05


def test_saved_and_pickled_models_place_alike(model, saved):
    placed, path = model.transform(TEST), saved / f"{type(model).__name__}-{model.encoder is None}-{id(model)}"
    model.save(path.with_suffix(".safetensors"))
    np.save(path.with_suffix(".npy"), placed)
    loaded = gpumaps.load(path.with_suffix(".safetensors"))
    assert loaded.get_params() == model.get_params()
    assert np.array_equal(loaded.embedding_, model.embedding_)
    assert loaded.history_ == model.history_
    assert isinstance(loaded.loss_, gpumaps.Loss)
    assert isinstance(loaded.model_, torch.nn.Module)
    joblib.dump(model, buffer := io.BytesIO())
    for copy in (pickle.loads(pickle.dumps(model)), joblib.load(io.BytesIO(buffer.getvalue()))):
        assert np.array_equal(copy.transform(TEST), placed)


def test_the_wrong_number_of_columns_is_refused(model):
    with pytest.raises(ValueError, match=r"63 features, but \w+ is expecting 64"):
        model.transform(TEST[:, 1:])


def test_inverse_transform_beats_the_mean_row(model):
    if not hasattr(model, "inverse_transform"):
        assert model.encoder is not None
        return
    assert np.mean((model.inverse_transform(model.transform(TEST)) - TEST) ** 2) < 0.9 * TEST.var(axis=0).mean()
