"""Growing a map: its own loss over all rows, trained on from the old map by the end of its own plan."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.neighbor_points import N_NEAREST
from gpumaps.losses import Loss
from gpumaps.losses.base import data_unit
from gpumaps.methods.core.coordinate_fit import CoordinateFit
from gpumaps.models import Coordinates
from gpumaps.models.constraints import AsFitted, Constraint
from gpumaps.models.pins import Pins, read_pins
from gpumaps.out_of_sample.arrivals import far_from_arrivals, start_among
from gpumaps.out_of_sample.continuation import Continuation, continued, ending
from gpumaps.out_of_sample.growing_neighbors import as_lists, extend_lists
from gpumaps.training import Plan
from gpumaps.training.problem import Problem

# Plans form clusters in their first half, which a few more rows do not call for.
_MOST_SKIPPED, _FEWEST_STEPS = 0.5, 0.2
_TETHER = 0.05


class Growth(Continuation):
    """Goes on from the `old` fit, whose rows come first. Nothing of that is written to."""

    def __init__(self, old: CoordinateFit) -> None:
        self.old = old
        self._to_held: Neighbors | None = None

    def all_labels(self, y: Any, n: int) -> Any:
        """Those of `n` rows: `y`, or else the old ones and none for the new rows."""
        old = self.old.data.whole
        if y is not None and len(y) != n:
            raise ValueError(
                f"y has {len(y)} labels, but needs {n}: those of the {old.n} fitted rows, and then those of the new. "
                "A model does not keep the names of its classes."
            )
        known, missing = (old.labels, -1) if old.measurements is None else (old.measurements, np.nan)
        if y is not None or known is None:
            return y
        return np.pad(known.cpu().numpy(), (0, n - old.n), constant_values=missing)

    def all_pins(self, argument: Any, added: Any, n: int) -> np.ndarray | None:
        """The places of `n` rows: those of the fit's `pinned` argument or of an earlier update, and those `added`."""
        (n_old, n_axes), first = self.old.map.shape, argument if self.old.pins is None else self.old.pins
        if first is None and added is None:
            return None
        places = read_pins(first, n_old if isinstance(first, Mapping | None) else len(first), n_axes)
        free = read_pins(None, n_old - len(places), n_axes)  # The rows that updates have added since.
        return np.vstack([places, free, read_pins(added, n - n_old, n_axes)])

    def find_neighbors(self, data: Data) -> None:
        """Extend the old fit's lists if they still hold, and find the new rows' nearest old ones."""
        old, held = self.old.data, self._held_rows(data)
        n, given = len(held), old.given_neighbors
        same = (old.device, old.index.unit) == (data.device, data.index.unit)
        same &= np.array_equal(held, np.arange(old.whole.n)[old.rows])
        lists = max(self.old.neighbor_lists if given is None else [as_lists(given)], key=np.size, default=None)
        # With more new rows than old, most of the old lists would change.
        if not same or not data.index.has_features or (given is None and data.n > 2 * n):
            lists = None
        if data.n > n:
            searched = old.index if same else data.index.subset(np.arange(n))
            self._to_held = searched.neighbors_or_gaps(N_NEAREST if lists is None else lists.shape[1], data.matrix[n:])
        if lists is not None:
            known = extend_lists(data, lists, self._to_held)
            if given is None:
                data.found_neighbors[known.k] = known
            else:
                data.given_neighbors = known

    def pose(self, data: Data, loss: Loss, plan: Plan, pins: Pins | None) -> Problem:
        rows = self._held_rows(data)
        self._pass_on_parameters(loss)
        held, anchors = np.arange(data.n) < len(rows), self.old.map[rows].float()
        start = anchors.to(data.device) if self._to_held is None else start_among(data, anchors, held, self._to_held)
        constraint: Constraint = pins or AsFitted(self.old.constraint)
        # A map in the data's units is at its minimum. Any other would swell a little with each further training.
        if not data_unit(loss) and len(far := far_from_arrivals(start.cpu().numpy(), held)):
            frozen = torch.from_numpy(far).to(data.device)
            constraint = Pins(frozen, start[frozen], constraint)
        skipped, length = min(held.mean(), _MOST_SKIPPED), float(np.clip(2 - 2 * held.mean(), _FEWEST_STEPS, 1))
        model = Coordinates(constraint.place(start), constraint=constraint)
        return continued(data, loss, ending(plan, skipped, length), model, held, _TETHER)

    def _held_rows(self, data: Data) -> np.ndarray:
        rows = np.arange(data.whole.n)[data.rows]
        return rows[rows < len(self.old.map)]

    def _pass_on_parameters(self, loss: Loss) -> None:
        """What the old loss learnt is the new one's start, unless it has an entry for each row."""
        wanted = dict(loss.named_parameters())
        learnt = dict(self.old.prepared_loss().named_parameters()) if wanted else {}
        loss.load_state_dict(
            {k: v for k, v in learnt.items() if k in wanted and v.shape == wanted[k].shape}, strict=False
        )
