"""A graph of which each rank holds only its own rows."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpumaps.distributed.process_group import ProcessGroup
from gpumaps.ops.edges import Edges


class ShardedEdges(Edges):
    """Stands for a whole square graph, of which this rank has the rows `own`.

    Code that knows nothing of shards still gets the right answer: reading `indptr`, `indices` or `weights` gathers
    the whole graph, with a warning.
    """

    _own: Edges
    ranks: ProcessGroup

    def __new__(cls, *shard: Any, **fields: Any) -> Any:
        return Edges(**fields) if fields else super().__new__(cls)  # dataclasses.replace gives whole fields.

    def __init__(self, own: Edges, ranks: ProcessGroup, symmetric: bool, /) -> None:
        vars(self).update(_own=own, ranks=ranks, n_columns=own.n_columns, symmetric=symmetric, _derived={})

    def __getattr__(self, name: str) -> Tensor:
        if name not in ("indptr", "indices", "weights"):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __repr__(self) -> str:
        return f"ShardedEdges({self.own!r})"

    @cached_property
    def _whole(self) -> Edges:
        self.ranks.warn_unsharded()
        return self.gathered()

    def gathered(self) -> Edges:
        lengths, indices, weights = map(self.ranks.gather, (self.own.indptr.diff(), self.own.indices, self.own.weights))
        indptr = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        return Edges(indptr, indices, weights, self.n_columns, self.symmetric)

    @property
    def n_rows(self) -> int:
        return self.n_columns

    @property
    def own(self) -> Edges:
        return self._own

    def pick_own(self, per_row: Tensor) -> Tensor:
        return per_row[self.ranks.rows(self.n_rows)]

    def gather_rows(self, per_own_row: Tensor) -> Tensor:
        return self.ranks.gather(per_own_row, self.n_rows)

    def degrees(self) -> Tensor:
        return self.gather_rows(self.own.degrees())

    def total(self, f: Any) -> Tensor:
        return self.ranks.sum(self.own.total(f))

    def reweighted(self, f: Any) -> Edges:
        return ShardedEdges(replace(self.own, weights=f(self.own.weights)), self.ranks, self.symmetric)

    def heaviest(self, k: int) -> Edges:
        return ShardedEdges(self.own.heaviest(k), self.ranks, False)

    def forget_derived(self) -> None:
        super().forget_derived()
        self.own.forget_derived()
