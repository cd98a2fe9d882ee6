"""Maps whose points are their parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from gpumaps.runtime.devices import median

_CATCH_UP = 0.3


@dataclass(frozen=True)
class Followers:
    """Regions of the data that move whole to stay with a pinned row, whose own edges could not hold a cluster.

    Attributes
    ----------
    regions : int64 tensor of shape (n,)
        That of each row, from 0 to m - 1; m for a row in none.
    nearest : int64 tensor of shape (m, k)
        The rows of each region that are nearest to its pinned row.
    places : tensor of shape (m, d)
        Where those are pinned.
    """

    regions: Tensor
    nearest: Tensor
    places: Tensor

    def catch_up(self, points: Tensor, share: float = _CATCH_UP) -> None:
        """Move each region this share of the way that would centre its `nearest` rows on the pin."""
        lags = self.places - median(points[self.nearest], 1)
        points.add_(nn.functional.pad(lags, (0, 0, 0, 1))[self.regions], alpha=share)


class Coordinates(nn.Module):
    """A non-parametric embedding: each row's point is a parameter.

    Parameters
    ----------
    start : tensor of shape (n, d)
    pinned : int64 tensor, optional
        Rows that stay where they start.
    """

    followers: Followers | None = None  # Rows that stay with the pinned ones.

    def __init__(self, start: Tensor, pinned: Tensor | None = None) -> None:
        super().__init__()
        self.points = nn.Parameter(start.detach().clone().contiguous())
        self.pins = None if pinned is None else (pinned, start[pinned].detach())

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return self.points

    def constrain(self, learning_rate: float) -> None:
        """Put the pinned rows back."""
        self._hold(self.points)

    def _hold(self, points: Tensor) -> None:
        if self.followers is not None:
            self.followers.catch_up(points)
        if self.pins is not None:
            rows, places = self.pins
            points[rows] = places


class Offsets(nn.Module):
    """Points that move from their `start` in units of their own `reach`, and stay in the box `low` to `high`."""

    def __init__(self, start: Tensor, reach: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros_like(start))
        self.start, self.reach, self.low, self.high = start, reach[:, None], low, high

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return (self.start + self.reach * self.offsets).clamp(self.low, self.high)
