"""Free coordinates over ranks.

Every rank evaluates the whole loss on the whole map, so a loss needs no change. A sum over `ShardedEdges`, over
sampled pairs or on the mesh is split: each rank adds up its own rows' terms, which gives those rows' gradient, and
moves only those rows.

Such a sum's gradient is scaled up by the number of ranks on its way into a shard and down again on its way out to
the map, so that the *mean* over ranks is the true gradient of any parameter of the loss.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from gpumaps import ops
from gpumaps.distributed.edges import ShardedEdges
from gpumaps.distributed.process_group import ProcessGroup
from gpumaps.losses import Batch
from gpumaps.models import Coordinates
from gpumaps.ops import Edges
from gpumaps.ops.all_pairs.mesh import MeshField
from gpumaps.ops.all_pairs.summation import AllPairsMethod, choose_kernel, sum_through
from gpumaps.ops.gradients import any_learnable, check_points
from gpumaps.ops.lookup_table import PairFunction
from gpumaps.ops.negative_sampling import RingPositions
from gpumaps.ops.sums import sampled_part

# By a ring's order, which the batches of a fit share.
_own_positions = WeakIdKeyDictionary()


class _Exchange(torch.autograd.Function):
    """A step with a given backward pass. `is_map` marks the one that reads only the own rows of its gradient."""

    @staticmethod
    def forward(
        ctx: Any, tensor: Tensor, ahead: Callable[[Tensor], Tensor], back: Callable[[Tensor], Tensor], is_map: bool
    ) -> Tensor:
        ctx.back, ctx.is_map = back, is_map
        return ahead(tensor).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("A map that is shared among processes has no second derivatives. Take them in one.")
        return ctx.back(gradient), None, None, None


class ShardedCoordinates(Coordinates):
    """`Coordinates` whose parameter is this rank's rows. Calling it gives all rows, as gathered after the last step."""

    def __init__(self, whole: Coordinates, ranks: ProcessGroup) -> None:
        start, rows = whole.points.detach(), ranks.rows(len(whole.points))
        super().__init__(start[rows])
        self.ranks, self.rows, self.everyone = ranks, rows, start.clone()
        self.constraint = whole.constraint
        self.register_load_state_dict_post_hook(lambda module, keys: module.gather())

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return _Exchange.apply(self.points, lambda own: self.everyone, lambda gradient: gradient[self.rows], True)

    def constrain(self, learning_rate: float) -> None:
        self.gather()
        self.everyone.copy_(self.constraint.project(self.everyone))
        self.points.copy_(self.everyone[self.rows])

    def gather(self) -> None:
        """Fetch the other ranks' rows, always into one tensor, as a GPU's mesh knows a map by its memory."""
        self.ranks.gather(self.points, len(self.everyone), out=self.everyone)


class ShardBatch(Batch):
    """The whole batch, of whose sums each rank computes its own rows' part."""

    def __init__(self, whole: Batch, ranks: ProcessGroup) -> None:
        vars(self).update(vars(whole))
        self.ranks = ranks

    def edge_sum(
        self, Z: Tensor, edges: Edges, f: Callable[..., Tensor], *, per_row: bool = False, **options: Any
    ) -> Tensor:
        ones = [Z.new_ones(1) for _ in range(2 if options.get("with_weights") else 1)]
        if not isinstance(edges, ShardedEdges) or _depends_on_map(f(*ones)):
            return super().edge_sum(Z, edges, f, per_row=per_row, **options)
        ranks, one_sided, charges = edges.ranks, options.pop("one_sided", False), options.pop("charges", None)
        # In a plain sum over a symmetric graph, a row is pulled as much by others' edges as by its own.
        mirrored = edges.symmetric and not (one_sided or per_row) and charges is None
        part = ops.edge_sum(
            _own_rows(Z, ranks, 2 if mirrored else 1),
            edges.own,
            f,
            per_row=per_row,
            sources=Z.detach() if one_sided or mirrored else _read_by_all(Z, ranks),
            charges=None if charges is None else _read_by_all(charges, ranks),
            **options,
        )
        return _joined(part, ranks, self.n, per_row)

    def sampled_sum(self, Z: Tensor, f: PairFunction, n_samples: int = 16, **options: Any) -> Tensor:
        if any_learnable(options.get("weights"), f(Z.new_ones(1))):
            return super().sampled_sum(Z, f, n_samples, **options)
        ring = self._draw_ring(Z, n_samples)
        if ring.order not in _own_positions:
            _own_positions[ring.order] = RingPositions.of(ring.order, self.ranks.rows(len(ring.order)))
        # Every rank draws the same ring, on which a row is the partner of each of its own partners.
        part = sampled_part(_own_rows(Z, self.ranks, 2), Z, ring, _own_positions[ring.order], f, **options)
        return _joined(part, self.ranks, len(Z), False)

    def all_pairs_sum(
        self,
        Z: Tensor,
        f: PairFunction,
        *,
        per_row: bool = False,
        method: AllPairsMethod = "auto",
        spacing: float = 0.5,
    ) -> Tensor:
        check_points(Z, Z, None)
        if any_learnable(f(Z.new_ones(1))):
            return super().all_pairs_sum(Z, f, per_row=per_row, method=method, spacing=spacing)
        field = choose_kernel(Z.detach(), None, f, method, spacing)
        # A GPU sizes its mesh by its own free memory, and only equal meshes can be added.
        layouts = self.ranks.objects(field.layout if isinstance(field, MeshField) else None)
        if not isinstance(field, MeshField) or len(set(layouts)) > 1:
            return sum_through(field, Z, f, per_row)
        part = sum_through(partial(field, add_others=self.ranks.sum), _own_rows(Z, self.ranks, 1), f, per_row)
        return _joined(part, self.ranks, len(Z), per_row)


def _joined(part: Tensor, ranks: ProcessGroup, n: int, per_row: bool) -> Tensor:
    """A whole sum, from each rank's part."""
    if per_row:
        return _Exchange.apply(
            part, lambda own: ranks.gather(own, n), lambda gradient: gradient[ranks.rows(n)] * ranks.size, False
        )
    return _Exchange.apply(part, ranks.sum, lambda gradient: gradient * ranks.size, False)


def _own_rows(Z: Tensor, ranks: ProcessGroup, factor: int) -> Tensor:
    """This rank's rows of `Z`, with their gradient times `factor`."""
    n, rows, is_map = len(Z), ranks.rows(len(Z)), getattr(Z.grad_fn, "is_map", False)

    def back(gradient: Tensor) -> Tensor:
        gradient = gradient * (factor / ranks.size)
        if is_map:
            return torch.nn.functional.pad(gradient, (0, 0, rows.start, n - rows.stop))
        return ranks.gather(gradient, n)  # Points worked out from the map, as by centring it, may mix its rows.

    return _Exchange.apply(Z, lambda points: points[rows], back, False)


def _read_by_all(tensor: Tensor, ranks: ProcessGroup) -> Tensor:
    return _Exchange.apply(tensor, lambda same: same, lambda gradient: ranks.sum(gradient) / ranks.size, False)


def _depends_on_map(value: Tensor) -> bool:
    waiting, seen = [value.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if hasattr(node, "is_map"):
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False
