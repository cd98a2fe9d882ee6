"""A first place for a row, from the points that its neighbours have on a map."""

import torch
from torch import Tensor

from gpumaps.neighbors.neighbor_lists import Neighbors
from gpumaps.validation.arrays import row_blocks

N_NEAREST = 15


def of_own_class(near: Neighbors, labels: Tensor, their_labels: Tensor) -> Neighbors:
    """The neighbours of rows with these `labels`, less those of another class, unless a row has only such."""
    here, there = labels[:, None], their_labels[near.indices]
    unlike = (here != there) & (here >= 0) & (there >= 0)
    lengths = near.distances.masked_fill(unlike & ~unlike.all(dim=1, keepdim=True), torch.inf)
    lengths, order = lengths.sort(dim=1, stable=True)
    return Neighbors(near.indices.gather(1, order), lengths)


def most_central(points: Tensor, near: Neighbors) -> Tensor:
    """For each row the neighbour's point that is nearest to the others', as their mean may lie between clusters."""
    chosen, weights = [], 1 / torch.arange(2, near.k + 2, device="cpu")
    for rows in row_blocks(len(near.indices), near.k**2 * points.shape[1]):
        ends = torch.where(near.distances[rows].isfinite(), near.indices[rows], near.indices[rows, :1])
        gaps = (points[ends][:, :, None] - points[ends][:, None]).norm(dim=3).sqrt()
        chosen.append(ends.gather(1, (gaps * weights).sum(dim=2).argmin(dim=1, keepdim=True))[:, 0])
    return points[torch.cat(chosen)]
