"""What the doctor and the warnings say of a machine that lacks something, and the benchmark of devices."""

import json
import os
import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch

from gpumaps.cli import main
from gpumaps.graph import Neighbors
from gpumaps.ops.backends import selection, toolchain
from gpumaps.runs import device_benchmark, doctor
from gpumaps.runtime import devices

HOST, CARD = torch.device("cpu"), torch.device("cuda", 0)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A folder with all that the compilers need, as the only place where they look."""
    for name in ("gcc", "g++", "Python.h", "libnvrtc.so", "include/cuda.h", "include/nvrtc.h"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch(0o755)
    for name in ("CC", "CXX", "CUDA_HOME", "CONDA_PREFIX"):
        monkeypatch.delenv(name, raising=False)
    for name in ("PATH", "CUDA_PATH"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(toolchain, "_CUDA_FOLDERS", ())
    monkeypatch.setattr(toolchain, "find_spec", lambda name: name)
    monkeypatch.setattr(toolchain, "_python_headers", lambda: tmp_path)
    monkeypatch.setattr(toolchain, "find_library", lambda name: next(tmp_path.glob(f"lib{name}.so"), None))
    return tmp_path


@pytest.mark.parametrize(
    ("backend", "missing", "cure"),
    [
        ("triton", "gcc", "install a C compiler"),
        ("triton", "Python.h", "install Python.h"),
        ("keops", "g++", "install a C++ compiler"),
        ("keops", "libnvrtc.so", "nvrtc that pip installs"),
        ("keops", "include/nvrtc.h", "set CUDA_PATH"),
    ],
)
def test_the_warning_and_the_doctor_name_the_cure(machine, monkeypatch, backend, missing, cure):
    assert toolchain.cures(backend, CARD) == []
    (machine / missing).unlink()
    [found] = toolchain.cures(backend, CARD)
    assert cure in found

    def fail(*arguments):
        raise RuntimeError("the compiler failed")

    for name, value in {"check_kernel": fail, "_passed": {}, "_given_up": set()}.items():
        monkeypatch.setattr(selection, name, value)
    points = type("Points", (), {"device": CARD, "dtype": torch.float32, "shape": (9, 2)})
    if backend == "triton":
        with pytest.warns(RuntimeWarning) as caught:
            assert selection.find_kernel("sum_edges", points) is None
        said = caught[0].message
    else:  # KeOps is used only by name, so its failure is an error.
        with selection.use_backend("keops"), pytest.raises(selection.BackendError) as raised:
            selection.find_kernel("sum_rational", points)
        said = raised.value
    assert found in str(said) and found in next(doctor._checks(backend, CARD))


@pytest.mark.skipif(sys.platform == "win32", reason="KeOps does not run on Windows")
def test_no_other_process_may_compile_while_keops_is_checked(monkeypatch, tmp_path):
    code = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    command, turns = [sys.executable, "-S", "-c", code, tmp_path / f"gpumaps-keops-{os.getuid()}.lock"], []

    def try_from_another_process(*arguments):
        turns.append(subprocess.run(command, capture_output=True).returncode == 0)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(selection, "_passed", {})
    monkeypatch.setattr(selection, "check_kernel", try_from_another_process)
    selection.checked_kernel("keops", "sum_rational", HOST, 2)
    try_from_another_process()
    assert turns == [False, True]


def test_the_doctor_passes_over_a_card_that_torch_cannot_use(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_devices", lambda: [(HOST, "2 threads", []), (CARD, "A card", ["triton"])])
    monkeypatch.setattr(doctor, "card_fault", lambda index: "No kernels.")
    monkeypatch.setattr(device_benchmark, "benchmark", lambda devices: [f"timed {devices}"])
    assert main(["doctor", "--benchmark"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "cuda:0: A card. NOT USABLE: No kernels." in lines and lines[-1] == f"timed {[HOST]}"


def test_the_doctor_names_a_driver_that_cannot_start(monkeypatch):
    def refuse(index):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", refuse)
    monkeypatch.setattr(devices, "_run_a_kernel", refuse)
    monkeypatch.setattr(doctor, "card_fault", devices.card_fault.__wrapped__)
    monkeypatch.setattr(doctor, "_checks", lambda *_: [])
    [line] = [line for line in doctor.diagnose() if line.startswith("cuda:0")]
    assert all(words in line for words in ("NOT USABLE", "too old", "nvidia-smi"))


@pytest.mark.needs("triton")
@pytest.mark.parametrize("fault", ["cannot be written", "is damaged"])
def test_a_fault_of_tritons_cache_names_its_variable(fault, monkeypatch, tmp_path):
    from triton.runtime.cache import FileCacheManager

    def use_the_cache(*arguments):
        json.loads(Path(FileCacheManager("kernel").put("", "metadata.json", binary=False)).read_text())

    if fault == "cannot be written":
        (tmp_path / "cache").touch()  # A file in the way stops root too.
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(selection, "_passed", {})
    monkeypatch.setattr(selection, "check_kernel", use_the_cache)
    with pytest.raises(selection.BackendError, match="set TRITON_CACHE_DIR to an empty folder"):
        selection.checked_kernel("triton", "sum_edges", HOST, 2)


def test_the_benchmark_times_every_stage_and_goes_on_after_a_failure(hurried):
    report = "\n".join(device_benchmark.benchmark([HOST, torch.device("cuda", 99), HOST], 200))
    for name, section in zip(["UMAP", "t-SNE", "MAP IT", "encoder"], report.split("\n\n"), strict=True):
        assert section.startswith(f"{name} on cpu, 200 ") and section.count("FAILED") == 1
        seconds = {stage: float(time) for stage, time in re.findall(r"^  (\S.*?) +(\d+\.\d\d)$", section, re.M)}
        assert {"first use", "search", "set-up", "transform"} < seconds.keys()
        del seconds["first use"]
        assert seconds.pop("all stages") == pytest.approx(sum(seconds.values()), abs=0.05)
        assert sum(stage.endswith(" steps") for stage in seconds) == (3 if name == "encoder" else 1)
        assert re.findall(r"(?:: |, )([a-z -]+) \d+%", section.split("busy")[-1]) == list(seconds)
        first, second = map(float, re.findall(r"recall (\S+);", section))
        assert 0.1 < first == second <= 1 and "cpu agrees with cpu: 100.0% of the neighbours" in section


def test_the_profiler_counts_a_devices_work_and_nothing_else(device):
    if device.type == "mps":
        pytest.skip("Torch does not profile Apple's GPUs")
    matrix = torch.rand(300, 300, device=device)
    with closing(device_benchmark._profiled_seconds(device)) as readings:
        assert next(readings) == 0
        (matrix @ matrix).sum().item()
        worked = next(readings)
        np.ones(10**6).sum()
        assert next(readings) == worked > 0
    assert device_benchmark._covered([(5, 9), (0, 2), (6, 7), (8, 12)]) == 9


@pytest.mark.parametrize(("row", "recall", "shared"), [([4, 3, 2, 9], 0.5, "75.0%"), ([4, 3, 2, 1], 0.4, "100.0%")])
def test_the_benchmark_names_what_differs(row, recall, shared):
    ours, theirs = (Neighbors(torch.tensor([row]), torch.ones(1, 4)) for row in ([1, 2, 3, 4], row))
    results = device_benchmark._Result(HOST, ours, 0.5), device_benchmark._Result(CARD, theirs, recall)
    assert device_benchmark._agreement(*results).startswith(f"cuda:0 DIFFERS from cpu: {shared}")
