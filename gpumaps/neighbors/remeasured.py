"""Neighbours whose distances need not be kept, as their index can measure them again."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpumaps.neighbors.index import Index
from gpumaps.neighbors.neighbor_lists import Neighbors

_FEWEST_WORTH_FREEING = 1 << 24


def sparing_memory(found: Neighbors, index: Index) -> Neighbors:
    """The result of a search among all of an index's rows, as `RemeasuredNeighbors` if that saves much for little."""
    if type(found) is not Neighbors or found.indices.numel() < _FEWEST_WORTH_FREEING or not index.has_features:
        return found
    is_quick = (points := index.points()) is not None and points.device == found.indices.device
    return RemeasuredNeighbors(found, index) if is_quick and found.distances[:, -1].isfinite().all() else found


def measure(index: Index, others: Tensor) -> Tensor:
    """The distances from each row to its `others`."""
    order = others.amax(dim=1).argsort()  # Rows whose lists have the same last row are near each other.
    return index.distances_from_each(others, order)


class RemeasuredNeighbors(Neighbors):
    """Neighbours without gaps, which give their distances up in `last_distances`, and measure them if asked again."""

    _index: Index

    def __new__(cls, *parts: Any, **fields: Any) -> Any:
        return Neighbors(**fields) if fields else super().__new__(cls)  # dataclasses.replace gives whole fields.

    def __init__(self, found: Neighbors, index: Index, /) -> None:
        vars(self).update(vars(found), _index=index)

    @cached_property
    def distances(self) -> Tensor:
        return measure(self._index, self.indices)

    def last_distances(self) -> Tensor:
        distances = self.distances
        vars(self).pop("distances", None)
        return distances

    def first(self, k: int) -> Neighbors:
        if k >= self.k:
            return self
        if "distances" in vars(self):
            return super().first(k)
        indices = self.indices[:, :k].clone(memory_format=torch.contiguous_format)
        return Neighbors(indices, measure(self._index, indices), self.recall, self.metric)

    def lists(self) -> Tensor:
        return self.indices
