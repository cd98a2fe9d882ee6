"""Matching a map that is already known."""

from torch import Tensor

from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch


class Regression(Loss):
    """The mean distance from each row's point to its target, in units of the targets' spread.

    Unlike a squared error, it does not leave a doubtful row half-way between two clusters.
    """

    def __init__(self, targets: Tensor) -> None:
        super().__init__()
        self.targets = targets
        self.spread = float(targets.var(dim=0).mean().sqrt()) or 1.0

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        errors = (batch.own(Z) - batch.pick(self.targets)) / self.spread
        return batch.row_sum((errors.square().sum(dim=1) + 1e-4).sqrt()) / batch.n
