"""Training an encoder in mini-batches: by a loss alone, or after a warm start on the free map."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor, nn

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.base import data_unit, graphs_of, parts_of
from gpumaps.losses.decoders import decoder_of
from gpumaps.losses.distillation import AnchorCrossEntropy, Regression
from gpumaps.models.encoders import AnchorLogits, Encoder
from gpumaps.neighbors.index import Index
from gpumaps.runtime.devices import kth_smallest
from gpumaps.runtime.memory import free_memory
from gpumaps.training import Adam, Phase, Plan, Ramp
from gpumaps.training.batches import mini_batches, seeding_torch, steps_for
from gpumaps.training.plan import stretched
from gpumaps.training.problem import Fit, Problem, fit_problem
from gpumaps.training.row_loader import Rows
from gpumaps.training.trainer import for_all_stages

LEARNING_RATE = 3e-3
_FEWEST_STEPS, _MOST_STEPS = 1000, 20_000
_EPOCHS, _EPOCHS_WITHOUT_DISTILLING = 30, 12
_JITTER, _GAP_SAMPLE = 0.5, 2000
# The epochs, and the share of them that copies the free map: by head, and where the loss has parameters to learn.
_LINEAR_HEAD, _ANCHOR_HEAD, _LEARNING = (12, 0.75), (8, 0.9), (_EPOCHS, 0.25)
# After a warm start the loss refines the map; at the full rate its noise would shake it apart.
_REFINING_RATE = 0.05
_ANCHOR_RATE = 9e-3  # A classification is stable at a higher rate than a regression.
_NEIGHBOR_MAP_UNIT = 10.0  # Between the spreads of UMAP's and t-SNE's maps.
_SHARE_FOR_SCALED_ROWS = 1 / 8


@dataclass
class EncoderTraining:
    """The settings of one encoder's training. Those left at None follow from the number of rows and the head."""

    data: Data
    rows: Rows
    batch_size: int = 256
    steps: int | None = None
    learning_rate: float | None = None
    distill: float | None = None
    callbacks: Sequence[Callable[..., Any]] = field(default_factory=list)
    projection: Callable[[Tensor], Tensor] | None = None  # Of each batch's points, while the loss trains them.
    schedules: dict[str, Any] = field(default_factory=dict)  # Of the loss's attributes.
    _scaled: Rows | None = None

    def from_weights(self, model: Encoder, loss: Loss, free_plan: Plan | None = None) -> Fit:
        """Train on the prepared `loss` alone, under the schedules of its `free_plan`."""
        steps = self.total_steps(_EPOCHS if free_plan is None or _learns(loss) else _EPOCHS_WITHOUT_DISTILLING)
        self._prepare(model, steps, jitters=free_plan is not None or decoder_of(loss) is not None)
        if free_plan is not None:
            model.scale_map(_map_unit(loss))
            model.jitter *= all(part.tolerates_jitter for part in parts_of(loss))
        plan = self._plan(steps, self.learning_rate or LEARNING_RATE, self.schedules, free_plan)
        return self._lower(model, loss, plan)

    def from_map(self, model: Encoder, loss: Loss, free: Fit) -> Fit:
        """Train `model` to copy the map of a `free` fit, and then on the prepared `loss` as that fit left it."""
        learns, rate = _learns(loss), self.learning_rate or LEARNING_RATE
        epochs, share = _LEARNING if learns else _LINEAR_HEAD if model.head is None else _ANCHOR_HEAD
        steps = self.total_steps(epochs)
        warm_steps = int(steps * (share if self.distill is None else self.distill))
        self._prepare(model, steps, jitters=True)
        warm = self._copy(model, free.map.detach().cpu(), warm_steps)
        model.jitter *= 1 if learns else 0.5  # Less jitter, as refining has to fit fine detail.
        model.jitter *= all(part.tolerates_jitter for part in parts_of(loss))
        plan = self._plan(
            steps - warm_steps, rate * (0.5 if learns else _REFINING_RATE), free.settings | self.schedules
        )
        fit = self._lower(model, loss, plan)
        return replace(fit, settings=free.settings, log=free.log | warm.log | fit.log)

    def total_steps(self, epochs: int = _EPOCHS) -> int:
        """The steps of the warm start and of the loss together."""
        wanted = steps_for(epochs, self.data, self.batch_size)
        return min(max(wanted, _FEWEST_STEPS), _MOST_STEPS) if self.steps is None else self.steps

    def _prepare(self, model: Encoder, steps: int, jitters: bool) -> None:
        data, device = self.data, self.rows.device
        model.to(device).eval()
        self.rows.through(model, data.rng("trial").integers(data.n, size=2))  # A wrong network fails now.
        is_linear = sum(1 for _ in model.network.parameters()) <= 2  # So it needs no jitter.
        model.jitter = self._jitter() if jitters and not is_linear else 0.0
        # Scaling and projecting a row can cost as much as the network, so it is done once if there is room.
        if model.scaling is None or not self.rows.is_fixed or steps * self.batch_size < data.n:
            return
        width = model.scaling.n_outputs
        if 4 * data.n * width <= _SHARE_FOR_SCALED_ROWS * min(free_memory(), free_memory(data.device)):
            self._scaled = Rows(self.rows.through(model.scaling, to=data.device), (width,), device)

    def _copy(self, model: Encoder, free_map: Tensor, steps: int) -> Fit:
        """The warm start: a regression on the map's points, or a classification by its anchors."""
        regression = Regression(free_map)
        centre = free_map.mean(dim=0)
        model.scale_map(regression.spread, centre)
        student: nn.Module = model
        loss: Loss = regression
        rate = LEARNING_RATE
        if model.head is not None:
            targets = model.head.spread_over(
                ((free_map - centre) / regression.spread).numpy(), self.data.rng("anchors")
            )
            student, loss, rate = AnchorLogits(model, model.head), AnchorCrossEntropy(*targets), _ANCHOR_RATE
        plan = self._plan(steps, self.learning_rate or rate, {})
        return self._train(student, loss, plan, for_all_stages(self.callbacks), "warm start")

    def _jitter(self) -> float:
        """A share of the difference between two random rows that is less than the gap between neighbours.

        Training on rows moved so far teaches the network the space between them, where new rows fall.
        """
        data, neighbors = self.data, self.data.known_neighbors
        if data.metric != "euclidean":
            return 0.0
        index = data.index
        if neighbors is None:
            # Not worth a search: a sample gives an upper bound, and many rows need little jitter.
            sample = data.matrix[np.sort(data.rng("gaps").permutation(data.n)[:_GAP_SAMPLE])]
            index = Index(sample, "euclidean", data.device)
            gaps = kth_smallest(index.distances(index.X[:: max(1, index.n // 100)]), 2)
            nearest = gaps * (index.n / data.n)
        else:
            nearest = neighbors.nearest_distances()
        apart = index.pair_distances(*data.rng("jitter").integers(index.n, size=(2, 1000)))
        return _JITTER * min(float(nearest.median()) / (float(apart.median()) or math.inf), 1.0)

    @staticmethod
    def _plan(steps: int, rate: float, schedules: Mapping[str, Any], free_plan: Plan | None = None) -> Plan:
        rising, falling = Ramp(0.04, 1, until=0.03), Ramp(rate, 0, "cosine")

        def rate_at(through: float) -> float:
            return rising(through) * falling(through)

        phases = [Phase(steps, rate_at, loss=schedules)]
        if free_plan is not None and free_plan.steps:
            phases = stretched(free_plan, steps, rate_at, schedules)
        return Plan(phases, partial(Adam, betas=(0.9, 0.99), eps=1e-10))

    def _lower(self, model: Encoder, loss: Loss, plan: Plan) -> Fit:
        model.projection = self.projection
        fit = self._train(model, loss, plan, self.callbacks, "encoder")
        model.projection = None
        return fit

    def _train(
        self, model: nn.Module, loss: Loss, plan: Plan, callbacks: Sequence[Callable[..., Any]], stage: str
    ) -> Fit:
        read_scaled = None if self._scaled is None else self._scaled.read
        batches = mini_batches(self.data, self.rows.read, graphs_of(loss), self.batch_size, read_scaled=read_scaled)
        is_users = isinstance(model, Encoder) and model.scaling is None  # Its dropout draws from torch's generator.
        with seeding_torch(batches, self.data, self.rows.device) if is_users else nullcontext(batches) as batches:
            return fit_problem(Problem(self.data, loss, [model], plan, batches, callbacks, stage))


def _learns(loss: Loss) -> bool:
    """Whether a loss has parameters of its own, such as a decoder, and has yet to learn them."""
    return any(parameter.requires_grad for parameter in loss.parameters())


def _map_unit(loss: Loss) -> float:
    """What a network's outputs, of about 1, are multiplied by to span a good map."""
    return data_unit(loss) or _NEIGHBOR_MAP_UNIT
