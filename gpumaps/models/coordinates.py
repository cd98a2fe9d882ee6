"""A map whose points are its parameters."""

from torch import Tensor, nn


class Coordinates(nn.Module):
    """One free point for each row.

    Parameters
    ----------
    start : tensor of shape (n, d)
    """

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.points = nn.Parameter(start.detach().clone().contiguous())

    def forward(self, inputs: Tensor | None = None) -> Tensor:
        return self.points
