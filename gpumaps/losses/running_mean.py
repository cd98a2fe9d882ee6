"""Steadying the sums of a loss that divides one by another."""

import torch
from torch import Tensor, nn

from gpumaps.losses.batch import Batch

_MEMORY = 0.9


def is_whole(Z: Tensor, batch: Batch) -> bool:
    """Whether a batch's edge sums are exact, as it holds no sampled neighbours beside its sampled rows."""
    return len(batch.own(Z)) == len(Z)


def at_values(values: Tensor, estimates: Tensor) -> Tensor:
    """`values`, with the gradient of `estimates`."""
    return values + (estimates - estimates.detach())


class RunningMeans(nn.Module):
    """Gives `count` estimates of a mini-batch the values of their running means, and leaves them their gradients.

    A ratio of noisy estimates is biased, and so is its gradient. The sums of a whole batch pass unchanged.
    """

    def __init__(self, count: int, device: torch.device) -> None:
        super().__init__()
        # The last total is the weight of all estimates so far.
        self.register_buffer("totals", torch.zeros(count + 1, dtype=torch.float32, device=device))

    def forward(self, Z: Tensor, batch: Batch, *sums: Tensor) -> tuple[Tensor, ...]:
        if is_whole(Z, batch) or not self.training:
            return sums
        estimates = torch.stack(sums)
        latest = nn.functional.pad(estimates.detach(), (0, 1), value=1.0)
        self.totals = totals = latest.add(self.get_buffer("totals").to(latest), alpha=_MEMORY)
        return at_values(totals[:-1] / totals[-1], estimates).unbind()
