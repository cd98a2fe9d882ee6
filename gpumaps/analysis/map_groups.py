"""The groups that a map draws.

HDBSCAN prefers the clusters that last longest as the density rises. On a map of documents, which is a continent
of small clumps with an islet or two beside it, that is the whole continent. A large true cluster looks much the
same, so the map and the data must both speak against a group before it is cut into regions.
"""

import numpy as np
from scipy.spatial import KDTree

from gpumaps.neighbors.exact import ExactIndex

_N_CLUSTERED = 4000
_N_NEAREST = 15
_N_COMPARED = 200
_LEAST_CONTRAST = 0.1  # between the mean distances within a group and out of it
_MOST_UNEVEN = 0.6  # random points have 0.2; UMAP draws noise of many features with 0.4, and documents with 1
_NEARLY_ALL = 0.8
_NARROWEST_GAP = 3  # in radii of a neighbourhood


def from_map(Z: np.ndarray, index: ExactIndex, min_size: int | None, rng: np.random.Generator) -> np.ndarray:
    """Each row's group, numbered from the largest, or -1. A long map is clustered on a sample."""
    n_rows = len(Z)
    if min_size is None:
        min_size = max(5, min(n_rows // 10, 15), n_rows // 100)
    if n_rows < 2 * min_size:
        return np.full(n_rows, -1)
    sample = np.sort(rng.permutation(n_rows)[: max(_N_CLUSTERED, 10 * n_rows // min_size)])
    points, size = Z[sample], min_size * len(sample) // n_rows
    found = _clusters(points, size)
    largest = found == 0
    if largest.mean() > 0.5 and _is_continent(points, found) and not _is_distinct(index, sample, largest, rng):
        found[largest] = found.max() + 1 + _regions(points[largest], size)
    if len(sample) < n_rows:
        found = found[KDTree(points).query(Z)[1]]
    return _largest_first(found)


def _clusters(points: np.ndarray, min_size: int, max_size: int | None = None) -> np.ndarray:
    from sklearn.cluster import HDBSCAN

    search = HDBSCAN(min_size, min_samples=min(min_size, _N_NEAREST), max_cluster_size=max_size, copy=True)
    return _largest_first(search.fit_predict(points))


def _largest_first(found: np.ndarray) -> np.ndarray:
    order = np.argsort(-np.bincount(found[found >= 0]), kind="stable")
    return np.append(np.argsort(order), -1)[found]


def _is_continent(points: np.ndarray, found: np.ndarray) -> bool:
    """Whether group 0 is drawn in clumps, or is nearly the whole map with no clear gap to the other groups."""
    spots = np.unique(points[found == 0], axis=0)  # Duplicates of a row are not a cluster.
    if len(spots) <= 50:
        return False
    tree = KDTree(spots)
    near, usual, far = tree.query(spots, [1 + 5, 1 + _N_NEAREST, 1 + 50])[0].T
    # Among evenly spread points, ten times the neighbours take ten times the volume.
    if np.sqrt(np.mean((np.log(far / near) - np.log(10) / points.shape[1]) ** 2)) > _MOST_UNEVEN:
        return True
    gap = tree.query(points[found > 0])[0].min(initial=np.inf)
    return bool(np.mean(found == 0) > _NEARLY_ALL and gap < _NARROWEST_GAP * np.median(usual))


def _is_distinct(index: ExactIndex, rows: np.ndarray, inside: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether, in the data, the rows `inside` are at another distance from each other than from the rest."""
    if not index.knows_all_distances:
        return False
    some, others = np.array_split(rng.permutation(rows[inside])[: 2 * _N_COMPARED], 2)
    tables = index.table(some, others), index.table(some, rng.permutation(rows[~inside])[:_N_COMPARED])
    within, between = (table[np.isfinite(table)].sum() / max(np.isfinite(table).sum(), 1) for table in tables)
    return bool(abs(between - within) > _LEAST_CONTRAST * between)


def _regions(points: np.ndarray, min_size: int) -> np.ndarray:
    """Cut a continent into its dense parts, each with the points that lie nearest to it."""
    cores = _clusters(points, min_size, len(points) // 2)
    if cores.max() < 1:
        return np.zeros(len(points), dtype=int)
    return cores[cores >= 0][KDTree(points[cores >= 0]).query(points)[1]]
