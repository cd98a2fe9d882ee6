"""An encoder's log, its streams and held-out rows, and anchors on a user's network."""

import pickle
import tracemalloc
from contextlib import suppress
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_digits, make_blobs
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import gpumaps
from gpumaps.runtime.checkpointing import Checkpointer
from gpumaps.training.streams import sample_stream

DIGITS, LABELS = load_digits(return_X_y=True)
DIGITS = DIGITS.astype(np.float32)
ORDER = np.argsort(LABELS[:1400], kind="stable")
X, SORTED, NEW = DIGITS[:300], DIGITS[ORDER], DIGITS[1400:]
TINY = {"encoder": {"hidden": [16]}, "max_iter": 40, "batch_size": 32, "random_state": 0}


class Shards(IterableDataset):
    def __init__(self, rows, times=1):
        self.rows, self.times = rows, times

    def __iter__(self):
        for time in range(self.times):
            yield from (chunk + np.float32(time) for chunk in np.array_split(self.rows, 9))


def stream(rows, times=1):
    return DataLoader(Shards(rows, times), batch_size=None)


def series(model, stage, name):
    return model.log_.query("stage == @stage and name == @name").value.tolist()


def accuracy(model, classes):
    return KNeighborsClassifier(5).fit(model.embedding_, classes).score(model.transform(NEW), LABELS[1400:])


def own_network(width):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.02), nn.Linear(64, width))


class Watcher:
    def __init__(self, all_stages):
        self.all_stages, self.losses, self.names = all_stages, {}, set()

    def __call__(self, trainer):
        self.losses[trainer.stage] = list(trainer.history["loss"])
        self.names |= {(trainer.stage, name) for name in trainer.log}


def test_the_log_and_callbacks_that_ask_have_every_stage(hurried, tmp_path):
    everything, last = Watcher(True), Watcher(False)
    callbacks = [everything, last, lambda trainer: trainer.record("twice", 2 * trainer.step)]
    model = gpumaps.UMAP(**TINY, n_init=2, validation_fraction=0.1, callbacks=callbacks).fit(X)
    stages = ["map (start 1 of 2)", "map (start 2 of 2)", "warm start", "encoder"]
    assert list(model.log_.columns) == ["stage", "step", "name", "value"]
    assert list(model.log_.stage.unique()) == list(everything.losses) == stages
    assert {stage: series(model, stage, "loss") for stage in stages} == everything.losses
    assert last.losses == {"encoder": model.history_["loss"]} and model.n_iter_ == 4
    assert series(model, "encoder", "twice") == [8]
    assert {("warm start", "validation"), ("encoder", "validation")} <= everything.names
    model.set_params(callbacks=None).save(tmp_path / "model.safetensors")
    for other in (gpumaps.load(tmp_path / "model.safetensors"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(other.log_, model.log_)


def test_every_method_takes_a_stream(make, hurried):
    model = make()
    if isinstance(model, gpumaps.Recipe):
        model.set_params(**TINY | {"max_iter": 4, "max_map_rows": 100})
    model.fit(stream(X))
    assert np.array_equal(model.map_rows_, sample_stream(stream(X), len(model.embedding_)).numbers)
    placed = model.transform(X)
    np.testing.assert_allclose(placed[model.map_rows_], model.embedding_, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(model.transform(stream(X)), placed, rtol=1e-3, atol=1e-3)


def test_a_short_stream_is_fitted_as_its_array_is(hurried):
    images = X.reshape(-1, 8, 8)
    pairs = TensorDataset(torch.from_numpy(images), torch.from_numpy(LABELS[:300]))
    model = gpumaps.UMAP(**TINY)
    assert np.array_equal(model.fit_transform(pairs), model.fit_transform(images))
    assert not hasattr(model, "map_rows_")
    loader = DataLoader(pairs, batch_size=50, num_workers=1)
    assert np.array_equal(model.fit_transform(loader, "stream"), model.fit_transform(images, LABELS[:300]))
    assert np.array_equal(model.novelty(pairs), model.novelty(images))
    assert model.score(pairs) == model.score(images)
    with pytest.raises(ValueError, match=r"items have shape \(4, 16\)"):
        model.transform(stream(X.reshape(-1, 4, 16)))


@pytest.mark.parametrize("kind", [gpumaps.UMAP, gpumaps.Contrastive])
def test_the_rest_of_a_sorted_stream_teaches_the_network(kind, network, shortened):
    y = LABELS[ORDER]
    model = kind(**network | {"max_iter": 300, "learning_rate": 0.01}, max_map_rows=80, random_state=0)
    rows = model.fit(stream(SORTED), y).map_rows_
    assert accuracy(model, y[rows]) > accuracy(model.fit(SORTED[rows], y[rows]), y[rows]) + 0.05


def test_an_autoencoder_learns_from_the_rest_of_a_stream(network):
    options = {"max_iter": 600, "learning_rate": 0.01, "validation_fraction": 0, "random_state": 0}
    model = gpumaps.Autoencoder(8, **network | options, max_map_rows=80).fit(stream(SORTED))
    error = model.reconstruction_error(stream(NEW)).mean()
    assert error < 0.85 * model.fit(SORTED[model.map_rows_]).reconstruction_error(NEW).mean()


def test_memory_does_not_grow_with_the_stream(hurried):
    def peak(times):
        tracemalloc.start()
        try:
            gpumaps.UMAP(**TINY | {"max_iter": 3}, max_map_rows=200).fit(stream(SORTED, times))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    gpumaps.UMAP(**TINY, max_map_rows=200).fit(stream(X))  # Imports and kernels come first.
    assert peak(40) - peak(4) < 0.1 * 36 * SORTED.nbytes


class Stopping(Checkpointer):
    """Keeps each stage's state, and stops the fit after every few steps."""

    def __init__(self):
        self.states = {}

    def begin(self, trainer):
        if trainer.stage in self.states:
            trainer.load_state_dict(deepcopy(self.states[trainer.stage]))

    def after_step(self, trainer):
        if trainer.step % 27 == 0:
            self.end(trainer)
            raise KeyboardInterrupt

    def end(self, trainer):
        self.states[trainer.stage] = deepcopy(trainer.state_dict())


@pytest.mark.parametrize("options", [{"distill": 0.5, "density_weight": 1}, {"encoder": own_network(2), "distill": 0}])
def test_a_streams_fit_resumes_exactly(options, hurried):
    model = gpumaps.TSNE(**TINY | {"max_iter": 60} | options, perplexity=5, max_map_rows=100, validation_fraction=0.2)
    whole, attempts = deepcopy(model).fit(stream(X)), 0
    model._checkpointer = Stopping()
    while not hasattr(model, "embedding_"):
        attempts += 1
        with suppress(KeyboardInterrupt):
            model.fit(stream(X))
    assert attempts == 3 and np.array_equal(model.embedding_, whole.embedding_)
    pd.testing.assert_frame_equal(model.log_, whole.log_)


@pytest.mark.parametrize("wrap", [np.asarray, stream])
def test_held_out_rows_reach_neither_the_graph_nor_the_network(wrap, hurried):
    seen = set()

    class Spy(nn.Linear):
        def forward(self, rows):
            if self.training:
                seen.update(rows[:, 0].tolist())
            return super().forward(rows)

    rows = np.column_stack([np.arange(300), X]).astype(np.float32)
    options = {"encoder": Spy(65, 2), "max_iter": 60, "max_map_rows": 150, "validation_fraction": 0.2}
    model = gpumaps.UMAP(**TINY | options).fit(wrap(rows))
    held_out = getattr(model, "map_rows_", np.arange(300))[model.validation_rows_]
    assert len(held_out) == len(model.embedding_) // 5 and seen == set(range(300)) - set(held_out)
    assert np.array_equal(np.flatnonzero(model.graph_.sum(axis=1) == 0), model.validation_rows_)


def test_duplicates_are_held_out_together(hurried):
    model = gpumaps.UMAP(**TINY, validation_fraction=0.2).fit(np.vstack([X, X]))
    assert len(model.validation_rows_) == 60 and model.graph_.shape == (600, 600)
    assert np.array_equal(model.graph_[model.validation_rows_].indices, model.validation_rows_ + 300)


def test_validation_shows_overfitting_stops_early_and_keeps_the_best_weights(network, shortened):
    noise = np.random.default_rng(0).normal(size=(200, 40))
    model = gpumaps.TSNE(**network, validation_fraction=0.4, patience=2, random_state=0).fit(noise)
    scores = series(model, "warm start", "validation")
    assert np.argmax(scores) == len(scores) - 3 and len(series(model, "warm start", "loss")) < 720
    assert series(model, "warm start", "training")[-1] > scores[-1] + 0.05
    best = model.log_.query("name == 'validation'").value.max()
    assert model.score(noise[model.validation_rows_]) == pytest.approx(best)


def test_a_supervised_fit_is_validated_by_its_classes():
    rows, classes = make_blobs(300, 5, centers=2, random_state=0)
    model = gpumaps.Contrastive(**TINY, validation_fraction=0.3).fit(rows, classes)
    assert series(model, "encoder", "validation") == [1]


def test_grid_search_needs_no_scorer():
    search = GridSearchCV(gpumaps.PCA(), {"n_components": [1, 10, 2]}, cv=2).fit(X)
    assert search.best_params_ == {"n_components": 10}
    assert search.score(NEW) == gpumaps.evaluate(NEW, search.transform(NEW))["recall_auc"]
    assert not hasattr(gpumaps.UMAP(metric="precomputed"), "score")


@pytest.mark.parametrize("width", [8, 48])
def test_anchors_go_on_a_users_network(width, network, shortened, tmp_path):
    options = network | {"encoder": {"module": own_network(width), "head": "anchors"}, "learning_rate": 0.005}
    state, model = torch.get_rng_state(), gpumaps.UMAP(**options | {"max_iter": 400}, random_state=0).fit(DIGITS[:600])
    assert torch.equal(state, torch.get_rng_state())
    assert model.model_.head is not None and accuracy(model, LABELS[:600]) > 0.8
    model.save(path := tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match="your own Sequential"):
        gpumaps.load(path)
    for encoder in (own_network(width), {"module": own_network(width), "head": "anchors"}):
        assert np.array_equal(gpumaps.load(path, encoder=encoder).transform(NEW), model.transform(NEW))


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"encoder": None, "validation_fraction": 0.1}, X, "validation_fraction says how an encoder"),
        ({"encoder": {"module": own_network(2), "head": "anchors"}}, X, "Take off its last layer"),
        ({"encoder": None, "max_map_rows": 100}, X, "max_map_rows says how an encoder"),
        ({"validation_fraction": 0.01}, X, "holds out 3 of 300"),
        ({"validation_fraction": 0.5, "metric": "precomputed"}, 1 - np.eye(40), "can be left out"),
        ({"max_map_rows": 20, "metric": "precomputed"}, stream(1 - np.eye(40)), "Raise max_map_rows"),
        ({"encoder": {"module": nn.Linear(64, 2), "hidden": [3]}}, X, "Leave out 'hidden'"),
        ({"encoder": {"module": "mlp"}}, X, "instance of Module"),
        ({"encoder": {"module": nn.Flatten(0), "head": "anchors"}}, X, "a row of features"),
    ],
)
def test_bad_arguments_name_their_cause(options, rows, message, hurried):
    with pytest.raises(ValueError, match=message):
        gpumaps.UMAP(**TINY | options).fit(rows)
