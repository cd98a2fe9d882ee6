"""The network and the loss of digits_own_network.yaml."""

from torch import Tensor, nn

import gpumaps
from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.losses import Batch


class Small(nn.Sequential):
    """From an image of 8 by 8 pixels to 64 features."""

    def __init__(self, width: int) -> None:
        super().__init__(nn.Conv2d(1, width, 3), nn.ReLU(), nn.Flatten(), nn.Linear(36 * width, 64), nn.ReLU())


class Springs(gpumaps.Loss):
    """Neighbours attract each other, and all rows repel."""

    def __init__(self, repulsion: float) -> None:
        super().__init__()
        self.repulsion = repulsion

    def prepare(self, data: Data) -> None:
        self.edges = fuzzy_affinities(data.neighbors(15))

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        pull = batch.edge_sum(Z, self.edges, Tensor.log1p)
        push = batch.sampled_sum(Z, lambda s: 1 / (1 + s)) / batch.n
        return (pull + self.repulsion * push) / batch.n
