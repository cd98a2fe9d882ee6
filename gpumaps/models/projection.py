"""A linear encoder with orthonormal axes."""

import torch
from torch import Tensor, nn


class Projection(nn.Module):
    """Projects rows on the orthonormal axes that Gram-Schmidt makes of its weights.

    Parameters
    ----------
    weights : tensor of shape (d, k)
    """

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.weights = nn.Parameter(weights.detach().clone())

    def axes(self) -> Tensor:
        """The axes, as columns."""
        axes, triangle = torch.linalg.qr(self.weights)
        return torch.where(triangle.diagonal() < 0, -axes, axes)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs @ self.axes()

    def constrain(self, learning_rate: float) -> None:
        """Keep the weights orthonormal, so that the learning rate keeps its meaning."""
        self.weights.copy_(self.axes())
