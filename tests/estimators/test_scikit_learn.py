"""scikit-learn's conventions, and living beside other code."""

import os
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gpumaps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME, SPECIES = load_iris(return_X_y=True, as_frame=True)


def test_check_estimator(make, hurried):
    results = check_estimator(make(max_iter=1), on_fail=None)
    assert len(results) > 30
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize("bad", ["nonsense", -2.5, object()], ids=["text", "negative", "object"])
def test_every_argument_is_checked_before_the_work(make, bad, monkeypatch):
    for work in ("neighbors.index.Index.neighbors", "neighbors.index.Index.distances", "training.trainer.Trainer.run"):
        monkeypatch.setattr(f"gpumaps.{work}", lambda *arguments: pytest.fail("The work started."))
    for name in make().get_params(deep=False):
        with pytest.raises((ValueError, TypeError), match=name):
            make(**{name: bad}).fit(FRAME)


def test_data_frames_in_and_out(make, hurried):
    model = clone(make(max_iter=6)).set_output(transform="pandas")
    frame = FRAME.set_axis(FRAME.index + 100)
    for result in (model.fit_transform(frame), model.transform(frame)):
        assert list(result.columns) == list(model.get_feature_names_out())
        assert result.index.equals(frame.index)
    with pytest.raises(ValueError, match="same order"):
        model.transform(frame[frame.columns[::-1]])


def test_global_state_is_left_alone_and_nothing_is_printed(make, capfd, hurried):
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), legacy[1].tolist(), legacy[2], torch.get_rng_state().tolist(), torch.get_num_threads()

    before = state()
    with torch.no_grad():
        make(max_iter=6, random_state=None, n_jobs=1).fit(FRAME).transform(FRAME)
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_a_failed_fit_leaves_the_earlier_one():
    model = gpumaps.UMAP(random_state=0, max_iter=20).fit(FRAME)
    placed = model.transform(FRAME * 1.1)
    with pytest.raises(ZeroDivisionError):
        model.set_params(callbacks=[lambda trainer: 1 / 0]).fit(FRAME.iloc[:50, :3])
    assert np.array_equal(model.transform(FRAME * 1.1), placed)


def test_grid_search_in_worker_processes():
    pipeline = make_pipeline(StandardScaler(), gpumaps.UMAP(random_state=0, max_iter=100), KNeighborsClassifier())
    search = GridSearchCV(pipeline, {"umap__n_neighbors": [5, 15]}, cv=2, n_jobs=2, error_score="raise")
    assert search.fit(FRAME, SPECIES).best_score_ > 0.85


def test_two_threads_fit_two_models_at_once(shortened):
    models = [gpumaps.UMAP(), gpumaps.TSNE(), gpumaps.MAPIT(), gpumaps.UMAP(encoder="linear", max_iter=50)]

    def fit(model):
        return clone(model).set_params(random_state=0).fit_transform(FRAME)

    with ThreadPoolExecutor(2) as pool:
        assert all(map(np.array_equal, list(pool.map(fit, models)), map(fit, models)))


def test_it_runs_with_nowhere_to_cache_kernels(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    shutil.copytree(Path(gpumaps.__file__).parent, tmp_path / "gpumaps", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(tmp_path.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = "import gpumaps, numpy; gpumaps.MDS(backend='numba').fit(numpy.eye(20)); print(gpumaps.__file__)"
    assert str(tmp_path) in subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )


def test_progress_bars(capfd):
    gpumaps.UMAP(verbose=True, max_iter=20).fit(FRAME)
    bars = capfd.readouterr().err
    assert all(f"{stage}:" in bars for stage in ("neighbours", "affinities", "graph", "map"))


def test_numpy_scalars_serve_as_numbers(make, hurried):
    model = make(max_iter=6, n_jobs=1)
    wanted = model.fit_transform(FRAME)
    scalars = {name: np.array(v)[()] for name, v in model.get_params().items() if type(v) in (int, float, bool)}
    assert np.array_equal(model.set_params(**scalars).fit_transform(FRAME), wanted)
    assert np.isfinite(model.transform(FRAME * 1.1)).all()


def test_measurements_are_not_taken_for_classes():
    model = gpumaps.UMAP(random_state=0, max_iter=20)
    with pytest.warns(UserWarning, match="measurements"):
        Z = model.fit_transform(FRAME, np.linspace(0, 1, 150))
    assert np.array_equal(Z, model.fit_transform(FRAME))


def test_a_process_forked_after_a_fit_can_fit():
    code = """
import multiprocessing, numpy, gpumaps
def fit(seed):
    return gpumaps.UMAP(random_state=0, max_iter=5).fit_transform(numpy.random.default_rng(0).random((300, 9))).shape
fit(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(fit, [0]).get(120))
"""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"], "2")
    assert subprocess.check_output([sys.executable, "-c", code], env=os.environ | threads).strip() == b"(300, 2)"
