"""Growing a recipe's map: its own loss over all rows, trained on from the old map by the end of its own plan."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.losses.base import data_unit
from gpumaps.methods.core.fitted_map import FittedMap
from gpumaps.methods.core.growth.continued_fit import begin_fit, train_on, why_not_trained_on
from gpumaps.methods.core.pins import Pins, read_pins
from gpumaps.out_of_sample.arrivals import N_LINKS, far_from_arrivals, nearest_held, start_among
from gpumaps.out_of_sample.growing_neighbors import as_lists, extend_lists
from gpumaps.out_of_sample.stacking import stack_distances, stack_rows
from gpumaps.validation.arrays import as_matrix

# Plans form clusters in their first half, which a few more rows do not call for.
_MOST_SKIPPED, _FEWEST_STEPS = 0.5, 0.2
_TETHER = 0.05


def grown(model: Any, X: Any, y: Any) -> Any:
    """`model`, a shallow copy of a fitted estimator, with more rows. Nothing that it shares is written to."""
    require_updatable(model)
    old: FittedMap = model._fitted
    with model._working() as device:
        data = _all_rows(model, X, y, device)
        pins = _pins(model.pinned, data)
        twins = begin_fit(model, data, pins, old.data.given_neighbors is None)
        distinct = model._fitted.distinct
        rows = np.arange(data.n)[distinct.rows]
        held = rows < old.data.n
        to_held = _find_neighbors(old, distinct, rows[held])
        model._fitted.loss.prepare(distinct)
        _pass_on_parameters(old, model._fitted)
        anchors = old.map[rows[held]].float()
        start = anchors.to(device) if to_held is None else start_among(distinct, anchors, held, to_held)
        skipped, length = min(held.mean(), _MOST_SKIPPED), float(np.clip(2 - 2 * held.mean(), _FEWEST_STEPS, 1))
        # A map in the data's units is at its minimum. Any other would swell a little with each further training.
        frozen = None if data_unit(model._fitted.loss) else far_from_arrivals(start.cpu().numpy(), held)
        Z = train_on(model, start, held, twins, pins, skipped=skipped, length=length, tether=_TETHER, frozen=frozen)
    model.embedding_ = Z.to(model.embedding_.device) if isinstance(model.embedding_, Tensor) else Z.cpu().numpy()
    model.n_iter_ = len(model.history_["step"])
    return model


def require_updatable(model: Any) -> None:
    """Raise a ValueError if a fitted estimator cannot grow."""
    if (reason := why_not_trained_on(model)) is not None:
        raise ValueError(
            f"This {type(model).__name__} cannot be updated, as {reason}. "
            "Place the new rows with transform, or fit all rows afresh."
        )


def _all_rows(model: Any, X: Any, y: Any, device: torch.device) -> Data:
    old: Data = model._fitted.data
    if old.metric == "precomputed":
        rows = stack_distances(old.X, as_matrix(X, allow_nan=True))
        vars(model).pop("feature_names_in_", None)
        model.n_features_in_, model._row_shape = rows.shape[1], rows.shape[1:]
    else:
        rows = stack_rows(old.X, model._new_rows(X, torch.device("cpu")))
    data = model._make_data(rows, _all_labels(model, y, rows.shape[0]), None, device)
    model._require_room_for_map(data, model.n_components)
    return data


def _all_labels(model: Any, y: Any, n: int) -> Any:
    old: Data = model._fitted.data
    if y is not None and model.takes_labels:
        if len(y) != n:
            raise ValueError(
                f"y has {len(y)} labels, but needs {n}: those of the {old.n} fitted rows, and then those of the new. "
                "A model does not keep the names of its classes."
            )
        return y
    known, missing = (old.labels, -1) if old.measurements is None else (old.measurements, np.nan)
    return None if known is None else np.pad(known.cpu().numpy(), (0, n - old.n), constant_values=missing)


def _pins(pinned: Any, data: Data) -> Pins | None:
    if not isinstance(pinned, Mapping | None):
        first = as_matrix(pinned, "pinned", allow_nan=True)
        pinned = np.pad(first, ((0, data.n - len(first)), (0, 0)), constant_values=np.nan)
    return None if pinned is None else read_pins(pinned, data)


def _find_neighbors(old: FittedMap, data: Data, old_rows: np.ndarray) -> Neighbors | None:
    """Give `data` its neighbours if the old fit's can be extended, and return its new rows' nearest `old_rows`."""
    n, given = len(old_rows), old.data.given_neighbors
    same = (old.data.device, old.data.index.unit) == (data.device, data.index.unit)
    same &= np.array_equal(old_rows, np.arange(old.data.n)[old.distinct.rows])
    lists = max(old.neighbor_lists if given is None else [as_lists(given)], key=np.size, default=None)
    # With more new rows than old, most of the old lists would change.
    if not same or data.metric == "precomputed" or (given is None and data.n > 2 * n):
        lists = None
    to_held = None
    if data.n > n:
        searched = old.distinct if same else data.subset(np.arange(n))
        to_held = nearest_held(searched, data.index.X[n:], N_LINKS if lists is None else lists.shape[1])
    if lists is not None:
        known = extend_lists(data, lists, to_held)
        if given is None:
            data.found_neighbors[known.k] = known
        else:
            data.given_neighbors = known
    return to_held


def _pass_on_parameters(old: FittedMap, new: FittedMap) -> None:
    """What the old loss learnt is the new one's start, unless it has an entry for each row."""
    wanted = dict(new.loss.named_parameters())
    learnt = dict(old.prepared_loss().named_parameters()) if wanted else {}
    new.loss.load_state_dict(
        {k: v for k, v in learnt.items() if k in wanted and v.shape == wanted[k].shape}, strict=False
    )
