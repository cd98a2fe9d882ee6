"""Neighbour search in plain torch, on any device."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gpumaps.neighbors.engines.exact_scan import smallest
from gpumaps.neighbors.engines.tiles import difference_tables, has_table_kernel, in_tiles, product_tables
from gpumaps.runtime.devices import median, upload
from gpumaps.runtime.memory import block_size
from gpumaps.validation.arrays import row_blocks

__all__ = ["FROM_PRODUCTS", "Scanner", "rerank", "smallest"]
FROM_PRODUCTS = True
_BLOCK_SIZE = 1 << 23
# With so many queries in a tile, fetching its points costs little beside the table.
_TALLEST_TILE = 128


class Scanner:
    """See `gpumaps.neighbors.engines`."""

    def __init__(
        self, points: Tensor, power: int, cells: Tensor | None = None, n_cells: int = 1, rough: bool = False
    ) -> None:
        self.points, self.power = points, power
        self.centre = median(points[:: max(1, len(points) // 64)])
        if cells is not None:
            ordered, rows = cells.long().sort(stable=True)
            bounds = torch.searchsorted(ordered, torch.arange(n_cells + 1, device=points.device))
            # Cells are ranked by falling size, so that those of one batch need little padding.
            sizes, by_size = bounds.diff().sort(descending=True, stable=True)
            self.rows, self.ranks, self.sizes = rows.int(), by_size.argsort(), sizes.cpu().numpy()
            self.spans = torch.stack([bounds[by_size], sizes])

    def takes_products(self, n_queries: int, k: int) -> bool:
        """See `gpumaps.neighbors.engines`."""
        return self.power == 2

    def nearest(self, queries: Tensor, k: int, probes: Tensor | None = None) -> Tensor:
        """See `gpumaps.neighbors.engines`."""
        found = torch.full((len(queries), k), -1, dtype=torch.int32, device=queries.device)
        size = block_size(queries.device, _BLOCK_SIZE, 12)
        if probes is None:
            for rows, scores in self._scores(queries, size):
                places = scores.topk(min(k, len(self.points)), dim=1, largest=False, sorted=False).indices
                found[rows, : places.shape[1]] = places
        else:
            for rows in row_blocks(len(queries), probes.shape[1] * (k + 4), size):
                found[rows] = self._nearest_in_cells(queries[rows], k, probes[rows], size)
        return found

    def _scores(self, queries: Tensor, size: int) -> Iterator[tuple[slice, Tensor]]:
        """For each block of queries, a table that ranks all the points as their distances do."""
        blocks = row_blocks(len(queries), max(self.points.shape), size)
        if self.power == 1:
            return ((rows, difference_tables(queries[None, rows], self.points[None], 1)[0]) for rows in blocks)
        centred = self.points - self.centre
        squares = torch.linalg.vector_norm(centred, dim=1).square_()
        return ((rows, torch.addmm(squares, queries[rows] - self.centre, centred.T, alpha=-2)) for rows in blocks)

    def _nearest_in_cells(self, queries: Tensor, k: int, probes: Tensor, size: int) -> Tensor:
        """A tile is a cell and some of its visitors. Each visit keeps `k` points, and each query the best of those."""
        (m, n_probes), (n, d), device = probes.shape, self.points.shape, queries.device
        n_visits, n_cells = m * n_probes, len(self.sizes)
        height = max(1, min(_TALLEST_TILE, n_visits // n_cells, size // int(self.sizes[0])))
        visits, cells = in_tiles(self.ranks[probes].reshape(-1), n_cells, height)
        visitors = (visits // n_probes).clamp_(max=m - 1)
        starts, sizes = self.spans[:, upload(torch.from_numpy(cells), device), None]
        # The last row takes what the padding of the tiles finds.
        distances = queries.new_full((n_visits + 1, k), torch.inf)
        found = torch.empty_like(distances, dtype=torch.int32)
        by_differences = self.power == 1 or has_table_kernel(self.points[None])
        for batch, width in _batches(self.sizes[cells], n // n_cells, height, d, size):
            places = torch.arange(width, device=device)
            rows = self.rows[(starts[batch] + places).clamp_(max=n - 1)]
            asking, members = queries[visitors[batch]], self.points[rows]
            if by_differences:
                tables = difference_tables(asking, members, self.power)
            else:
                tables = product_tables(asking, members, members[:, :1])
            tables.masked_fill_((places >= sizes[batch])[:, None], torch.inf)
            nearest, kept = tables.topk(min(k, width), dim=2, largest=False, sorted=False)
            distances[visits[batch], : min(k, width)] = nearest
            found[visits[batch], : min(k, width)] = rows[:, None].expand_as(tables).gather(2, kept)
        nearest, kept = distances[:-1].view(m, -1).topk(k, dim=1, largest=False, sorted=False)
        return found[:-1].view(m, -1).gather(1, kept).masked_fill_(nearest.isinf(), -1)


def _batches(widths: np.ndarray, usual: int, height: int, d: int, size: int) -> Iterator[tuple[slice, int]]:
    """Runs of tiles of falling `widths`, of about `size` values each, and the width that each run is padded to.

    A run ends before padding would double a tile, unless the result is no wider than the `usual` cell.
    """
    start, rising = 0, -widths
    while start < len(widths) and (width := int(widths[start])):
        alike = int(np.searchsorted(rising, -(width // 2) if width > usual else 0))
        stop = min(alike, start + max(1, size // (width * height + (width + height) * d)))
        yield slice(start, stop), width
        start = stop


def rerank(points: Tensor, queries: Tensor, candidates: Tensor, power: int, order: Tensor | None = None) -> Tensor:
    """See `gpumaps.neighbors.engines`."""
    distances = queries.new_empty(candidates.shape)
    for rows in row_blocks(len(queries), candidates.shape[1] * points.shape[1], block_size(queries.device, 1 << 21, 8)):
        differences = points[candidates[rows]].sub_(queries[rows, None])
        distances[rows] = (differences.abs_() if power == 1 else differences.square_()).sum(dim=2)
    return distances.masked_fill_(candidates < 0, torch.inf)
