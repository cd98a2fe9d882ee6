"""Distances in units of each row's own neighbourhood, and distances to rows drawn at random."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from gpumaps.graph.data import Data
from gpumaps.validation.arrays import row_blocks

# More neighbours are searched than are kept, as scaling changes their order.
_EXTRA_CANDIDATES = 50
_N_LANDMARKS, _WALKED_NEIGHBORS = 32, 10
_LARGEST_RATIO = 1e4


def scaled_neighbors(data: Data, k: int, name: str) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's `k` nearest by `scaled_squares`, those squares (infinite in a gap), and the rows' scales."""
    if k > data.n - 1:
        data.warn_of_few_rows(name, k, data.n - 1)
    candidates = data.neighbors(k + _EXTRA_CANDIDATES, at_least=k)
    scales = _local_scales(candidates.distances)
    squares, places = scaled_squares(candidates.distances, candidates.indices, scales).sort(stable=True)
    return candidates.indices.gather(1, places[:, :k]), squares[:, :k], scales


def scaled_squares(distances: Tensor, ends: Tensor, scales: Tensor) -> Tensor:
    """``δ_ij² / (σ_i σ_j)`` from each row ``i`` to the rows ``ends[i]``. It is finite wherever ``δ`` is."""
    ratios = distances / scales.sqrt()[:, None] / scales.sqrt()[ends]
    return ratios.clamp_(max=_LARGEST_RATIO).square_().masked_fill_(distances.isinf(), torch.inf)


def random_others(data: Data, count: int, purpose: str, n_hops: int = 0) -> tuple[Tensor, Tensor]:
    """`count` other rows for each row, drawn uniformly, and the distances to them.

    With `n_hops`, each distance is measured between rows so many random steps along the neighbour graph from the two.
    Where the input has no distance, the length of a path through that graph stands in.
    """
    rng, rows = data.rng(purpose), np.arange(data.n, dtype=np.int32)[:, None]
    drawn = (rows + rng.integers(1, data.n, (data.n, count), dtype=np.int32)) % data.n
    others = torch.from_numpy(drawn).to(data.device)
    if n_hops:
        ends = _walked(data, torch.stack([torch.from_numpy(rows).to(others).expand_as(others), others]), n_hops, rng)
        distances = data.index.pair_distances(*ends)
    else:
        distances = data.index.distances_from_each(others)
    known = distances.isfinite() & (not data.rows_are_placeholders())
    return others, distances if known.all() else distances.where(known, _path_lengths(data, drawn))


def _walked(data: Data, rows: Tensor, n_hops: int, rng: np.random.Generator) -> Tensor:
    """Where walks from `rows` end that go to a random one of the nearest neighbours so many times."""
    k = min(_WALKED_NEIGHBORS, data.known_neighbors.k if data.known_neighbors else data.n)
    lists = data.neighbors(k, at_least=1).lists()
    lists = lists.where(lists >= 0, torch.arange(data.n, device=data.device)[:, None].int())
    for _ in range(n_hops):
        rows = lists[rows, torch.from_numpy(rng.integers(lists.shape[1], size=rows.shape, dtype=np.int32)).to(rows)]
    return rows


def _local_scales(distances: Tensor) -> Tensor:
    """The mean distance to each row's 4th to 6th neighbours; among duplicates, the median of the other rows'."""
    nearest = distances[:, :6].nan_to_num(posinf=0)
    # A gap counts as the farthest neighbour before it.
    last = torch.stack([nearest[:, : place + 1].amax(dim=1) for place in range(nearest.shape[1])[-3:]], dim=1)
    scales = (last / last.shape[1]).sum(dim=1)
    distinct = scales[scales > 0]
    largest = float(distances.nan_to_num(posinf=0).max())
    return scales.where(scales > 0, float(distinct.median()) if len(distinct) else largest or 1.0)


def _path_lengths(data: Data, others: np.ndarray) -> Tensor:
    """The shortest way to each of `others` by a landmark; without one, twice the longest that there is."""
    neighbors = data.neighbors(15, at_least=1).to("cpu")
    lengths = neighbors.distances.double().numpy()
    rows, places = np.nonzero(np.isfinite(lengths))
    ends = (rows.astype(np.int32), neighbors.indices.numpy()[rows, places])
    graph = sparse.csr_array((lengths[rows, places], ends), shape=(data.n, data.n))
    landmarks = data.rng("landmarks").permutation(data.n)[:_N_LANDMARKS]
    to_landmarks = np.ascontiguousarray(dijkstra(graph, directed=False, indices=landmarks).T)
    paths = np.empty(others.shape)
    for block in row_blocks(data.n, others.shape[1] * _N_LANDMARKS):
        paths[block] = (to_landmarks[block, None] + to_landmarks[others[block]]).min(axis=2)
    longest = max(paths[np.isfinite(paths)].max(initial=0), graph.data.max(initial=0))
    return torch.from_numpy(paths.clip(max=2 * longest).astype(np.float32)).to(data.device)
