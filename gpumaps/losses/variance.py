"""PCA's loss."""

from torch import Tensor

from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch


class Variance(Loss):
    """Minus the variance of the map. It has a minimum only for a model that cannot stretch, such as `Projection`."""

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        points = batch.own(Z)
        centred = points - batch.row_sum(points) / batch.n
        return -batch.row_sum(centred.square().sum(dim=1)) / (batch.n - 1)
