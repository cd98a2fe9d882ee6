"""Moving whole regions of a map after their pinned rows."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor, nn

from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.linalg.graph_eigenvectors import random_walk
from gpumaps.models.constraints import Constraint
from gpumaps.runtime.devices import median
from gpumaps.validation.arrays import sample_rows

_N_NEIGHBORS, _WALK_STEPS, _FAINT = 14, 30, 1e-9
_MOST_LEADERS, _FEWEST_FOLLOWERS, _N_NEAREST = 64, 20, 9
_CATCH_UP = 0.3


@dataclass(frozen=True)
class Followers(Constraint):
    """Regions of the data that move together to stay with a pinned row, whose own edges could not hold a cluster.

    Attributes
    ----------
    regions : int64 tensor of shape (n,)
        That of each row, from 0 to m - 1; m for a row in none.
    nearest : int64 tensor of shape (m, k)
        The rows of each region that are nearest to its pinned row.
    places : tensor of shape (m, d)
        Where those are pinned.
    """

    regions: Tensor
    nearest: Tensor
    places: Tensor

    def start(self, points: Tensor) -> Tensor:
        """The points with each region moved whole, so that its `nearest` rows are centred on the pin."""
        return points + nn.functional.pad(self.places - median(points[self.nearest], 1), (0, 0, 0, 1))[self.regions]

    def project(self, points: Tensor) -> Tensor:
        """Move each region part of the way that would bring its `nearest` rows back round the pin."""
        near = points[self.nearest]
        centres = median(near, 1)
        lags, slack = self.places - centres, median((near - centres[:, None]).norm(dim=2, keepdim=True), 1)
        lags *= (1 - slack / lags.norm(dim=1, keepdim=True).clamp(min=1e-30)).clamp(min=0)
        shifts, places = (
            nn.functional.pad(part, (0, 0, 0, 1))[self.regions] for part in (_CATCH_UP * lags, self.places)
        )
        # Only towards the pin. Where pins hold against the loss the shifts never end, and would carry loose rows off.
        return points.addcmul_(shifts, ((places - points) * shifts).sum(dim=1, keepdim=True).sign().clamp(min=0))

    def place(self, points: Tensor) -> Tensor:
        return points


def find_followers(rows: np.ndarray, places: np.ndarray, data: Data) -> Followers | None:
    """Each free row follows the pinned row that a random walk from it visits most. Dense pins need no followers."""
    if data.known_neighbors is None or not len(rows) or data.n < _FEWEST_FOLLOWERS * len(rows):
        return None
    leaders = sample_rows(len(rows), _MOST_LEADERS, data.rng("pins"))
    visits = _visits(data, rows[leaders])
    visits[rows] = 0
    regions = np.where(visits.any(axis=1), visits.argmax(axis=1), len(leaders))
    large = np.flatnonzero(np.bincount(regions, minlength=len(leaders))[: len(leaders)] >= _FEWEST_FOLLOWERS)
    if not len(large):
        return None
    nearest = [np.argpartition(-visits[:, k] * (regions == k), _N_NEAREST)[:_N_NEAREST] for k in large]
    regions = np.where(np.isin(regions, large), np.searchsorted(large, regions), len(large))
    parts = (regions, np.array(nearest), places[leaders[large]])
    return Followers(*(torch.from_numpy(part).to(data.device) for part in parts))


def _visits(data: Data, rows: np.ndarray) -> np.ndarray:
    """How often a short walk over the neighbour graph from each row visits each of `rows`."""
    assert data.known_neighbors is not None
    weights = fuzzy_affinities(data.neighbors(min(_N_NEIGHBORS, data.known_neighbors.k), at_least=1))
    graph = weights.gathered().to_scipy()
    walk = random_walk(graph)
    # A row that is too far for the walk goes with the one that is fewest edges away.
    nearest = dijkstra(graph, indices=rows, unweighted=True, min_only=True, return_predecessors=True)[2]
    visits = np.float32(_FAINT) * (nearest[:, None] == rows)
    for _ in range(_WALK_STEPS):
        visits = walk @ visits
        visits[rows, np.arange(len(rows))] += 1
    return visits
