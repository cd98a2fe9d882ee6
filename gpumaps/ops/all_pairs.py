"""Choosing how to sum over all pairs: exactly, on a mesh or through a tree."""

from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import torch
from torch import Tensor

from gpumaps.ops import mesh
from gpumaps.ops.backends import Field, find_kernel
from gpumaps.ops.table import PairFunction, Table, tabulate

AllPairsMethod: TypeAlias = Literal["auto", "exact", "mesh", "barnes_hut"]
ChargedField: TypeAlias = Callable[[Tensor, Tensor | None], Field]

MOST_APPROXIMATE_DIMENSIONS = 3

# Where the methods' times cross, on a CPU.
_MOST_EXACT_ROWS = 1200
_MOST_CELLS_PER_ROW = 3
# Without a tree, the mesh has only the exact sum to beat.
_PAIRS_PER_CELL = 100


def check_method(method: str, n_dimensions: int, name: str = "method") -> None:
    """Raise a ValueError about the argument `name` unless `method` can serve such a map."""
    if method not in get_args(AllPairsMethod):
        raise ValueError(f"{name} must be one of {', '.join(get_args(AllPairsMethod))}, not {method!r}.")
    if method in ("mesh", "barnes_hut") and n_dimensions > MOST_APPROXIMATE_DIMENSIONS:
        raise ValueError(f"{name}={method!r} serves maps of up to 3 dimensions, not {n_dimensions}. Use 'exact'.")


def choose_field(
    Z: Tensor, sources: Tensor | None, f: PairFunction, method: AllPairsMethod, spacing: float
) -> ChargedField | None:
    """A function from points and charges to their field, or None for the reference path."""
    n, d = Z.shape
    check_method(method, d)
    if method == "auto" and (n <= _MOST_EXACT_ROWS or d > MOST_APPROXIMATE_DIMENSIONS):
        method = "exact"
    table = tabulate(f) if Z.dtype == torch.float32 else None
    if table is None:
        return None
    approximate = None if method == "exact" else _approximate_field(Z, table, method, spacing)
    if approximate is not None:
        return approximate
    exact = find_kernel("exact_field", Z)
    return None if exact is None else lambda points, charges: exact(points, sources, table, charges)


def _approximate_field(Z: Tensor, table: Table, method: AllPairsMethod, spacing: float) -> ChargedField | None:
    tree = None if method == "mesh" else find_kernel("tree_field", Z)
    if tree is None or (method == "auto" and Z.shape[1] < 3):
        grid = mesh.fit_grid(Z, spacing)
        if tree is not None:
            pays = grid.spacing <= spacing and grid.n_cells <= _MOST_CELLS_PER_ROW * len(Z)
        else:
            pays = method == "mesh" or grid.n_cells * _PAIRS_PER_CELL <= len(Z) ** 2
        if pays and mesh.resolves(table, spacing):
            return mesh.field_on(grid, table, Z)
    return None if tree is None else lambda points, charges: tree(points, table, charges)
