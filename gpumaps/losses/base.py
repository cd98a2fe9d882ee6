"""The contract of a loss, and sums of losses."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import getattr_static
from numbers import Real
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.affinities import fuzzy_weights
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges, Triplets


class Loss(nn.Module):
    """A differentiable measure of how badly a map shows the data.

    Subclass it with a `prepare` and a `forward`. Losses can be weighted and added: ``a + 0.1 * b``. In the formulas
    of the built-in losses, `s` is a squared distance on the map.

    Attributes
    ----------
    map_unit : float or None
        The spread of a good map, if the loss draws in the data's units. `Map` scales its start and its rate by it.
    tolerates_jitter : bool
        Whether an encoder may be trained under this loss on rows moved a little at random.
    merges_repeats : bool
        Whether it may be prepared on the distinct rows alone, where duplicates would crowd out true neighbours. It is
        not inherited, as a subclass may hold values of its own for each row.
    has_true_gradient : bool
        Whether the gradient is the derivative of the value, when all rows are in the batch. A loss of your own that
        sets it to False is taken to follow a rule that need not lower the value: `n_init` then keeps the best recall,
        and ``distill=0`` is refused.

    Examples
    --------
    >>> import torch
    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import Loss, Map
    >>> from gpumaps.graph import fuzzy_affinities
    >>> class Springs(Loss):
    ...     def prepare(self, data):
    ...         self.edges = fuzzy_affinities(data.neighbors(15))
    ...
    ...     def forward(self, Z, batch):
    ...         pull = batch.edge_sum(Z, self.edges, torch.log1p)
    ...         push = batch.sampled_sum(Z, lambda s: 1 / (1 + s)) / batch.n
    ...         return (pull + 30 * push) / batch.n
    >>> Map(loss=Springs(), max_iter=50, random_state=0).fit_transform(load_iris().data).shape
    (150, 2)
    """

    map_unit: float | None = None
    tolerates_jitter = True
    merges_repeats = False
    has_true_gradient = True

    @property
    def n_links(self) -> int:
        """How many neighbours `link` needs."""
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

    def forget_rows(self) -> None:
        """Let go of whatever holds the rows. Called after the fit of an encoder, which does not keep them."""

    def latest_terms(self) -> dict[str, Tensor]:
        """The value that each term of a sum of losses had in the last `forward`, by name and before its weight.

        The values are detached and stay on their device. A loss that holds no sum gives none, unless it overrides this.
        """
        parts = (part for part in self.children() if isinstance(part, Loss))
        return {name: value for part in parts for name, value in part.latest_terms().items()}

    def __add__(self, other: object) -> "Loss":
        return WeightedSum([self, other], [1.0, 1.0]) if isinstance(other, Loss) else NotImplemented

    def __radd__(self, other: object) -> "Loss":
        return self if other == 0 else NotImplemented  # So that sum() works.

    def __mul__(self, weight: float | Tensor) -> "Loss":
        if isinstance(weight, Real):
            return WeightedSum([self], [float(weight)])
        return WeightedSum([self], [weight]) if isinstance(weight, Tensor) else NotImplemented

    __rmul__ = __mul__


class WeightedSum(Loss):
    """What adding and scaling losses gives.

    Parameters
    ----------
    terms : sequence of Loss
    weights : sequence of float or torch.nn.Parameter
        A parameter is trained with the map, to lower the sum.

    Attributes
    ----------
    names : list of str
        Each term's class, with ``_1``, ``_2`` and so on after one that comes twice. A `Phase` sets one term's weight
        as ``"Stress.weight"``, and its attributes as ``"KLDivergence.exaggeration"``.
    """

    # A sum that an earlier release pickled has neither.
    _weighed: Sequence[int] = ()  # The term of each learnt weight.
    _latest: Mapping[int, Any] = MappingProxyType({})

    def __init__(self, terms: Sequence[Loss], weights: Sequence[float | Tensor]) -> None:
        super().__init__()
        flat = []
        for term, weight in zip(terms, weights, strict=True):
            if isinstance(weight, Tensor) and (
                weight.ndim or (weight.requires_grad and not isinstance(weight, nn.Parameter))
            ):
                raise TypeError(
                    "A term's weight must be a number or a torch.nn.Parameter of shape (), as a tensor is worked out "
                    "only once. For a function of a parameter, write a Loss whose forward applies it."
                )
            number, own = (1.0, [weight]) if isinstance(weight, nn.Parameter) else (float(weight), [])
            flat += [(part, number * inner, learnt + own) for part, inner, learnt in _factored_terms(term)]
        self.terms = nn.ModuleList(term for term, _, _ in flat)
        self.weights = [number for _, number, _ in flat]
        if weighed := [place for place, (_, _, learnt) in enumerate(flat) for _ in learnt]:
            self._weighed = weighed
            self.learnt_weights = nn.ParameterList(weight for _, _, learnt in flat for weight in learnt)

    @property
    def names(self) -> list[str]:
        kinds = [type(term).__name__ for term in self.terms]
        return [
            kind if kinds.count(kind) == 1 else f"{kind}_{kinds[: place + 1].count(kind)}"
            for place, kind in enumerate(kinds)
        ]

    @property
    def n_links(self) -> int:
        return max(term.n_links for term, _ in weighted_terms(self))

    def link(self, edges: Edges, neighbors: Neighbors) -> Tensor | None:
        owner = next(term for term, _ in weighted_terms(self) if edges in graphs_of(term))
        return owner.link(edges, neighbors.first(owner.n_links))

    def prepare(self, data: Data) -> None:
        for term, _ in weighted_terms(self):
            term.prepare(data)

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        latest: dict[int, Any] = {}
        weighted = []
        for place, (term, weight) in enumerate(weighted_terms(self)):
            value = term(Z, batch)
            weighted.append(weight * value)
            if hasattr(value, "hand_to"):  # In a bound step it has no value yet.
                value.hand_to(latest, place)
            else:
                latest[place] = value.detach() if isinstance(value, Tensor) else value
        vars(self)["_latest"] = latest  # A module's own assignment is slow.
        return sum(weighted[1:], weighted[0])

    def latest_terms(self) -> dict[str, Tensor]:
        # Copies, as a CUDA graph writes the next step's values to the same memory.
        return {self.names[place]: torch.as_tensor(value).clone() for place, value in sorted(self._latest.items())}


class TrueUnless:
    """`has_true_gradient` for a loss whose gradient some settings bend, though following it still lowers the value."""

    def __init__(self, is_bent: Callable[[Any], bool]) -> None:
        self.is_bent = is_bent

    def __get__(self, loss: Any, owner: type) -> Any:
        return self if loss is None else not self.is_bent(loss)


def is_lowered_by_training(loss: Loss) -> bool:
    """Whether following the gradient of every part of a loss lowers its value."""
    claims = ((part.has_true_gradient, getattr_static(part, "has_true_gradient")) for part in parts_of(loss))
    return all(is_true or isinstance(claim, TrueUnless) for is_true, claim in claims)


def weighted_terms(loss: Loss) -> list[tuple[Loss, Any]]:
    """Each term of a sum with its weight, a number or a tensor. Any other loss is its own one term."""
    return [(term, math.prod(learnt, start=number)) for term, number, learnt in _factored_terms(loss)]


def only_terms(loss: Loss, is_kept: Callable[[Loss], bool]) -> Loss | None:
    """The sum of some terms of a loss, which shares their parameters; None if no term is kept."""
    kept = [math.prod(learnt, start=term * number) for term, number, learnt in _factored_terms(loss) if is_kept(term)]
    return WeightedSum(kept, [1.0] * len(kept)) if kept else None


def _factored_terms(loss: Loss) -> list[tuple[Any, float, list[Any]]]:
    """Each term with the number and the parameters whose product is its weight."""
    if not isinstance(loss, WeightedSum):
        return [(loss, 1.0, [])]
    return [
        (term, number, [loss.learnt_weights[i] for i, owner in enumerate(loss._weighed) if owner == place])
        for place, (term, number) in enumerate(zip(loss.terms, loss.weights, strict=True))
    ]


def parts_of(loss: Loss) -> list[Loss]:
    """A loss, and every loss within it."""
    return [part for part in loss.modules() if isinstance(part, Loss)]


def data_unit(loss: Loss) -> float:
    """The largest `map_unit` within a prepared loss; 0 if its map's scale is that of a kernel, and not the data's."""
    return max(part.map_unit or 0.0 for part in parts_of(loss))


def merges_repeats(loss: Loss) -> bool:
    """Whether the class of every term of a loss says so itself."""
    return all("merges_repeats" in vars(type(term)) and term.merges_repeats for term, _ in weighted_terms(loss))


def graphs_of(loss: nn.Module) -> list[Edges]:
    """Every `Edges` that a loss or a part of it has as an attribute, or in a list, tuple or dict."""
    held = (value for module in loss.modules() for value in vars(module).values())
    found = (item for value in held for item in _items(value))
    return list(dict.fromkeys(value for value in found if isinstance(value, Edges)))


def affinities_of(loss: Loss) -> Edges:
    """What a prepared loss is to match: the `affinities` of the first term that has a graph, or else that graph."""
    for term, _ in weighted_terms(loss):
        for edges in (getattr(term, "affinities", None), *graphs_of(term)):
            if isinstance(edges, Edges) and not isinstance(edges, Triplets) and edges.scales is None:
                if is_sharded(term):
                    raise AttributeError("There is no graph_, as each process of the fit held only a part of it.")
                return edges
    raise AttributeError(f"There is no graph_, as {type(loss).__name__} holds no graph of affinities.")


def is_sharded(loss: nn.Module) -> bool:
    """Whether this process holds only its shard of some graph of a prepared loss."""
    return any(edges.own is not edges for edges in graphs_of(loss))


def _items(value: object) -> Iterable[object]:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list | tuple) else [value]
