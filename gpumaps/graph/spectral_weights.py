"""The weights of the spectral methods: a random walk's, and those that rebuild each row from its neighbours."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.neighbors.index import Index
from gpumaps.neighbors.neighbor_lists import Neighbors
from gpumaps.validation.arrays import row_blocks

# Lighter edges would all but cut a few outliers off, and the slowest modes would describe only them.
_LARGEST_EXPONENT = 5.0


def typical_reach(neighbors: Neighbors) -> float:
    """The median distance to the farthest neighbour, among rows for which that is not 0."""
    farthest = neighbors.distances.nan_to_num(posinf=0).amax(dim=1)
    return float(farthest[farthest > 0].median()) if farthest.any() else 1.0


def gaussian_weights(distances: Tensor, bandwidth: float) -> Tensor:
    """``exp(-(d / bandwidth)²)``, with a floor; 0 for an absent neighbour."""
    return (distances / bandwidth).square().clamp(max=_LARGEST_EXPONENT).neg().exp().where(distances.isfinite(), 0)


def reconstruction_weights(index: Index, neighbors: Neighbors, reg: float) -> Tensor:
    """Float64 host weights, summing to 1, whose mean of each row's neighbours is nearest the row.

    The local Gram matrices come from distances alone, so any metric serves. A graph has weights of its own.
    """
    if index.is_graph:
        return torch.nn.functional.normalize(index.edge_weights(neighbors.distances.cpu().double()), p=1, eps=1e-300)
    k, power = neighbors.k, 1 if index.metric in ("cosine", "correlation", "sqeuclidean") else 2
    indices, distances = neighbors.indices.cpu().numpy(), neighbors.distances.cpu().numpy().astype(np.float64)
    present, (first, second) = np.isfinite(distances), np.triu_indices(k, 1)
    indices, weights = np.where(present, indices, indices[:, :1]), np.empty(distances.shape)
    for rows in row_blocks(len(indices), k * k, 1 << 19):
        between = index.pair_distances(indices[rows][:, first], indices[rows][:, second]).cpu().numpy()
        if np.isnan(between).any():
            raise ValueError(
                "LLE needs the distances among each row's neighbours, and the precomputed ones have gaps. "
                "Pass the features or a full matrix, or use LaplacianEigenmaps."
            )
        among = np.zeros((len(between), k, k))
        among[:, first, second] = among[:, second, first] = between.astype(np.float64) ** power
        to_row, mask = np.where(present[rows], distances[rows], 0) ** power, present[rows]
        gram = (to_row[:, :, None] + to_row[:, None] - among) / 2 * (mask[:, :, None] & mask[:, None])
        traces = to_row.sum(axis=1)[:, None, None]
        values, vectors = np.linalg.eigh(gram / np.where(traces > 0, traces, 1))
        # A metric that is not Euclidean can give negative eigenvalues.
        solved = (
            np.einsum("nij,nj->ni", vectors, np.einsum("nij,ni->nj", vectors, mask) / (np.abs(values) + reg)) * mask
        )
        weights[rows] = solved / np.where(mask.any(axis=1), solved.sum(axis=1), 1)[:, None]
    return torch.from_numpy(weights)


def reconstruction_graph(mixing: Any) -> Any:
    """The signed symmetric weights whose Laplacian is ``(I - R)ᵀ(I - R)``, for sparse reconstruction weights `R`."""
    errors = sparse.eye_array(mixing.shape[0]) - mixing
    upper = sparse.triu(errors.T @ errors, k=1)
    return sparse.csr_array(-(upper + upper.T))
