"""Equal distances, which on a small map weigh so much that a perfect one would score badly."""

import numpy as np

MOST_ROWS_OF_A_SMALL_MAP = 200  # It has fewer pairs than are sampled from a larger one.
ROUNDING = 1e-6  # On a small map, distances that differ by less than this share are equal.
_MOST_TRUE_TIES = 4  # As the corners of a square have with its centre.


def centred_ranks(values: np.ndarray, rounding: float) -> np.ndarray:
    """Distances that differ by no more than the share `rounding` have one rank."""
    distinct, places = np.unique(values, return_inverse=True)
    places = np.append(0, np.cumsum(distinct[1:] * (1 - rounding) > distinct[:-1]))[places]
    counts = np.bincount(places)
    return (np.cumsum(counts) - (counts + len(values)) / 2)[places]


def nearest_as_drawn(table: np.ndarray, drawn: np.ndarray, k: int) -> np.ndarray:
    """The `k` nearest in each row of a `table` of distances, or -1. Ties go by the order `drawn` on the map."""
    distances = np.take_along_axis(table, drawn, 1)
    ranks = np.array([centred_ranks(row, ROUNDING) for row in distances])
    # Rows that share nothing with a row all tie for its last place, and no map has earned credit for those.
    last = ranks == ranks.max(axis=1, keepdims=True)
    last &= last.sum(axis=1, keepdims=True) > _MOST_TRUE_TIES
    lots = np.random.default_rng(0).permutation(table.shape[1])[drawn] * last
    order = np.lexsort((lots, ranks), axis=1)
    return np.take_along_axis(np.where(np.isfinite(distances), drawn, -1), order[:, :k], 1)
