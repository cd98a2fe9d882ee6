"""Where rows start that join an earlier map, in which the *held* rows have their places already."""

from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.neighbor_points import N_NEAREST, most_central, of_own_class
from gpumaps.ops import Edges

# A row is novel, and a group of those stands apart, below these shares of the held neighbours that chance gives.
_NOVEL, _APART = 0.5, 0.25
_GATHERING_ROUNDS = 100
_MOVED_BY_A_ROW = 30
_N_PLACES, _STRAYS = 2048, 5
# In widths of the map. The room is for a group with as many rows as the map.
_JITTER, _MARGIN, _ROOM = 1e-3, 0.3, 0.3


def start_among(data: Data, anchors: Tensor, held: np.ndarray, to_held: Neighbors) -> Tensor:
    """A start with the rows of the mask `held` at their `anchors`, and each other amid its nearest among those."""
    start = np.empty((data.n, anchors.shape[1]), np.float32)
    near = _of_own_class(to_held.first(N_NEAREST).to("cpu"), data, ~held, held)
    start[held], start[~held] = anchors.numpy(), most_central(anchors, near).numpy()
    return with_room_made(data, start, held)


def with_room_made(data: Data, start: np.ndarray, held: np.ndarray) -> Tensor:
    """A `start`, which is written to, with any rows of a new kind drawn together and moved to an empty place."""
    rng = data.rng("arrivals")
    if data.known_neighbors is not None:
        lists = data.neighbors(min(N_NEAREST, data.known_neighbors.k), at_least=1).to("cpu")
        lists = _of_own_class(lists, data, slice(None), slice(None))
        present = lists.distances.isfinite()
        means = Edges.from_rows(lists.indices, present / present.sum(dim=1, keepdim=True).clamp(min=1)).to_scipy()
        _move_to_room(start, held, _gather_novel_rows(start, held, means), rng)
    start[~held] += _JITTER * width_of(start[held]) * rng.standard_normal(start[~held].shape)
    return torch.from_numpy(start).to(data.device)


def far_from_arrivals(start: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The `held` rows that need not make room for the others: all but a few dozen of the nearest for each."""
    rows, n_moved = np.flatnonzero(held), _MOVED_BY_A_ROW * int((~held).sum())
    if not 0 < n_moved < len(rows):
        return rows[n_moved:]
    return rows[KDTree(start[~held]).query(start[rows])[0].argsort(kind="stable")[n_moved:]]


def width_of(points: np.ndarray) -> float:
    """The extent of a map on its widest axis, without its strays."""
    return float(np.ptp(_bounds(points), axis=0).max()) or 1.0


def _bounds(points: np.ndarray) -> np.ndarray:
    return np.quantile(points, [0.01, 0.99], axis=0)


def _of_own_class(near: Neighbors, data: Data, rows: Any, columns: Any) -> Neighbors:
    return near if data.labels is None else of_own_class(near, data.labels.cpu()[rows], data.labels.cpu()[columns])


def _gather_novel_rows(points: np.ndarray, held: np.ndarray, means: Any) -> list[np.ndarray]:
    """Draw together the rows that have few held neighbours, and return the groups of them that stand apart.

    Rows of a new kind would else start wherever a few old ones happen to resemble them, and stay torn. The sparse
    matrix `means` averages over each row's neighbours.
    """
    held_shares = means @ held.astype(np.float32) / held.mean()
    novel = np.flatnonzero(~held & (held_shares < _NOVEL) & (means.sum(axis=1) > 0))
    if not len(novel):
        return []
    means = means[novel]
    means.eliminate_zeros()
    for _ in range(_GATHERING_ROUNDS):
        points[novel] = means @ points
    parts = connected_components(means[:, novel], directed=False)[1]
    groups = np.split(novel[np.argsort(parts, kind="stable")], np.cumsum(np.bincount(parts))[:-1])
    return [rows for rows in groups if len(rows) >= N_NEAREST and held_shares[rows].mean() < _APART]


def _move_to_room(points: np.ndarray, held: np.ndarray, groups: list[np.ndarray], rng: np.random.Generator) -> None:
    """Move each group to the nearest empty place in or round the map. Inside an old cluster it would split that."""
    if not groups:
        return
    (low, high), n_held, n_axes = _bounds(points[held]), int(held.sum()), points.shape[1]
    width = width_of(points[held])
    places = rng.uniform(low - _MARGIN * width, high + _MARGIN * width, (_N_PLACES, n_axes))
    room = KDTree(points[held]).query(places, [min(_STRAYS, n_held)])[0][:, 0]
    for rows in sorted(groups, key=len, reverse=True):
        radius, centre = _ROOM * width * min(len(rows) / n_held, 1) ** (1 / max(n_axes, 2)), points[rows].mean(axis=0)
        free = places[room >= min(radius, room.max())]
        place = free[np.linalg.norm(free - centre, axis=1).argmin()]
        points[rows] = place + (points[rows] - centre) / max(2 * points[rows].std(axis=0).max() / radius, 1)
        room = np.minimum(room, np.linalg.norm(places - place, axis=1) - radius)
