"""Comparing one kernel with plain torch on a tiny problem, before it is trusted with a real one."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.ops import reference
from gpumaps.ops.edges import Edges
from gpumaps.ops.gradients import Kernel, RowSums, RowSumsWithTotal
from gpumaps.ops.grid import fit_grid, plain_convolve, plain_gather, plain_lay_mesh, plain_spread
from gpumaps.ops.lookup_table import PairFunction, Table, tabulate
from gpumaps.ops.negative_sampling import Ring, RingPositions
from gpumaps.ops.triplets import Triplets
from gpumaps.ops.weight_table import WeightTables

# More than one block of every pair kernel in two dimensions, and a multiple of none.
_ROWS = 67
_TOLERANCE = 2e-3
_TREE_TOLERANCE = 0.05


def check_kernel(name: str, kernel: Kernel, device: torch.device, d: int, *variant: int) -> None:
    """Raise an error unless `kernel` agrees with plain torch on points of `d` dimensions."""
    with torch.inference_mode(False), torch.enable_grad():
        getattr(_Problem(device, d), name)(kernel, *variant)


def _rational(s: Tensor) -> Tensor:
    return 1 / (1 + s) + 0.5 / (1 + s) ** 2


def _tabulated(s: Tensor) -> Tensor:
    return (2 + s) ** -0.7


def _table(f: PairFunction) -> Table:
    return _made(tabulate(f))


def _made(table: Table | None) -> Table:
    assert table is not None
    return table


def _compare(results: Iterable[Tensor], truths: Iterable[Tensor], tolerance: float = _TOLERANCE) -> None:
    for result, truth in zip(results, truths, strict=True):
        error = float((result.cpu() - truth).norm() / truth.norm())
        if not error <= tolerance:
            raise ArithmeticError(f"its result differs from plain torch's by {error:.2%}")


def _compare_sums(result: RowSums, truth: RowSums, scale: float = 1.0) -> None:
    _compare(result, truth)
    if isinstance(result, RowSumsWithTotal):
        error = float((result.total.cpu() - scale * truth[0].sum()).abs() / (scale * truth[0].abs().sum()))
        if not error <= _TOLERANCE:
            raise ArithmeticError(f"its total differs from plain torch's by {error:.2%}")


class _Problem:
    """A method for each kernel. The expected results are computed on the host."""

    def __init__(self, device: torch.device, d: int) -> None:
        self.device, self.rng = device, np.random.default_rng(0)
        self.points, self.charges = self._random(_ROWS, d), self._random(_ROWS).abs()

    def sum_edges(self, kernel: Kernel, weighted: int = 0, with_weights: int = 0) -> None:
        charges, sources = self.charges if weighted else None, self._random(*self.points.shape)
        for f, density in ((_tabulated, 0.1), (_rational, 0.9)):  # Short rows and long ones may use different kernels.
            weights = self.rng.random((_ROWS, _ROWS), dtype=np.float32) * (self.rng.random((_ROWS, _ROWS)) < density)
            weights[0], weights[1] = 0, 1  # An empty row and a full one.
            edges = Edges.from_scipy(weights, symmetric=False)
            graph, table = edges, _table(f)
            if with_weights:
                tables = WeightTables(edges)
                graph, table = tables.levels, _made(tables.tabulate(lambda s, w, f=f: w * f(s), None))
            result = self._run(kernel, self.points, sources, graph, table, charges)
            _compare_sums(result, self._with_gradient(reference.edge_rows, sources, edges, f, charges, None))

    def sum_drawn(self, kernel: Kernel) -> None:
        weights, ends = self._random(_ROWS, 5), self._random(5 * _ROWS, self.points.shape[1])
        edges = Edges.from_rows(torch.arange(len(ends), device="cpu").view_as(weights), weights, len(ends))
        result, ends_gradient = self._run(kernel, self.points, ends, weights, None, _table(_tabulated))
        _compare_sums(result, self._with_gradient(reference.edge_rows, ends, edges, _tabulated, None, None))
        values = reference.edge_rows(self.points, ends.requires_grad_(), edges, _tabulated, None, None)
        _compare([ends_gradient], torch.autograd.grad(values.sum(), ends))

    def sum_ring(self, kernel: Kernel, in_part: int = 0) -> None:
        ring, rows = Ring.draw(_ROWS, 6, self.rng), slice(in_part, _ROWS - in_part)
        moved, own = Ring(ring.order.to(self.device), ring.shifts), RingPositions.of(ring.order, rows)
        part = [RingPositions(rows, own.positions.to(self.device))] if in_part else []
        for f, weights in ((_tabulated, self.charges), (_rational, None)):
            points = self.points[rows].clone().requires_grad_()
            values = reference.sampled_rows(points, self.points, ring, own, f, weights, None)
            truth = values.detach(), torch.autograd.grad(values.sum(), points)[0]
            _compare_sums(self._run(kernel, self.points, moved, _table(f), weights, *part), truth, ring.inverse_share)

    def sum_exact(self, kernel: Kernel) -> None:
        self.sum_rational(kernel)
        self._all_pairs(kernel, _tabulated)

    def sum_rational(self, kernel: Kernel) -> None:
        self._all_pairs(kernel, _rational)

    def sum_by_tree(self, kernel: Kernel) -> None:
        values, gradient = self._run(kernel, self.points, _table(_rational), None)
        _compare(
            (values, 2 * gradient),
            self._with_gradient(reference.all_pairs_rows, None, _rational, None),
            _TREE_TOLERANCE,
        )

    def sum_triplets(self, kernel: Kernel) -> None:
        near, far = torch.from_numpy(self.rng.integers(_ROWS, size=(2, _ROWS, 3)))
        triplets = Triplets.from_pairs(near, far, self._random(_ROWS, 3).abs())
        result = self._run(kernel, self.points, triplets, _table(_tabulated))
        _compare_sums(result, self._with_gradient(lambda Z: reference.triplet_rows(Z, Z, triplets, _tabulated)))

    def sum_stress(self, kernel: Kernel) -> None:
        sources, targets = self._random(*self.points.shape), self._random(_ROWS, _ROWS + 3).abs()
        for weights in (None, self._random(*targets.shape).abs()):
            values, gradient = result = self._run(kernel, self.points, sources, targets, weights, 2)
            total = result.total if isinstance(result, RowSumsWithTotal) else values.sum()
            window = [None if part is None else part[:, 2:-1] for part in (targets, weights)]
            _compare((total, gradient), self._with_gradient(reference.stress_total, sources, *window))

    def lay_mesh(self, kernel: Kernel) -> None:
        arguments = (self.points, (16, 20, 8)[: self.points.shape[1]], 0.01, _table(_rational))
        (grid, samples), (true_grid, true_samples) = self._run(kernel, *arguments), plain_lay_mesh(*arguments)
        _compare((grid.frame, samples), (true_grid.frame, true_samples))

    def spread(self, kernel: Kernel) -> None:
        grid = fit_grid(self.points, 0.5)
        for charges in (None, self.charges):
            _compare([self._run(kernel, self.points, charges, grid)], [plain_spread(self.points, charges, grid)])

    def convolve(self, kernel: Kernel) -> None:
        density, down = self._random(48, 80), self._random(49, 81)
        spectrum = torch.cat([down, down[1:-1].flip(0)])  # That of a function of distance is even.
        _compare([self._run(kernel, density, spectrum)], [plain_convolve(density, spectrum)])

    def gather(self, kernel: Kernel) -> None:
        grid = fit_grid(self.points, 0.5)
        potential = self._random(*grid.shape)
        arguments = (self.points, potential, grid, 0.5)
        _compare_sums(self._run(kernel, *arguments), plain_gather(*arguments))

    def momentum_step(self, kernel: Kernel) -> None:
        points, gradient, velocity, gains = truths = [self._random(*self.points.shape) for _ in range(4)]
        results = [part.to(self.device, copy=True) for part in truths]
        settings = (0.5, 0.8, math.sqrt(points.shape[1]))
        kernel(*results, *settings)
        reference.momentum_step(points, gradient, velocity, gains, *settings)
        _compare(results, truths)

    def adam_step(self, kernel: Kernel) -> None:
        parameter, gradient, mean, square = truths = [self._random(_ROWS).abs() for _ in range(4)]
        results = [part.to(self.device, copy=True) for part in truths]
        kernel(*results, 0.5, (0.8, 0.9), 0.1)
        reference.adam_steps([parameter], [gradient], [mean], [square], [0.5], (0.8, 0.9), 0.1)
        _compare(results, truths)

    def nearest_rows(self, kernel: Kernel, k: int, power: int) -> None:
        points = self._random(k + _ROWS, self.points.shape[1])
        distances = torch.cdist(self.points, points, p=power)
        found = self._run(kernel, points, self.points, k, power).cpu().long()
        _compare([distances.gather(1, found).sort().values], [distances.sort().values[:, :k]], 1e-5)

    def difference_tables(self, kernel: Kernel) -> None:
        queries, points = self._random(2, _ROWS, 5), self._random(2, _ROWS + 3, 5)
        for power in (1, 2):
            truth = (queries[:, :, None] - points[:, None]).abs().pow(power).sum(dim=3)
            _compare([self._run(kernel, queries, points, power)], [truth], 1e-5)

    def _all_pairs(self, kernel: Kernel, f: PairFunction) -> None:
        values, gradient = self._run(kernel, self.points, None, _table(f), None)
        _compare((values, 2 * gradient), self._with_gradient(reference.all_pairs_rows, None, f, None))
        sources = self._random(*self.points.shape)
        result = self._run(kernel, self.points, sources, _table(f), self.charges)
        _compare_sums(result, self._with_gradient(reference.all_pairs_rows, sources, f, self.charges))

    def _with_gradient(self, function: Callable[..., Tensor], *arguments: Any) -> RowSums:
        points = self.points.clone().requires_grad_()
        values = function(points, *arguments)
        return values.detach(), torch.autograd.grad(values.sum(), points)[0]

    def _run(self, kernel: Kernel, *arguments: Any) -> Any:
        return kernel(*(part.to(self.device) if isinstance(part, Tensor | Edges) else part for part in arguments))

    def _random(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, dtype=np.float32))
