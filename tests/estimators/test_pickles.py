"""Pickles and copies of estimators."""

import copy
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_iris

import gpumaps
from gpumaps.losses import FuzzyCrossEntropy

pytestmark = pytest.mark.filterwarnings("ignore:.*is too large for", "ignore:The neighbour graph has")
X = load_iris().data
OLD = Path(__file__).parents[1] / "formats" / "pickle-0"
EXPECTED = json.loads((OLD / "expected.json").read_text())
ROWS = np.array(EXPECTED.pop("rows"))


def again(model):
    return pickle.loads(pickle.dumps(model))


def test_every_method_of_the_first_release_has_a_kept_pickle():
    saved = json.loads((OLD.with_name("model-1") / "expected.json").read_text())
    methods = set(saved) & set(gpumaps.methods.core.registry.METHODS)
    assert len(methods) == 18 and methods <= set(EXPECTED)


@pytest.mark.parametrize("name", EXPECTED)
def test_pickles_of_the_first_release_open_and_can_be_stored_again(name, tmp_path, request):
    """The files and their results are kept for good: never write them again."""
    model = joblib.load(OLD / f"{name}.joblib")
    rows = np.linalg.norm(ROWS[:, None] - X[::4], axis=2) if name == "mds-precomputed" else ROWS
    placed, last = model.transform(rows), model[-1] if name == "pipeline" else model
    assert np.abs(placed - EXPECTED[name]).max() <= 0.005 * np.ptp(last.embedding_)
    assert np.array_equal(again(model).transform(rows), placed)
    last.save(tmp_path / "model")
    request.getfixturevalue("hurried")
    assert last.fit(X[::5] if name != "mds-precomputed" else 1 - np.eye(9)).embedding_.shape[1] == 2


def test_a_module_that_the_first_release_gave_to_torch_save_still_runs():
    """It was saved with its points for `ROWS`."""
    module, points = torch.load(OLD / "umap-module.pt", weights_only=False)
    torch.testing.assert_close(module(torch.from_numpy(ROWS)), points)


def test_old_pickles_open_in_a_process_that_has_not_imported_gpumaps():
    code = f"""
import joblib
assert joblib.load({str(OLD / "neighbors.joblib")!r}).k == 5
assert joblib.load({str(OLD / "unfitted.joblib")!r}).perplexity == 7
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("encoder", [None, "linear"])
def test_a_pickle_names_no_internal_class(make, hurried, encoder):
    model = make(max_iter=6)
    model.set_params(encoder=model.encoder or encoder).fit(X)
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(model)) if isinstance(text, str)]
    assert {text for text in texts if text.startswith("gpumaps.")} == {type(model).__module__}


class Learning(FuzzyCrossEntropy):
    def __init__(self):
        super().__init__()
        self.extra = torch.nn.Parameter(torch.zeros(()))

    def forward(self, Z, batch):
        return super().forward(Z, batch) + (self.extra - 1) ** 2


@pytest.mark.parametrize("encoder", [None, torch.nn.Linear(4, 2)], ids=["free", "own network"])
def test_a_users_own_objects_come_along_with_what_they_learnt(encoder):
    model = gpumaps.Map(loss=Learning(), encoder=encoder, max_iter=30, random_state=np.random.default_rng(0)).fit(X)
    twin = again(model)
    assert twin.loss.extra == 0 != twin.loss_.extra == model.loss_.extra
    assert isinstance(twin.random_state, np.random.Generator)
    assert np.array_equal(twin.transform(ROWS), model.transform(ROWS))


def test_what_was_set_after_the_fit_is_kept_apart_from_the_fit():
    model = gpumaps.UMAP(max_iter=20).fit(torch.tensor(X))
    placed, model.note = model.transform(ROWS), "mine"
    twin = again(model.set_params(metric="cosine", encoder="mlp").set_output(transform="pandas"))
    assert (twin.metric, twin.encoder, twin.note) == ("cosine", "mlp", "mine")
    assert torch.equal(twin.embedding_, model.embedding_)
    pd.testing.assert_frame_equal(twin.transform(ROWS), pd.DataFrame(placed, columns=["umap0", "umap1"]))


def test_a_newer_pickle_is_refused():
    state = gpumaps.PCA().fit(X).__getstate__()
    with pytest.raises(ValueError, match="Upgrade gpumaps"):
        gpumaps.PCA().__setstate__(state | {"_saved_model": (99, {})})


def test_a_deep_copy_keeps_the_prepared_loss_and_shares_nothing():
    model = gpumaps.UMAP(encoder="linear", max_iter=20).fit(X)
    twin, placed = copy.deepcopy(model), model.transform(ROWS)
    assert torch.equal(twin.loss_.affinities.weights, model.loss_.affinities.weights)
    model.model_.map_centre += 1
    assert np.array_equal(twin.transform(ROWS), placed)
