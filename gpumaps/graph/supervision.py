"""Letting class labels reweigh a fuzzy graph."""

import math

import torch
from torch import Tensor

from gpumaps.ops import Edges

_UNLABELLED_PENALTY = 1.0


def supervise(edges: Edges, labels: Tensor, target_weight: float) -> Edges:
    """Weaken the edges of a symmetric graph that join unlike labels, and less so those of rows labelled -1."""
    penalty = min(2.5 / max(1 - target_weight, 1e-9), 30.0)
    own, other = labels[edges.rows], labels[edges.indices]
    factors = torch.where(own == other, 1.0, math.exp(-penalty))
    weights = edges.weights * factors.masked_fill((own < 0) | (other < 0), math.exp(-_UNLABELLED_PENALTY))
    # Each row gets back one edge of full weight, so that none floats free.
    largest = weights.new_zeros(edges.n_rows).scatter_reduce_(0, edges.rows.long(), weights, "amax").clamp(min=1e-37)
    a, b = weights / largest[edges.rows], weights / largest[edges.indices]
    return Edges(edges.indptr, edges.indices, a + b - a * b, edges.n_columns, symmetric=True)
