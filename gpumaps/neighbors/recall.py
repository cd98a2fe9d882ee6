"""What approximate searches aim for, and how their recall is measured."""

import warnings
from typing import Literal, TypeAlias

import torch
from torch import Tensor

Search: TypeAlias = Literal["auto", "exact", "approximate"]
TARGET_RECALL = 0.96
POOR_RECALL = 0.9


def tied_recall(found: Tensor, truth: Tensor) -> float:
    """Recall from sorted distances, where any of the rows tied for the last places is as good as another."""
    below, above = truth[:, -1:] * (1 - 1e-6), truth[:, -1:] * (1 + 1e-6)
    clearly_nearer = (found < below).sum(dim=1)
    tied = torch.minimum((found <= above).sum(dim=1) - clearly_nearer, (truth >= below).sum(dim=1))
    return float((clearly_nearer + tied).sum()) / truth.numel()


def warn_if_poor(recall: float, cause: str) -> None:
    """Tell the user of a graph that misses many true neighbours."""
    if recall < POOR_RECALL:
        warnings.warn(
            f"The approximate search finds only {recall:.0%} of the true neighbours, as {cause}. "
            "For the true ones, pass neighbors=gpumaps.nearest_neighbors(X, k, metric=..., search='exact') with the "
            "method's metric.",
            stacklevel=2,
        )
