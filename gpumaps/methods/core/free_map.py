"""A recipe's map of free coordinates: solved for, or trained from its starts."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.neighborhoods import drawn_in
from gpumaps.losses import Loss
from gpumaps.losses.base import data_unit
from gpumaps.methods.core.best_start import best_of
from gpumaps.methods.core.fitted_map import FittedMap
from gpumaps.methods.core.pins import Pins, among_rows, pinned_coordinates
from gpumaps.models import Coordinates
from gpumaps.training import Plan, Trainer, whole_batches
from gpumaps.training.plan import loss_settings
from gpumaps.training.trainer import Callback


class FreeRecipe(Protocol):
    """What a free map asks of a `Recipe` that is being fitted."""

    init: Any
    n_init: int
    twins_: np.ndarray | None
    _fitted: FittedMap

    def solve(self, data: Data) -> Tensor | None: ...
    def make_start(self, data: Data) -> Tensor: ...
    def _free_plan(self, data: Data) -> Plan: ...
    def _refuse_starts(self, reason: str) -> None: ...
    def _map_from_trained(self, data: Data, points: Tensor) -> Tensor: ...


def free_map(
    recipe: FreeRecipe, data: Data, loss: Loss, pins: Pins | None = None, callbacks: Sequence[Callback] = ()
) -> tuple[Tensor, dict[str, list[Any]], dict[str, float]]:
    """The map of free coordinates under a prepared loss, its history, and the loss's settings at the last step."""
    ranks = data.ranks.for_loss(loss)
    # Processes that repeat one another's work on GPUs need not agree, so each map is taken from the first.
    if (solved := recipe.solve(data)) is not None:
        if pins is not None:
            raise ValueError("A closed-form solution cannot keep rows pinned. Choose a solver that takes steps.")
        recipe._refuse_starts("this map has a closed form")
        return data.ranks.from_first(solved), {"step": [], "loss": []}, {}

    starts = [recipe.make_start(data.for_start(number)) for number in range(recipe.n_init)]
    plan = recipe._free_plan(data)
    if pins is not None:
        if not plan.steps:
            raise ValueError("A fit without steps cannot keep rows pinned. Raise max_iter, or give init= instead.")
        pins = among_rows(pins, data.rows)

    def train(start: Tensor, stage: str) -> tuple[Tensor, Trainer]:
        start = start if len(start) == data.n else start[data.rows]  # One that a recipe has for all the caller's rows.
        bring_neighbors = isinstance(recipe.init, str) and not data_unit(loss) and data.checkpointer.guards_layout
        model = Coordinates(start) if pins is None else pinned_coordinates(start, pins, data, bring_neighbors)
        model = ranks.shard_coordinates(model, plan)
        if recipe.twins_ is not None:  # A callback asks for the points without a batch's inputs, and gets every row's.
            model.register_forward_hook(lambda _, inputs, Z: Z if inputs else recipe._fitted.with_repeats(Z))
        trainer = Trainer(model, loss, plan, whole_batches(data), callbacks, stage, ranks)
        trainer.run(data.checkpointer)
        return data.ranks.from_first(model(None).detach()), trainer

    points, trainer = best_of(starts, train, data, loss, plan)
    Z = recipe._map_from_trained(data, points)
    if plan.steps and (isolated := data.isolated_rows()) is not None:
        Z = drawn_in(Z, isolated, recipe.twins_ is not None)
    if pins is not None:
        Z = Z.index_put((pins[0],), pins[1])
    return Z, trainer.history, loss_settings(plan, trainer.step)
