"""Fixtures that put every estimator through a test, and `--device cuda`, which checks a real card."""

import gc
import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import typer.main

from gpumaps.methods import Recipe
from gpumaps.methods.core.registry import METHODS
from gpumaps.out_of_sample.placement import _STRESS_PLAN
from gpumaps.runtime.devices import resolve_device
from gpumaps.training import Phase, Plan

BUILT_IN = sorted(name for name, kind in METHODS.items() if kind.__module__.startswith("gpumaps."))
SMALL_NETWORK = {"hidden": [64, 64]}
THREADS = torch.get_num_threads()
STARTUP = str(Path(__file__).with_name("startup"))
# Files go to the workers in order. These come first, so that no worker is left with a long one at the end, and the
# first two compile different kernels for all the rest.
LONG_FILES = ["search", "primitives", "kernels", "awkward_data", "unseen_data", "ranks", "report_browser", "widget"]
LONG_FILES += ["report_rows_browser", "report_work_browser", "run_reports_browser"]


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where to check kernels and whole methods: cpu, cuda[:N] or mps")


def pytest_configure(config):
    # Triton reads this when it is imported.
    if not config.getoption("--device").startswith("cuda"):
        os.environ["TRITON_INTERPRET"] = "1"
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # Or device="auto" would take a workstation's card.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [STARTUP, os.environ.get("PYTHONPATH")]))
    with patch.dict(os.environ, SCIPY_ARRAY_API="1"):  # Beside anndata, scikit-learn 1.6 imports this only so.
        import_module("sklearn.utils._testing")
    config.addinivalue_line("markers", "on_device: runs on the device that --device names")
    config.addinivalue_line("markers", "needs(package): is skipped without that optional package")


def pytest_itemcollected(item):
    if "device" in item.fixturenames:
        item.add_marker("on_device")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    places = {f"test_{name}.py": place for place, name in enumerate(LONG_FILES)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))
    os.environ.pop("GLIBC_TUNABLES", None)  # Processes that test the use of memory must allocate as a user's do.
    gc.freeze()  # What has been imported by now need not be searched for garbage again and again.


def pytest_runtest_setup(item):
    for (package,) in (mark.args for mark in item.iter_markers("needs")):
        if find_spec(package) is None:
            pytest.skip(f"needs {package}")


def pytest_make_parametrize_id(val, argname):
    # Workers must agree on every test's name, and the bytes of an archive hold the time at which it was made.
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def device(request):
    """The device named on the command line. One that is absent is an error, not a reason to skip."""
    return resolve_device(request.config.getoption("--device"))


def build(name, **arguments):
    kind = METHODS[name]
    needed = {"loss": "fuzzy_cross_entropy"} if name == "map" else {}
    if getattr(kind, "encoder", None):
        needed = {"encoder": SMALL_NETWORK, "max_iter": 120, "batch_size": 64, "learning_rate": 0.008}
    return kind(**{"random_state": 0, **needed, **arguments})


@pytest.fixture(scope="module", params=BUILT_IN)
def make(request):
    """Makes each estimator in turn, with default arguments but for small networks."""
    return lambda **arguments: build(request.param, **arguments)


@pytest.fixture(scope="session")
def network():
    """The arguments that give a method an encoder. A small one learns in few steps only at a high rate."""
    return {"encoder": {"hidden": [64] * 3}, "max_iter": 800, "batch_size": 64, "learning_rate": 0.02}


def cap_steps(patch, most):
    """Unlike max_iter, this reaches an encoder's warm start too."""
    patch.setattr(Recipe, "steps", lambda self, default: min(default, most) if self.max_iter is None else self.max_iter)


@pytest.fixture(scope="module")
def shortened():
    """Schedules just long enough for a good map of a few hundred rows."""
    with pytest.MonkeyPatch.context() as patch:
        cap_steps(patch, 150)
        yield


@pytest.fixture
def hurried(monkeypatch, roughly_placed):
    """A few steps of everything, for tests that do not judge the map."""
    cap_steps(monkeypatch, 12)
    monkeypatch.setattr("gpumaps.training.encoder_training._FEWEST_STEPS", 12)


@pytest.fixture
def roughly_placed(monkeypatch):
    """For tests that do not judge where new rows land."""
    monkeypatch.setattr("gpumaps.out_of_sample.placement._STRESS_PLAN", Plan([Phase(2, 1.0)], _STRESS_PLAN.optimizer))
    monkeypatch.setattr("gpumaps.out_of_sample.placement._PLAN", Plan([Phase(2, 0.1)]))
    monkeypatch.setattr("gpumaps.ops.all_pairs.static_field._CELLS_A_SIDE", {1: 64, 2: 32, 3: 16})


@pytest.fixture
def roughly_judged(monkeypatch):
    """For tests that do not ask whether the data support a cluster."""
    for sample, n_rows in {"_N_INSIDE": 120, "_N_OUTSIDE": 240, "_N_CANDIDATES": 480}.items():
        monkeypatch.setattr(f"gpumaps.analysis.support.{sample}", n_rows)


@pytest.fixture
def plain_python(monkeypatch):
    """Processes start with Python's own settings of the garbage collector."""
    others = [folder for folder in os.environ["PYTHONPATH"].split(os.pathsep) if folder != STARTUP]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(others))


@pytest.fixture
def torch_settings(monkeypatch):
    """Puts back the defaults of what a caller's program may set for the whole process."""
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", "")  # So that it is put back though it was not set.
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG")
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_deterministic_debug_mode("default")  # As use_deterministic_algorithms, which imports for seconds.
    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = True
    if hasattr(torch.backends, "fp32_precision"):
        for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            owner.fp32_precision = "none"


@pytest.fixture(autouse=True)
def _same_threads():
    """Another library's kernels may change OpenMP's thread count, which decides how the later tests round."""
    yield
    torch.set_num_threads(THREADS)


@pytest.fixture(scope="session", autouse=True)
def _one_parser():
    """Typer would build the whole command line again for each command that a test gives."""
    with patch.object(typer.main, "get_command", cache(typer.main.get_command)):
        yield
