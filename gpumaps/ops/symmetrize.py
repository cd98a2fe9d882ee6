"""Joining a directed graph with its reverse."""

import math
from collections.abc import Callable
from itertools import pairwise, starmap

import torch
from torch import Tensor

from gpumaps.ops.backends.selection import chosen_backend
from gpumaps.ops.edges import Edges
from gpumaps.runtime.memory import block_size
from gpumaps.runtime.progress import progress

# Fewer edges are sorted before a kernel could be loaded.
_FEWEST_COUNTED = 1 << 17
_KEYS_PER_BAND_ON_CPU, _BYTES_PER_KEY = 1 << 22, 64
# Each band reads the far ends of all edges. But `torch.unique` refuses 2³¹ keys, however many bands that takes.
_MOST_BANDS, _MOST_KEYS = 32, 1 << 30


def symmetrize(indices: Tensor, weights: Tensor, overlap: float = 0.0) -> Edges:
    """The symmetric graph of weights ``a + b - overlap * a * b``, where ``a`` and ``b`` are the two directions.

    Row ``i`` has an edge of weight ``weights[i, r]`` to ``indices[i, r]``. Weightless edges are dropped.
    """
    n, k = indices.shape
    suits_kernel = indices.device.type == "cpu" and weights.dtype == torch.float32 and chosen_backend() != "torch"
    if suits_kernel and indices.numel() >= _FEWEST_COUNTED:
        from gpumaps.ops.backends.numba.sorting import join_with_reverse  # Numba is slow to import.

        return Edges(*join_with_reverse(indices, weights, overlap), n, symmetric=True)
    arrivals = (indices.reshape(-1), weights.reshape(-1), lambda places: places // k)
    return Edges(*join_directions(indices, weights, *arrivals, overlap, n), n, symmetric=True)


def join_directions(
    indices: Tensor,
    weights: Tensor,
    ends: Tensor,
    backward: Tensor,
    sources: Callable[[Tensor], Tensor],
    overlap: float,
    n_columns: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Compressed rows, from each row's own edges and those that arrive at it, sorted a band of rows at a time.

    Arrival ``p`` has the weight ``backward[p]``, ends at row ``ends[p]``, and comes from column ``sources(p)``.
    """

    def join(first: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        rows, ranks = weights[first:stop].nonzero(as_tuple=True)
        arrived = (ends >= first).logical_and_(ends < stop).logical_and_(backward != 0).nonzero()[:, 0]
        own_keys = rows * n_columns + indices[first:stop][rows, ranks]
        keys = torch.cat([own_keys, (ends[arrived].long() - first) * n_columns + sources(arrived)])
        keys, places = torch.unique(keys, return_inverse=True)
        a = weights.new_zeros(len(keys)).index_add_(0, places[: len(rows)], weights[first:stop][rows, ranks])
        b = weights.new_zeros(len(keys)).index_add_(0, places[len(rows) :], backward[arrived])
        starts = torch.searchsorted(keys, torch.arange(stop - first + 1, device=keys.device) * n_columns)
        return starts.diff(), (keys % n_columns).int(), a + b - overlap * (a * b)

    bands = progress(list(pairwise(_band_bounds(indices, ends))), "graph")
    sizes, columns, joined = map(list, zip(*starmap(join, bands), strict=True))
    return torch.nn.functional.pad(_take_all(sizes).cumsum(0), (1, 0)), _take_all(columns), _take_all(joined)


def _band_bounds(indices: Tensor, ends: Tensor) -> list[int]:
    """Where bands of about equally many edges begin and end. Some rows are the neighbours of very many."""
    (n, k), n_keys = indices.shape, indices.numel() + len(ends)
    size = block_size(ends.device, _KEYS_PER_BAND_ON_CPU, _BYTES_PER_KEY)
    n_bands = max(min(math.ceil(n_keys / size), _MOST_BANDS), math.ceil(n_keys / _MOST_KEYS))
    if n_bands <= 1:
        return [0, n]
    totals = (ends.clamp(min=0).bincount(minlength=n) + k).cumsum(0)
    shares = torch.arange(1, n_bands, device=ends.device) * n_keys // n_bands
    return sorted({0, n, *torch.searchsorted(totals, shares).clamp(max=n).tolist()})


def _take_all(parts: list[Tensor]) -> Tensor:
    """The parts end to end. The list is emptied, so that they are freed before the next list is joined."""
    whole = parts[0] if len(parts) == 1 else torch.cat(parts)
    parts.clear()
    return whole
