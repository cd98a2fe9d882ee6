"""Training an encoder in mini-batches: by a loss alone, or after a warm start on the free map."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpumaps.graph import Data
from gpumaps.losses import Batch, Loss
from gpumaps.losses.base import data_unit, graphs_of, parts_of
from gpumaps.losses.decoders import decoder_of, prepare_again
from gpumaps.losses.distillation import AnchorCrossEntropy, Regression
from gpumaps.losses.tether import Tethered
from gpumaps.models.encoders import AnchorLogits, Encoder
from gpumaps.neighbors.index import Index
from gpumaps.runtime.devices import kth_smallest, median
from gpumaps.runtime.memory import free_memory
from gpumaps.training import Adam, Phase, Plan, Ramp
from gpumaps.training.batches import mini_batches, seeding_torch
from gpumaps.training.plan import set_on_loss, stretched
from gpumaps.training.problem import Fit, Problem, fit_problem
from gpumaps.training.row_loader import Rows
from gpumaps.training.stream_windows import StreamWindows, Window
from gpumaps.training.trainer import Callback, for_all_stages

LEARNING_RATE = 3e-3
_FEWEST_STEPS, _MOST_STEPS = 1000, 20_000
_EPOCHS, _EPOCHS_WITHOUT_DISTILLING = 30, 12
_EPOCHS_OF_A_STREAM = 3  # Half of each batch is from the sample, and the last stage has some of the steps.
_JITTER, _GAP_SAMPLE = 0.5, 2000
# The epochs, and the share of them that copies the free map: by head, and where the loss has parameters to learn.
_LINEAR_HEAD, _ANCHOR_HEAD, _LEARNING = (12, 0.75), (8, 0.9), (_EPOCHS, 0.25)
# After a warm start the loss refines the map; at the full rate its noise would shake it apart.
_REFINING_RATE = 0.05
_ANCHOR_RATE = 9e-3  # A classification is stable at a higher rate than a regression.
_NEIGHBOR_MAP_UNIT = 10.0  # Between the spreads of UMAP's and t-SNE's maps.
_SHARE_FOR_SCALED_ROWS = 1 / 8
_FURTHER_RATE = 0.3  # Of the usual one, for a network that is fitted already.
_HOLDING, _SLACK = 2.0, 0.03  # A tether's force beside the loss's, and its slack in deviations of the map.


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
    windows: StreamWindows | None = None  # If the rows are only a sample of a stream.
    validation: Callable[[Encoder], Callback] | None = None  # Makes each stage's early stopping.
    optimizer: Callable[..., Any] | None = None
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
        copied = deepcopy(model.state_dict()) if self.validation and not learns else None
        fit = self._lower(model, loss, plan)
        if copied is not None and _best_score(warm) > _best_score(fit):
            model.load_state_dict(copied)
        return replace(fit, settings=free.settings, log=free.log | warm.log | fit.log)

    def further(self, model: Encoder, loss: Loss, free: Fit | None, settings: dict[str, float], held: Tensor) -> Fit:
        """Train a fitted `model` on: to copy a `free` map if there is one, and by a `loss` with these `settings`.

        The first rows are held at the points `held`.
        """
        learns, rate = _learns(loss), (self.learning_rate or LEARNING_RATE) * _FURTHER_RATE
        epochs, share = _LEARNING if learns else _LINEAR_HEAD if model.head is None else _ANCHOR_HEAD
        steps, log = self.total_steps(epochs), {}
        self._prepare(model, steps, jitters=all(part.tolerates_jitter for part in parts_of(loss)))
        if free is not None:
            log = free.log | self._copy(model, free.map.detach().cpu(), int(steps * share), is_fitted=True).log
            steps, rate = steps - int(steps * share), rate * (0.5 if learns else _REFINING_RATE)
        set_on_loss(loss, settings)
        fit = self._lower(model, self._holding(model, loss, held), self._plan(steps, rate, settings))
        return replace(fit, loss=loss, settings=settings, log=log | fit.log)

    def total_steps(self, epochs: int = _EPOCHS) -> int:
        """The steps of the warm start and of the loss together."""
        wanted = self._steps_for(epochs)
        return max(min(wanted, _MOST_STEPS), self.fewest_steps) if self.steps is None else self.steps

    @property
    def fewest_steps(self) -> int:
        """By default. They are enough to see every row of a stream."""
        return max(_FEWEST_STEPS, 0 if self.windows is None else self._steps_for(_EPOCHS_OF_A_STREAM))

    def _steps_for(self, epochs: int) -> int:
        n_rows = self.data.n if self.windows is None else self.windows.sample.n_rows
        return epochs * n_rows // (self.batch_size * self.data.ranks.size)

    def _prepare(self, model: Encoder, steps: int, jitters: bool) -> None:
        data, device = self.data, self.rows.device
        model.to(device).eval()
        trial = data.rng("trial").integers(data.n, size=2)
        model.fit_queries(self.rows.read(trial), data.rng("queries"))
        self.rows.through(model, trial)  # A wrong network fails now.
        is_linear = sum(1 for _ in model.network.parameters()) <= 2  # So it needs no jitter.
        model.jitter = self._jitter() if jitters and not is_linear else 0.0
        if steps * self.batch_size >= data.n and self.windows is None:
            self._scaled = self._scaled_once(model, self.rows)

    def _scaled_once(self, model: Encoder, rows: Rows) -> Rows | None:
        """Scaling and projecting a row can cost as much as the network, so it is done once if there is room."""
        if model.scaling is None or not rows.is_fixed:
            return None
        device, width = self.data.device, model.scaling.n_outputs
        if 4 * len(rows) * width > _SHARE_FOR_SCALED_ROWS * min(free_memory(), free_memory(device)):
            return None
        return Rows(rows.through(model.scaling, to=device), (width,), rows.device)

    def _holding(self, model: Encoder, loss: Loss, points: Tensor) -> Loss:
        """The loss with the first rows tied to these points, by a multiple of its own force on a typical row."""
        n, batch = self.data.n, mini_batches(self.data, self.rows.read, graphs_of(loss), self.batch_size)(0)
        with torch.enable_grad():
            Z = batch.through(model).detach().requires_grad_()
            forces = batch.own(torch.autograd.grad(loss(Z, batch), Z)[0]).norm(dim=1)
        force = _HOLDING * float(median(forces)) * len(forces) / n
        anchors = nn.functional.pad(points, (0, 0, 0, n - len(points)))
        slack = _SLACK * Regression(points).spread
        return Tethered(loss, anchors, (torch.arange(n, device="cpu") < len(points)).float() * force, slack)

    def _copy(self, model: Encoder, free_map: Tensor, steps: int, is_fitted: bool = False) -> Fit:
        """The warm start: a regression on the map's points, or a classification by its anchors."""
        loss: Regression | AnchorCrossEntropy
        loss = regression = Regression(free_map)
        if not is_fitted:
            model.scale_map(regression.spread, free_map.mean(dim=0))
        student: nn.Module = model
        centre, scale, rate = model.map_centre.cpu(), float(model.map_scale), LEARNING_RATE
        if model.head is not None:

            def in_head(points: Tensor) -> np.ndarray:
                return ((points - centre) / scale).numpy()

            lay_out = model.head.extend_over if is_fitted else model.head.spread_over
            layout = lay_out(in_head(free_map), self.data.rng("anchors"))
            loss = AnchorCrossEntropy(free_map, lambda points: layout.shares(in_head(points)))
            student, rate = AnchorLogits(model, model.head), _ANCHOR_RATE
        rate = (self.learning_rate or rate) * (_FURTHER_RATE if is_fitted else 1)
        plan, callbacks = self._plan(steps, rate, {}), for_all_stages(self.callbacks)
        problem = Problem(self.data, loss, [student], plan, None, callbacks, "warm start")
        return self._train(model, problem, lambda window: loss.aim_at(window.points(free_map)))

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

    def _plan(self, steps: int, rate: float, schedules: Mapping[str, Any], free_plan: Plan | None = None) -> Plan:
        rising, falling = Ramp(0.04, 1, until=0.03), Ramp(rate, 0, "cosine")

        def rate_at(through: float) -> float:
            return rising(through) * falling(through)

        phases = [Phase(steps, rate_at, loss=schedules)]
        if free_plan is not None and free_plan.steps:
            phases = stretched(free_plan, steps, rate_at, schedules)
        return Plan(phases, self.optimizer or partial(Adam, betas=(0.9, 0.99), eps=1e-10))

    def _lower(self, model: Encoder, loss: Loss, plan: Plan) -> Fit:
        model.projection = self.projection
        problem = Problem(self.data, loss, [model], plan, None, self.callbacks, "encoder")
        fit = self._train(model, problem, lambda window: prepare_again(loss, window.data))
        if self.windows is not None:
            prepare_again(loss, self.data)
        model.projection = None
        return fit

    def _train(self, model: Encoder, problem: Problem, turn_to: Callable[[Window], None]) -> Fit:
        """Fit one stage in mini-batches. On a stream, `turn_to` makes its loss ready for each window."""
        data, loss = self.data, problem.loss

        def batches_of(data: Data, rows: Rows, scaled: Rows | None) -> Callable[[int], Batch]:
            read_scaled = None if scaled is None else scaled.read
            return mini_batches(data, rows.read, graphs_of(loss), self.batch_size, read_scaled=read_scaled)

        def batches_of_window(window: Window, is_midway: bool) -> Callable[[int], Batch]:
            state = deepcopy(loss.state_dict()) if is_midway else None
            turn_to(window)
            if state is not None:  # Preparing has reset the running means that a checkpoint had brought back.
                loss.load_state_dict(state)
            rows = self.rows.over(window.data.matrix)
            return batches_of(window.data, rows, self._scaled_once(model, rows))

        validations = [] if self.validation is None else [self.validation(model)]
        # A logger comes last, so that it finds what the others have recorded.
        callbacks = sorted([*problem.callbacks, *validations], key=lambda callback: bool(for_all_stages([callback])))
        with ExitStack() as stack:
            if self.windows is None:
                batches = batches_of(data, self.rows, self._scaled)
            else:
                steps = 0 if problem.plan is None else problem.plan.steps
                batches = stack.enter_context(
                    self.windows.batches(problem.stage, steps, self.batch_size, batches_of_window)
                )
            if model.scaling is None:  # A user's dropout draws from torch's generator.
                batches = stack.enter_context(seeding_torch(batches, data, self.rows.device))
            return fit_problem(replace(problem, batches=batches, callbacks=callbacks))


def _best_score(fit: Fit) -> float:
    """That on held-out rows, of the weights that a stage has kept."""
    (log,) = fit.log.values()
    return max(log["validation"]["value"]) if "validation" in log else -math.inf


def _learns(loss: Loss) -> bool:
    """Whether a loss has parameters of its own, such as a decoder, and has yet to learn them."""
    return any(parameter.requires_grad for parameter in loss.parameters())


def _map_unit(loss: Loss) -> float:
    """What a network's outputs, of about 1, are multiplied by to span a good map."""
    return data_unit(loss) or _NEIGHBOR_MAP_UNIT
