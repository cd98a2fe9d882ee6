"""Teaching a network a map that is already known: its points, or their anchors."""

from collections.abc import Callable

from torch import Tensor

from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch

# Lower logits would give subnormal gradients, which slow many CPUs a hundredfold.
_LOGIT_RANGE = 40.0


class Regression(Loss):
    """The mean distance from each row's point to its target, in units of the targets' spread.

    Unlike a squared error, it does not leave a doubtful row half-way between two clusters.
    """

    def __init__(self, targets: Tensor) -> None:
        super().__init__()
        self.targets = targets
        self.spread = float(targets.var(dim=0).mean().sqrt()) or 1.0

    def aim_at(self, points: Tensor) -> None:
        """Take other rows' targets, on the same map."""
        self.targets = points

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        errors = (batch.own(Z) - batch.pick(self.targets)) / self.spread
        return batch.row_sum((errors.square().sum(dim=1) + 1e-4).sqrt()) / batch.n


class AnchorCrossEntropy(Loss):
    """The mean cross-entropy of each row's logits over all anchors, against its target's shares in the nearest.

    `shares_of` gives those anchors and shares for some points.
    """

    def __init__(self, targets: Tensor, shares_of: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self._shares_of = shares_of
        self.aim_at(targets)

    def aim_at(self, points: Tensor) -> None:
        """Take other rows' targets, on the same map."""
        self.nearest, self.shares = self._shares_of(points)

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        """`Z` holds logits here, and not points. The lowest are raised in place, unseen by autograd."""
        logits = Z.detach()
        logits.clamp_(min=logits.amax(dim=1, keepdim=True) - _LOGIT_RANGE)
        wanted = Z.log_softmax(dim=1).gather(1, batch.pick(self.nearest))
        return -(wanted * batch.pick(self.shares)).sum(dim=1).mean()
