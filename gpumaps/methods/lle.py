"""Locally linear embedding (Roweis and Saul, 2000)."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Neighbors
from gpumaps.graph.spectral_weights import reconstruction_weights
from gpumaps.linalg.graph_eigenvectors import factorise, laplacian
from gpumaps.losses import Loss
from gpumaps.losses.spectral import Spectral
from gpumaps.methods.core.spectral import SpectralRecipe
from gpumaps.validation.arguments import Positive
from gpumaps.validation.arrays import Matrix

# A smaller shift would magnify the rounding of float32 gradients.
_SHIFT = 5e-7


class LLE(SpectralRecipe):
    """Locally linear embedding, in which each point is the same weighted mean of its neighbours as in the data.

    The weights are worked out from distances, so any metric serves, but a precomputed matrix must hold the distances
    among each row's neighbours. On a connected graph each axis has a variance of 1. `transform` applies a new row's
    weights to its neighbours' points.

    The parts of a disconnected graph are mapped one by one and set side by side, with a warning, and the gaps between
    them mean nothing; see `parts_`. An `encoder` whitens all parts as one, which draws each of them tighter.

    Parameters
    ----------
    n_neighbors : int
        The number of neighbours that rebuild each row, not counting the row itself.
    reg : float
        Steadies the weights, as in scikit-learn: this share of each local Gram matrix's trace is added to its diagonal.
    solver : {"auto", "gradient"}
        "auto" is a sparse eigen-solver. "gradient" reaches the same axes more slowly, from random points or `init`.
        Both factorise a sparse matrix on the CPU, and refuse if it would not fit in memory.

    Examples
    --------
    New rows find their place along an unrolled sheet.

    >>> import numpy as np
    >>> from sklearn.datasets import make_s_curve
    >>> from gpumaps import LLE
    >>> X, position = make_s_curve(350, random_state=0)
    >>> model = LLE(n_neighbors=10, random_state=0).fit(X[:300])
    >>> new = model.transform(X[300:])
    >>> print(abs(np.corrcoef(new[:, 0], position[300:])[0, 1]) > 0.95)
    True
    """

    reg: Positive = 1e-3

    _default_steps: ClassVar[int] = 100
    _momentum: ClassVar[float] = 0.0

    def make_loss(self) -> Loss:
        return Spectral(self.n_neighbors, "reconstruction", reg=self.reg)

    def _preconditioner(self, loss: Spectral) -> Callable[[Tensor], Tensor]:
        # The wanted eigenvalues are some 1e-9 of the largest, which plain descent would never separate.
        solve, parts = factorise(laplacian(loss.host_graph), _SHIFT), loss.parts.cpu().numpy()

        def centred(columns: np.ndarray) -> np.ndarray:
            means = np.stack([np.bincount(parts, column) / np.bincount(parts) for column in columns.T], axis=1)
            return columns - means[parts]

        def step(gradient: Tensor) -> Tensor:
            return torch.from_numpy(centred(solve(centred(gradient.cpu().numpy()))) * len(parts) / 2).to(gradient)

        return step

    @property
    def n_links(self) -> int:
        return self.n_neighbors

    def place(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        near = self._in_nearest_part(neighbors)
        weights = reconstruction_weights(self._fit.data.whole.index, near, self.reg)
        return (weights[:, :, None] * self._fit.map[near.indices]).sum(dim=1).float()
