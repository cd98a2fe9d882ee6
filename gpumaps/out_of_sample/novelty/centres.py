"""A row's gap as its distance to the nearest of some means of fitted rows, for a model that keeps no rows."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import row_norms
from torch import Tensor

from gpumaps.graph.duplicates import find_duplicates
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.metrics import OF_OVERLAP, on_sphere, overlap_weights, square_roots
from gpumaps.out_of_sample.novelty.baseline import BY_ANGLE, MOST_GAPS, Baseline, with_empty_rows_farthest
from gpumaps.runtime.device_rows import on_host
from gpumaps.training.row_loader import Rows
from gpumaps.training.torch_datasets import DatasetRows
from gpumaps.validation.arrays import Matrix, dense, row_blocks, sample_rows

FEWEST_MEMBERS = 10
"""Every centre is the mean of at least so many distinct rows."""

_FEWEST_ROWS, _SAMPLED_ROWS, _HELD_OUT_SHARE = 2 * FEWEST_MEMBERS, 10_240, 0.2
_MOST_CENTRES, _KMEANS_ROUNDS = 512, 3
# Very long rows get a smaller sample and fewer centres, down to 320 and 16.
_SAMPLED_VALUES, _CENTRES_VALUES = 1 << 24, 1 << 22
_NOT_QUANTITIES = (torch.int8, torch.int16, torch.int32, torch.int64)  # Unsigned bytes are taken to be pixels.


class Groups(NamedTuple):
    """Some flat rows as they were given, and the number of the centre that each is a member of."""

    members: Matrix
    homes: np.ndarray


def baseline_of_centres(rows: Rows, metric: Any, rng: np.random.Generator) -> tuple[Baseline, Groups | None]:
    """Centres from most of a sample of the rows, and gaps from the rest: rows lie too near the centres they chose."""
    if getattr(rows, "dtype", None) in _NOT_QUANTITIES:
        return Baseline(obstacle="token ids"), None
    width = math.prod(rows.shape)
    stays_sparse = sparse.issparse(rows.source) and metric != "correlation"
    count = _within(_SAMPLED_ROWS, _SAMPLED_VALUES, 1 + rows.source.nnz // len(rows) if stays_sparse else width)
    sample = on_host(_flat(rows, sample_rows(len(rows), count, rng)))
    firsts = find_duplicates(points := as_points(sample, metric))
    order = rng.permutation(points.shape[0] if firsts is None else np.unique(firsts))
    if len(order) < _FEWEST_ROWS:
        return Baseline(obstacle="few rows"), None
    held_out, members = np.split(order, [min(math.ceil(_HELD_OUT_SHARE * len(order)), MOST_GAPS)])
    centres, homes = _centres(points[members], min(len(members) // FEWEST_MEMBERS, most_centres(width)))
    return Baseline(_gaps(points[held_out], _index(centres), metric), centres), Groups(sample[members], homes)


def most_centres(width: int) -> int:
    """For rows of so many values."""
    return _within(_MOST_CENTRES, _CENTRES_VALUES, width)


def group_means(points: Matrix, homes: np.ndarray) -> np.ndarray:
    """The mean of the points of each group. No number of a group is without one."""
    shares = (1 / np.bincount(homes)[homes]).astype(points.dtype)
    return dense(sparse.csr_array((shares, (homes, np.arange(len(homes))))) @ points)


def gaps_to_centres(rows: Rows, centres: np.ndarray, metric: Any) -> np.ndarray:
    """The gaps of new rows, read a block at a time."""
    index, numbers = _index(centres, rows.device), np.arange(len(rows))
    blocks = row_blocks(len(rows), math.prod(rows.shape), _SAMPLED_VALUES)
    return np.concatenate([_gaps(as_points(_flat(rows, numbers[block]), metric), index, metric) for block in blocks])


def remoteness(X: Matrix, lists: np.ndarray, centres: np.ndarray, metric: Any) -> np.ndarray:
    """How far the mean of each list of rows lies from its nearest centre, in gaps from that centre to the next.

    A single row lies far from any centre, by its own noise. A mean of rows of a fitted kind is mostly below 1.
    """
    index, (n, k), ratios = _index(centres), lists.shape, []
    table = index.distances(centres).fill_diagonal_(torch.inf)
    spacings = table.amin(dim=1).numpy().clip(min=np.finfo(np.float32).tiny)
    for block in row_blocks(n, k * X.shape[1], _SAMPLED_VALUES):
        homes = np.repeat(np.arange(len(lists[block])), k)
        gaps, nearest = _nearest(group_means(as_points(X[lists[block].ravel()], metric), homes), index)
        ratios.append(gaps / spacings[nearest].astype(np.float64))
    return np.concatenate(ratios)


def _gaps(points: Matrix, centres: Index, metric: Any) -> np.ndarray:
    return with_empty_rows_farthest(_nearest(points, centres)[0], points, metric)


def _within(most: int, budget: int, width: int) -> int:
    return min(most, max(most // 32, budget // width))


def _flat(rows: Rows, numbers: np.ndarray) -> Matrix:
    return rows.read(numbers).flatten(1).float() if isinstance(rows, DatasetRows) else rows.source[numbers]


def as_points(X: Matrix, metric: Any) -> Matrix:
    """Rows in a form in which means, and Euclidean distances to them, follow the metric as far as any can."""
    if metric == "haversine":
        return on_sphere(on_host(X))
    if metric not in BY_ANGLE:
        return X
    X = on_host(X).astype(np.float64)
    if metric == "correlation":
        X = dense(X) - X.mean(axis=1)[:, None]
    values = X.data if sparse.issparse(X) else X
    if metric in ("hellinger", *OF_OVERLAP):
        values[...] = square_roots(values if metric == "hellinger" else overlap_weights(values, metric))
    return normalize(normalize(X, "max")).astype(np.float32)


def _centres(points: Matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """k-means from the first `count` points, in which clusters with too few members are given up, smallest first."""
    homes, rounds = _nearest(points, _index(dense(points[:count])))[1], 0
    while True:
        _, homes, sizes = np.unique(homes, return_inverse=True, return_counts=True)
        centres, rounds = group_means(points, homes), rounds + 1
        n_small = int((sizes < FEWEST_MEMBERS).sum())
        if rounds > _KMEANS_ROUNDS and not n_small:
            return centres, homes
        # Only half of them, as their members may fill up the others.
        kept = np.argsort(sizes, kind="stable")[-(-n_small // 2) if rounds > 1 else 0 :]
        moving = np.flatnonzero(~np.isin(homes, kept)) if rounds > _KMEANS_ROUNDS else slice(None)
        homes[moving] = kept[_nearest(points[moving], _index(centres[kept]))[1]]


def _index(centres: np.ndarray, device: torch.device | str = "cpu") -> Index:
    return Index(centres, "euclidean", torch.device(device))


def _nearest(points: Matrix, centres: Index) -> tuple[np.ndarray, np.ndarray]:
    """The distance from each point to its nearest centre, and which that is."""
    table = _sparse_table if sparse.issparse(points) else Index.distances
    found = [table(centres, points[rows]).min(dim=1) for rows in row_blocks(points.shape[0], centres.n)]
    distances, homes = (torch.cat(parts).cpu().numpy() for parts in zip(*found, strict=True))
    return distances, homes


def _sparse_table(centres: Index, points: Matrix) -> Tensor:
    ends, points = centres.X.astype(np.float64), points.astype(np.float64)
    squares = row_norms(points, squared=True)[:, None] - 2 * (points @ ends.T) + row_norms(ends, squared=True)
    return torch.from_numpy(squares).clamp_(min=0).sqrt_()
