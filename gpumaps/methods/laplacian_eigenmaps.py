"""Laplacian eigenmaps (Belkin and Niyogi, 2003)."""

from torch import Tensor

from gpumaps.graph import Neighbors
from gpumaps.losses import Loss
from gpumaps.losses.spectral import Spectral
from gpumaps.methods.core.spectral import SpectralRecipe
from gpumaps.validation.arrays import Matrix


class LaplacianEigenmaps(SpectralRecipe):
    """Laplacian eigenmaps, whose axes are the smoothest functions on the neighbour graph.

    An edge weighs 1 between mutual neighbours and ½ between one-sided ones, as in scikit-learn's `SpectralEmbedding`.
    On a connected graph each axis has a variance of 1, weighted by degree. `transform` uses Nyström's formula: the mean
    of the points of a new row's neighbours, divided by ``1 - λ``.

    The parts of a disconnected graph are mapped one by one and set side by side, with a warning, and the gaps between
    them mean nothing; see `parts_`. An `encoder` whitens all parts as one, which draws each of them tighter.

    Parameters
    ----------
    n_neighbors : int
        The size of a neighbourhood, counting the row itself, as in scikit-learn.

    Examples
    --------
    The smoothest function on an S-shaped sheet runs along its length.

    >>> import numpy as np
    >>> from sklearn.datasets import make_s_curve
    >>> from gpumaps import LaplacianEigenmaps
    >>> X, position = make_s_curve(300, random_state=0)
    >>> model = LaplacianEigenmaps(n_neighbors=10, random_state=0).fit(X)
    >>> print(abs(np.corrcoef(model.embedding_[:, 0], position)[0, 1]) > 0.95)
    True
    >>> model.eigenvalues_.shape  # One connected part, and two axes.
    (1, 2)
    """

    def make_loss(self) -> Loss:
        return Spectral(self.n_neighbors)

    def place(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        return self._nystrom(neighbors, self._fit.data.index.edge_weights(neighbors.distances))
