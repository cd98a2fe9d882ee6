"""A recipe's fit that goes on from an earlier map, as `update` and `align` both make."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.equal_rows import join_twins
from gpumaps.graph.neighborhoods import drawn_in
from gpumaps.methods.core.fitted_map import FittedMap
from gpumaps.methods.core.pins import Pins, among_rows
from gpumaps.models import Coordinates
from gpumaps.out_of_sample.continuation import ending, tethered
from gpumaps.training import Trainer, whole_batches
from gpumaps.training.plan import loss_settings, set_on_loss


def why_not_trained_on(model: Any) -> str | None:
    """What keeps a fitted estimator from training on from a map, if anything does."""
    if getattr(model, "encoder", None) is not None:
        return "its map is drawn by an encoder"
    if not model._keeps_rows():
        return "its map is a projection"
    if not model._map_is_coordinates or (not model.history_["step"] and model.max_iter != 0):
        return "its map is solved for as a whole"
    return None


def begin_fit(model: Any, data: Data, pins: Pins | None, may_merge: bool = True) -> np.ndarray | None:
    """Give a recipe a loss that is not yet prepared, as `Recipe.fit` does, and return the rows' twins."""
    loss, twins = model._whole_loss(), model._find_twins(data, None, pins)
    model.twins_ = twins if may_merge and twins is not None and model._merges_repeats(data, loss, twins) else None
    model._fitted = FittedMap(loss, data, model.twins_)
    return twins


def train_on(
    model: Any,
    start: Tensor,
    held: np.ndarray,
    twins: np.ndarray | None,
    pins: Pins | None,
    *,
    skipped: float,
    length: float,
    tether: float,
    frozen: np.ndarray | None = None,
) -> Tensor:
    """Finish such a fit, once the loss is prepared, from a `start` to which the `held` distinct rows are tethered.

    Those that are `frozen` do not move at all.
    """
    fitted: FittedMap = model._fitted
    data, pins = fitted.distinct, None if pins is None else among_rows(pins, fitted.distinct.rows)
    with model._arguments({"max_iter": model.max_iter or None}):  # A map that was taken as given needs steps too.
        plan = ending(model._free_plan(data), skipped, length)
    set_on_loss(fitted.loss, loss_settings(plan, plan.steps))
    fixed = np.union1d([] if frozen is None else frozen, [] if pins is None else pins[0].cpu()).astype(np.int64)
    points = Coordinates(start, torch.from_numpy(fixed).to(start.device) if len(fixed) else None)
    points.register_forward_hook(lambda _, inputs, Z: Z if inputs else fitted.with_repeats(Z))  # For callbacks.
    loss = tethered(fitted.loss, data, start, held, tether)
    trainer = Trainer(points, loss, plan, whole_batches(data), model.callbacks or ())
    model.history_, fitted.settings = trainer.run(), loss_settings(plan, trainer.step)

    Z = points(None).detach()
    if (isolated := data.isolated_rows()) is not None:
        Z = drawn_in(Z, isolated, model.twins_ is not None)
    Z = fitted.with_repeats(Z if pins is None else Z.index_put((pins[0],), pins[1]))
    if twins is not None and data.known_neighbors is not None:
        Z = join_twins(Z, twins)
    model.model_ = Coordinates(Z)
    model._keep_attributes(fitted.data, Z)
    fitted.keep(Z, keep_rows=True)
    return Z
