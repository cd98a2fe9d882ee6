"""How each stage of a fit is divided among several ranks.

The ranks divide the neighbour queries, the graph's rows, the sums over edges and sampled pairs, the spreading and
gathering on the mesh, the optimiser's state, and an encoder's batches.

Every rank has all the rows and the search's index of them, the start, and the map, which is gathered after each step.
Each also repeats the mesh's FFT, an exact sum over all pairs, and the tree.
"""

import atexit
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from scipy import sparse
from torch import Tensor, nn

from gpumaps.distributed.coordinates import ShardBatch, ShardedCoordinates
from gpumaps.distributed.edges import ShardedEdges
from gpumaps.distributed.neighbors import ShardedNeighbors
from gpumaps.distributed.process_group import ProcessGroup, start_default_group
from gpumaps.graph import Data
from gpumaps.losses import Batch, Loss
from gpumaps.losses.base import is_sharded
from gpumaps.neighbors.index import Index
from gpumaps.ops import Edges
from gpumaps.runtime.device_rows import on_host
from gpumaps.runtime.progress import show_progress
from gpumaps.runtime.ranks import ONE_PROCESS, Ranks, active_ranks
from gpumaps.training import Adam, Momentum, Plan
from gpumaps.training.edge_sampling import Drawn, EdgeSampler

_COMPARED_ROWS = 100
# Freeing a gloo group waits for its threads, which just after an exchange may be waiting for the interpreter's lock.
# So a block's groups are freed at the end of the next.
_ended_groups: list[Any] = []


@contextmanager
def use_ranks() -> Iterator[None]:
    """Share each fit within this block among the ranks of ``torch.distributed``.

    Every rank must fit the same estimator to the same rows, and ends with the same map. Without a process group,
    one is made from torchrun's variables, and each rank takes the GPU of its local rank.
    In a process that has neither a group nor those variables, this does nothing.
    """
    has_group = dist.is_available() and dist.is_initialized()
    size = dist.get_world_size() if has_group else int(os.environ.get("WORLD_SIZE", 1))
    if size == 1 or active_ranks.get().size > 1:
        yield
        return
    if not has_group:
        if torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        start_default_group()
        # It outlives the block, so that the next block need not meet again.
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    ranks = SeveralRanks(dist.get_rank(), size, {})
    token = active_ranks.set(ranks)
    try:
        yield
        ranks.any(False)  # No rank hangs up while another is still listening.
    finally:
        active_ranks.reset(token)
        groups, ranks.groups = ranks.groups or {}, None
    # Not after an error, as ending an NCCL group can wait for ranks that will never come.
    for group in groups.values():
        dist.destroy_process_group(group)
    _ended_groups[:] = groups.values()


class SeveralRanks(ProcessGroup):
    """The stages of `Ranks`, for `size` processes."""

    @contextmanager
    def sharing(self, data: Data, device: torch.device) -> Iterator[None]:
        self._check_alike(data, device)
        data.seed, data.ranks, self.has_warned = self.on_first(lambda: data.seed), self, False
        with ExitStack() as undo:
            undo.callback(setattr, data, "ranks", ONE_PROCESS)
            # A fit that a callback starts is one rank's own.
            undo.callback(active_ranks.reset, active_ranks.set(ONE_PROCESS))
            if self.rank:
                undo.enter_context(show_progress(False))
            yield

    def search(self, index: Index, k: int, search_all: Any) -> Any:
        return ShardedNeighbors(index.neighbors_of(self.rows(index.n), k), self, index.n)

    def shard_neighbors(self, neighbors: Any) -> Any:
        n = len(neighbors.indices)
        return ShardedNeighbors(neighbors.of_rows(self.rows(n)), self, n)

    def for_loss(self, loss: Loss) -> Ranks:
        if is_sharded(loss):
            return self
        self.warn_unsharded()
        return ONE_PROCESS

    def shard_coordinates(self, coordinates: Any, plan: Plan) -> Any:
        coordinates.points.detach().copy_(self.from_first(coordinates.points))
        if getattr(plan.optimizer, "func", plan.optimizer) not in (Adam, Momentum):
            return coordinates  # An optimiser that may look at all points at once, as L-BFGS does, gets them all.
        return ShardedCoordinates(coordinates, self)

    def shard_batch(self, batch: Any) -> Any:
        return ShardBatch(batch, self)

    def draw_edges(
        self, edges: Edges, sampler: EdgeSampler, batches: Any, count: int, rng: np.random.Generator
    ) -> Drawn:
        """Each rank draws for the rows that it owns in every batch, and is sent the draws for its own batch."""
        if not isinstance(edges, ShardedEdges):
            return super().draw_edges(edges, sampler, batches, count, rng)
        owned, batches = self.rows(edges.n_rows), np.stack(batches)
        here = (batches >= owned.start) & (batches < owned.stop)
        drawn, table = sampler.draw(batches[here] - owned.start, count, rng), np.zeros((3, *batches.shape, count))
        table[:, here] = drawn.columns, drawn.weights, drawn.edge_weights
        columns, weights, edge_weights = self.sum(torch.from_numpy(table)).numpy()[:, self.rank]
        return Drawn(columns.astype(np.int32), weights.astype(np.float32), None, edge_weights.astype(np.float32))

    def replicate(self, evaluate: Any, model: nn.Module, loss: Loss) -> Any:
        shared = [parameter for parameter in _replicas(model, loss).parameters() if parameter.requires_grad]
        if not shared:
            return evaluate
        group = self.group(shared[0].device.type)
        return nn.parallel.DistributedDataParallel(_Objective(evaluate, shared), process_group=group)

    def match_buffers(self, model: nn.Module, loss: Loss) -> None:
        for buffer in _replicas(model, loss).buffers():
            buffer.copy_(self.from_first(buffer))

    def _check_alike(self, data: Data, device: torch.device) -> None:
        sample = on_host(data.matrix[:: max(data.n // _COMPARED_ROWS, 1)])
        rows = tuple(data.matrix.shape), zlib.crc32((sample.data if sparse.issparse(sample) else sample).tobytes())
        card = str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else None
        all_rows, kinds, cards = zip(*self.objects((rows, device.type, card)), strict=True)
        if len(set(all_rows)) > 1:
            raise ValueError("The ranks were given different rows. Give each all of X: they divide the work.")
        if set(kinds) not in ({"cpu"}, {"cuda"}):
            raise ValueError(f"Ranks must all be on CUDA or all on the CPU, not {', '.join(kinds)}. Use device='cpu'.")
        if card is not None and len(set(cards)) < self.size:
            raise ValueError("Two ranks have the same GPU. Start one rank for each GPU, with device='auto' or 'cuda'.")
        if data.n < self.size:
            raise ValueError(f"{data.n} rows cannot be shared among {self.size} ranks. Start fewer.")


def _replicas(model: nn.Module, loss: Loss) -> nn.Module:
    """What every rank has a copy of."""
    return nn.ModuleList([loss] if isinstance(model, ShardedCoordinates) else [model, loss])


class _Objective(nn.Module):
    """It holds no buffers, which would be sent in every step, and may be on the host."""

    def __init__(self, evaluate: Callable[[Batch], Tensor], shared: list[nn.Parameter]) -> None:
        super().__init__()
        self.evaluate, self.shared = evaluate, nn.ParameterList(shared)

    def forward(self, batch: Batch) -> Tensor:
        # DistributedDataParallel waits for a gradient of every parameter, even one that this step did not use.
        return self.evaluate(batch) + sum(parameter.flatten()[:0].sum() for parameter in self.shared)
