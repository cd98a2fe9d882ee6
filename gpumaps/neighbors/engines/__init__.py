"""Engines for neighbour search. Each scans float32 points, whole or cell by cell, for candidates.

An engine is a module with

``Scanner(points, power, cells=None, n_cells=1, rough=False)``
    Holds `points`, each in the cell that `cells` names. Its ``nearest(queries, k, probes=None)`` gives the
    (m, k) int32 rows, in any order and padded with -1, that are nearest among the cells in each query's row
    of `probes`, or among all if there are no cells. `power` is 1 for L1 and 2 for L2. A `rough` scanner may
    mistake the order of distances that are nearly the same, if that is quicker.
``rerank(points, queries, candidates, power, order=None)``
    The L1 or squared L2 distance to each candidate, from differences; infinite for -1.
    Visiting the queries in `order` keeps the candidates in the cache.
``smallest(candidates, distances, k)``
    The `k` nearest candidates of each row, and their distances, nearest first.
``FROM_PRODUCTS``
    Whether the scanner may expand squares into products, which rounds away distances that are small beside
    the distance to its `centre`. If so, its ``takes_products(n_queries, k)`` says whether a whole scan will.

`exact_scan` makes any engine's whole scan exact, and `tiles` has the batched tables of the engines in torch.
`numba_panels` has the layout and the arithmetic of the engine in Numba.
"""

import sys
from importlib import import_module
from typing import Any, Literal, TypeAlias

import torch

from gpumaps.ops.backends.selection import chosen_backend

Engine: TypeAlias = Literal["auto", "faiss", "numba", "torch"]

# Multiplications in a search that is over before Numba's kernels could be loaded.
_SMALL_WORK = 2e9


def choose_engine(name: Engine, device: torch.device, work: float) -> Any:
    """The engine called `name`, or the quickest for about `work` multiplications on `device`."""
    if name == "auto":
        backend = chosen_backend()
        if backend == "keops":
            return import_module(f"{__name__}.with_keops")
        if device.type != "cpu" or backend in ("torch", "triton"):
            name = "torch"
        elif work > _SMALL_WORK or sys.platform == "darwin":  # On macOS, faiss's OpenMP clashes with torch's.
            name = "numba"
        else:
            name = "faiss"
    if name != "torch" and device.type != "cpu":
        raise ValueError(f"engine={name!r} runs on the CPU, not on {device}. Use engine='auto'.")
    return import_module(f"{__name__}.with_{name}")
