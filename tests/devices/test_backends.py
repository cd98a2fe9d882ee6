"""Self-checks, falling back, running out of memory, and the doctor."""

import warnings
from importlib import import_module, metadata

import numpy as np
import pytest
import torch

from gpumaps.methods import MDS, TSNE, UMAP, TriMap
from gpumaps.ops import Edges, use_backend
from gpumaps.ops.backends import numba, selection
from gpumaps.ops.backends.selection import KERNELS, BackendError, backend_for, checked_kernel
from gpumaps.ops.gradients import RowSumsWithTotal
from gpumaps.runs import doctor
from gpumaps.runtime import memory
from gpumaps.runtime.memory import TooLargeError, block_size, explain_out_of_memory

X = np.random.default_rng(0).standard_normal((60, 4), dtype=np.float32)
HOST = torch.device("cpu")


@pytest.fixture(autouse=True)
def nothing_checked_yet(monkeypatch):
    monkeypatch.setattr(selection, "_passed", {})
    monkeypatch.setattr(selection, "_given_up", set())


def umap(backend):
    return UMAP(max_iter=10, backend=backend, device="cpu", random_state=0)


def fails_to_compile(*arguments):
    raise OSError("no compiler")


@pytest.fixture(params=["import", "compile", "answer"])
def reason(request, monkeypatch):
    """Breaks the Numba back end, and gives what the message should say."""
    sum_edges = numba.sum_edges
    if request.param == "import":
        monkeypatch.setitem(selection._MODULES, "numba", "gpumaps.absent")
    elif request.param == "compile":
        monkeypatch.setattr(numba, "sum_edges", fails_to_compile)
    else:
        monkeypatch.setattr(numba, "sum_edges", lambda *given: (sum_edges(*given)[0], 1.05 * sum_edges(*given)[1]))
    return {"import": "No module named", "compile": "no compiler", "answer": "differs from plain torch"}[request.param]


def test_auto_warns_once_and_takes_plain_torch(reason):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        maps = [umap("auto").fit_transform(X) for _ in range(2)]
    (message,) = [str(warning.message) for warning in caught]
    assert "numba" in message and reason in message
    for Z in maps:
        np.testing.assert_allclose(Z, umap("torch").fit_transform(X), atol=1e-2)


def test_a_back_end_asked_for_by_name_raises(reason):
    with pytest.raises(BackendError, match=f"backend='numba' does not work on cpu.*{reason}"):
        umap("numba").fit(X)


@pytest.mark.parametrize("name", KERNELS["numba"])
def test_every_self_check_passes_a_right_kernel_and_fails_a_wrong_one(monkeypatch, name):
    kernel = getattr(numba, name)
    assert checked_kernel("numba", name, HOST, 2) is kernel
    selection._passed.clear()
    monkeypatch.setattr(numba, name, lambda points, *rest: kernel(points * 1.3, *rest))
    with pytest.raises(BackendError, match="differs from plain torch"):
        checked_kernel("numba", name, HOST, 2)


@pytest.mark.needs("triton")
@pytest.mark.parametrize("name", KERNELS["triton"])
def test_every_triton_self_check_fails_a_wrong_kernel(monkeypatch, device, name):
    kernels = import_module(selection._MODULES["triton"])
    kernel = getattr(kernels, name)

    def wrong(first, *rest):
        return kernel([1.3 * part for part in first] if isinstance(first, list) else 1.3 * first, *rest)

    monkeypatch.setattr(kernels, name, wrong)
    with pytest.raises(BackendError, match="differs from plain torch"):
        checked_kernel("triton", name, device, 2)


def test_the_self_check_fails_a_wrong_total(monkeypatch):
    kernel = numba.sum_edges
    monkeypatch.setattr(numba, "sum_edges", lambda *given: RowSumsWithTotal(*kernel(*given), torch.zeros(())))
    with pytest.raises(BackendError, match="total differs"):
        checked_kernel("numba", "sum_edges", HOST, 2)


@pytest.mark.parametrize("name", ["sum_edges", "sum_ring"])
def test_a_failure_at_one_size_leaves_the_back_end_on_for_the_rest(monkeypatch, name):
    kernel = getattr(numba, name)
    monkeypatch.setattr(numba, name, lambda Z, *rest: fails_to_compile() if Z.shape[1] == 3 else kernel(Z, *rest))
    with pytest.warns(RuntimeWarning, match="no compiler.*that kernel at this size") as caught:
        for _ in range(2):
            assert np.isfinite(umap("auto").set_params(n_components=3).fit_transform(X)).all()
    assert len(caught) == 1
    np.testing.assert_array_equal(umap("auto").fit_transform(X), umap("numba").fit_transform(X))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["auto", "numba"])
@pytest.mark.parametrize("method", [UMAP, TSNE, TriMap, MDS])
@pytest.mark.parametrize("d", [101, 200])
def test_a_map_too_wide_for_numba_fits_without_a_warning(method, backend, d):
    rows = np.random.default_rng(0).standard_normal((210, 205), dtype=np.float32)
    Z = method(n_components=d, max_iter=2, backend=backend, device="cpu").fit_transform(rows)
    assert Z.shape == (210, d) and np.isfinite(Z).all()
    assert backend_for("sum_edges", torch.zeros(5, 2)) == "numba"


@pytest.mark.parametrize("backend", ["numba", pytest.param("triton", marks=pytest.mark.needs("triton"))])
def test_every_kernel_of_a_back_end_is_listed(backend):
    assert set(import_module(selection._MODULES[backend]).__all__) == set(KERNELS[backend])


def test_a_fit_checks_only_the_kernels_that_it_uses():
    umap("auto").fit(X)
    assert {key[1] for key in selection._passed} == {"sum_edges", "sum_ring", "adam_step"}


def test_what_auto_takes_on_each_device():
    def choices(device):
        points = type("Points", (), {"device": torch.device(device), "dtype": torch.float32, "shape": (9, 2)})
        return [backend_for(name, points) for name in ("sum_edges", "nearest_rows", "sum_by_tree")]

    assert choices("cpu") == ["numba", None, "numba"]
    assert choices("cuda:0") == ["triton", None, None]
    assert choices("mps") == [None, None, None]
    with use_backend("numba"), pytest.raises(ValueError, match="does not run on cuda"):
        choices("cuda:0")


def test_an_absent_device_or_back_end_is_a_clear_error():
    with pytest.raises(ValueError, match="CUDA devices"):
        TSNE(device=f"cuda:{torch.cuda.device_count()}").fit(X)
    with pytest.raises(ValueError, match="backend"):
        TSNE(backend="opencl").fit(X)


def test_edges_lose_float64_on_their_way_to_a_device(simulator):
    assert Edges.from_scipy(np.ones((3, 3))).to(simulator.device).weights.dtype == torch.float32


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory."), RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")]
)
def test_out_of_memory_names_the_argument_to_lower(error):
    arguments = {"perplexity": 500, "encoder": None, "batch_size": 256}
    with pytest.raises(TooLargeError, match=r"on cuda:0.*lower perplexity \(now 500\).*device='cpu'") as raised:  # noqa: SIM117
        with explain_out_of_memory(arguments, "cuda:0"):
            raise error
    assert "batch_size" not in str(raised.value)


@pytest.mark.parametrize("allocate", [torch.empty, np.empty])
def test_a_real_failed_allocation_is_explained(allocate):
    with pytest.raises(TooLargeError, match=r"on cpu.*lower batch_size"), explain_out_of_memory({"batch_size": 9}):
        allocate(1 << 58)


def test_other_errors_pass_through():
    with pytest.raises(RuntimeError, match="shapes"), explain_out_of_memory({}):
        raise RuntimeError("shapes differ")


def test_blocks_follow_free_memory(monkeypatch):
    for free in (1 << 20, 1 << 30):
        monkeypatch.setattr(memory, "free_memory", lambda device, free=free: free)
        assert free / 8 <= 8 * block_size(torch.device("cuda"), 123, 8) <= free / 2
        assert block_size(HOST, 123, 8) == 123


@pytest.mark.needs("triton")
@pytest.mark.needs("pykeops")
def test_the_doctor_checks_every_kernel():
    lines = list(doctor.diagnose())
    assert lines[1].split() == ["torch", metadata.version("torch")]
    passed = {tuple(line.split()[:2]) for line in lines if " ok in " in line}
    assert passed == {(backend, name) for backend, names in KERNELS.items() for name in names}


def test_the_doctor_reports_a_failure_and_goes_on(monkeypatch, reason):
    monkeypatch.setattr(doctor, "_devices", lambda: [(HOST, "one", ["numba"]), (HOST, "two", [])])
    lines = list(doctor.diagnose())
    assert any("FAILED" in line and reason in line for line in lines)
    assert any(line.startswith("cpu: two") for line in lines)
