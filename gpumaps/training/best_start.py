"""Telling which of several starts gave the best map."""

from collections.abc import Callable
from copy import deepcopy
from statistics import fmean

import numpy as np
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.base import is_lowered_by_training
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.training.batches import whole_batches
from gpumaps.training.plan import Plan, loss_settings, owners_of, set_on_loss

_N_DRAWS = 16
_N_RECALLED, _MOST_SCORED_ROWS = 15, 20_000


def badness(points: Tensor, data: Data, loss: Loss, plan: Plan) -> float:
    """The loss of a trained map; or if training does not lower that, how few neighbours it keeps."""
    is_lowered = is_lowered_by_training(loss)
    return data.agreed(_final_loss(points, data, loss, plan) if is_lowered else -_neighbors_kept(points, data))


def restorer(loss: Loss, plan: Plan) -> Callable[[], None]:
    """What puts back all that training changes in a loss: its parameters, buffers and scheduled attributes."""
    state, names = deepcopy(loss.state_dict()), {name for phase in plan.phases for name in phase.loss}
    scheduled = [(owner, name, getattr(owner, name)) for name in names for owner in owners_of(loss, name)]

    def restore() -> None:
        loss.load_state_dict(state)
        for owner, name, value in scheduled:
            setattr(owner, name, value)

    return restore


def _final_loss(points: Tensor, data: Data, loss: Loss, plan: Plan) -> float:
    """Under the plan's last settings, and on draws that are the same for every map and that none was trained on."""
    set_on_loss(loss, loss_settings(plan, plan.steps))
    batches = whole_batches(data)
    return fmean(loss(points, batches(plan.steps + draw)).item() for draw in range(_N_DRAWS))


def _neighbors_kept(points: Tensor, data: Data) -> float:
    """How many nearest neighbours in the data are so on the map too, over evenly spaced rows."""
    known = data.known_neighbors
    neighbors = data.neighbors(_N_RECALLED if known is None else min(known.k, _N_RECALLED))
    rows = np.arange(0, data.n, data.n // _MOST_SCORED_ROWS + 1)
    on_map = ExactIndex(points.cpu().numpy()).neighbors(rows, neighbors.k)
    return float((neighbors.lists().cpu().numpy()[rows, :, None] == on_map[:, None]).sum())
