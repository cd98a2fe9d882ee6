"""Maps whose points are their parameters."""

from typing import Any

import torch
from torch import Tensor, nn

from gpumaps.models.constraints import Constraint
from gpumaps.models.pins import Pins


class Coordinates(nn.Module):
    """A non-parametric embedding: each row's point is a parameter.

    Parameters
    ----------
    start : tensor of shape (n, d)
    pinned : int64 tensor, optional
        Rows that stay where they start.
    constraint : Constraint, optional
        Projects the points after each step.
    """

    constraint = Constraint()

    def __init__(self, start: Tensor, pinned: Tensor | None = None, *, constraint: Constraint | None = None) -> None:
        super().__init__()
        self.points = nn.Parameter(start.detach().clone().contiguous())
        if pinned is not None:
            constraint = Pins(pinned, start[pinned].detach(), constraint)
        self.constraint = constraint or self.constraint

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state.get("pins") is not None:  # Pickled before pins were a constraint.
            self.constraint = Pins(*state["pins"])

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return self.points

    def constrain(self, learning_rate: float) -> None:
        """Move the points to the nearest places that are allowed."""
        if (allowed := self.constraint.project(self.points)) is not self.points:
            self.points.copy_(allowed)


class Offsets(nn.Module):
    """Points that move from their `start` in units of their own `reach`, and stay in the box `low` to `high`."""

    def __init__(self, start: Tensor, reach: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros_like(start))
        self.start, self.reach, self.low, self.high = start, reach[:, None], low, high

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return (self.start + self.reach * self.offsets).clamp(self.low, self.high)
