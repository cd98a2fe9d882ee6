"""The truly nearest points from any engine, at a bounded cost however much its matrix products round.

Products round a squared distance in proportion to the squared distances to a centre. So a scan keeps spare
candidates and measures them all from differences: if the farthest lies beyond the k-th by more than rounding, no
nearer point was passed over. A query that fails this is scanned again about a centre close to it, with many more
spares, and one that fails again is scanned from differences. None is scanned more than three times.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.neighbors.engines.tiles import difference_tables, in_tiles, product_tables
from gpumaps.runtime.devices import upload
from gpumaps.runtime.memory import block_size
from gpumaps.validation.arrays import row_blocks

_BLOCK_SIZE = 1 << 23
_SPARE = 8
_QUERIES_PER_CENTRE = 64
# A cluster either fits among so many candidates or, 98 times in 100, holds a centre.
_SECOND_SPARE = 4 * _QUERIES_PER_CENTRE
# Squared distances that differ by less than this share count as tied.
_TIED = 1e-4


class ExactScan:
    """An engine's scan of all `points`, under L1 (`power` 1) or squared L2 distance. If `rough`, near ties may swap."""

    def __init__(self, engine: Any, points: Tensor, power: int, rough: bool = False) -> None:
        self.engine, self.points, self.power = engine, points, power
        self._scanner, self._is_rough = engine.Scanner(points, power, rough=rough), rough

    def nearest(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """The rows and distances of each query's `k` nearest points, or of all if they are fewer; nearest first."""
        n = len(self.points)
        spare = _SPARE if self.engine.FROM_PRODUCTS else rough_spares(k) * self._is_rough
        k, wanted = min(k, n), min(k + spare, n)
        candidates = self._scanner.nearest(queries, wanted)
        measured = self.engine.rerank(self.points, queries, candidates, self.power)
        indices, distances = self.engine.smallest(candidates, measured, k)
        if self.engine.FROM_PRODUCTS and wanted < n and self._scanner.takes_products(len(queries), wanted):
            doubtful = _in_doubt(queries, self._scanner.centre, measured, distances).nonzero()[:, 0]
            if len(doubtful):
                found, lengths = self._about_near_centres(queries[doubtful], k)
                nearer = (lengths < distances[doubtful]).any(dim=1, keepdim=True)  # Else ties stay as they fell.
                indices[doubtful] = found.where(nearer, indices[doubtful])
                distances[doubtful] = lengths.where(nearer, distances[doubtful])
        return indices, distances

    def _about_near_centres(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Some queries are drawn as centres, and the products of each query are taken about the nearest."""
        (n, d), m, device = self.points.shape, len(queries), queries.device
        wanted, size = k + _SECOND_SPARE, block_size(device, _BLOCK_SIZE, 12)
        if n <= wanted:
            return self._from_differences(queries, k)
        drawn = np.random.default_rng(0).choice(m, math.ceil(m / _QUERIES_PER_CENTRE), replace=False)
        centres = queries[upload(torch.from_numpy(drawn), device)]
        height = max(1, min(_QUERIES_PER_CENTRE, m, size // n))
        tiles, owners = in_tiles(_by_differences(queries, centres, 1)[:, 0], len(centres), height)
        centres = centres[upload(torch.from_numpy(owners), device), None]
        # The last row takes what the padding of the tiles finds.
        indices = torch.empty((m + 1, k), dtype=torch.int32, device=device)
        distances, in_doubt = queries.new_empty((m + 1, k)), torch.empty(m + 1, dtype=torch.bool, device=device)
        for batch in row_blocks(len(tiles), n * height + (n + height) * d, size):
            asking, who = queries[tiles[batch].clamp(max=m - 1)], tiles[batch].reshape(-1)
            tables = product_tables(asking, self.points[None], centres[batch]).flatten(0, 1)
            candidates = tables.topk(wanted, dim=1, largest=False, sorted=False).indices.int()
            measured = self.engine.rerank(self.points, asking.flatten(0, 1), candidates, 2)
            indices[who], distances[who] = _, nearest = smallest(candidates, measured, k)
            in_doubt[who] = _in_doubt(asking, centres[batch], measured, nearest)
        if len(left := in_doubt[:m].nonzero()[:, 0]):
            indices[left], distances[left] = self._from_differences(queries[left], k)
        return indices[:m], distances[:m]

    def _from_differences(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        candidates = _by_differences(queries, self.points, k)
        return smallest(candidates, self.engine.rerank(self.points, queries, candidates, 2), k)


def rough_spares(k: int) -> int:
    """How many more candidates than `k` a rough scanner is asked for, to make up for those that it swaps."""
    return 2 + k // 8


def smallest(candidates: Tensor, distances: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The `k` nearest candidates of each row, and their distances, nearest first."""
    if distances.device.type != "cpu":
        distances, places = distances.topk(min(k, distances.shape[1]), dim=1, largest=False)
        return candidates.gather(1, places), distances
    # NumPy sorts integers with SIMD, several times faster than torch.topk.
    keys = distances.numpy().view(np.int32).astype(np.int64) << 32
    keys |= np.arange(keys.shape[1])
    keys.sort(axis=1)
    places = torch.from_numpy(keys[:, :k] & 0xFFFFFFFF)
    return candidates.gather(1, places), distances.gather(1, places)


def _in_doubt(queries: Tensor, centres: Tensor, measured: Tensor, nearest: Tensor) -> Tensor:
    """Whether products about `centres` could have ranked all the `measured` candidates before a nearer point."""
    farthest = measured.amax(dim=1)
    reach = torch.linalg.vector_norm(queries - centres, dim=-1).reshape(-1) + farthest.sqrt()
    # Rounding errors add up like a random walk over the columns; this is several times their spread.
    rounding = torch.finfo(torch.float32).eps * (4 + math.sqrt(queries.shape[-1])) * reach.square()
    return (farthest - 2 * rounding).clamp_(min=0) < (1 - _TIED) * nearest[:, -1]


def _by_differences(queries: Tensor, points: Tensor, k: int) -> Tensor:
    found = torch.empty((len(queries), k), dtype=torch.int32, device=queries.device)
    for rows in row_blocks(len(queries), len(points), block_size(queries.device, _BLOCK_SIZE, 12)):
        table = difference_tables(queries[None, rows], points[None], 2)[0]
        found[rows] = table.topk(k, dim=1, largest=False, sorted=False).indices
    return found
