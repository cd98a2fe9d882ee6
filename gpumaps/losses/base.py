"""The contract of a loss, and sums of losses."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.affinities import fuzzy_weights
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges

if TYPE_CHECKING:
    from gpumaps.losses.reconstruction import Reconstruction


class Loss(nn.Module):
    """A differentiable measure of how badly a map shows the data.

    Subclass it with a `prepare` and a `forward`. Losses can be weighted and added: ``a + 0.1 * b``.

    Examples
    --------
    >>> class Springs(Loss):
    ...     def prepare(self, data):
    ...         self.edges = fuzzy_affinities(data.neighbors(15))
    ...
    ...     def forward(self, Z, batch):
    ...         pull = batch.edge_sum(Z, self.edges, torch.log1p)
    ...         push = batch.sampled_sum(Z, lambda s: 1 / (1 + s)) / batch.n
    ...         return (pull + 30 * push) / batch.n
    """

    @property
    def n_links(self) -> int:
        """How many neighbours `link` wants."""
        return 15

    def prepare(self, data: Data) -> None:
        """Build graphs and targets, once. Keep each `Edges` as an attribute, where batches find it."""

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        """The loss over the whole data, or an estimate of it, from the map points `Z` of `batch`'s rows."""
        raise NotImplementedError(f"{type(self).__name__} needs a forward(self, Z, batch) that returns a scalar.")

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        """The weights that join new rows to their nearest fitted rows in the graph `edges`, for `transform`.

        Each row of the (m, k) result is scaled afterwards to the graph's mean degree. None leaves this graph
        out of the placing of new rows.
        """
        return fuzzy_weights(neighbors.distances)

    def decoder(self) -> "Reconstruction | None":
        """The part of this loss that decodes rows from points, if there is one."""
        return None

    def without_decoders(self) -> "Loss | None":
        """The part of this loss that free coordinates can be trained on, if there is one."""
        return self if self.decoder() is None else None

    def move_networks(self, device: torch.device) -> None:
        """Move the parts that have parameters to the encoder's device; graphs may stay on the host."""
        for module in self.modules():
            if not isinstance(module, WeightedSum | nn.ModuleList) and next(module.parameters(), None) is not None:
                module.to(device)

    def graphs(self) -> list[Edges]:
        """Every `Edges` that this loss or a part of it has as an attribute, or in a list, tuple or dict."""
        held = (value for module in self.modules() for value in vars(module).values())
        found = (item for value in held for item in _items(value))
        return list(dict.fromkeys(value for value in found if isinstance(value, Edges)))

    def __add__(self, other: object) -> "Loss":
        return WeightedSum([self, other], [1.0, 1.0]) if isinstance(other, Loss) else NotImplemented

    def __radd__(self, other: object) -> "Loss":
        return self if other == 0 else NotImplemented  # So that sum() works.

    def __mul__(self, weight: float) -> "Loss":
        return WeightedSum([self], [float(weight)]) if isinstance(weight, Real) else NotImplemented

    __rmul__ = __mul__


class WeightedSum(Loss):
    """What adding and scaling losses gives.

    Parameters
    ----------
    terms : sequence of Loss
    weights : sequence of float
    """

    def __init__(self, terms: Sequence[Loss], weights: Sequence[float]) -> None:
        super().__init__()
        flat: list[tuple[Loss, float]] = []
        for term, weight in zip(terms, weights, strict=True):
            parts = term.weighted_terms() if isinstance(term, WeightedSum) else [(term, 1.0)]
            flat += [(part, weight * inner) for part, inner in parts]
        self.terms = nn.ModuleList(term for term, _ in flat)
        self.weights = [weight for _, weight in flat]

    def weighted_terms(self) -> list[tuple[Loss, float]]:
        """Each term with its weight."""
        return [(term, weight) for term, weight in zip(self.terms, self.weights, strict=True) if isinstance(term, Loss)]

    @property
    def n_links(self) -> int:
        return max(term.n_links for term, _ in self.weighted_terms())

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        owner = next(term for term, _ in self.weighted_terms() if edges in term.graphs())
        return owner.link(edges, neighbors.first(owner.n_links))

    def decoder(self) -> "Reconstruction | None":
        return next((term.decoder() for term, _ in self.weighted_terms() if term.decoder() is not None), None)

    def without_decoders(self) -> Loss | None:
        kept = [(term, weight) for term, weight in self.weighted_terms() if term.decoder() is None]
        return WeightedSum(*zip(*kept, strict=True)) if kept else None

    def prepare(self, data: Data) -> None:
        for term, _ in self.weighted_terms():
            term.prepare(data)

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        first, *others = (weight * term(Z, batch) for term, weight in self.weighted_terms())
        return sum(others, first)


def _items(value: object) -> Iterable[object]:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list | tuple) else [value]
