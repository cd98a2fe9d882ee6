"""Models in a server or a daemon: among threads, without a terminal, and under another program's settings."""

import io
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.datasets import load_digits

import gpumaps
from gpumaps.cli import main
from gpumaps.io import TableFeatures

X, LABELS = (part[:120] for part in load_digits(return_X_y=True))
NEW = X[:20] + 1
TABLE = pd.DataFrame(
    {"mass": X[:, 10], "isle": np.array(list("abc"))[LABELS % 3], "note": [f"dog {n}x" for n in LABELS]}
)


def assert_first_calls_at_once_are_right(model, path, monkeypatch):
    model.fit(X).save(path)
    calls = [("transform", NEW), ("transform", NEW[:7]), ("novelty", NEW), ("transform", NEW)]
    if hasattr(model, "inverse_transform"):
        calls.append(("inverse_transform", model.embedding_[:5]))
    wanted = [getattr(model, name)(rows) for name, rows in calls]
    loaded, gate, prepared = gpumaps.load(path), threading.Barrier(len(calls)), []
    prepare = type(model.loss_).prepare

    def slowly(loss, data):  # So that every thread arrives before the first has finished.
        prepared.append(loss)
        time.sleep(0.02)
        prepare(loss, data)

    def call(name, rows):
        gate.wait(60)
        return getattr(loaded, name)(rows)

    monkeypatch.setattr(type(model.loss_), "prepare", slowly)
    with ThreadPoolExecutor(len(calls)) as pool:
        found = list(pool.map(call, *zip(*calls, strict=True)))
    assert len(prepared) == len(set(prepared))
    for ours, right in zip([*found, loaded.transform(NEW)], [*wanted, wanted[0]], strict=True):
        np.testing.assert_array_equal(ours, right)


def test_threads_share_a_loaded_model(make, hurried, tmp_path, monkeypatch):
    assert_first_calls_at_once_are_right(make(max_iter=10), tmp_path / "model", monkeypatch)


@pytest.mark.parametrize("more", [{"global_weight": 1, "density_weight": 1}, {"encoder": "linear"}], ids=str)
def test_threads_share_a_loaded_model_with_more_parts(more, hurried, tmp_path, monkeypatch):
    assert_first_calls_at_once_are_right(gpumaps.UMAP(max_iter=10, **more), tmp_path / "model", monkeypatch)


class ToLog:
    def write(self, text): ...
    def flush(self): ...


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError(32, "Broken pipe")


def closed():
    (stream := io.StringIO()).close()
    return stream


STREAMS = pytest.mark.parametrize(
    "stream", [ToLog(), closed(), None, BrokenPipe()], ids=["log", "closed", "none", "pipe"]
)


@STREAMS
@pytest.mark.parametrize("verbose", ["auto", True])
def test_a_fit_needs_no_working_stderr(stream, verbose):
    wanted = gpumaps.UMAP(max_iter=5, random_state=0).fit_transform(X)
    with redirect_stderr(stream):
        found = gpumaps.UMAP(max_iter=5, random_state=0, verbose=verbose).fit_transform(X)
    np.testing.assert_array_equal(found, wanted)


@STREAMS
def test_a_command_that_cannot_speak_still_writes_its_map(stream, tmp_path, monkeypatch):
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", stream)
        patch.setattr("sys.stderr", stream)
        # Wine's widest column gets a warning.
        assert main(["embed", "wine", "--method", "pca", "--out", str(tmp_path)]) == 0
    assert len(pd.read_csv(tmp_path / "embedding.csv")) == 178


@pytest.mark.parametrize("frames", ["pandas", "polars"])
def test_table_features_when_scikit_learn_is_set_to_give_frames(frames):
    plain, worded = TableFeatures(["isle"]), TableFeatures(["isle"], "note")
    wanted = [features.fit_transform(TABLE) for features in (plain, worded)]
    with sklearn.config_context(transform_output=frames):
        frame, matrix = (sklearn.clone(features).fit(TABLE).transform(TABLE) for features in (plain, worded))
        assert (TableFeatures(["isle"], "note").fit_transform(TABLE) != wanted[1]).nnz == 0
    assert list(frame.columns) == ["mass", "isle=a", "isle=b", "isle=c"]
    np.testing.assert_array_equal(frame.to_numpy(), wanted[0])
    assert sparse.issparse(matrix) and abs(matrix - wanted[1]).max() < 1e-6


@pytest.mark.parametrize("columns", [[], ["data.categorical=[isle]"], ["--text", "note"]], ids=str)
def test_runs_when_scikit_learn_is_set_to_give_frames(columns, hurried, tmp_path, monkeypatch):
    def outcome(name):
        for command in (
            ["embed", "t.csv", *columns, "--out", f"{name}/run"],
            ["transform", f"{name}/run", "t.csv", "--out", f"{name}/placed.csv", "--novelty"],
            ["update", f"{name}/run", "t.csv", "--out", f"{name}/grown"],
            ["compare", "t.csv", *columns, "--methods", "pca", "--out", f"{name}/compared"],
        ):
            assert main(command) == 0
        names = ("run/embedding.csv", "placed.csv", "grown/embedding.csv", "compared/maps.csv")
        return [(tmp_path / name / file).read_text() for file in names]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})
    monkeypatch.setattr("gpumaps.viz.plot_maps", lambda *given, path, **more: path.touch())
    TABLE.assign(size=X[:, 20]).to_csv("t.csv", index=False)
    with sklearn.config_context(transform_output="pandas"):
        found = outcome("frames")
    assert found == outcome("arrays")


def test_functions_when_scikit_learn_is_set_to_give_frames(hurried):
    def outcome():
        model = gpumaps.UMAP(random_state=0)
        maps = [*gpumaps.align(model, [X, X + 1]), gpumaps.compat.UMAP(random_state=0).fit(X).transform(NEW)]
        return [*map(np.asarray, maps), list(gpumaps.evaluate(X, maps[0]).values())]

    with sklearn.config_context(transform_output="pandas"):
        found = outcome()
    np.testing.assert_equal(found, outcome())


def test_another_thread_sees_the_old_fit_whole_until_the_new_one_is_done():
    def look(trainer):
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(lambda: (model.embedding_, model.loss_, model.transform(rows[:5]))).result())

    rows, seen = np.random.default_rng(0).normal(size=(60, 4)), []
    model = gpumaps.UMAP(max_iter=10).fit(rows)
    before = model.embedding_, model.loss_
    model.set_params(callbacks=[look]).fit(rows[:40, :3])
    ((embedding, loss, placed),) = seen
    assert embedding is before[0] and loss is before[1] and np.array_equal(placed, embedding[:5])
    assert len(model.embedding_) == 40
