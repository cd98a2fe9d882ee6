"""Approximate search: compress the points, split them into cells, and scan only the cells near a query."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpumaps.linalg.principal_axes import rough_axes
from gpumaps.runtime.memory import allocate, block_size
from gpumaps.runtime.progress import progress
from gpumaps.validation.arrays import row_blocks

Route: TypeAlias = Callable[[Tensor, int], Tensor]
"""From queries and a count, to so many of the nearest centroids of each, nearest first."""

# Cells stop growing here, so that a query costs about the same however many points there are.
_LARGEST_CELL = 512
_SAMPLE_PER_CELL = 32
_KMEANS_ROUNDS = 6
# Finding a point's cell finds the next nearest too, and most searches need no more than these.
_KEPT_PROBES = 10
# What compression drops from a point adds to its distance from every query, if only in part.
_RESIDUAL_WEIGHT = 0.7


@dataclass(frozen=True, eq=False)
class Compression:
    """A projection on leading principal axes, or none if `axes` is None."""

    centre: Tensor | None = None
    axes: Tensor | None = None

    @classmethod
    def fit(cls, points: Tensor, rank: int, rng: np.random.Generator) -> "Compression":
        """Compress to `rank` columns, unless that saves too little."""
        return cls() if points.shape[1] <= 1.5 * rank else cls(*rough_axes(points, rank, rng))

    def apply(self, points: Tensor, weight: float = _RESIDUAL_WEIGHT) -> Tensor:
        """The projected points, with a last column for the length of what was dropped, times `weight`."""
        if self.axes is None or self.centre is None:
            return points
        compressed = allocate((len(points), self.axes.shape[1] + 1), device=points.device)
        for rows in row_blocks(len(points), points.shape[1], block_size(points.device, 1 << 20, 12)):
            centred = points[rows] - self.centre
            compressed[rows, :-1] = kept = centred @ self.axes
            dropped = torch.linalg.vector_norm(centred, dim=1).square() - kept.square().sum(dim=1)
            compressed[rows, -1] = weight * dropped.clamp(min=0).sqrt()
        return compressed

    def as_queries(self, compressed: Tensor) -> Tensor:
        """Compressed points as queries, whose own dropped part is the same for every candidate."""
        return compressed if self.axes is None else torch.nn.functional.pad(compressed[:, :-1], (0, 1))


class Cells:
    """Compressed points, split by k-means. `router` opens a search among centroids."""

    def __init__(
        self,
        points: Tensor,
        power: int,
        compression: Compression,
        engine: Any,
        router: Callable[[Tensor], Route],
        rng: np.random.Generator,
    ) -> None:
        n, self.compression = len(points), compression
        compressed = compression.apply(points)
        self.own_queries = compression.as_queries(compressed)
        self.n_cells = max(1, round(math.sqrt(n)), n // _LARGEST_CELL)
        self.centroids = _kmeans(self.own_queries, self.n_cells, router, rng)
        self._route = router(self.centroids)
        self._own_routes = allocate((n, min(_KEPT_PROBES, self.n_cells)), torch.int32, points.device)
        for rows in progress(list(row_blocks(n, 1, block_size(points.device, 1 << 16, 1024))), "cells"):
            self._own_routes[rows] = self.route(self.own_queries[rows], _KEPT_PROBES)
        self.homes = self._own_routes[:, 0].contiguous()
        self.sizes = self.homes.bincount(minlength=self.n_cells)
        self._scanner = engine.Scanner(compressed, 2 if self.is_lossy else power, self.homes, self.n_cells, rough=True)

    @property
    def is_lossy(self) -> bool:
        """Whether distances between compressed points differ from the true ones."""
        return self.compression.axes is not None

    def route(self, compressed: Tensor, n_probes: int) -> Tensor:
        """The `n_probes` cells nearest each query, nearest first."""
        # An approximate router must search as widely as it did for the points, or one could miss its own home.
        return self._route(compressed, max(n_probes, _KEPT_PROBES))[:, :n_probes].clamp(min=0)

    def own_route(self, rows: Tensor, n_probes: int) -> Tensor:
        """The same for the points numbered `rows`."""
        if n_probes > _KEPT_PROBES:
            return self.route(self.own_queries[rows], n_probes)
        return self._own_routes.index_select(0, rows)[:, :n_probes]

    def own_order(self) -> Tensor:
        """The points by cell, and in a cell by the next nearest, so that those that share neighbours come together."""
        return (self.homes.long() * self.n_cells + self._own_routes[:, :2][:, -1]).argsort(stable=True)

    def candidates(self, compressed: Tensor, n_candidates: int, probes: Tensor) -> Tensor:
        """The rows nearest each query, after compression, in the cells that `probes` lists for it."""
        return self._scanner.nearest(compressed, n_candidates, probes)

    def with_duplicates(self, candidates: Tensor, as_points: Tensor) -> Tensor:
        """The candidates and each query's nearest in what was dropped too, so that an equal row is never missed."""
        equal = self._scanner.nearest(as_points, 1, self.route(self.compression.as_queries(as_points), 2))
        return torch.cat([candidates, equal.masked_fill((candidates == equal).any(dim=1, keepdim=True), -1)], dim=1)


def _kmeans(points: Tensor, n_cells: int, router: Callable[[Tensor], Route], rng: np.random.Generator) -> Tensor:
    chosen = rng.choice(len(points), min(len(points), n_cells * _SAMPLE_PER_CELL), replace=False)
    sample = points[torch.from_numpy(chosen).to(points.device)]
    centroids = sample[:n_cells].clone()
    for _ in progress(range(_KMEANS_ROUNDS), "centroids"):
        homes = router(centroids)(sample, 1)[:, 0].clamp(min=0)
        sizes = homes.bincount(minlength=n_cells)[:, None]
        means = torch.zeros_like(centroids).index_add_(0, homes, sample) / sizes
        centroids = torch.where(sizes > 0, means, centroids)
    return centroids
