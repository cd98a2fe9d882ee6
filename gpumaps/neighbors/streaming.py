"""Neighbour search among points that do not fit on the device, and are streamed to it from the host."""

import math

import numpy as np
import torch
from torch import Tensor

from gpumaps.neighbors.dense_search import PointSearch
from gpumaps.neighbors.engines import Engine
from gpumaps.neighbors.recall import Search
from gpumaps.runtime.device_rows import upload_rows
from gpumaps.runtime.devices import upload
from gpumaps.runtime.memory import free_memory
from gpumaps.runtime.progress import progress

# A search holds its points, two copies of them in cells, as many queries, and blocks of distances.
_SHARE_FOR_POINTS = 1 / 6


def on_device_if_room(points: Tensor, device: torch.device) -> Tensor:
    """Host `points` on `device`, or left where they are if it has no room to search them."""
    return points.to(device) if device.type == "cpu" or len(points) <= _rows_that_fit(points, device) else points


def open_search(
    points: Tensor, power: int, device: torch.device, search: Search = "auto", engine: Engine = "auto"
) -> "PointSearch | StreamedSearch":
    """A search on `device` among `points`, which are either there or on the host."""
    if points.device.type == device.type:
        return PointSearch(points, power, search, engine)
    return StreamedSearch(points, power, device, search, engine)


class StreamedSearch:
    """As `PointSearch`, one shard of the host's points at a time. Only the results have to fit on the device."""

    def __init__(
        self, points: Tensor, power: int, device: torch.device, search: Search = "auto", engine: Engine = "auto"
    ) -> None:
        self.points, self.power, self.device, self._options = points, power, device, (search, engine)

    def nearest(self, k: int, queries: Tensor | None = None) -> tuple[Tensor, Tensor, float]:
        """See `PointSearch.nearest`. The recall is the mean of the shards'."""
        n, asking = len(self.points), self.points if queries is None else queries
        indices = torch.zeros((len(asking), k), dtype=torch.int32, device=self.device)
        distances = torch.full((len(asking), k), torch.inf, dtype=torch.float32, device=self.device)
        n_shards = max(1, min(math.ceil(n / _rows_that_fit(self.points, self.device)), n // (k + 1)))
        # Shards are drawn at random, so that the effort tuned on one's own rows suits the rows of the others.
        order = torch.from_numpy(np.random.default_rng(0).permutation(n))
        shards = [shard.sort().values for shard in order.tensor_split(n_shards)]
        blocks = shards if queries is None else torch.arange(len(queries), device="cpu").split(len(shards[0]))
        recall = 0.0
        for shard in progress(shards, "shards"):
            search = PointSearch(self._fetch(self.points, shard), self.power, *self._options)
            names = upload(shard.int(), self.device)
            for block in blocks:
                found, lengths, share = search.nearest(k, None if block is shard else self._fetch(asking, block))
                rows = upload(block, self.device)
                distances[rows], kept = torch.cat([distances[rows], lengths], dim=1).topk(k, dim=1, largest=False)
                indices[rows] = torch.cat([indices[rows], names[found]], dim=1).gather(1, kept)
                recall += share / (len(shards) * len(blocks))
            del search  # Before the next shard arrives.
        return indices, distances, round(recall, 6)

    def _fetch(self, points: Tensor, rows: Tensor) -> Tensor:
        if points.device.type != "cpu":
            return points[upload(rows, points.device)]
        return upload_rows(points, rows, self.device)


def _rows_that_fit(points: Tensor, device: torch.device) -> int:
    return max(1, int(_SHARE_FOR_POINTS * free_memory(device) / (points.element_size() * points.shape[1])))
