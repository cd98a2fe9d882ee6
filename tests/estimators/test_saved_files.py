"""The saved model as a file."""

import json
from contextlib import suppress
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import save_file
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris

import gpumaps
from gpumaps.io.safetensors_file import read_saved
from gpumaps.losses import FuzzyCrossEntropy, KLDivergence

FRAME, SPECIES = load_iris(return_X_y=True, as_frame=True)
X = FRAME.to_numpy()
KEPT = sorted(Path(__file__).parents[1].glob("formats/model-*/*.safetensors"))


@pytest.fixture
def path(tmp_path):
    gpumaps.UMAP(max_iter=20, random_state=0).fit(FRAME).save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def rewrite(path, **changes):
    """As a file without a checksum, so that what it holds is looked at."""
    with safe_open(path, "numpy") as file:
        arrays, metadata = {key: file.get_tensor(key) for key in file.keys()}, file.metadata()  # noqa: SIM118
    del metadata["checksum"]
    save_file(arrays, path, metadata | changes)


def test_every_method_has_a_kept_file(make):
    assert type(make()).__name__.lower() in {file.stem for file in KEPT}


@pytest.mark.parametrize("file", KEPT, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_files_of_every_format_version_open(file):
    """The files and their results are kept for good: never write them again."""
    own = file.with_suffix(".json")  # Of a file that was added later.
    expected = json.loads((own if own.exists() else file.with_name("expected.json")).read_text())
    model = gpumaps.load(file)
    rows = pd.DataFrame(expected["rows"], columns=model.feature_names_in_)
    assert np.abs(model.transform(rows) - expected[file.stem]).max() <= 0.02 * np.ptp(model.embedding_)
    if "novelty" in expected:
        assert model.novelty(rows).tolist() == expected["novelty"]


def test_feature_names_are_kept(path):
    model = gpumaps.load(path)
    assert list(model.feature_names_in_) == list(FRAME.columns)
    with pytest.raises(ValueError, match="petal width"):
        model.transform(FRAME.rename(columns={"petal width (cm)": "other"}))


@pytest.mark.parametrize("length", [0, 5, 100, -1])
def test_a_truncated_file(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="cut short"):
        gpumaps.load(path)


def test_a_hole_or_a_flipped_bit_anywhere_is_refused_or_harmless(path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    wanted, holes = joblib.hash(read_saved(path, "model", 1)), range(0, len(whole), 512)
    damaged = [whole[:start] + bytes(len(whole[start : start + 512])) + whole[start + 512 :] for start in holes]
    damaged += [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in rng.integers(len(whole), size=300)]
    for content in damaged:
        path.write_bytes(content)
        with suppress(ValueError):
            assert joblib.hash(read_saved(path, "model", 1)) == wanted
    path.write_bytes(whole[:-100] + bytes(100))
    with pytest.raises(ValueError, match="does not match its checksum"):
        gpumaps.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "2"}, "format version 2.*Upgrade"),
        ({"format": "pt"}, "not a gpumaps model"),
        ({"content": "{"}, "damaged"),
        ({"content": '{"dict": []}'}, "damaged"),
        ({"content": '{"dict": [["method", "os.system"]]}'}, "not defined"),
    ],
)
def test_a_foreign_or_newer_file(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        gpumaps.load(path)


def test_a_pickle_is_not_opened(tmp_path):
    torch.save({"a": torch.zeros(3)}, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="not a gpumaps model"):
        gpumaps.load(tmp_path / "model.pt")


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def fail(arrays, temporary, metadata):
        temporary.write_bytes(b"half")
        raise OSError("disk full")

    before, model = path.read_bytes(), gpumaps.load(path)
    monkeypatch.setattr("gpumaps.io.safetensors_file.save_file", fail)
    with pytest.raises(OSError, match="disk full"):
        model.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def manhattan(a, b):
    return np.abs(a - b).sum()


@pytest.mark.parametrize(
    ("arguments", "rows", "fitting"),
    [
        ({"metric": "cosine"}, sparse.csr_array(X), {}),
        ({"metric": "precomputed"}, cdist(X, X), {}),
        ({"metric": manhattan}, X, {}),
        ({"init": X[:, :2], "pinned": {3: (1.0, 2.0)}, "random_state": np.random.default_rng(0)}, X, {"y": SPECIES}),
        ({}, torch.tensor(X), {"neighbors": gpumaps.nearest_neighbors(X[:, :2], 20)}),
    ],
    ids=["sparse", "precomputed", "callable", "supervised", "given"],
)
def test_every_kind_of_fit_comes_back(arguments, rows, fitting, tmp_path):
    model = gpumaps.UMAP(max_iter=50, **arguments).fit(rows, **fitting)
    model.save(tmp_path / "model")
    loaded = gpumaps.load(tmp_path / "model", **{name: value for name, value in arguments.items() if callable(value)})
    new = rows[:20] ** 1.1 + (rows[:20] == 0 if arguments.get("metric") == "precomputed" else 0)
    assert np.array_equal(loaded.transform(new), model.transform(new))


class Learning(FuzzyCrossEntropy):
    def __init__(self):
        super().__init__()
        self.extra = torch.nn.Parameter(torch.zeros(()))

    def forward(self, Z, batch):
        return super().forward(Z, batch) + (self.extra - 1) ** 2


@pytest.mark.parametrize("encoder", [None, "linear"])
def test_a_users_loss_is_passed_again_and_gets_what_it_learnt(tmp_path, encoder):
    model = gpumaps.Map(loss=Learning(), encoder=encoder, max_iter=50).fit(X)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="your own Learning"):
        gpumaps.load(tmp_path / "model")
    loaded = gpumaps.load(tmp_path / "model", loss=Learning())
    assert loaded.loss_.extra == model.loss_.extra != 0
    assert np.array_equal(loaded.transform(X + 0.1), model.transform(X + 0.1))


def test_what_was_fitted_is_saved_whatever_was_set_since(path):
    model = gpumaps.load(path, n_jobs=1)
    placed = model.transform(FRAME * 1.1)
    model.set_params(metric="cosine", encoder="mlp").save(path)
    assert np.array_equal(gpumaps.load(path).transform(FRAME * 1.1), placed)
    with pytest.raises(TypeError, match="cannot set 'metric'"):
        gpumaps.load(path, metric="cosine")


def test_a_users_class_is_the_one_loaded(tmp_path, monkeypatch):
    monkeypatch.setitem(gpumaps.methods.core.registry.METHODS, "mine", None)
    for _ in range(2):

        class Mine(gpumaps.UMAP):
            pass

    Mine(max_iter=5).fit(X).save(tmp_path / "model")
    assert type(gpumaps.load(tmp_path / "model")) is Mine

    class UMAP(gpumaps.UMAP):
        pass

    with pytest.raises(ValueError, match="Rename your class"):
        UMAP(max_iter=5).fit(X).save(tmp_path / "model")


def test_a_users_decoder_and_what_a_loss_beside_it_learnt_come_back(tmp_path):
    model = gpumaps.Autoencoder(encoder="linear", decoder=torch.nn.Linear(2, 4), loss=Learning(), max_iter=40).fit(X)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="decoder="):
        gpumaps.load(tmp_path / "model", loss=Learning())
    loaded = gpumaps.load(tmp_path / "model", loss=Learning(), decoder=torch.nn.Linear(2, 4))
    assert loaded.loss_.terms[1].extra == model.loss_.terms[1].extra != 0
    assert np.array_equal(loaded.reconstruction_error(X), model.reconstruction_error(X))


def test_built_in_losses_need_not_be_passed_again(tmp_path):
    model = gpumaps.Map(loss=FuzzyCrossEntropy(min_dist=0.4) + 0.5 * KLDivergence(12), max_iter=30).fit(X)
    model.save(tmp_path / "model")
    assert np.array_equal(gpumaps.load(tmp_path / "model").transform(X + 0.1), model.transform(X + 0.1))


def test_a_loss_that_its_arguments_do_not_describe_is_asked_for(tmp_path):
    loss = KLDivergence()
    loss.exaggeration = 4.0
    gpumaps.Map(loss=loss, max_iter=5).fit(X).save(tmp_path / "model")
    with pytest.raises(ValueError, match="your own KLDivergence"):
        gpumaps.load(tmp_path / "model")
    with pytest.warns(UserWarning, match="was KLDivergence, but it is loaded with Learning"):
        gpumaps.load(tmp_path / "model", loss=Learning())


def test_a_fit_that_was_stopped_keeps_the_settings_of_its_last_step(tmp_path):
    model = gpumaps.UMAP(callbacks=[lambda trainer: True]).fit(X)
    model.save(tmp_path / "model")
    saved = read_saved(tmp_path / "model", "model", 1)["loss_settings"]
    assert saved == {"repulsion_weight": model.loss_.repulsion_weight}
    assert saved["repulsion_weight"] < 0.1


def test_changing_an_argument_in_place_after_the_fit_does_not_reach_the_file(tmp_path):
    loss, encoder = KLDivergence(5), {"hidden": [8]}
    models = [gpumaps.Map(loss=loss, max_iter=30).fit(X), gpumaps.UMAP(encoder=encoder, max_iter=8).fit(X)]
    loss.perplexity, encoder["hidden"][0] = 40, 16
    for model in models:
        model.save(tmp_path / "model")
        assert np.array_equal(gpumaps.load(tmp_path / "model").transform(X + 0.1), model.transform(X + 0.1))
