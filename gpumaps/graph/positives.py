"""The rows that a contrastive loss pulls each row towards."""

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph.data import Data


def classmates(data: Data, count: int) -> Tensor:
    """`count` random rows of each row's class, itself among those drawn from. A row without one gets itself."""
    rows = np.arange(data.n)
    labels = np.full(data.n, -1) if data.labels is None else data.labels.cpu().numpy()
    groups = np.unique(np.where(labels < 0, -1 - rows, labels), return_inverse=True)[1]
    sizes, members = np.bincount(groups), np.argsort(groups, kind="stable")
    offsets = data.rng("classmates").integers(sizes[groups, None], size=(data.n, count))
    drawn = members[(np.cumsum(sizes) - sizes)[groups, None] + offsets]
    return torch.from_numpy(drawn.astype(np.int32)).to(data.device)


def needs_neighbors(data: Data, views: bool) -> bool:
    """Whether some row has neither a class nor views of itself to be pulled towards."""
    return not views and (data.labels is None or bool((data.labels < 0).any()))
