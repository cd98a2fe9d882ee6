"""Isomap (Tenenbaum, de Silva and Langford, 2000)."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.losses import Loss
from gpumaps.losses.stress import Stress
from gpumaps.methods.core.stress import StressRecipe
from gpumaps.validation.arguments import Count
from gpumaps.validation.arrays import Matrix


class Isomap(StressRecipe):
    """Isomap, which unrolls a curved sheet by classical scaling of the shortest paths through the neighbour graph.

    A graph in several parts is joined at their closest pairs, with a warning; above 6,000 rows those pairs are sought
    in a sample. `transform` reaches the landmarks through a new row's nearest fitted rows, and places it by the lengths
    of those paths.

    Parameters
    ----------
    n_neighbors : int
        The number of neighbours of each row. Too many make short cuts between folds, and too few break the graph.
    solver : {"classical", "gradient"}
        "gradient" goes on from classical scaling to lower the stress against the path lengths.
    n_landmarks : int, optional
        The number of rows that paths are measured from. The default is all of up to 2,000 rows, and 256 to 1,024 beyond
        that. Pass the number of rows for the exact method.

    Attributes
    ----------
    geodesics_ : array of shape (n, m)
        The length of the shortest path from each row to each of `landmarks_`.

    Examples
    --------
    The first axis recovers the position along an S-shaped sheet.

    >>> import numpy as np
    >>> from sklearn.datasets import make_s_curve
    >>> from gpumaps import Isomap
    >>> X, position = make_s_curve(400, random_state=0)
    >>> Z = Isomap(random_state=0).fit_transform(X)
    >>> print(abs(np.corrcoef(Z[:, 0], position)[0, 1]) > 0.99)
    True
    """

    n_neighbors: Count = 10
    solver: Literal["classical", "gradient"] = "classical"  # type: ignore[misc]

    @property
    def n_links(self) -> int:
        return min(self.n_neighbors, len(self.geodesics_))

    def make_loss(self) -> Loss:
        return Stress(n_landmarks=self.n_landmarks, n_neighbors=self.n_neighbors)

    def _distances_to_landmarks(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        shortest = np.full((X.shape[0], len(self.landmarks_)), np.inf, np.float32)
        for rows, steps in zip(neighbors.indices.numpy().T, neighbors.distances.numpy().T, strict=True):
            np.minimum(shortest, self.geodesics_[rows] + steps[:, None], out=shortest)
        return torch.from_numpy(shortest)

    def _describe(self, data: Data, Z: Tensor) -> None:
        super()._describe(data, Z)
        if self.encoder is None:
            self.geodesics_ = data.to_all_rows(self._stress.targets.paths)
