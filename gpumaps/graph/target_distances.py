"""The distances that stress is measured against."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.distance_matrix import distance_table, filled_by_paths, known_graph, require_connected
from gpumaps.graph.geodesics import connected_graph, path_lengths
from gpumaps.graph.neighborhoods import nearest_rows
from gpumaps.linalg.isotonic_regression import MonotoneFit
from gpumaps.ops import Edges
from gpumaps.runtime.caching import computed_once, without_cached
from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arrays import Matrix
from gpumaps.validation.magnitudes import out_of_range, too_large

_MOST_EXACT_ROWS, _LANDMARKS = 10_000, 1024
_MOST_EXACT_PATH_ROWS, _PATH_BUDGET, _FEWEST_PATH_LANDMARKS = 2000, 16_000_000, 256
_EDGES_PER_ROW = 32
_LANDMARKS_A_STEP = 256
_SHORTEST_EDGE = 1e-4
_LARGEST_UNIT = 1e35


class TargetDistances:
    """Distances from every row to some landmarks, which may be all rows. See `Stress` for the arguments.

    Attributes
    ----------
    landmarks : array of shape (m,)
        All rows in order, or if `sampled`, some in a random order.
    unit : float
        About the root mean square distance. All but `paths` and `measured` is in this unit.
    paths : array of shape (n, m) or None
        The lengths of shortest paths, if those are the distances.
    graph : SciPy CSR array or None
        The known distances, if they were given as a sparse matrix.
    edges : Edges or None
        Where distances between any two rows cannot be had: edges whose sum of `edge_error` is twice the stress.
    windows : list of slice
        The runs of landmarks, of which a step takes one.
    """

    def __init__(
        self,
        data: Data,
        sammon: bool,
        monotone: bool,
        sampled: bool | None,
        n_landmarks: int | None,
        n_neighbors: int | None,
    ) -> None:
        if data.index.unit != 1:
            raise out_of_range(data.index.unit, "a map in its own units")
        self.data, self.sammon, self.monotone, n = data, sammon, monotone, data.n
        self.has_gaps = n_neighbors is None and data.index.has_gaps
        self.graph = known_graph(data.index.measured()) if self.has_gaps and sparse.issparse(data.X) else None
        if self.has_gaps and self.graph is None:
            require_connected(data)
        if sampled is None:
            most = _MOST_EXACT_ROWS if n_neighbors is None else _MOST_EXACT_PATH_ROWS
            sampled = n > most if n_landmarks is None else n > n_landmarks
        usual = _LANDMARKS if n_neighbors is None else min(max(_PATH_BUDGET // n, _FEWEST_PATH_LANDMARKS), _LANDMARKS)
        # With gaps, a row may have no known distance to a sample of landmarks.
        m = min(n_landmarks or usual, n) if sampled and not self.has_gaps else n
        self.sampled = sampled and self.graph is None
        self.landmarks = data.rng("landmarks").permutation(n)[:m] if self.sampled else np.arange(n)
        self.paths = None
        if n_neighbors is not None:
            require_memory(12 * n * m, f"Isomap on {n:,} rows with {m:,} landmarks", "Lower n_landmarks.")
            self.paths = path_lengths(connected_graph(data, nearest_rows(data, n_neighbors)), self.landmarks)
        self.unit = self._typical_distance()
        if self.unit > _LARGEST_UNIT:
            raise too_large(data.matrix, "a map in its own units")
        self.edges, self.n_pairs = self._edges(), n * (n - 1) / 2
        if monotone and self.edges is not None:
            raise ValueError("metric_mds=False needs a dense matrix of distances. Mark the missing ones with NaN.")
        count = -(-m // _LANDMARKS_A_STEP) if self.sampled else 1
        self.windows = [slice(*ends) for ends in pairwise(m * part // count for part in range(count + 1))]
        self.landmarks_on_device = torch.from_numpy(self.landmarks).to(data.device)

    def measured(self, places: np.ndarray) -> Tensor:
        """The distances from every row to the landmarks at these `places`. A missing one is NaN."""
        if self.paths is not None:
            return torch.from_numpy(self.paths.take(places, axis=1)).to(self.data.device)
        return distance_table(self.data.index, self.landmarks[places])

    def complete(self, places: np.ndarray) -> Tensor:
        """The same in the `unit`, and with gaps filled by shortest paths."""
        if self.has_gaps:
            return filled_by_paths(self.data, self.measured(places), self.landmarks[places]).div_(self.unit)
        if len(places) == len(self.landmarks):
            return self.table()[0]
        return self.measured(places).div_(self.unit)

    @computed_once
    def table(self) -> tuple[Tensor, Tensor | None]:
        """The (n, m) distances, and their weights unless all are 1. Mini-batches never need it."""
        self.require_room()
        return weighted(self.measured(np.arange(len(self.landmarks))).div_(self.unit), self.sammon, self.has_gaps)

    @computed_once
    def monotone_fit(self) -> MonotoneFit:
        """The isotonic regression over all pairs."""
        return MonotoneFit(*self.table())

    def forget_tables(self) -> None:
        """Free what holds all pairs. It is made again if needed."""
        self.__dict__ = without_cached(self)

    def require_room(self) -> None:
        """Raise a ValueError if `table` is needed and would not fit."""
        if self.monotone:
            n = self.data.n
            require_memory(48 * n**2, f"Non-metric MDS on {n:,} rows", "Use metric_mds=True, or fewer rows.")
        if self.graph is None:
            n, m = self.data.n, len(self.landmarks)
            cure = "Lower n_landmarks." if self.sampled else "Use solver='stochastic'."
            size = (12 if self.sammon or self.has_gaps else 6) * n * m
            require_memory(size, f"Stress over {n:,} × {m:,} pairs", cure, self.data.device)

    def to_landmarks(self, Z: Tensor) -> tuple[Tensor, Tensor | None]:
        """The `table`, with its distances refitted to the map `Z` if only their order counts."""
        distances, weights = self.table()
        return self.monotone_fit().targets(Z) if self.monotone else distances, weights

    def among(self, Z: Tensor, rows: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """The same between these rows, whose points are `Z`."""
        if self.paths is None:
            distances = self.data.index.distances(self.data.matrix[rows], rows).fill_diagonal_(0)
        else:
            distances = torch.from_numpy(self.paths[np.ix_(rows, rows)])
        distances, weights = weighted(distances.to(Z.device) / self.unit, self.sammon, self.has_gaps)
        return MonotoneFit(distances, weights).targets(Z) if self.monotone else distances, weights

    @property
    def reach_new_rows(self) -> bool:
        """Whether `from_new_rows` gives distances of this kind."""
        return self.paths is None and not self.monotone

    def from_new_rows(self, X: Matrix) -> Tensor:
        """Their distances to the landmarks, in the data's units, on the host. A missing one is NaN."""
        return self.data.index.distances(X, self.landmarks).cpu()

    def _edges(self) -> Edges | None:
        if self.graph is not None:
            return self._as_edges(self.graph, 1.0, True)
        if self.paths is None or not self.sampled:
            return None
        n, m = self.paths.shape
        places = self.data.rng("stress edges").integers(m, size=(n, _EDGES_PER_ROW))
        parts = (np.take_along_axis(self.paths, places, axis=1).ravel(), self.landmarks[places].ravel())
        graph = sparse.csr_array((*parts, np.arange(n + 1) * _EDGES_PER_ROW), shape=(n, n))
        return self._as_edges(graph, n / _EDGES_PER_ROW, False)

    def _as_edges(self, graph: Any, factor: float, symmetric: bool) -> Edges:
        lengths, weights = weighted(torch.from_numpy(graph.data / self.unit).float(), self.sammon, False)
        squares = lengths.clamp(min=_SHORTEST_EDGE).square()
        indptr, indices = torch.from_numpy(graph.indptr).long(), torch.from_numpy(graph.indices).int()
        strengths = factor * (squares if weights is None else squares * weights)
        return Edges(indptr, indices, strengths, self.data.n, symmetric, 1 / squares).to(self.data.device)

    def _typical_distance(self) -> float:
        if self.graph is not None:
            values = self.graph.data
        elif self.data.is_batch:  # A sample would add its noise to every step's loss.
            table = self.measured(np.arange(len(self.landmarks)))
            longest = float(table.nan_to_num().amax()) or 1.0
            return longest * float((table / longest).square().nanmean().sqrt()) or 1.0
        else:
            values = self.measured(self.data.rng("unit").permutation(len(self.landmarks))[:16]).cpu().numpy()
        return float(np.sqrt(np.nanmean(np.square(values, dtype=np.float64)))) or 1.0


def edge_error(s: Tensor) -> Tensor:
    """The squared error of an edge whose target length is 1."""
    return (1 - s.sqrt()).square()


def weighted(distances: Tensor, sammon: bool, has_gaps: bool) -> tuple[Tensor, Tensor | None]:
    """Distances with their gaps set to 0 in place, and their weights unless all are 1."""
    weights = None
    if sammon:
        weights = distances.clamp(min=1e-12).reciprocal_().masked_fill_(~(distances > 0), 0)
    elif has_gaps:
        weights = (~distances.isnan()).to(distances.dtype)
    return distances.nan_to_num_() if has_gaps else distances, weights
