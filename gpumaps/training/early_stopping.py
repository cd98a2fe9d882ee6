"""Stopping when a score on held-out rows no longer falls."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from gpumaps.training.trainer import Trainer


class EarlyStopping:
    """A callback that ends training once `score` has not fallen in `patience` checks, at its best weights.

    Each score is logged as "validation".

    Parameters
    ----------
    score : callable
        Takes nothing, and returns a number to be lowered. The modules are in evaluation mode meanwhile.
    every : int
        Steps between checks.
    patience : int

    Attributes
    ----------
    scores : list of float
    """

    def __init__(self, score: Callable[[], float], every: int, patience: int) -> None:
        self.score, self.every, self.patience = score, every, patience
        self.scores: list[float] = []
        self._best: dict[str, Tensor] = {}

    def __call__(self, trainer: Trainer) -> bool:
        if trainer.step <= self.every:  # The first check of a training, which may not be this callback's first.
            self.scores, self._best = [], {}
        modules = nn.ModuleList([trainer.model, trainer.loss]).eval()
        score = self._check(trainer)
        modules.train()
        if score < min(self.scores, default=math.inf):
            self._best = {name: value.detach().clone() for name, value in modules.state_dict().items()}
        self.scores.append(score)
        stalled = len(self.scores) - 1 - self.scores.index(min(self.scores)) >= self.patience
        if stalled or trainer.step == trainer.plan.steps:
            modules.load_state_dict(self._best, strict=False)
        return stalled

    def _check(self, trainer: Trainer) -> float:
        trainer.record("validation", score := self.score())
        return score

    def state_dict(self) -> dict[str, Any]:
        """What `load_state_dict` needs to go on from here."""
        return {"scores": self.scores, "best": self._best}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""
        self.scores, self._best = saved["scores"], saved["best"]
