"""A problem, its fit, and the one function that leads from the first to the second."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from gpumaps.graph import Data
from gpumaps.losses import Batch, Loss
from gpumaps.losses.decoders import move_networks
from gpumaps.models import Coordinates
from gpumaps.runtime.ranks import Ranks
from gpumaps.training.batches import whole_batches
from gpumaps.training.best_start import badness, restorer
from gpumaps.training.log import Log
from gpumaps.training.plan import Plan, loss_settings
from gpumaps.training.trainer import Callback, Trainer


@dataclass(frozen=True, eq=False)
class Problem:
    """A loss to lower, and what to lower it over. It knows nothing of estimators.

    Attributes
    ----------
    data : Data
    loss : Loss
        Prepared from `data`.
    models : sequence of torch.nn.Module
        The model at each of its starts. Only `Coordinates` may have several.
    plan : Plan or None
        None if the model is the closed-form solution already.
    batches : callable, optional
        As for the `Trainer`; by default every row is in every step.
    callbacks, stage
        As for the `Trainer`. A checkpoint finds a stage by its name.
    """

    data: Data
    loss: Loss
    models: Sequence[nn.Module]
    plan: Plan | None = None
    batches: Callable[[int], Batch] | None = None
    callbacks: Sequence[Callback] = ()
    stage: str = "map"


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A solved problem.

    Attributes
    ----------
    model : torch.nn.Module
    loss : Loss
    history : dict
        That of the `Trainer`.
    log : dict
        That of the `Trainer` of each stage that led here, by the stage's name.
    settings : dict
        The loss's scheduled attributes, as the last step had them.
    map : tensor or None
        The points, if the model is `Coordinates`.
    """

    model: nn.Module
    loss: Loss
    history: dict[str, list[Any]] = field(default_factory=lambda: {"step": [], "loss": []})
    log: Log = field(default_factory=dict)
    settings: dict[str, float] = field(default_factory=dict)
    map: Any = None


def fit_problem(problem: Problem) -> Fit:
    """Train the model from each start, and keep the best. The loss is left as that training left it."""
    data, loss, plan, models = problem.data, problem.loss, problem.plan, problem.models
    ranks = data.ranks.for_loss(loss) if isinstance(models[0], Coordinates) else data.ranks
    if plan is None:
        return Fit(model=models[0], loss=loss, map=_points(models[0], data))
    if (parameter := next(models[0].parameters(), None)) is not None:
        move_networks(loss, parameter.device)  # One optimiser steps the model's parameters and the loss's.
    if len(models) == 1:
        return _train(problem, plan, models[0], problem.stage, ranks)
    if data.agreed(torch.equal(models[0](), models[1]())):
        raise ValueError("n_init has no effect, as every start is the same. Have make_start draw from data.rng.")
    reset, outcomes = restorer(loss, plan), []
    for number, model in enumerate(models, 1):
        reset()
        fit = _train(problem, plan, model, f"{problem.stage} (start {number} of {len(models)})", ranks)
        restore = restorer(loss, plan)
        outcomes.append((badness(fit.map, data, loss, plan), fit, restore))
    _, best, restore = min(outcomes, key=lambda outcome: outcome[0])
    restore()
    return replace(best, log={stage: log for _, fit, _ in outcomes for stage, log in fit.log.items()})


def _train(problem: Problem, plan: Plan, model: nn.Module, stage: str, ranks: Ranks) -> Fit:
    data = problem.data
    if isinstance(model, Coordinates):
        model = ranks.shard_coordinates(model, plan)
        if data.whole is not data:  # A callback asks for the points without a batch's inputs, and gets every row's.
            model.register_forward_hook(lambda _, inputs, Z: Z if inputs else data.to_all_rows(Z))
    trainer = Trainer(
        model, problem.loss, plan, problem.batches or whole_batches(data), problem.callbacks, stage, ranks
    )
    history = trainer.run(data.checkpointer)
    log, settings = {stage: trainer.log}, loss_settings(plan, trainer.step)
    return Fit(model=model, loss=problem.loss, history=history, log=log, settings=settings, map=_points(model, data))


def _points(model: nn.Module, data: Data) -> Tensor | None:
    # Processes that do the same work on GPUs need not agree, so the map is taken from the first.
    return data.ranks.from_first(model(None).detach()) if isinstance(model, Coordinates) else None
