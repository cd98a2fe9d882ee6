"""The loss of Laplacian eigenmaps, diffusion maps and locally linear embedding."""

from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.neighborhoods import nearest_rows
from gpumaps.graph.spectral_weights import gaussian_weights, reconstruction_graph, reconstruction_weights, typical_reach
from gpumaps.linalg.graph_eigenvectors import connected_parts, random_walk
from gpumaps.linalg.small_factors import whitener
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges
from gpumaps.ops.symmetrize import symmetrize
from gpumaps.validation.arguments import Positive, Share, check_arguments


class Spectral(Loss):
    """``Σ w_ij s_ij / (2 Σ m_i)`` over a graph's edges, after the map is whitened under the masses `m`.

    Its minimum is the sum of the graph's smallest eigenvalues, and any linear image of their eigenvectors reaches it.
    Each connected part is whitened by itself, except in mini-batches, which are whitened as one.

    Parameters
    ----------
    n_neighbors : int
        The size of a neighbourhood, counting the row itself except for "reconstruction".
    weights : {"connectivity", "diffusion", "reconstruction"}
        1 between mutual neighbours and ½ between others; that times a Gaussian of distance, over densities; or
        the signed weights under which the sum is LLE's error of reconstruction.
    alpha, bandwidth : float
        For "diffusion"; see `gpumaps.DiffusionMap`.
    reg : float
        For "reconstruction"; see `gpumaps.LLE`.

    Attributes
    ----------
    affinities : Edges
    masses : tensor of shape (n,)
        Each row's degree, or 1 for "reconstruction".
    parts : int64 tensor of shape (n,)
        Each row's connected part, numbered from the largest.
    """

    merges_repeats = True

    def __init__(
        self,
        n_neighbors: Annotated[int, Field(ge=2)] = 15,
        weights: Literal["connectivity", "diffusion", "reconstruction"] = "connectivity",
        alpha: Share = 1.0,
        bandwidth: Positive | None = None,
        reg: Positive = 1e-3,
    ) -> None:
        check_arguments(Spectral, locals())
        super().__init__()
        self.n_neighbors, self.weights = n_neighbors, weights
        self.alpha, self.bandwidth, self.reg = alpha, bandwidth, reg

    def prepare(self, data: Data) -> None:
        self.host_graph = graph = self._reconstruction(data) if self.weights == "reconstruction" else self._walk(data)
        self.host_masses = np.ones(data.n) if self.weights == "reconstruction" else graph.sum(axis=1)
        self.host_masses[self.host_masses == 0] = 1  # A row that was given no neighbour.
        self.affinities = Edges.from_scipy(graph.astype(np.float32), symmetric=True).to(data.device)
        self.masses = torch.from_numpy(self.host_masses.astype(np.float32)).to(data.device)
        self.parts = torch.from_numpy(connected_parts(graph)).to(data.device)
        self._sizes = self.parts.bincount()

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        masses = batch.pick(self.masses)
        is_whole = len(masses) == len(Z) == batch.n
        points = self.whiten(Z) if is_whole else _whitened(Z, batch.own(Z), masses)
        return batch.edge_sum(points, self.affinities, lambda s: s) / (2 * batch.row_sum(masses))

    def whiten(self, Z: Tensor) -> Tensor:
        """The whole map with mean 0 and unit covariance, under the masses, in each part."""
        masses, n_parts, d = self.masses.to(Z.dtype), len(self._sizes), Z.shape[1]
        if n_parts == 1 and len(Z) > d:
            return _whitened(Z, Z, masses)

        def part_sums(values: Tensor) -> Tensor:
            return values.new_zeros((n_parts, *values.shape[1:])).index_add(0, self.parts, values)

        shares = (masses / part_sums(masses)[self.parts])[:, None]
        centred = Z - part_sums(shares * Z).index_select(0, self.parts)
        covariances = part_sums((shares * centred)[:, :, None] * centred[:, None])
        # A part with too few rows to fill every axis is only shrunk.
        covariances = covariances + torch.diag_embed((self._sizes <= d).to(Z.dtype)[:, None].expand(-1, d))
        return (whitener(covariances).index_select(0, self.parts) * centred[:, None]).sum(dim=2)

    def _walk(self, data: Data) -> Any:
        self.used_bandwidth = 1.0  # That at which the lengths of a given graph's edges turn back into their weights.
        if (graph := data.index.affinities()) is None:
            neighbors = nearest_rows(data, self.n_neighbors, counting_itself=True)
            weights = neighbors.distances.isfinite().float()
            if self.weights == "diffusion":
                self.used_bandwidth = self.bandwidth or typical_reach(neighbors)
                weights = gaussian_weights(neighbors.distances, self.used_bandwidth)
            graph = symmetrize(neighbors.indices, weights / 2).to_scipy().astype(np.float64)
        if self.weights == "diffusion":
            self.densities = densities = 1 + graph.sum(axis=1)
            graph.data *= (np.repeat(densities, np.diff(graph.indptr)) * densities[graph.indices]) ** -self.alpha
        return graph

    def _reconstruction(self, data: Data) -> Any:
        if (graph := data.index.affinities()) is not None:
            return reconstruction_graph(random_walk(graph))
        neighbors = nearest_rows(data, self.n_neighbors)
        weights = reconstruction_weights(data.index, neighbors, self.reg)
        return reconstruction_graph(Edges.from_rows(neighbors.indices.cpu(), weights).to_scipy())


def _whitened(Z: Tensor, sample: Tensor, masses: Tensor) -> Tensor:
    """`Z` under the affine map that whitens `sample`."""
    shares = (masses / masses.sum()).to(Z.dtype)[:, None]
    mean = (shares * sample).sum(dim=0)
    centred = sample - mean
    return (Z - mean) @ whitener((shares * centred).T @ centred).T
