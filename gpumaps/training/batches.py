"""Where the trainer's batches come from: everything at once, or a few rows with some of their edges."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps import ops
from gpumaps.graph import Data
from gpumaps.graph.target_distances import TargetDistances
from gpumaps.losses import Batch
from gpumaps.ops import Edges
from gpumaps.ops.all_pairs.gaussian import log_gaussian_sums
from gpumaps.ops.all_pairs.summation import AllPairsMethod
from gpumaps.ops.lookup_table import PairFunction
from gpumaps.ops.stress import stress_sum
from gpumaps.ops.sums import drawn_edge_sums, triplet_sum
from gpumaps.ops.triplets import Triplets
from gpumaps.runtime.devices import borrowed_generators, upload
from gpumaps.training.edge_sampling import Drawn, EdgeSampler


def whole_batches(data: Data, inputs: Tensor | None = None) -> Callable[[int], Batch]:
    """Every row in every step.

    Parameters
    ----------
    data : Data
    inputs : tensor, optional
        All rows as the model takes them; a non-parametric embedding takes none.

    Returns
    -------
    callable
        The `batches` of a `Trainer`.
    """

    @cache
    def order() -> Tensor:
        return torch.from_numpy(data.rng("seating").permutation(data.n).astype(np.int32)).to(data.device)

    order()  # Now, so that no step waits for the copy to the device.
    return lambda step: data.ranks.shard_batch(Batch(data.n, (data.seed, step), inputs, order))


def mini_batches(
    data: Data,
    read_rows: Callable[[np.ndarray], Tensor],
    graphs: Sequence[Edges] = (),
    batch_size: int = 256,
    edges_per_row: int = 2,
    read_scaled: Callable[[np.ndarray], Tensor] | None = None,
) -> Callable[[int], Batch]:
    """The `batches` of a `Trainer`: rows in shuffled epochs, each with a few edges of each graph, drawn by weight.

    `read_rows` gives the model's inputs, on its device, for an array of row numbers. `read_scaled` gives them as
    an encoder's scaling leaves them, if that was worked out beforehand.
    """
    size = min(batch_size, data.n)
    rank, n_ranks = data.ranks.rank, data.ranks.size
    samplers = {edges: EdgeSampler(edges.own) for edges in graphs}

    @lru_cache(maxsize=min(n_ranks, 2))
    def epoch_order(epoch: int) -> np.ndarray:
        return data.rng("epoch", epoch).permutation(data.n)

    def rows_of(number: int) -> np.ndarray:
        epoch, place = divmod(number, data.n // size)
        return epoch_order(epoch)[place * size : (place + 1) * size]

    def batch(step: int) -> Batch:
        # In one step, ranks take the batches that one process would take in turn.
        number, everyones = step * n_ranks + rank, [rows_of(step * n_ranks + other) for other in range(n_ranks)]
        own, rng = everyones[rank], data.rng("edges", number)
        drawn = {
            edges: data.ranks.draw_edges(edges, sampler, everyones, edges_per_row, rng)
            for edges, sampler in samplers.items()
        }
        rows, seed = np.concatenate([own, *(edges.columns.ravel() for edges in drawn.values())]), (data.seed, number)
        if read_scaled is None:
            return MiniBatch(data.n, seed, read_rows(rows), own, drawn)
        return ScaledBatch(data.n, seed, read_scaled(rows), own, drawn, partial(read_rows, rows))

    return batch


@contextmanager
def seeding_torch(
    batches: Callable[[int], Batch], data: Data, device: torch.device
) -> Iterator[Callable[[int], Batch]]:
    """Batches that first seed torch's global generator for their step. It is put back after the block."""
    with borrowed_generators(device) as seed:

        def seeded(step: int) -> Batch:
            seed(int(data.rng("dropout", step * data.ranks.size + data.ranks.rank).integers(2**62)))
            return batches(step)

        yield seeded


class MiniBatch(Batch):
    """Some rows, followed by some of their neighbours. Its sums are unbiased estimates; see `Batch`."""

    def __init__(
        self, n: int, seed: tuple[int, int], inputs: Tensor, own: np.ndarray, drawn: dict[Edges, Drawn]
    ) -> None:
        super().__init__(n, seed, inputs)
        self.rows, self.size, self._drawn = torch.from_numpy(own), len(own), drawn
        self._device = inputs.device
        self._sliced: tuple[Tensor, Tensor] | None = None
        starts = np.cumsum([self.size, *(edges.columns.size for edges in drawn.values())])
        self._starts = dict(zip(drawn, starts.tolist(), strict=False))

    def edge_sum(
        self, Z: Tensor, edges: Edges, f: Callable[..., Tensor], *, per_row: bool = False, **options: Any
    ) -> Tensor:
        drawn, start = self._find(edges)
        factors = drawn.weights
        if options.pop("with_weights", False):  # Each edge counts by the inverse of its chance to be drawn.
            factors = factors / np.where(drawn.edge_weights == 0, np.float32(1), drawn.edge_weights)
            options["edge_weights"] = upload(torch.from_numpy(drawn.edge_weights), Z.device)
        weights = upload(torch.from_numpy(factors), Z.device)
        scales = None if drawn.scales is None else upload(torch.from_numpy(drawn.scales.ravel()), Z.device)
        ends = (Z.detach() if options.pop("one_sided", False) else Z)[start : start + drawn.columns.size]
        if options.get("charges") is not None:
            options["charges"] = self._entries(options["charges"], torch.from_numpy(drawn.columns.ravel()))
        rows = drawn_edge_sums(self.own(Z), ends, weights, f, scales, **options)
        return rows if per_row else self.row_sum(rows)

    def sampled_sum(self, Z: Tensor, f: PairFunction, n_samples: int = 16, **options: Any) -> Tensor:
        if options.get("weights") is not None:
            options["weights"] = self.pick(options["weights"])
        # Negative samples cost little beside the network, so more are drawn than were asked for.
        within = super().sampled_sum(self.own(Z), f, 4 * n_samples, **options)
        return within * (self.n * (self.n - 1) / (self.size * (self.size - 1)))

    def all_pairs_sum(self, Z: Tensor, f: PairFunction, *, per_row: bool = False, **options: Any) -> Tensor:
        within = ops.all_pairs_sum(self.own(Z), f, per_row=per_row, method="exact")
        return within * ((self.n - 1) / (self.size - 1) * (1 if per_row else self.n / self.size))

    def log_gaussian_sums(self, Z: Tensor, *, method: AllPairsMethod = "auto") -> Tensor:
        with ops.use_backend("torch"):  # Among so few rows, many are outlying.
            return log_gaussian_sums(self.own(Z), method="exact") + math.log((self.n - 1) / (self.size - 1))

    def triplet_sum(self, Z: Tensor, triplets: Triplets, f: PairFunction) -> Tensor:
        drawn, start = self._find(triplets)
        size = drawn.columns.size
        near, far = torch.arange(size, device=Z.device).reshape(self.size, 2, -1).unbind(dim=1)
        local = Triplets.from_pairs(near, far, upload(torch.from_numpy(drawn.weights), Z.device), size)
        return triplet_sum(self.own(Z), local, f, sources=Z[start : start + size]) * (self.n / self.size)

    def mean_stress(self, Z: Tensor, targets: TargetDistances) -> Tensor:
        if targets.edges is not None:
            return self._mean_stress_of_edges(Z, targets)
        own = self.own(Z)
        total = stress_sum(own, own, *targets.among(own, self.rows.numpy()))
        return self._pairs_once(total / (self.size * (self.size - 1) / 2))

    def row_sum(self, values: Tensor) -> Tensor:
        return values.sum(dim=0) * (self.n / self.size)

    def own(self, points: Tensor) -> Tensor:
        if not (points.requires_grad and torch.is_grad_enabled()):
            return points[: self.size]
        # Sums share one slice, as each slice costs two launches on the way back.
        if self._sliced is None or self._sliced[0] is not points:
            self._sliced = points, points[: self.size]
        return self._sliced[1]

    def pick(self, per_row: Tensor) -> Tensor:
        return self._entries(per_row, self.rows)

    def remember(self, per_row: Tensor, values: Tensor) -> None:
        per_row[upload(self.rows, per_row.device)] = values.detach().to(per_row)

    def _find(self, edges: Edges) -> tuple[Drawn, int]:
        """What was drawn from `edges`, and where in `Z` its rows start."""
        if edges not in self._drawn:
            raise ValueError("To be trained in mini-batches, a loss must keep its Edges as attributes, set in prepare.")
        return self._drawn[edges], self._starts[edges]

    def _entries(self, per_row: Tensor, rows: Tensor) -> Tensor:
        return upload(per_row.index_select(0, upload(rows, per_row.device)), self._device)


class ScaledBatch(MiniBatch):
    """A batch whose encoder starts from `scaled` rows. The rows themselves are `read` only if a loss asks for them."""

    def __init__(
        self,
        n: int,
        seed: tuple[int, int],
        scaled: Tensor,
        own: np.ndarray,
        drawn: dict[Edges, Drawn],
        read: Callable[[], Tensor],
    ) -> None:
        super().__init__(n, seed, scaled, own, drawn)
        self._scaled, self._read = vars(self).pop("inputs"), read

    @cached_property
    def inputs(self) -> Tensor:  # type: ignore[override]
        return self._read()

    def through(self, model: Callable[..., Tensor]) -> Tensor:
        return model(self._scaled, scaled=True)
