"""Growing an encoder's map. The old rows are gone, so made-up ones like them hold their part of the map in place."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.neighbor_points import N_NEAREST
from gpumaps.losses import Loss
from gpumaps.methods.core.encoder_fit import EncoderFit
from gpumaps.models import Coordinates
from gpumaps.models.constraints import AsFitted
from gpumaps.models.pins import Pins
from gpumaps.neighbors.stacking import stack_rows
from gpumaps.out_of_sample.arrivals import with_room_made
from gpumaps.out_of_sample.continuation import ending
from gpumaps.out_of_sample.novelty.centres import remoteness
from gpumaps.training import Plan
from gpumaps.training.problem import Problem
from gpumaps.validation.arrays import Matrix
from gpumaps.validation.labels import label_array

# Plans form clusters in their first half. Rows of a new kind start as one.
_SKIPPED = _LENGTH = 0.5


class EncoderGrowth:
    """Goes on from the `old` fit with some `new` rows. Nothing of that is written to.

    Attributes
    ----------
    rows : matrix
        The stand-ins for the old rows, and then the new rows.
    stands_in : array of bool
        Which of those are stand-ins.
    model : Encoder
        A copy of the old one, without its constraint.
    """

    def __init__(self, old: EncoderFit, new: Matrix) -> None:
        assert old.summary is not None
        stand_ins = old.summary.draw(np.random.default_rng([old.seed, len(old.map)]))
        self.old, self.model = old, deepcopy(old.model)
        self.rows = stack_rows(sparse.csr_array(stand_ins) if sparse.issparse(new) else stand_ins, new)
        self.stands_in = np.arange(self.rows.shape[0]) < len(stand_ins)
        self.model.projection = None

    def all_labels(self, y: Any) -> Any:
        """None for the stand-ins, and the last of `y`, which has those of the new rows or of all."""
        if y is None:
            return None
        n_new, labels = int((~self.stands_in).sum()), label_array(y).astype(object).ravel()
        if len(labels) not in (n_new, len(self.old.map) + n_new):
            raise ValueError(f"y has {len(labels)} labels, but there are {n_new} new rows. Give one for each.")
        return np.concatenate([np.full(self.stands_in.sum(), None), labels[-n_new:]])

    def pose(self, data: Data, loss: Loss, plan: Plan, points: Tensor) -> Problem:
        """The free map, from the old encoder's `points`. Only the rows that are of no fitted kind move."""
        held = self.stands_in.copy()
        held[~held] = self._are_familiar(data)
        if held.all():
            return Problem(data, loss, [Coordinates(points)])
        start, fixed = with_room_made(data, points.numpy().copy(), held), torch.from_numpy(np.flatnonzero(held))
        pins = Pins(fixed.to(data.device), points[fixed].to(data.device), AsFitted(self.old.constraint))
        return Problem(data, loss, [Coordinates(pins.place(start), constraint=pins)], ending(plan, _SKIPPED, _LENGTH))

    def _are_familiar(self, data: Data) -> np.ndarray:
        """For each new row, whether it and most of its neighbours lie among the old rows' centres.

        Its neighbours alone would not tell, as real rows of any kind are nearer to one another than to made-up ones.
        """
        new, centres = np.flatnonzero(~self.stands_in), self.old.usable_baseline().centres
        assert centres is not None
        near = data.neighbors(N_NEAREST - 1, at_least=1).lists().cpu().numpy()[new]
        lists, ratios = np.column_stack([new, np.where(near < 0, new[:, None], near)]), np.zeros(data.n)
        ratios[new] = remoteness(data.X, lists, centres, data.metric)
        return np.median(ratios[lists], axis=1) < 1
