"""How well a clustering made in the data agrees with the groups on a map."""

import warnings

import numpy as np
from scipy import sparse

from gpumaps.neighbors.exact import ExactIndex

_N_CLUSTERED, _N_NEAREST = 2000, 10
_MOST_CLUSTERS = 100


def cluster_data(index: ExactIndex, on_map: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As many spectral clusters as the map has groups, among a sample of their rows. Other rows get -1."""
    from sklearn.cluster import spectral_clustering

    found, n_clusters = np.full(index.n, -1), int(on_map.max()) + 1
    if not index.knows_all_distances or not 2 <= n_clusters <= _MOST_CLUSTERS:
        return found
    rows = rng.permutation(np.flatnonzero(on_map >= 0))[:_N_CLUSTERED]
    distances = index.table(rows, rows)
    np.fill_diagonal(distances, 0)
    # Copies of a row would be one another's only neighbours, so they follow the first.
    firsts, places = np.unique((distances == 0).argmax(axis=1), return_inverse=True)
    n, distances = len(firsts), distances[np.ix_(firsts, firsts)]
    if (k := min(_N_NEAREST, n // (2 * n_clusters))) < 2:
        return found
    np.fill_diagonal(distances, np.inf)
    nearest = np.argpartition(distances, k - 1, axis=1)[:, :k].astype(np.int32)
    graph = sparse.csr_array((np.ones(n * k), nearest.ravel(), k * np.arange(n + 1, dtype=np.int32)), shape=(n, n))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Graph is not fully connected")  # Its parts are the clearest clusters.
        clusters = spectral_clustering(
            graph + graph.T, n_clusters=n_clusters, assign_labels="cluster_qr", random_state=0
        )
    found[rows] = clusters[places]
    return found


def agreement(groups: np.ndarray, others: np.ndarray) -> tuple[float, np.ndarray]:
    """The adjusted Rand index of two groupings, and each of `groups`' best Jaccard overlap with one of `others`.

    Only rows that are in a group of both count. What no row speaks for is NaN.
    """
    from sklearn.metrics import adjusted_rand_score

    both = (groups >= 0) & (others >= 0)
    overall = float(adjusted_rand_score(groups[both], others[both])) if both.any() else np.nan
    return overall, best_overlaps(groups[both], others[both], groups.max() + 1)


def best_overlaps(groups: np.ndarray, others: np.ndarray, n_groups: int) -> np.ndarray:
    """Each group's Jaccard overlap with its best match among the `others`; NaN if it has no row."""
    width, overlaps = others.max(initial=0) + 1, np.full(n_groups, np.nan)
    pairs, shared = np.unique(groups * width + others, return_counts=True)
    ours, theirs = np.divmod(pairs, width)
    np.fmax.at(overlaps, ours, shared / (np.bincount(groups)[ours] + np.bincount(others)[theirs] - shared))
    return overlaps
