"""Diffusion maps (Coifman and Lafon, 2006)."""

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.spectral_weights import gaussian_weights
from gpumaps.losses import Loss
from gpumaps.losses.spectral import Spectral
from gpumaps.methods.core.spectral import SpectralRecipe
from gpumaps.validation.arguments import NonNegative, Positive, Share
from gpumaps.validation.arrays import Matrix


class DiffusionMap(SpectralRecipe):
    """A diffusion map, on which rows are near if random walks from them end in the same places.

    The edges of `LaplacianEigenmaps` are weighted by a Gaussian of their length, with a floor of ``exp(-5)`` so that
    outliers stay attached. `transform` uses Nyström's formula under the same weights.

    The parts of a disconnected graph are mapped one by one and set side by side, with a warning, and the gaps between
    them mean nothing; see `parts_`. An `encoder` whitens all parts as one, which draws each of them tighter.

    Parameters
    ----------
    n_neighbors : int
        The size of a neighbourhood, counting the row itself.
    alpha : float
        How much of the rows' density to take out, from 0 (none) to 1 (all, which leaves only their shape). Each edge is
        divided by the product of the `densities_` at its ends, to this power.
    t : float
        The length of the walk. Each axis starts with a variance of 1, weighted by degree, and is scaled by
        ``|1 - λ| ** t``, so a longer walk shortens the later axes.
    bandwidth : float, optional
        The distance at which the Gaussian falls to 1/e. The default is the median distance to a row's last neighbour.

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth that was used.
    densities_ : array of shape (n,)
        One plus the sum of each row's Gaussian weights.

    Examples
    --------
    A longer walk shortens the second axis against the first.

    >>> from sklearn.datasets import make_s_curve
    >>> from gpumaps import DiffusionMap
    >>> X, _ = make_s_curve(300, random_state=0)
    >>> short = DiffusionMap(t=1, random_state=0).fit_transform(X).std(axis=0)
    >>> long = DiffusionMap(t=50, random_state=0).fit_transform(X).std(axis=0)
    >>> print(long[1] / long[0] < short[1] / short[0])
    True
    """

    alpha: Share = 1.0
    t: NonNegative = 1.0
    bandwidth: Positive | None = None

    def make_loss(self) -> Loss:
        return Spectral(self.n_neighbors, "diffusion", self.alpha, self.bandwidth)

    def _describe(self, data: Data, Z: Tensor) -> None:
        super()._describe(data, Z)
        self.bandwidth_ = self._spectral.used_bandwidth
        self.densities_ = data.to_all_rows(self._spectral.densities)

    def _axis_lengths(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.abs(1 - eigenvalues) ** self.t

    def place(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        near = neighbors.to("cpu")
        densities = torch.from_numpy(self.densities_[near.indices.numpy()])
        return self._nystrom(near, gaussian_weights(near.distances, self.bandwidth_) * densities**-self.alpha)
