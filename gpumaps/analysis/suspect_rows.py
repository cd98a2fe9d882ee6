"""The rows that deserve a second look: outliers, near-duplicates, misplaced rows and doubtful labels."""

from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis.neighborhoods import Neighborhoods, vote
from gpumaps.neighbors.metrics import Metric
from gpumaps.validation.arrays import as_map, row_blocks
from gpumaps.validation.labels import are_continuous, encode

_SQUARED = ("sqeuclidean", "cosine", "correlation")
_WIDEST_DUPLICATE = 0.25  # as a share of the distance to a row's last neighbour
_LEAST_RADIUS = 0.25  # of a neighbourhood, as a share of the median row's
_CHANCE_DUPLICATES = 1e-3  # the share of evenly spread rows that may pass for one


def inspect_rows(
    X: Any,
    Z: Any = None,
    labels: Any = None,
    *,
    metric: Metric = "euclidean",
    neighbors: Any = None,
    device: Any = "auto",
) -> pd.DataFrame:
    """Score every row for what may be wrong with it, from its 14 nearest neighbours in the data.

    Parameters
    ----------
    X : array, sparse matrix, DataFrame or tensor of shape (n_rows, n_features)
        The data, scaled as for a map.
    Z : array of shape (n_rows, n_components), optional
        The map, from any library.
    labels : array of shape (n_rows,), optional
        A class for each row; None, NaN or -1 for none.
    metric : str or callable
        Any that `gpumaps.nearest_neighbors` takes.
    neighbors : Neighbors, (indices, distances) or sparse matrix of distances, optional
        In place of a search.
    device : str or torch.device
        Where to search.

    Returns
    -------
    DataFrame
        A row for each of `X`, under its index if it has one.

        - ``outlier``: the local outlier factor. It is about 1 for a row that is as crowded as its neighbours, and
          infinite for one that shares nothing with any.
        - ``duplicate_of``: the position of an earlier row that it equals or nearly equals, or NA.
        - ``misplaced``, with `Z`: its mean distance on the map to its neighbours in the data, over the median row's.
        - ``label_doubt``, with `labels`: the share of its neighbours' vote that goes to other labels than its own.
        - ``suggested_label``, with `labels`: the winner of that vote, also for a row without a label.
    """
    if labels is not None and are_continuous(labels):
        raise ValueError("labels look like measurements, not classes. Bin them, or leave them out.")
    table = score_rows(Neighborhoods(X, metric, device, neighbors), Z, labels)
    return table.set_axis(X.index) if isinstance(X, pd.DataFrame) else table


def score_rows(near: Neighborhoods, Z: Any, labels: Any) -> pd.DataFrame:
    """`inspect_rows`, of rows that have been checked and searched."""
    originals, lists = _originals(near), near.of_all_rows()
    columns = {
        "outlier": _outlier_factors(near.lists, near.distances)[near.places],
        "duplicate_of": pd.arrays.IntegerArray(originals, originals == np.arange(near.n)),
    }
    if Z is not None:
        columns["misplaced"] = _misplacement(as_map(Z, near.n), lists)
    if labels is not None:
        # A row's merged duplicates are its nearest of all, and one of them votes: the first, or for that the last.
        firsts, lasts = near.rows[near.places], np.zeros_like(near.rows)
        np.maximum.at(lasts, near.places, own := np.arange(near.n))
        copies = np.where(firsts == own, lasts[near.places], firsts)
        columns |= _doubts(labels, np.column_stack([np.where(copies == own, -1, copies), lists]))
    return pd.DataFrame(columns)


def _outlier_factors(lists: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The local outlier factor of Breunig, Kriegel, Ng and Sander (2000)."""
    known = lists >= 0
    radii = distances.max(axis=1, where=known, initial=0)
    reach = np.nan_to_num(_mean(np.maximum(distances, radii[lists]), known), nan=radii.max())
    # Rows that differ may still be at distance 0, as multiples are under cosine.
    reach = reach.clip(min=np.min(reach, where=reach > 0, initial=reach.max()) or 1)
    return np.where(known.any(axis=1), reach * _mean(1 / reach[lists], known), np.inf)


def _originals(near: Neighborhoods) -> np.ndarray:
    """For each row the first that is far nearer to it than chance would have any, or itself."""
    own, known = np.arange(len(near.lists)), near.lists >= 0
    if near.data.index.is_graph:  # A heavy edge does not make two nodes the same.
        return near.rows[near.places]
    lengths = np.sqrt(near.distances) if near.data.metric in _SQUARED else near.distances
    radii = lengths.max(axis=1, where=known, initial=0, keepdims=True)
    radii = radii.clip(
        min=_LEAST_RADIUS * np.median(radii)
    )  # Where a row has many near copies, all its neighbours are.
    shares = np.divide(lengths, radii, out=np.where(known, 0.0, np.inf), where=radii > 0)
    # In d dimensions, a share s of the radius holds s^d of the neighbours. With a low d, rows come close by chance.
    inner = shares[(shares > 0) & (shares < 1)]
    widest = _WIDEST_DUPLICATE
    if len(inner):
        dimensions = np.log(0.5) / np.log(np.median(inner))
        widest = min(widest, (_CHANCE_DUPLICATES / known.shape[1]) ** (1 / dimensions))
    firsts = np.minimum(np.where(shares <= widest, near.lists, own[:, None]).min(axis=1), own)
    return near.rows[firsts][near.places]


def _misplacement(points: np.ndarray, lists: np.ndarray) -> np.ndarray:
    lengths = np.empty(len(points))
    for part in row_blocks(len(points), lists.shape[1] * points.shape[1]):
        lengths[part] = _mean(np.linalg.norm(points[lists[part]] - points[part, None], axis=2), lists[part] >= 0)
    return lengths / np.median(lengths[lengths > 0]) if (lengths > 0).any() else lengths


def _doubts(labels: Any, lists: np.ndarray) -> dict[str, Any]:
    codes, classes = encode(labels, len(lists), "labels")
    theirs = np.append(codes, -1)[lists]
    # A row of a small class cannot have more neighbours of that class than it has classmates.
    n_voters = np.where(codes < 0, lists.shape[1], np.maximum(np.bincount(codes + 1)[codes + 1] - 1, 1))
    theirs[(theirs >= 0).cumsum(axis=1) > n_voters[:, None]] = -1
    winners, _, weights = vote(theirs)
    doubts = weights.sum(axis=1, where=theirs != codes[:, None]).clip(max=1)
    return {
        "label_doubt": np.where((codes < 0) | (winners < 0), np.nan, doubts),
        "suggested_label": pd.Series([*classes, None], dtype=object).to_numpy()[winners],
    }


def _mean(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Along each row; NaN if none is known."""
    with np.errstate(invalid="ignore"):
        return values.sum(axis=1, where=known) / known.sum(axis=1)
