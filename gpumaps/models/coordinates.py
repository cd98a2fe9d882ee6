"""Maps whose points are their parameters."""

import torch
from torch import Tensor, nn


class Coordinates(nn.Module):
    """A non-parametric embedding: each row's point is a parameter.

    Parameters
    ----------
    start : tensor of shape (n, d)
    pinned : int64 tensor, optional
        Rows that stay where they start.
    """

    def __init__(self, start: Tensor, pinned: Tensor | None = None) -> None:
        super().__init__()
        self.points = nn.Parameter(start.detach().clone().contiguous())
        self.pins = None if pinned is None else (pinned, start[pinned].detach())

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return self.points

    def constrain(self, learning_rate: float) -> None:
        """Put the pinned rows back."""
        if self.pins is not None:
            rows, places = self.pins
            self.points[rows] = places


class Offsets(nn.Module):
    """Points that move from their `start` in units of their own `reach`, and stay in the box `low` to `high`."""

    def __init__(self, start: Tensor, reach: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros_like(start))
        self.start, self.reach, self.low, self.high = start, reach[:, None], low, high

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return (self.start + self.reach * self.offsets).clamp(self.low, self.high)
