"""Fixtures that put every estimator through a test, and `--device cuda`, which checks a real card."""

import os
from importlib.util import find_spec

import pytest
import torch

from gpumaps.methods import Recipe
from gpumaps.methods.core.registry import METHODS
from gpumaps.runtime.devices import resolve_device
from gpumaps.training import Phase, Plan

BUILT_IN = sorted(name for name, kind in METHODS.items() if kind.__module__.startswith("gpumaps."))
SMALL_NETWORK = {"hidden": [64, 64]}


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where to check kernels and whole methods: cpu, cuda[:N] or mps")


def pytest_configure(config):
    # Triton reads this when it is imported.
    if not config.getoption("--device").startswith("cuda"):
        os.environ["TRITON_INTERPRET"] = "1"
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # Or device="auto" would take a workstation's card.
    config.addinivalue_line("markers", "on_device: runs on the device that --device names")
    config.addinivalue_line("markers", "needs(package): is skipped without that optional package")


def pytest_itemcollected(item):
    if "device" in item.fixturenames:
        item.add_marker("on_device")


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
        needed = {"encoder": SMALL_NETWORK, "max_iter": 200}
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
def hurried(monkeypatch):
    """A few steps of everything, for tests that do not judge the map."""
    cap_steps(monkeypatch, 25)
    monkeypatch.setattr("gpumaps.out_of_sample.placement._PLAN", Plan([Phase(2, 0.1)]))
    monkeypatch.setattr("gpumaps.ops.all_pairs.static_field._CELLS_A_SIDE", {1: 64, 2: 32, 3: 16})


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
