"""Multidimensional scaling."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.distance_matrix import GivenDistances
from gpumaps.losses import Loss
from gpumaps.losses.stress import Stress, Weights
from gpumaps.methods.core.stress import StressRecipe
from gpumaps.validation.arrays import Matrix


class MDS(StressRecipe):
    """Multidimensional scaling, which draws the map whose distances are nearest to the data's, in the same units.

    It minimises the stress, starting from classical scaling. `transform` lowers each new row's stress against the
    landmarks, or against all rows if there are none; under the classical solver it triangulates the row. A request that
    would not fit in memory is refused, with its size and the solver to use instead.

    Parameters
    ----------
    metric : str, mapping or callable
        How rows are compared: see `gpumaps.nearest_neighbors`. With "precomputed", `X` holds distances as a square,
        condensed or sparse matrix, of which one triangle is enough. NaN, or no stored entry, marks a missing distance,
        which has weight 0. The known distances must connect all rows.
    solver : {"auto", "smacof", "gradient", "stochastic", "classical"}
        How the stress is minimised. `solver_` tells which one "auto" took.

        - "smacof" applies Guttman transforms to all pairs, so the stress never rises. "auto" takes it up to 10,000
          rows.
        - "gradient" takes steps that are scaled for each row, with momentum. "auto" takes it for sparse distances, and
          for Sammon's weights or missing distances on 2,001 to 10,000 rows.
        - "stochastic" pairs every row with up to 256 of the landmarks in each step. "auto" takes it above 10,000 rows,
          or if `n_landmarks` is below the number of rows.
        - "classical" is the closed form, found through landmarks above 10,000 rows. It has no weights and no non-metric
          form, and "auto" never takes it.
    n_landmarks : int, optional
        Use only the distances to this many random rows. Where landmarks are needed, the default is 1,024. If some
        distances are missing, every row is a landmark.
    weights : {"uniform", "sammon"}
        "sammon" weighs each pair by one over its distance, which favours short distances.
    metric_mds : bool
        If False, only the order of the distances counts. That needs all pairs at any size, so it works with neither
        landmarks nor sparse distances.

    Attributes
    ----------
    stress_ : float
        The stress of the returned map, ``Σ w (δ - d)²`` over all pairs. With landmarks it is estimated from fresh
        pairs, and for a non-metric map it is Kruskal's stress-1. Under a `constraint` it is that of the map in the
        data's units, before that is brought to a radius or a variance of 1.
    disparities_ : array of shape (2, knots) or None
        For a non-metric map, distances in the data and the distances on the map that were fitted to them.

    Examples
    --------
    A triangle is rebuilt from the lengths of its sides.

    >>> from scipy.spatial.distance import pdist
    >>> from gpumaps import MDS
    >>> distances = [[0, 3, 4], [3, 0, 5], [4, 5, 0]]
    >>> model = MDS(metric="precomputed", random_state=0).fit(distances)
    >>> pdist(model.embedding_).round(1)
    array([3., 4., 5.])
    >>> model.solver_
    'smacof'
    """

    solver: Literal["auto", "smacof", "gradient", "stochastic", "classical"] = "auto"  # type: ignore[misc]
    weights: Weights = "uniform"
    metric_mds: bool = True

    @property
    def n_links(self) -> int:
        return 1

    def make_loss(self) -> Loss:
        sampled = {"smacof": False, "gradient": False, "stochastic": True}.get(self.solver)
        if sampled is False and self.n_landmarks is not None:
            raise ValueError(f"solver={self.solver!r} uses all pairs. For n_landmarks, use solver='stochastic'.")
        if self.solver == "classical" and not (self.metric_mds and self.weights == "uniform"):
            raise ValueError("solver='classical' has no weights and no non-metric form. Use solver='smacof'.")
        return Stress(self.weights, self.metric_mds, sampled, self.n_landmarks)

    def check_params(self) -> None:
        super().check_params()
        if self._kind_of_input.is_graph:
            raise ValueError("MDS keeps distances, which a graph lacks. Use Isomap, which takes those along its paths.")

    def _distances_to_landmarks(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        return self._fit.data.whole.index.distances(X, self.landmarks_).cpu()

    def _make_data(self, X: Any, y: Any, **options: Any) -> Data:
        if self.metric != "precomputed":
            return super()._make_data(X, y, **options)
        data = GivenDistances(X, n_components=self.n_components, **options | {"neighbors": None})
        if self.encoder is not None and np.isnan(data.X.min()):
            raise ValueError("An encoder reads each row's distances, so none may be NaN. Leave out encoder.")
        return data

    def _describe(self, data: Data, Z: Tensor) -> None:
        if self.encoder is None:
            targets, unit = self._stress.targets, self._stress.targets.unit
            self.disparities_ = None if self.metric_mds else targets.monotone_fit().curve(Z[data.rows] / unit) * unit
        super()._describe(data, Z)

    def _as_targets(self, distances: Tensor) -> Tensor:
        if self.disparities_ is None:
            return distances
        given, fitted = self.disparities_
        values = distances.numpy()
        return torch.from_numpy(np.interp(values, given, fitted) + (values - given[-1]).clip(min=0)).float()
