"""Rows that keep given positions."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.models.coordinates import Coordinates, Followers
from gpumaps.validation.arrays import as_matrix, sample_rows

Pins: TypeAlias = tuple[Tensor, Tensor]
"""Rows, and their positions."""

_N_LINKS, _WALK_STEPS, _FAINT = 14, 30, 1e-9
_MOST_LEADERS, _FEWEST_FOLLOWERS, _N_NEAREST = 64, 20, 9


def read_pins(pinned: Any, data: Data) -> Pins:
    """The rows and the positions that a `pinned` argument gives."""
    if isinstance(pinned, Mapping):
        try:
            rows = np.array([int(str(row)) for row in pinned], dtype=np.int64)
        except ValueError:
            raise ValueError("The keys of pinned must be row numbers, counting from 0.") from None
        positions = as_matrix([np.atleast_1d(point) for point in pinned.values()], "pinned")
    else:
        everyone = as_matrix(pinned, "pinned", allow_nan=True)
        if len(everyone) != data.n:
            raise ValueError(f"pinned has {len(everyone)} rows but X has {data.n}. Mark unpinned rows with NaN.")
        rows = np.flatnonzero(~np.isnan(everyone).all(axis=1))
        positions = everyone[rows]
    if positions.shape[1] != data.n_components or np.isnan(positions).any():
        raise ValueError(f"Each position in pinned must have {data.n_components} numbers, as n_components says.")
    for row in rows[(rows < 0) | (rows >= data.n)][:1]:
        raise ValueError(f"pinned names row {row}, but X's rows are 0 to {data.n - 1}.")
    return torch.from_numpy(rows).to(data.device), torch.tensor(positions.astype(np.float32), device=data.device)


def among_rows(pins: Pins, rows: slice | np.ndarray) -> Pins:
    """Pins by their places among some of the rows, in rising order, which include the pinned ones."""
    if isinstance(rows, slice):
        return pins
    return torch.from_numpy(np.searchsorted(rows, pins[0].cpu().numpy())).to(pins[0].device), pins[1]


def pinned_coordinates(start: Tensor, pins: Pins, data: Data, bring_neighbors: bool) -> Coordinates:
    """Coordinates from a start that is turned and moved to best fit the pins."""
    rows, positions = pins
    if not len(rows):
        return Coordinates(start)
    ours, theirs = start[rows] - start[rows].mean(dim=0), positions - positions.mean(dim=0)
    left, _, right = torch.linalg.svd((ours.T @ theirs).cpu())
    moved = (start - start[rows].mean(dim=0)) @ (left @ right).to(start.device) + positions.mean(dim=0)
    followers = _followers(pins, data) if bring_neighbors and data.known_neighbors is not None else None
    if followers is not None:
        moved = followers.gathered(moved)
    model = Coordinates(moved.index_put((rows,), positions), rows)
    model.followers = followers
    return model


def _followers(pins: Pins, data: Data) -> Followers | None:
    """Each free row follows the pinned row that a random walk from it visits most. Dense pins need no followers."""
    rows = pins[0].cpu().numpy()
    if data.n < _FEWEST_FOLLOWERS * len(rows):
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
    parts = (regions, np.array(nearest), pins[1].cpu().numpy()[leaders[large]])
    return Followers(*(torch.from_numpy(part).to(data.device) for part in parts))


def _visits(data: Data, rows: np.ndarray) -> np.ndarray:
    """How often a short walk over the neighbour graph from each row visits each of `rows`."""
    assert data.known_neighbors is not None
    weights = fuzzy_affinities(data.neighbors(min(_N_LINKS, data.known_neighbors.k), at_least=1))
    graph = sparse.vstack(data.ranks.objects(weights.own.to_scipy()), format="csr")
    walk = sparse.diags_array(1 / graph.sum(axis=1).clip(min=1e-30)) @ graph
    # A row that is too far for the walk goes with the one that is fewest edges away.
    nearest = dijkstra(graph, indices=rows, unweighted=True, min_only=True, return_predecessors=True)[2]
    visits = np.float32(_FAINT) * (nearest[:, None] == rows)
    for _ in range(_WALK_STEPS):
        visits = walk @ visits
        visits[rows, np.arange(len(rows))] += 1
    return visits
