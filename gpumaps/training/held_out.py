"""Rows that an encoder is not trained on, and its score on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import nn

from gpumaps.graph import Data
from gpumaps.graph.neighbor_points import N_NEAREST
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.neighbors.recall_auc import RecallCurve
from gpumaps.runtime.device_rows import on_host
from gpumaps.training.early_stopping import EarlyStopping
from gpumaps.training.row_loader import Rows
from gpumaps.training.trainer import Trainer
from gpumaps.validation.arrays import sample_rows

_FEWEST_HELD_OUT, _MOST_HELD_OUT = 8, 5000


def rows_to_hold_out(data: Data, fraction: float) -> np.ndarray:
    """The numbers of that share of the rows, in order."""
    return np.sort(data.rng("validation").permutation(data.n)[: min(int(fraction * data.n), _MOST_HELD_OUT)])


def steps_between_checks(data: Data, batch_size: int) -> int:
    """About an epoch."""
    return min(max(data.n // batch_size, 50), 500)


def split(data: Data, fraction: float) -> tuple[Data, np.ndarray]:
    """The rows to train on, and the caller's numbers of the others. For each of those, its nearest row stands."""
    if not data.index.has_features or data.given_neighbors is not None:
        raise ValueError(
            "validation_fraction needs rows that can be left out, and these are part of a given graph or table of "
            "distances. Leave it at 0."
        )
    held_out = rows_to_hold_out(data, fraction)
    if len(held_out) < _FEWEST_HELD_OUT or data.n - len(held_out) < 3:
        raise ValueError(
            f"validation_fraction={fraction} holds out {len(held_out)} of {data.n} distinct rows. A score needs "
            f"{_FEWEST_HELD_OUT}, and training needs 3. Change it, or add rows."
        )
    kept, numbers = np.setdiff1d(np.arange(data.n), held_out), np.arange(data.whole.n)[data.rows]
    training = data.whole.standing_for_all(numbers[kept], np.empty(0))
    places = np.searchsorted(kept, np.arange(data.n))
    places[held_out] = training.index.neighbors(1, data.matrix[held_out]).indices[:, 0].cpu().numpy()
    training.places = data.to_all_rows(places)
    return training, numbers[held_out]


@dataclass(eq=False)
class Judge:
    """Scores an encoder on some of the caller's `rows`, by what it is trained to keep. Higher is better.

    That is the `recall_auc` of their points. With classes, it is the share of a point's nearest that have its class.
    With augmented `views` of the rows, it is the `recall_auc` of their points against those of the views.
    """

    data: Data
    rows: Rows
    views: Rows
    numbers: np.ndarray

    def __call__(self, model: nn.Module) -> float:
        Z = self.rows.through(model, self.numbers).numpy()
        if not np.isfinite(Z).all():  # The trainer is about to say so.
            return -np.inf
        if (labels := self._labels) is not None:
            known = np.flatnonzero(labels >= 0)
            nearest = ExactIndex(Z[known]).neighbors(np.arange(len(known)), min(N_NEAREST, len(known) // 4))
            return float((labels[known][nearest] == labels[known, None]).mean())
        if self.views.is_fixed:
            return self._curve.area(Z)
        return RecallCurve(ExactIndex(self.views.through(model, self.numbers).numpy())).area(Z)

    @cached_property
    def _labels(self) -> np.ndarray | None:
        labels = None if self.data.labels is None else self.data.labels.cpu().numpy()[self.numbers]
        return None if labels is None or (labels >= 0).sum() < _FEWEST_HELD_OUT else labels

    @cached_property
    def _curve(self) -> RecallCurve:
        return RecallCurve(ExactIndex(on_host(self.data.matrix[self.numbers]), self.data.metric))


def judges_of(data: Data, held_out: np.ndarray, rows: Rows, views: Rows) -> tuple[Judge, Judge]:
    """A judge of the rows that `split` left out of `data`, and one of as many of its own, for comparison."""
    trained = np.asarray(data.rows)[sample_rows(data.n, len(held_out), data.rng("scored rows"))]
    return Judge(data.whole, rows, views, held_out), Judge(data.whole, rows, views, trained)


class Validation(EarlyStopping):
    """Stops one stage by an encoder's score on `held_out` rows, and logs that on as many `trained` ones beside it."""

    def __init__(self, model: nn.Module, held_out: Judge, trained: Judge, every: int, patience: int) -> None:
        super().__init__(lambda: -held_out.data.agreed(held_out(model)), every, patience)
        self._training_score: Callable[[], float] = lambda: trained(model)

    def _check(self, trainer: Trainer) -> float:
        trainer.record("validation", -(score := self.score()))
        trainer.record("training", self._training_score())
        return score
