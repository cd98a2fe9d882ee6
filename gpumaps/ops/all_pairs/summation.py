"""The sum over all pairs, and the choice of how: exactly, on a mesh or through a tree."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor

from gpumaps.ops import reference
from gpumaps.ops.all_pairs import device_mesh, mesh
from gpumaps.ops.all_pairs.mesh import MeshField
from gpumaps.ops.backends.selection import backend_for, chosen_backend, find_kernel
from gpumaps.ops.coarse_table import table_for_sum, table_sum
from gpumaps.ops.gradients import KernelSum, RowSums, any_learnable, as_constant, check_points
from gpumaps.ops.grid import Grid, fit_grid
from gpumaps.ops.lookup_table import PairFunction, Table

AllPairsMethod: TypeAlias = Literal["auto", "exact", "mesh", "barnes_hut"]
AllPairsKernel: TypeAlias = Callable[[Tensor, Tensor | None], RowSums]
_KernelOfTable: TypeAlias = Callable[[Table], AllPairsKernel]

MOST_APPROXIMATE_DIMENSIONS = 3

# On a CPU, the sizes beyond which another method is faster.
_MOST_EXACT_ROWS = 1200
_MOST_CELLS_PER_ROW = 3
# Without a tree, the mesh is used where it is faster than the exact sum. A cell costs about this many pairs.
_PAIRS_PER_CELL = 100
# For fused kernels on CUDA. These come from counting operations and launches, not from timings.
_MOST_EXACT_ROWS_ON_CUDA = 10_000
_PAIRS_PER_PADDED_CELL_ON_CUDA = 64
# Without a tree, a map too wide for the mesh is summed exactly, up to this many rows.
_MOST_RESCUED_ROWS = {False: 20_000, True: 300_000}
_COARSE = 2
_MOST_UNWARNED_EXACT_ROWS = 100_000


def check_method(method: str, n_dimensions: int, name: str = "method") -> None:
    """Raise a ValueError about the argument `name` unless `method` can serve such a map."""
    if method not in get_args(AllPairsMethod):
        raise ValueError(f"{name} must be one of {', '.join(get_args(AllPairsMethod))}, not {method!r}.")
    if method in ("mesh", "barnes_hut") and n_dimensions > MOST_APPROXIMATE_DIMENSIONS:
        raise ValueError(f"{name}={method!r} serves maps of up to 3 dimensions, not {n_dimensions}. Use 'exact'.")


def choose_kernel(
    Z: Tensor, sources: Tensor | None, f: PairFunction, method: AllPairsMethod, spacing: float
) -> AllPairsKernel | None:
    """A function from points and optional weights to each point's sum and gradient; None for the reference path."""
    table = _table_for(Z, sources, f)
    kernel_of = _choose_for_table(Z, sources, table, method, spacing)
    return None if kernel_of is None or table is None else kernel_of(table)


def _table_for(Z: Tensor, sources: Tensor | None, f: PairFunction) -> Table | None:
    return (
        table_for_sum(f, None, Z, len(Z) * len(Z if sources is None else sources)) if Z.dtype == torch.float32 else None
    )


def _choose_for_table(
    Z: Tensor, sources: Tensor | None, table: Table | None, method: AllPairsMethod, spacing: float
) -> _KernelOfTable | None:
    """The method that suits `table`. The tables of its derivatives go the same way."""
    n, d = Z.shape
    check_method(method, d)
    if method == "auto" and d > MOST_APPROXIMATE_DIMENSIONS and n > _MOST_UNWARNED_EXACT_ROWS:
        warnings.warn(
            f"In {d} dimensions every step sums all {n * n:.0e} pairs, which is very slow. "
            "Use n_components of 3 or less, or a method that samples pairs, such as UMAP.",
            RuntimeWarning,
            stacklevel=2,
        )
    most_exact_rows = _MOST_EXACT_ROWS_ON_CUDA if _fused_on_cuda(Z) else _MOST_EXACT_ROWS
    if method == "auto" and (n <= most_exact_rows or d > MOST_APPROXIMATE_DIMENSIONS):
        method = "exact"
    if table is None:
        return None
    approximate = None if method == "exact" else _approximate_kernel(Z, table, method, spacing)
    if approximate is not None:
        return approximate
    exact = (None if table.rational is None else find_kernel("sum_rational", Z)) or find_kernel("sum_exact", Z)
    return None if exact is None else lambda table: lambda points, charges: exact(points, sources, table, charges)


def _approximate_kernel(Z: Tensor, table: Table, method: AllPairsMethod, spacing: float) -> _KernelOfTable | None:
    has_tree = method != "mesh" and backend_for("sum_by_tree", Z) is not None
    if (not has_tree or (method == "auto" and Z.shape[1] < 3)) and mesh.resolves(table, spacing):
        on_host = Z.device.type == "cpu"
        grid = fit_grid(Z, spacing) if on_host else device_mesh.held_grid(Z, spacing)
        if has_tree:
            is_faster = grid.spacing <= spacing and grid.n_cells <= _MOST_CELLS_PER_ROW * len(Z)
        else:
            is_faster = method == "mesh" or _beats_exact_sum(grid, Z, spacing)
        if is_faster and on_host:
            return lambda table: mesh.field_on(grid, table, Z)
        if is_faster:
            return lambda table: device_mesh.field_on(grid.shape, spacing, table, Z)
    tree = find_kernel("sum_by_tree", Z) if has_tree else None
    return None if tree is None else lambda table: lambda points, charges: tree(points, table, charges)


def _beats_exact_sum(grid: Grid, Z: Tensor, spacing: float) -> bool:
    (n, d), fused = Z.shape, _fused_on_cuda(Z)
    if grid.n_cells * (_PAIRS_PER_PADDED_CELL_ON_CUDA * 2**d if fused else _PAIRS_PER_CELL) > n * n:
        return False
    if grid.spacing > _COARSE * spacing:
        if n <= _MOST_RESCUED_ROWS[fused]:
            return False
        warnings.warn(
            "The map is too wide for the mesh, so repulsion between close points is blurred. "
            "Use repulsion='exact', or device='cpu' with backend='auto'.",
            RuntimeWarning,
            stacklevel=2,
        )
    return True


def _fused_on_cuda(Z: Tensor) -> bool:
    return Z.is_cuda and any(backend_for(name, Z) for name in ("sum_exact", "sum_rational"))


def all_pairs_sum(
    Z: Tensor,
    f: PairFunction,
    *,
    per_row: bool = False,
    sources: Tensor | None = None,
    charges: Tensor | None = None,
    method: AllPairsMethod = "auto",
    spacing: float = 0.5,
) -> Tensor:
    """The sum of ``f(|z_i - z_j|²)`` over all ``i ≠ j``.

    Parameters
    ----------
    Z : tensor of shape (n, d)
    f, per_row, charges
        As in `edge_sum`.
    sources : tensor of shape (m, d), optional
        Pair every row of `Z` with every row of this instead. Always exact.
    method : {"auto", "exact", "mesh", "barnes_hut"}
        The last two approximate, in up to 3 dimensions. "auto" takes the quickest that suits `Z` and `f`.
        A function that the approximations cannot serve is summed exactly. So is a backward pass with
        ``create_graph=True``, which takes time and memory in proportion to the number of pairs.
    spacing : float
        The widest step of the mesh. `f` has to be smooth in distance at this scale.

    Returns
    -------
    tensor of shape () or (n,)
    """
    check_points(Z, Z if sources is None else sources, charges)
    if sources is not None:
        method = "exact"
    fast = not any_learnable(sources, charges) and (charges is None or sources is not None)
    table = _table_for(Z, sources, f) if fast else None
    kernel_of = _choose_for_table(Z.detach(), as_constant(sources), table, method, spacing) if fast else None
    plain = partial(_plain, per_row=per_row, sources=sources, charges=charges)
    if kernel_of is None or table is None:
        return plain(Z, f)

    own = kernel_of(table)

    def through(each: Table) -> KernelSum:
        kernel = own if each is table else kernel_of(each)
        if kernel is not own and not per_row and isinstance(own, MeshField) and isinstance(kernel, MeshField):
            return KernelSum(partial(kernel.total_after, own))
        if sources is not None:
            return KernelSum(lambda points, *_: kernel(points, as_constant(charges)), per_row=per_row)
        return _among_themselves(kernel, per_row, (chosen_backend(), each, spacing, getattr(kernel, "layout", None)))

    if sources is not None:
        return table_sum(through, table, Z, f, plain, len(Z) * len(sources), (sources, charges))
    return table_sum(through, table, Z, f, plain, len(Z) ** 2)


def sum_through(kernel: AllPairsKernel | None, Z: Tensor, f: PairFunction, per_row: bool) -> Tensor:
    """`all_pairs_sum` of a function without learnable numbers, through what `choose_kernel` gave."""
    plain = partial(_plain, f=f, per_row=per_row)
    return plain(Z) if kernel is None else _among_themselves(kernel, per_row)(Z, plain, len(Z) ** 2)


def _plain(
    Z: Tensor, f: PairFunction, per_row: bool, sources: Tensor | None = None, charges: Tensor | None = None
) -> Tensor:
    rows = reference.all_pairs_rows(Z, sources, f, charges)
    return rows if per_row else rows.sum()


def _among_themselves(kernel: AllPairsKernel, per_row: bool, key: tuple[Any, ...] | None = None) -> KernelSum:
    def as_source(points: Tensor, upstream: Tensor | None) -> Tensor:
        return kernel(points, upstream)[1]

    return KernelSum(lambda points: kernel(points, None), key, as_source, symmetric=True, per_row=per_row)
