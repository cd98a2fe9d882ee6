"""What is installed, which devices there are, and whether each back end works on them."""

import os
import platform
import time
import warnings
from collections.abc import Iterator
from importlib import metadata

import numpy as np
import torch

import gpumaps
from gpumaps.ops.backends.selection import KERNELS, BackendError, checked_kernel
from gpumaps.runtime.devices import card_fault
from gpumaps.runtime.memory import free_memory
from gpumaps.runtime.settings import thread_count

_PACKAGES = ("torch", "numpy", "scipy", "scikit-learn", "numba", "faiss-cpu", "triton", "pykeops")


def diagnose() -> Iterator[str]:
    """The lines of a report, each as soon as it is known: a first check compiles its kernel, which takes a while."""
    yield f"gpumaps {gpumaps.__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    for package in _PACKAGES:
        yield f"  {package:<13} {_version(package)}"
    yield f"  {'CUDA':<13} {torch.version.cuda or 'not in this build of torch'}"
    for device, description, backends in _devices():
        yield ""
        if fault := _fault(device):
            yield f"{device}: {description}. NOT USABLE: {fault}"
            continue
        yield f"{device}: {description}, {free_memory(device) / 1e9:.1f} GB free"
        yield f"  {'torch':<7} the reference that the others are checked against"
        for backend in backends:
            yield from _checks(backend, device)
        if device.type == "cuda":
            yield f"  {'graph':<7} {'a bound step':<15} {_graph_verdict(device)}"


def benchmark_devices() -> Iterator[str]:
    """The lines of a benchmark on the CPU and on each GPU that torch can use."""
    from gpumaps.runs.device_benchmark import LEGEND, benchmark

    yield from ("", LEGEND, "")
    yield from benchmark([device for device, _, _ in _devices() if not _fault(device)])


def _fault(device: torch.device) -> str | None:
    return card_fault(device.index) if device.type == "cuda" else None


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> Iterator[tuple[torch.device, str, list[str]]]:
    n_cards = torch.cuda.device_count()
    backends = ["numba", "triton"] if os.environ.get("TRITON_INTERPRET") == "1" else ["numba"]
    yield torch.device("cpu"), f"{thread_count()} threads", backends if n_cards else [*backends, "keops"]
    for index in range(n_cards):
        yield torch.device("cuda", index), _card_name(index), ["triton", "keops"]
    if torch.backends.mps.is_available():
        yield torch.device("mps", 0), "Apple GPU", []


def _card_name(index: int) -> str:
    try:
        card = torch.cuda.get_device_properties(index)
    except RuntimeError:  # Torch counts cards without starting CUDA, which a driver that is too old refuses.
        return "unknown card"
    return f"{card.name}, sm_{card.major}{card.minor}"


def _checks(backend: str, device: torch.device) -> Iterator[str]:
    for name in KERNELS[backend]:
        # Eight columns, 16 neighbours and L2 for the search; a 2-D map for the rest.
        sizes = (8, 16, 2) if name == "nearest_rows" else (2,)
        start = time.perf_counter()
        try:
            checked_kernel(backend, name, device, *sizes)
        except BackendError as error:
            yield f"  {backend:<7} {name:<15} FAILED after {time.perf_counter() - start:.2f} s: {error}"
            return
        yield f"  {backend:<7} {name:<15} ok in {time.perf_counter() - start:.2f} s"


def _graph_verdict(device: torch.device) -> str:
    """Whether steps are replayed as a CUDA graph, in two tiny fits that between them use samples and the mesh."""
    rows, steps = np.random.default_rng(0).standard_normal((40, 8), np.float32), []
    for method in (gpumaps.UMAP(), gpumaps.TSNE(perplexity=5, repulsion="mesh")):
        method.set_params(
            device=device,
            backend="triton",
            max_iter=6,
            verbose=False,
            callbacks=[lambda done: steps.append(done._bound)],
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                method.fit(rows)
        except Exception as error:  # Drivers raise errors of every kind.
            return f"FAILED: {type(error).__name__}: {error}"
        if not (replay := steps[-1].replay).n_replays:
            return f"FAILED: {replay.fault or 'a tape does not give what autograd does'}"
    return "ok"
