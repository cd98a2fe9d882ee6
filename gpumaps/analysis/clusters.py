"""Nested, named clusters of the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis.communities import find_communities
from gpumaps.analysis.description.feature_table import FeatureTable, read_features
from gpumaps.analysis.description.names import members_of, name_levels
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.neighborhoods import Neighborhoods
from gpumaps.analysis.results import Clustering
from gpumaps.neighbors.metrics import Metric

STABLE_FROM, DISSOLVED_BELOW = 0.8, 0.5
_NEARLY_ALL, _LEAST_MEAN_SIZE, _LEAST_GROWTH = 0.8, 8, 1.08


def cluster(
    X: Any,
    *,
    texts: Any = None,
    features: Any = None,
    feature_names: Sequence[str] | None = None,
    metric: Metric = "euclidean",
    neighbors: Any = None,
    device: Any = "auto",
    random_state: int | None = 0,
) -> Clustering:
    """Find nested clusters in the graph of the rows' neighbours, at up to five levels. Every row is in one at each.

    Even a single cloud is cut up, so read each cluster's ``stability``, and ask `explain` whether it is supported.

    Parameters
    ----------
    X : array, sparse matrix, DataFrame or tensor of shape (n_rows, n_features)
        The data, scaled as for a map, and not the map.
    texts : sequence of str of length n_rows, optional
        Each row's text, or None. The clusters are named by their words and phrases.
    features : array, sparse matrix or DataFrame of shape (n_rows, n_columns), optional
        A second table, of numbers or categories, by which to name the clusters in place of `X`.
    feature_names : sequence of str, optional
        The names of the columns of `features`, or without those of `X`.
    metric : str or callable
        Any that `gpumaps.nearest_neighbors` takes. With ``"affinity"``, `X` is the graph to be clustered.
    neighbors : Neighbors, (indices, distances) or sparse matrix of distances, optional
        In place of a search.
    device : str or torch.device
        Where to search. The graph is clustered on the CPU.
    random_state : int or None

    Returns
    -------
    Clustering
    """
    near = Neighborhoods(X, metric, device, neighbors)
    table = read_features(X, near.data.whole.index, features, feature_names)
    return find_clusters(near, table, None if texts is None else Texts(texts, near.n), random_state)


def find_clusters(near: Neighborhoods, table: FeatureTable, texts: Texts | None, seed: int | None) -> Clustering:
    """`cluster`, of rows that have been checked and searched."""
    found, stability = find_communities(near.graph(), np.random.default_rng(seed))
    # The finest resolutions cut a handful of rows, or rows that are all the same, into crumbs that mean nothing.
    are_equal = near.data.duplicates is not None and not near.data.duplicates.any()
    found = found[:, : 1 if are_equal else max(1, int((found.max(axis=0) < near.n - 1).sum()))]
    if texts is not None:
        _undo_empty_merges(found, stability, texts, near.rows)
    kept = _telling_levels(found, stability)
    labels, parts = np.empty((near.n, len(kept)), np.int64), []
    for level, place in enumerate(kept):
        old = found[near.places, place]
        _, firsts, sizes = np.unique(old, return_index=True, return_counts=True)
        parents = labels[firsts, level - 1] if level else np.full(len(sizes), -1)
        order = np.lexsort((firsts, -sizes, parents))
        labels[:, level] = np.argsort(order)[old]
        columns = {"parent": parents[order], "size": sizes[order], "name": "", "stability": stability[place][order]}
        parts.append(pd.DataFrame({"level": level, "cluster": np.arange(len(order))} | columns))
    names = [name for level in name_levels(labels, table, texts) for name in level]
    return Clustering(labels, pd.concat(parts, ignore_index=True).assign(name=names))


def _undo_empty_merges(found: np.ndarray, stability: list[np.ndarray], texts: Texts, rows: np.ndarray) -> None:
    """Put its parts in the place of each cluster that no word describes, if it is unstable or merely most of the rows.

    Short texts are linked by rare words, and merging along those makes grab bags, which would hide the real topics.
    """
    for level in range(found.shape[1] - 2, -1, -1):
        own, finer = found[:, level], found[:, level + 1]
        is_empty = (stability[level] < DISSOLVED_BELOW) | (2 * np.bincount(own) > len(own))
        for place, members in enumerate(members_of(own)):
            is_empty[place] &= not texts.has_name(rows[members])
        kept, found[:, level] = np.unique(np.where(is_empty[own], len(is_empty) + finer, own), return_inverse=True)
        stability[level] = np.append(stability[level], stability[level + 1])[kept]


def _telling_levels(found: np.ndarray, stability: list[np.ndarray]) -> list[int]:
    """The levels that differ from the next, but none of crumbs, nor of one huge cluster that hides stable ones."""
    first, *others = np.flatnonzero(np.diff(found.max(axis=0), prepend=0)).tolist() or [0]
    splitting = [first, *(level for level in others if found[:, level].max() < len(found) / _LEAST_MEAN_SIZE)]

    def hides_clusters(level: int) -> bool:
        in_largest = found[:, level] == np.bincount(found[:, level]).argmax()
        finer = (stability[other][found[in_largest, other]] for other in splitting if other > level and is_even(other))
        return not is_even(level) and any(values.max() >= STABLE_FROM for values in finer)

    def is_even(level: int) -> bool:
        return bool(np.bincount(found[:, level]).max() <= _NEARLY_ALL * len(found))

    kept: list[int] = []
    for level in reversed(splitting):
        is_new = not kept or level == first or _LEAST_GROWTH * len(stability[level]) <= len(stability[kept[0]])
        if is_new and not hides_clusters(level):
            kept.insert(0, level)
    return kept
