"""Choosing the kernels that serve a tensor.

A back end is a module with some of the kernels below. They take contiguous float32 tensors and a `Table`, know
nothing of autograd, and return `RowSums`: for each row ``i`` of `targets`, a sum of ``f(|z_i - z_j|²)`` over
some `sources`, and that sum's gradient in ``z_i`` alone. Each row has a result of its own, so threads never share a
sum. `charges`, where given, are a weight for each source. `sum_edges` also takes one of the `WeightTables`, with its
levels for the weights.

============================================================= =============================================
``sum_edges(targets, sources, edges, table, charges)``        over edges
``sum_drawn(targets, ends, weights, scales, table)``          over a row's own ends; and the ends' gradient
``sum_ring(points, ring, table, weights, own=None)``          over a ring's pairs, for all rows or `own`
``sum_exact(targets, sources, table, charges)``               over all sources; None means the other targets
``sum_rational(targets, sources, table, charges)``            the same, for a table that is `rational`
``sum_by_tree(points, table, charges)``                       over all other points, by Barnes-Hut
``sum_triplets(points, triplets, table)``                     over triplets, with the whole sum's gradient
``sum_stress(points, sources, targets, weights, start)``      see `gpumaps.ops.stress`
``gather(points, potential, grid, own=0)``                    interpolated from a mesh, values less `own`
============================================================= =============================================

The other kernels return something else:

============================================================= =============================================
``lay_mesh(points, shape, finest, table)``                    a `DeviceGrid`, and `sample_kernel` on it
``spread(points, charges, grid)``                             the points' weights, summed on a mesh
``convolve(density, spectrum)``                               the potential on a 2-D mesh
``momentum_step(...)``, ``adam_step(...)``                    see `gpumaps.ops.optimizer_steps`
``nearest_rows(points, queries, k, power)``                   rows nearest first, padded with -1
``difference_tables(queries, points, power)``                 a batch of L1 or squared L2 distance tables
============================================================= =============================================

Each kernel is compared with plain torch when it is first used on a device for a number of dimensions, so a fit
compiles only the kernels that it needs. A kernel that fails is disabled for that number of dimensions. If the back
end's first kernel fails in two dimensions too, the whole back end is disabled.
"""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor

from gpumaps.ops.backends.self_check import check_kernel
from gpumaps.ops.backends.toolchain import cures, turn_to_compile
from gpumaps.ops.gradients import Kernel
from gpumaps.runtime.memory import is_out_of_memory

Backend: TypeAlias = Literal["auto", "torch", "numba", "triton", "keops"]

KERNELS = {
    "numba": (
        "sum_edges",
        "sum_ring",
        "sum_exact",
        "sum_by_tree",
        "sum_triplets",
        "sum_stress",
        "spread",
        "convolve",
        "gather",
        "momentum_step",
        "adam_step",
    ),
    "triton": (
        "sum_edges",
        "sum_drawn",
        "sum_ring",
        "sum_exact",
        "sum_triplets",
        "sum_stress",
        "lay_mesh",
        "spread",
        "gather",
        "momentum_step",
        "adam_step",
        "difference_tables",
    ),
    "keops": ("sum_rational", "nearest_rows"),
}
_MODULES = {
    "numba": "gpumaps.ops.backends.numba",
    "triton": "gpumaps.ops.backends.triton",
    "keops": "gpumaps.ops.backends.keops",
}
# KeOps is used only by name. It needs a toolkit that pip does not bring, and makes the host wait after each call.
_AUTOMATIC = {"cpu": "numba", "cuda": "triton"}
_DEVICE_TYPES = {"numba": ("cpu",), "triton": ("cuda", "cpu"), "keops": ("cuda", "cpu")}
# Numba's threads take no longer tuple of axes, and a Triton program holds a point in one tile.
_MOST_DIMENSIONS = {"numba": 100, "triton": 2048}

_passed: dict[tuple[Any, ...], Kernel] = {}
# A back end on a device, as (backend, device), or one size of one kernel, by its key in _passed.
_given_up: set[tuple[Any, ...]] = set()
_chosen: ContextVar[Backend] = ContextVar("backend", default="auto")


class BackendError(ValueError):
    """A back end cannot be imported or compiled, or gives wrong answers."""


@contextmanager
def use_backend(name: Backend) -> Iterator[None]:
    """Run the primitives on the named back end within a block."""
    if name not in get_args(Backend):
        raise ValueError(f"backend must be one of {', '.join(get_args(Backend))}, not {name!r}.")
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def host_stage() -> AbstractContextManager[None]:
    """A block that runs on the host whatever the fit's device. Triton needs a GPU, so it is replaced by "auto"."""
    return use_backend("auto" if _chosen.get() == "triton" else _chosen.get())


def chosen_backend() -> Backend:
    """The name given to the innermost `use_backend`."""
    return _chosen.get()


def backend_for(name: str, Z: Tensor, *variant: int) -> str | None:
    """The back end that offers the kernel `name` for points like `Z`. Nothing is imported, compiled or checked."""
    chosen, device, d = _chosen.get(), Z.device, _dimensions(Z)
    if chosen == "torch" or Z.dtype != torch.float32:
        return None
    if chosen != "auto":
        if device.type not in _DEVICE_TYPES[chosen]:
            raise BackendError(f"backend={chosen!r} does not run on {device}. Use backend='auto'.")
        return chosen if _offers(chosen, name, d) else None
    if (backend := _AUTOMATIC.get(device.type)) is None or not _offers(backend, name, d):
        return None
    return backend if _given_up.isdisjoint([(backend, device), (backend, name, device, d, variant)]) else None


def find_kernel(name: str, Z: Tensor, *variant: int) -> Kernel | None:
    """The fast kernel called `name` for points like `Z`, or None if plain torch has to do.

    `variant` is any further arguments that the kernel is compiled for.
    """
    backend, d = backend_for(name, Z, *variant), _dimensions(Z)
    if backend is None:
        return None
    try:
        return checked_kernel(backend, name, Z.device, d, *variant)
    except BackendError as error:
        if _chosen.get() != "auto":
            raise BackendError(
                f"backend={backend!r} does not work on {Z.device}: {error}. Use backend='auto'."
            ) from error
        partly = _works_at_all(backend, Z.device)
        _given_up.add((backend, name, Z.device, d, variant) if partly else (backend, Z.device))
        warnings.warn(
            f"The {backend} back end does not work on {Z.device}: {error}. "
            f"Going on without {'that kernel at this size' if partly else 'it'}, which may be slower. "
            "Run `gpumaps doctor` to check every back end.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def checked_kernel(backend: str, name: str, device: torch.device, d: int, *variant: int) -> Kernel:
    """A back end's kernel, once it has agreed with plain torch; else a `BackendError` with the reason."""
    key = (backend, name, device, d, variant)
    if key not in _passed:
        try:
            with turn_to_compile(backend):
                kernel = getattr(import_module(_MODULES[backend]), name)
                check_kernel(name, kernel, device, d, *variant)
        except Exception as error:  # Compilers and drivers raise errors of every kind.
            if is_out_of_memory(error):
                raise
            cure = f". To mend it, {'; and '.join(missing)}" if (missing := cures(backend, device, error)) else ""
            raise BackendError(f"{name} failed its self-check ({type(error).__name__}: {error}){cure}") from error
        _passed[key] = kernel
    return _passed[key]


def _dimensions(Z: Tensor) -> int:
    return Z.shape[1] if len(Z.shape) == 2 else 1


def _offers(backend: str, name: str, d: int) -> bool:
    return name in KERNELS[backend] and d <= _MOST_DIMENSIONS.get(backend, d)


def _works_at_all(backend: str, device: torch.device) -> bool:
    try:
        checked_kernel(backend, KERNELS[backend][0], device, 2)
    except BackendError:
        return False
    return True
