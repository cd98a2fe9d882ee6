"""Neighbour lists that outlive a fit, and that take in new rows without a search of the old ones."""

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.neighbors.engines.exact_scan import smallest
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.remeasured import measure
from gpumaps.validation.arrays import row_blocks

# Each old row tries the new rows that are nearest to this many of its neighbours.
_N_CONSULTED = 15


def as_lists(neighbors: Neighbors) -> np.ndarray:
    """The rows alone, with -1 in a gap, in the narrowest type. Distances would take as much again, or twice that."""
    lists = neighbors.lists().cpu().numpy()
    return lists.astype(np.int16 if len(lists) <= 1 << 15 else np.int32, copy=False)


def measure_lists(index: Index, lists: np.ndarray) -> Neighbors:
    """The neighbours that `as_lists` was given, for the first rows of `index`, with their distances again."""
    others = torch.zeros((index.n, lists.shape[1]), dtype=torch.int32, device="cpu")
    others.numpy()[: len(lists)] = lists
    others = others.to(index.device)
    gaps = others < 0
    distances = measure(index, others.clamp_(min=0)).masked_fill_(gaps, torch.inf)
    return Neighbors(others[: len(lists)], distances[: len(lists)])


def extend_lists(data: Data, lists: np.ndarray, to_old: Neighbors | None) -> Neighbors:
    """Every row's neighbours, from the `lists` of the first rows of `data` and any others' nearest among those."""
    n, k = lists.shape
    if to_old is None:
        return measure_lists(data.index, lists)
    old, to_old = measure_lists(data.index, lists).to("cpu"), to_old.to("cpu")
    indices, distances = to_old.indices, to_old.distances
    if data.n - n > 1:
        among = data.index.among(data.index.X[n:]).neighbors(min(k, data.n - n - 1)).to("cpu")
        indices, distances = torch.cat([indices, among.indices + n], 1), torch.cat([distances, among.distances], 1)
    new = smallest(indices, distances, k)
    changed = _with_newcomers(old, *_newcomers(data.index, old, to_old))
    return Neighbors(torch.cat([changed[0], new[0]]), torch.cat([changed[1], new[1]])).to(data.device)


def _newcomers(index: Index, old: Neighbors, to_old: Neighbors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of an old row and a new one that may be its neighbour, with their distances.

    Nearness is mostly mutual, which gives most pairs. The rest are sought as in NN-descent: each old row tries the
    new rows that are nearest to its neighbours.
    """
    n, (m, k) = len(old.indices), to_old.indices.shape
    rows, arrivals = to_old.indices.numpy().ravel(), np.repeat(np.arange(n, n + m, dtype=np.int32), k)
    lengths = to_old.distances.numpy().ravel()
    by_length = np.argsort(lengths, kind="stable")
    reached, firsts = np.unique(rows[by_length], return_index=True)
    nearest = np.full(n, -1, np.int32)
    nearest[reached] = arrivals[by_length[firsts]]
    tried = measure_lists(index, nearest[old.indices[:, :_N_CONSULTED].numpy()]).to("cpu")
    return (
        np.concatenate([rows, np.repeat(np.arange(n, dtype=np.int32), tried.k)]),
        np.concatenate([arrivals, tried.indices.numpy().ravel()]),
        np.concatenate([lengths, tried.distances.numpy().ravel()]),
    )


def _with_newcomers(old: Neighbors, rows: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> tuple[Tensor, Tensor]:
    """The old rows' lists, nearest first, in which these pairs have displaced farther neighbours."""
    near = np.flatnonzero(lengths < old.distances.amax(dim=1).numpy()[rows])
    near = near[np.unique(rows[near].astype(np.int64) << 32 | ends[near], return_index=True)[1]]
    near = near[np.lexsort((lengths[near], rows[near]))]
    places = np.arange(len(near)) - np.searchsorted(rows[near], rows[near])
    near, places = near[places < old.k], places[places < old.k]
    rows, ends, lengths = rows[near], ends[near], lengths[near]
    for block in row_blocks(*old.indices.shape):
        pairs = slice(*np.searchsorted(rows, [block.start, block.stop]))
        width, cells = int(places[pairs].max(initial=0)) + 1, (rows[pairs] - block.start, old.k + places[pairs])
        indices = torch.nn.functional.pad(old.indices[block], (0, width))
        distances = torch.nn.functional.pad(old.distances[block], (0, width), value=torch.inf)
        indices.numpy()[cells], distances.numpy()[cells] = ends[pairs], lengths[pairs]
        old.indices[block], old.distances[block] = smallest(indices, distances, old.k)
    return old.indices, old.distances
