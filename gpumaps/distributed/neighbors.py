"""Neighbours of which each rank finds and holds only those of its own rows."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpumaps.distributed.edges import ShardedEdges
from gpumaps.distributed.process_group import ProcessGroup
from gpumaps.neighbors.neighbor_lists import Neighbors
from gpumaps.ops import Edges
from gpumaps.ops.symmetrize import join_directions


class ShardedNeighbors(Neighbors):
    """Stands for the neighbours of all `n` rows. Reading `indices` or `distances` gathers them, with a warning."""

    _own: Neighbors
    ranks: ProcessGroup
    n: int

    def __new__(cls, *shard: Any, **fields: Any) -> Any:
        return Neighbors(**fields) if fields else super().__new__(cls)  # dataclasses.replace gives whole fields.

    def __init__(self, own: Neighbors, ranks: ProcessGroup, n: int, /) -> None:
        vars(self).update(_own=own, ranks=ranks, n=n, recall=own.recall, metric=own.metric)

    def __getattr__(self, name: str) -> Tensor:
        if name not in ("indices", "distances"):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __repr__(self) -> str:
        return f"ShardedNeighbors({self.own!r})"

    @property
    def own(self) -> Neighbors:
        return self._own

    @property
    def k(self) -> int:
        return self.own.k

    def first(self, k: int) -> Neighbors:
        return ShardedNeighbors(self.own.first(k), self.ranks, self.n)

    def total(self, weights: Tensor) -> Tensor:
        return self.ranks.sum(weights.sum())

    def symmetrize(self, weights: Tensor, overlap: float = 0.0) -> Edges:
        """Each edge is sent to the rank that owns its far end."""
        indices, ranks, n = self.own.indices, self.ranks, self.n
        kept, first = weights != 0, ranks.rows(n).start
        rows, columns, values = kept.nonzero()[:, 0], indices[kept].int(), weights[kept].float()
        ends = torch.tensor(ranks.bounds(n)[1:], dtype=torch.int32, device=indices.device)
        arrivals = ranks.deliver(
            torch.stack([columns, (rows + first).int(), values.view(torch.int32)], dim=1),
            torch.bucketize(columns, ends, right=True, out_int32=True),
        )
        del rows, columns, values
        backward = (arrivals[:, 0] - first, arrivals[:, 2].view(torch.float32), lambda places: arrivals[places, 1])
        joined = join_directions(indices, weights.float(), *backward, overlap, n)
        return ShardedEdges(Edges(*joined, n), ranks, True)

    def nearest_distances(self) -> Tensor:
        return self.ranks.gather(self.own.distances[:, 0], self.n)

    def lists(self) -> Tensor:
        return self.ranks.gather(self.own.lists(), self.n)

    def within(self, limit: float) -> Neighbors:
        return ShardedNeighbors(self.own.within(limit), self.ranks, self.n)

    @cached_property
    def _whole(self) -> Neighbors:
        self.ranks.warn_unsharded()
        indices, distances = (self.ranks.gather(part, self.n) for part in (self.own.indices, self.own.distances))
        return Neighbors(indices, distances, self.recall, self.metric)
