"""Finding neighbours: exactly where that is as quick, else approximately at a recall checked on a sample.

The approximate search compresses the points to their principal axes, scans the k-means cells nearest to a query, and
measures the best candidates in full. So the distances that it returns never come from compressed points.
"""

import math
from dataclasses import dataclass
from itertools import count
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from gpumaps.neighbors.engines import Engine, choose_engine
from gpumaps.neighbors.engines.exact_scan import ExactScan
from gpumaps.neighbors.ivf import Cells, Compression, Route
from gpumaps.neighbors.recall import POOR_RECALL, TARGET_RECALL, Search, tied_recall, warn_if_poor
from gpumaps.runtime.devices import upload
from gpumaps.runtime.memory import allocate, block_size
from gpumaps.runtime.progress import progress
from gpumaps.validation.arrays import row_blocks

# The shares of true neighbours that may be lost by ranking compressed points, and by a rough scan of whole ones.
_COMPRESSION_LOSS, _CODING_LOSS = 0.015, 0.002
_SURPLUSES = (1.2, 1.5, 2, 2.5, 3, 4, 6)  # Candidates for each neighbour.
# Of so many neighbours, compression must keep this share in the nearer half of four times as many. Chance keeps half.
_TRIAL_NEIGHBORS, _LEAST_TRIAL_RECALL = 8, 0.8
_CHECKED_ROWS = 128
_FIRST_RANK = 96
# An exact search of this many multiplications is as quick as building cells.
_MOST_EXACT_WORK = 1e10
_MOST_EXACT_WORK_ON_CUDA = 1e13  # From counting operations, not from timings.
# Widening stops here, so that structureless data costs time in proportion to its rows, and gets a warning.
_MOST_SCANNED = 50_000
_MOST_SCANNED_ON_CUDA = 1_000_000  # From counting operations too.
_MOST_SCANNED_CENTROIDS = 1024
_QUERY_BLOCK = 8192
_BOUNDING_RANK = 126
_ROUNDING = 2e-5  # Of a squared length, in float32 products.


@dataclass(frozen=True)
class Effort:
    """How widely to search, and the recall that it gave on the sample."""

    rank: int
    n_probes: int
    n_candidates: int
    recall: float


class PointSearch:
    """Nearest neighbours among fixed float32 points, under L1 (`power` 1) or squared L2 distance."""

    def __init__(
        self, points: Tensor, power: int, search: Search = "auto", engine: Engine | ModuleType = "auto"
    ) -> None:
        n, d = points.shape
        work = float(n) * n * (d + 16)
        self.points, self.power = points, power
        most_work = _MOST_EXACT_WORK_ON_CUDA if points.is_cuda else _MOST_EXACT_WORK
        self.exact = search == "exact" or (search == "auto" and work <= most_work)
        self.engine = choose_engine(engine, points.device, work) if isinstance(engine, str) else engine
        self._cells: dict[int, Cells] = {}
        self._efforts: dict[int, Effort | None] = {}

    def nearest(self, k: int, queries: Tensor | None = None) -> tuple[Tensor, Tensor, float]:
        """The rows, distances and recall of the `k` nearest points of each query, or of each other point."""
        own = torch.arange(len(self.points), device=self.points.device) if queries is None else None
        queries = self.points if queries is None else queries
        if queries.device != self.points.device:  # Too many for the device, so they come from the host in blocks.
            blocks = row_blocks(len(queries), queries.shape[1], block_size(self.points.device, 0, 16))
            found, lengths, recalls = zip(
                *(self.nearest(k, upload(queries[b], self.points.device)) for b in blocks), strict=True
            )
            return torch.cat(found), torch.cat(lengths), recalls[0]
        if k not in self._efforts:
            self._efforts[k] = None if self.exact else self._tune(k)
        if (effort := self._efforts[k]) is None:
            return *self._exactly(queries, k, own), 1.0
        cells = self._cells[effort.rank]
        as_points = cells.compression.apply(queries) if own is None else None
        compressed = cells.own_queries if as_points is None else cells.compression.as_queries(as_points)
        indices = allocate((len(queries), k), torch.int32, queries.device)
        distances = allocate((len(queries), k), device=queries.device)
        order = torch.arange(len(queries), device=queries.device) if own is None else cells.own_order()
        query_bytes = 12 * queries.shape[1] + 48 * (effort.n_candidates + effort.n_probes)
        for rows in progress(order.split(block_size(queries.device, _QUERY_BLOCK, query_bytes)), "neighbours"):
            asking = compressed.index_select(0, rows)
            probes = cells.route(asking, effort.n_probes) if own is None else cells.own_route(rows, effort.n_probes)
            candidates = cells.candidates(asking, effort.n_candidates, probes)
            if as_points is not None and cells.is_lossy:
                candidates = cells.with_duplicates(candidates, as_points[rows])
            asking = queries.index_select(0, rows) if cells.is_lossy else asking
            excluded, visits = (None, probes[:, 0].argsort()) if own is None else (rows, None)
            indices[rows], distances[rows] = self._best(asking, candidates, k, excluded, visits)
        if len(short := distances[:, -1].isinf().nonzero()[:, 0]):  # Their cells held fewer than k points.
            indices[short], distances[short] = self._exactly(queries[short], k, None if own is None else short)
        return indices, distances, effort.recall

    def exactly_for(self, rows: Tensor, k: int) -> Tensor:
        """The `k` truly nearest other points of those numbered `rows`. The points are on the host."""
        (n, d), found = self.points.shape, rows.new_full((len(rows), k), -1, dtype=torch.int32)
        if self.power == 2 and d > 1.5 * _BOUNDING_RANK and 32 * k < n and len(rows) * n * d > _MOST_EXACT_WORK:
            self._settle_by_bounds(rows, found)
        unsettled = (found[:, 0] < 0).nonzero()[:, 0]
        for hard in (unsettled[part] for part in row_blocks(len(unsettled), d, 1 << 24)):
            found[hard] = self._exactly(self.points[rows[hard]], k, rows[hard])[0]
        return found

    def _settle_by_bounds(self, rows: Tensor, found: Tensor) -> None:
        """Compressed points are never farther apart than the points, which rules most out before they are read."""
        n, k = len(self.points), found.shape[1]
        compressed = Compression.fit(self.points, _BOUNDING_RANK, np.random.default_rng(0)).apply(self.points, 1)
        squares = torch.linalg.vector_norm(compressed, dim=1).square() * (1 - _ROUNDING)
        ends, parts = np.column_stack([compressed, squares]), list(row_blocks(len(rows), n, 1 << 24))
        buffer = np.empty((parts[0].stop, n), np.float32)
        for part in parts:
            own, queries = rows[part], self.points[rows[part]]
            starts = np.pad(-2 * compressed[own].numpy(), ((0, 0), (0, 1)), constant_values=1)
            bounds = np.matmul(starts, ends.T, out=buffer[: len(own)])
            # Minima over interleaved sets of points are nearly the lowest bounds, and far quicker to find.
            minima = bounds[:, : n - n % (32 * k)].reshape(len(own), -1, 32 * k).min(axis=1)
            low = bounds <= np.sort(minima)[:, 3 * k - 1, None]
            promising = torch.from_numpy(np.stack([np.flatnonzero(line)[: 3 * k] for line in low])).int()
            limits = self._best(queries, promising, k, own)[1][:, -1] - squares[own]
            for i, limit in enumerate(limits.tolist()):
                left = torch.from_numpy(np.flatnonzero(bounds[i] <= limit)).int()
                if k < len(left) <= n // 8:  # Else a scan is quicker.
                    found[part.start + i] = self._best(queries[i, None], left[None], k, own[i, None])[0]

    def _best(
        self, queries: Tensor, candidates: Tensor, k: int, own: Tensor | None, order: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The `k` candidates that are truly nearest, other than each query's `own` row."""
        if own is not None:
            candidates = candidates.masked_fill(candidates == own.int()[:, None], -1)
        return self.engine.smallest(
            candidates, self.engine.rerank(self.points, queries, candidates, self.power, order), k
        )

    def _exactly(self, queries: Tensor, k: int, own: Tensor | None, rough: bool = False) -> tuple[Tensor, Tensor]:
        n, d = self.points.shape
        indices, distances = queries.new_empty((len(queries), 0), dtype=torch.int32), queries[:, :0]
        # In blocks, as a scanner copies its points.
        size = min(block_size(queries.device, 1 << 23, 8), d << 23)
        for rows in progress(list(row_blocks(n, d, size)), "exact neighbours"):
            found, lengths = ExactScan(self.engine, self.points[rows], self.power, rough).nearest(queries, k + 1)
            found = torch.where(found < 0, -1, found + rows.start)
            if own is not None:
                lengths = lengths.masked_fill(found == own[:, None], torch.inf)
            indices, distances = self.engine.smallest(
                torch.cat([indices, found], dim=1), torch.cat([distances, lengths], dim=1), k
            )
        return indices, distances

    def _tune(self, k: int) -> Effort | None:
        """Build cells, and widen the search until a sample of rows finds its true neighbours; None if none will do."""
        (n, d), rng = self.points.shape, np.random.default_rng(0)
        sample = torch.from_numpy(rng.choice(n, min(n, _CHECKED_ROWS), replace=False)).to(self.points.device)
        queries = self.points[sample]
        n_near = max(k, min(4 * _TRIAL_NEIGHBORS, n - 1)) if d > _FIRST_RANK else k
        near, distances = self._exactly(queries, n_near, sample, rough=True)
        truth, true_distances = near[:, :k], distances[:, :k]
        for rank in (_FIRST_RANK * 3**step for step in count()):
            if rank not in self._cells:
                rng = np.random.default_rng(rank)
                compression = Compression.fit(self.points, rank, rng)
                if self._loses_neighbors(compression, queries, near):
                    continue
                self._cells[rank] = Cells(self.points, self.power, compression, self.engine, self._router, rng)
            cells = self._cells[rank]
            compressed = cells.own_queries[sample]
            routes = ExactScan(self.engine, cells.centroids, 2).nearest(compressed, cells.n_cells)[0].clamp(min=0)
            n_probes, reachable = _enough_probes(cells, routes, truth)
            enough = min(TARGET_RECALL, reachable - _COMPRESSION_LOSS) if cells.is_lossy else reachable - _CODING_LOSS
            probes = cells.own_route(sample, n_probes)
            for surplus in _SURPLUSES if cells.is_lossy else (1, *_SURPLUSES[:2]):
                n_candidates = math.ceil(surplus * k) + 1
                candidates = cells.candidates(compressed, n_candidates, probes)
                recall = tied_recall(self._best(queries, candidates, k, sample)[1], true_distances)
                if recall >= enough:
                    break
            if recall >= enough or not cells.is_lossy:
                break
        if recall < POOR_RECALL <= reachable:  # The engine's rounding is at fault, not the cells.
            return None
        warn_if_poor(recall, "the data fills many dimensions evenly")
        return Effort(rank, n_probes, n_candidates, recall)

    def _loses_neighbors(self, compression: Compression, queries: Tensor, near: Tensor) -> bool:
        """Whether it mixes up the `near` points too much to be worth building cells on."""
        near = near[:, : 4 * _TRIAL_NEIGHBORS]
        if compression.axes is None or near.shape[1] < 4 * _TRIAL_NEIGHBORS:
            return False
        ends = compression.apply(self.points[near.reshape(-1)]).view(*near.shape, -1)
        gaps = torch.linalg.vector_norm(ends - compression.as_queries(compression.apply(queries))[:, None], dim=2)
        limits = gaps.topk(2 * _TRIAL_NEIGHBORS, dim=1, largest=False).values[:, -1:]
        return float((gaps[:, :_TRIAL_NEIGHBORS] <= limits).float().mean()) < _LEAST_TRIAL_RECALL

    def _router(self, centroids: Tensor) -> Route:
        """A scan of all the centroids, or if they are many, a search like this one."""
        if len(centroids) <= _MOST_SCANNED_CENTROIDS:
            scan = ExactScan(self.engine, centroids, 2, rough=True)
            return lambda queries, k: scan.nearest(queries, k)[0]
        search = PointSearch(centroids, 2, "approximate", self.engine)
        return lambda queries, k: search.nearest(k, queries)[0]


def _enough_probes(cells: Cells, routes: Tensor, truth: Tensor) -> tuple[int, float]:
    """The fewest cells a query that hold nearly all true neighbours, and the share that they hold."""
    places = routes.argsort(dim=1).gather(1, cells.homes[truth].long())
    shares = places.reshape(-1).bincount(minlength=cells.n_cells).cumsum(0) / places.numel()
    scanned = cells.sizes[routes].sum(dim=0).cumsum(0) / len(routes)
    most = _MOST_SCANNED_ON_CUDA if routes.is_cuda else _MOST_SCANNED
    enough = (shares >= TARGET_RECALL + _COMPRESSION_LOSS * cells.is_lossy) | (scanned >= most)
    n_probes = min(max(int(enough.int().argmax()) + 1, 3), cells.n_cells)
    return n_probes, float(shares[n_probes - 1])
