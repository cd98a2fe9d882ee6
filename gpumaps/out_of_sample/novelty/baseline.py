"""The gaps of ordinary rows, which turn a new row's gap into a share."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from gpumaps.runtime.device_rows import on_host
from gpumaps.validation.arrays import Matrix, dense

MOST_GAPS = 2048
"""So many put the share of ordinary rows above 0.95 within about 0.01 of 0.05."""

BY_ANGLE = ("cosine", "correlation", "hellinger", "jaccard", "tanimoto", "dice")

_OBSTACLES = {
    "few rows": "it was fitted on too few distinct rows to tell what is ordinary. Fit it on more rows",
    "many axes": "its axes are enough to reconstruct all of its few rows exactly. Lower n_components",
    "graph": "a graph's weights do not say how far a node is from the others. Fit a model on the nodes' features",
    "token ids": (
        "its encoder takes integers, such as token ids, and the distance between those means nothing. "
        "Fit a model on vectors that stand for them, or pass floats if they are quantities"
    ),
}


@dataclass(frozen=True, eq=False)
class Baseline:
    """What novelty needs from a fit. A saved model holds these fields by name.

    Attributes
    ----------
    gaps : array
        How far some fitted rows lie from the fitted data, each measured as if it were new.
    centres : array or None
        What stands for the rows of a model that does not keep them.
    obstacle : str or None
        Why there are no gaps.
    """

    gaps: np.ndarray = field(default_factory=lambda: np.empty(0))
    centres: np.ndarray | None = None
    obstacle: Literal["few rows", "many axes", "graph", "token ids"] | None = None

    def usable(self) -> Self:
        """Itself, or a ValueError that says why the model has no novelty."""
        if self.obstacle is not None:
            raise ValueError(f"This model cannot measure novelty, as {_OBSTACLES[self.obstacle]}.")
        return self

    def shares_below(self, gaps: np.ndarray) -> Tensor:
        """For each of these gaps, the share of ordinary ones that are smaller."""
        return torch.from_numpy((np.searchsorted(np.sort(self.gaps), gaps) / len(self.gaps)).astype(np.float32))


def with_empty_rows_farthest(gaps: np.ndarray, X: Matrix, metric: Any) -> np.ndarray:
    """The gaps of the rows `X`, but infinite for a row with no direction, such as a text of unknown words.

    It shares nothing with any row. Yet it would lie near a mean of many directions, and near other empty rows.
    """
    if metric not in BY_ANGLE:
        return gaps
    X = on_host(X)
    low, high = (dense(ends).ravel() for ends in (X.min(axis=1), X.max(axis=1)))
    return np.where((low == high) & ((high == 0) | (metric == "correlation")), np.inf, gaps)
