"""Choosing the kernels that serve a tensor.

A back end is a module with some of the kernels below. They take contiguous float32 tensors and a `Table`, know
nothing of autograd, and return a *field*: for each row ``i`` of `targets`, a sum of ``f(|z_i - z_j|²)`` over
some `sources`, and that sum's gradient in ``z_i`` alone. Each row owns its result, so threads never share a sum.

======================================================== ==================================================
``edge_field(targets, sources, edges, table, charges)``  over edges
``ring_field(points, ring, table, weights)``             over a ring's pairs
``exact_field(targets, sources, table, charges)``        over all sources; None means the other targets
``tree_field(points, table, charges)``                   over all other points, by Barnes-Hut
``spread(points, charges, grid)``                        charges onto a mesh (returns the mesh)
``gather(points, potential, grid)``                      the field of a mesh
``momentum_step(...)``                                   no field: see `gpumaps.ops.momentum`
======================================================== ==================================================
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor

Backend: TypeAlias = Literal["auto", "torch", "numba"]
Field: TypeAlias = tuple[Tensor, Tensor]

_chosen: ContextVar[Backend] = ContextVar("backend", default="auto")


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


def chosen_backend() -> Backend:
    """The name given to the innermost `use_backend`."""
    return _chosen.get()


def find_kernel(name: str, Z: Tensor) -> Callable[..., Any] | None:
    """The fast kernel called `name` for points like `Z`, or None if plain torch has to do."""
    chosen = _chosen.get()
    if chosen == "numba" and Z.device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, not on {Z.device}. Use backend='auto'.")
    if chosen == "torch" or Z.dtype != torch.float32 or Z.device.type != "cpu":
        return None
    return getattr(import_module("gpumaps.ops.cpu"), name, None)
