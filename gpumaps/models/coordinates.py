"""Maps whose points are their parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from gpumaps.runtime.devices import median

_CATCH_UP = 0.3


@dataclass(frozen=True)
class Followers:
    """Regions of the data that move together to stay with a pinned row, whose own edges could not hold a cluster.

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

    def gathered(self, points: Tensor) -> Tensor:
        """The points with each region moved whole, so that its `nearest` rows are centred on the pin."""
        return points + nn.functional.pad(self.places - median(points[self.nearest], 1), (0, 0, 0, 1))[self.regions]

    def catch_up(self, points: Tensor) -> None:
        """Move each region part of the way that would bring its `nearest` rows back round the pin."""
        near = points[self.nearest]
        centres = median(near, 1)
        lags, slack = self.places - centres, median((near - centres[:, None]).norm(dim=2, keepdim=True), 1)
        lags *= (1 - slack / lags.norm(dim=1, keepdim=True).clamp(min=1e-30)).clamp(min=0)
        shifts, places = (
            nn.functional.pad(part, (0, 0, 0, 1))[self.regions] for part in (_CATCH_UP * lags, self.places)
        )
        # Only towards the pin. Where pins hold against the loss the shifts never end, and would carry loose rows off.
        points.addcmul_(shifts, ((places - points) * shifts).sum(dim=1, keepdim=True).sign().clamp(min=0))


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
