"""The differentiable sums over edges, sampled pairs and triplets that losses are written in."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.ops import reference
from gpumaps.ops.backends.selection import backend_for, find_kernel
from gpumaps.ops.coarse_table import CoarseTable, table_for_sum, table_sum
from gpumaps.ops.edges import Edges
from gpumaps.ops.gradients import Kernel, KernelSum, RowSums, Rule, any_learnable, as_constant, check_points
from gpumaps.ops.lookup_table import PairFunction, Table, unchanged
from gpumaps.ops.negative_sampling import Ring, RingPositions
from gpumaps.ops.triplets import Triplets
from gpumaps.ops.weight_table import levels_and_table


def edge_sum(
    Z: Tensor,
    edges: Edges,
    f: Callable[..., Tensor],
    *,
    per_row: bool = False,
    sources: Tensor | None = None,
    charges: Tensor | None = None,
    max_force: float | None = None,
    with_weights: bool = False,
) -> Tensor:
    """The sum of ``w_ij f(|z_i - z_j|²)`` over the edges of a graph.

    Parameters
    ----------
    Z : tensor of shape (n_rows, d)
    edges : Edges
    f : callable
        An elementwise function of squared distance, written in torch. Each learnable number that it reads costs one
        more pass over the edges. One that has over 16, or is not smooth, takes the slower reference path.
    per_row : bool
        Return each row's sum, not the total.
    sources : tensor of shape (n_columns, d), optional
        Where the edges end, if not in `Z`. ``Z.detach()`` gives each edge's gradient only to the row it starts from.
    charges : tensor of shape (n_columns,), optional
        A factor for every edge that ends in a column.
    max_force : float, optional
        Squash each pair's force below this, by tanh. The value is unchanged, so the gradient is then
        no longer exactly its derivative. A second derivative is the derivative of that bounded gradient.
    with_weights : bool
        Sum ``f(|z_i - z_j|², w_ij)`` instead, which is not multiplied by the weight.

    Returns
    -------
    tensor of shape () or (n_rows,)
    """
    ends = Z if sources is None else sources
    check_points(Z, ends, charges)
    if (len(Z), len(ends)) != (edges.n_rows, edges.n_columns):
        raise ValueError(
            f"The edges join {edges.n_rows} rows to {edges.n_columns} columns, but there are {len(Z)} and "
            f"{len(ends)} points. In a loss, call batch.edge_sum, which picks the edges of the batch."
        )
    fast = not any_learnable(sources, charges, edges.weights, edges.scales) and (charges is None or sources is not None)
    # Weighting the columns takes a variant of the kernel. A backward pass of per-row sums needs it too, as it weights
    # them by the upstream gradient.
    variant = (1,) if charges is not None or (per_row and sources is None) else ()
    n_pairs = len(edges.indices)
    graph, kernel, table = edges, None, None
    if fast and not with_weights:
        kernel, table = _kernel_and_table("sum_edges", Z, f, max_force, n_pairs, *variant)
    elif fast and backend_for("sum_edges", Z, len(variant), 1):
        graph, table = levels_and_table(edges, f, max_force)
        kernel = None if table is None else find_kernel("sum_edges", Z, len(variant), 1)

    def plain(points: Tensor, f: Callable[..., Tensor]) -> Tensor:
        others, pairs = points if sources is None else sources, edges
        if with_weights:
            pairs, f = replace(edges, weights=torch.ones_like(edges.weights)), reference.at_weights(f, edges.weights)
            pairs.derived("rows", lambda: edges.rows)
        rows = reference.edge_rows(points, others, pairs, f, charges, max_force)
        return rows if per_row else rows.sum()

    if kernel is None or table is None:
        return plain(Z, f)

    def through(table: Table) -> KernelSum:
        def fast_sums(points: Tensor, others: Tensor | None, factors: Tensor | None) -> RowSums:
            return kernel(points, points if others is None else as_constant(others), graph, table, as_constant(factors))

        def as_source(points: Tensor, upstream: Tensor | None) -> Tensor:
            return kernel(points, points, graph.transposed(), table, upstream)[1]

        key, ends_move = (kernel, graph.identity, table), sources is None
        return KernelSum(fast_sums, key, as_source if ends_move else None, ends_move and edges.symmetric, per_row)

    return table_sum(through, table, Z, f, plain, n_pairs, (sources, charges))


def drawn_edge_sums(
    Z: Tensor,
    ends: Tensor,
    weights: Tensor,
    f: Callable[..., Tensor],
    scales: Tensor | None = None,
    charges: Tensor | None = None,
    max_force: float | None = None,
    edge_weights: Tensor | None = None,
) -> Tensor:
    """Each row's `edge_sum` over the few edges that a mini-batch has drawn for it.

    `weights` has a row for each row of `Z`. `ends`, `scales` and `charges` have an entry for each weight, in order.
    So has `edge_weights`, which is `f`'s second argument if it takes one.
    """
    check_points(Z, ends, charges)
    if (len(Z), len(ends)) != (len(weights), weights.numel()):
        raise ValueError(
            f"The batch has {len(weights)} rows and {weights.numel()} sampled neighbours, but there are {len(Z)} and "
            f"{len(ends)} points. Give its sums the whole of Z."
        )
    f = f if edge_weights is None else reference.at_weights(f, edge_weights)
    fast = edge_weights is None and ends.dtype == Z.dtype and not any_learnable(weights, scales, charges)
    kernel, table = _kernel_and_table("sum_drawn", Z, f, max_force, len(ends)) if fast else (None, None)

    def plain(points: Tensor, others: Tensor) -> Tensor:
        indptr = torch.arange(0, len(others) + 1, weights.shape[1], device=points.device)
        columns = torch.arange(len(others), dtype=torch.int32, device=points.device)
        edges = Edges(indptr, columns, weights.flatten(), len(others), scales=scales)
        return reference.edge_rows(points, others, edges, unchanged(f, table), charges, max_force)

    if kernel is None or table is None or isinstance(table, CoarseTable):
        return plain(Z, ends)

    def forward(points: Tensor, others: Tensor) -> tuple[Tensor, ...]:
        factors = as_constant(weights if charges is None else weights * charges.view_as(weights))
        sums, ends_gradient = kernel(points.contiguous(), others.contiguous(), factors, as_constant(scales), table)
        return *sums, ends_gradient

    def backward(
        upstream: Tensor, points: Tensor, others: Tensor, gradient: Tensor, ends_gradient: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        by_row = ends_gradient.unflatten(0, (len(points), -1))
        on_ends = (by_row * upstream[:, None, None]).flatten(0, 1) if others.requires_grad else None
        return gradient * upstream[:, None], on_ends

    return Rule(forward, backward, plain, len(ends), (weights, scales, charges))(Z, ends)


def sampled_sum(
    Z: Tensor, ring: Ring, f: PairFunction, *, weights: Tensor | None = None, max_force: float | None = None
) -> Tensor:
    """An unbiased estimate of the sum of ``f(|z_i - z_j|²)`` over all ``i ≠ j``.

    Parameters
    ----------
    Z : tensor of shape (n, d)
    ring : Ring
        The negative samples, from `Ring.draw`.
    f, max_force
        As in `edge_sum`.
    weights : tensor of shape (n,), optional
        Weigh each pair by the mean of its two rows' weights.

    Returns
    -------
    tensor of shape ()
    """
    check_points(Z, Z, weights)
    _check_ring(ring, Z)
    n_pairs, fast = len(Z) * len(ring.shifts), not any_learnable(weights)
    kernel, table = _kernel_and_table("sum_ring", Z, f, max_force, n_pairs) if fast else (None, None)

    def plain(points: Tensor, f: PairFunction) -> Tensor:
        return ring.inverse_share * reference.sampled_total(points, ring, f, weights, max_force)

    if kernel is None or table is None:
        return plain(Z, f)

    def through(table: Table) -> KernelSum:
        def fast_sums(points: Tensor, shifts: Any, factors: Tensor | None) -> RowSums:
            return kernel(points, Ring(ring.order, shifts), table, as_constant(factors))

        return KernelSum(fast_sums, (kernel, id(ring.order), table), symmetric=True, scale=ring.inverse_share)

    return table_sum(through, table, Z, f, plain, n_pairs, (np.array(ring.shifts), weights))


def sampled_part(
    Z: Tensor,
    everyone: Tensor,
    ring: Ring,
    own: RingPositions,
    f: PairFunction,
    weights: Tensor | None = None,
    max_force: float | None = None,
) -> Tensor:
    """The part that the `own` rows have in the `sampled_sum` of `everyone`.

    `Z` is those rows of `everyone`. Their partners are constants, so `Z` gets half the gradient of the whole sum.
    """
    check_points(Z, everyone, weights)
    _check_ring(ring, everyone)
    everyone = everyone.detach()
    n_pairs, fast = 2 * len(Z) * len(ring.shifts), not any_learnable(weights)
    kernel, table = _kernel_and_table("sum_ring", Z, f, max_force, n_pairs, 1) if fast else (None, None)

    def plain(points: Tensor, f: PairFunction) -> Tensor:
        return ring.inverse_share * reference.sampled_rows(points, everyone, ring, own, f, weights, max_force).sum()

    if kernel is None or table is None:
        return plain(Z, f)

    def through(table: Table) -> KernelSum:
        arguments = (everyone.contiguous(), ring, table, as_constant(weights), own)
        return KernelSum(lambda *_: kernel(*arguments), scale=ring.inverse_share)

    return table_sum(through, table, Z, f, plain, n_pairs, (everyone, weights))


def _check_ring(ring: Ring, Z: Tensor) -> None:
    if len(ring.order) != len(Z):
        raise ValueError(f"The Ring was drawn for {len(ring.order)} rows, but Z has {len(Z)}.")


def _kernel_and_table(
    name: str, Z: Tensor, f: PairFunction, max_force: float | None, n_pairs: int, *variant: int
) -> tuple[Kernel | None, Table | None]:
    # In this order, so that no table is built without a kernel to read it, and no kernel compiled without a table.
    table = table_for_sum(f, max_force, Z, n_pairs) if backend_for(name, Z, *variant) else None
    return None if table is None else find_kernel(name, Z, *variant), table


def triplet_sum(Z: Tensor, triplets: Triplets, f: PairFunction, *, sources: Tensor | None = None) -> Tensor:
    """The sum of ``w f((1 + |z_i - z_near|²) / (1 + |z_i - z_far|²))`` over triplets.

    Parameters
    ----------
    Z : tensor of shape (n_rows, d)
    triplets : Triplets
    f : callable
        An elementwise function of that ratio, which is below 1 where a triplet is in order. Otherwise it is as in
        `edge_sum`.
    sources : tensor of shape (n_columns, d), optional
        Where the near and far rows are, if not in `Z`.

    Returns
    -------
    tensor of shape ()
    """
    ends = Z if sources is None else sources
    check_points(Z, ends, None)
    if (len(Z), len(ends)) != (triplets.n_rows, triplets.n_columns):
        raise ValueError(
            f"The triplets join {triplets.n_rows} rows to {triplets.n_columns} columns, but there are {len(Z)} and "
            f"{len(ends)} points. In a loss, call batch.triplet_sum, which picks the triplets of the batch."
        )
    kernel = find_kernel("sum_triplets", Z) if sources is None and not any_learnable(triplets.weights) else None
    table = table_for_sum(f, None, Z, len(triplets.indices)) if kernel else None

    def plain(points: Tensor, f: PairFunction) -> Tensor:
        return reference.triplet_rows(points, points if sources is None else sources, triplets, f).sum()

    if kernel is None or table is None:
        return plain(Z, f)

    def through(table: Table) -> KernelSum:
        return KernelSum(lambda points: kernel(points, triplets, table), (kernel, triplets.identity, table))

    return table_sum(through, table, Z, f, plain, 2 * len(triplets.indices))
