"""What the page knows of distances in the data: rows' nearest neighbours, and a sketch of where the rows lie."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse

from gpumaps.analysis.quality import N_NEIGHBORS, N_SCORED, Survey, survey_map
from gpumaps.neighbors.exact import ExactIndex, other_rows
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.ivf import Compression
from gpumaps.neighbors.metrics import Space, has_points
from gpumaps.runtime.settings import own_settings
from gpumaps.viz.html_report.packing import pack

_N_STORED = 10
_MOST_POINTS_SCORED = 5000
_MOST_ROWS, _MOST_SPARSE_ROWS = 100_000, 30_000
_MOST_VALUES_SEARCHED_EXACTLY = 20_000_000
_MOST_SKETCH_VALUES, _MOST_COMPONENTS = 2_000_000, 100


def survey_rows(
    index: ExactIndex, points: np.ndarray, labels: Any, shuffled: np.ndarray, notes: list[str]
) -> tuple[Survey, dict[str, Any]]:
    """The map's scores, and the page's lists of neighbours, which the first rows of `shuffled` have."""
    is_dense = has_points(index.X, index.metric)
    rows, recall = shuffled[:_MOST_ROWS], 1.0
    if is_dense and index.X.size > _MOST_VALUES_SEARCHED_EXACTLY:
        # An exact search for the scored rows alone would take as long as this one for all.
        lists, recall = _search(index, rows)
        survey = survey_map(index, points, labels, N_SCORED, (rows, lists))
    else:
        survey = survey_map(index, points, labels, _MOST_POINTS_SCORED)
        # Other metrics have no quick search, and a function of the user's may be very slow.
        is_quick = not callable(index.metric) and (not index.has_features or sparse.issparse(index.X))
        n_more = (_MOST_ROWS if is_dense else _MOST_SPARSE_ROWS if is_quick else 0) - len(survey.rows)
        more = shuffled[~np.isin(shuffled, survey.rows)][: max(n_more, 0)]
        rows, lists = np.append(survey.rows, more), survey.neighbors
        if len(more):
            found, recall = _search(index, more) if is_dense else (index.neighbors(more, lists.shape[1]), 1.0)
            lists = np.vstack([lists, found])
    if recall < 0.995:
        notes.append(f"Neighbours come from an approximate search, which finds about {recall:.0%} of the true ones.")
    if len(rows) < index.n:
        notes.append(
            f"The page holds the neighbours of a random {len(rows):,} of the {index.n:,} rows. "
            "A click on another row offers the nearest of those."
        )
    order, lists = np.argsort(rows), lists[:, :_N_STORED]
    return survey, {"rows": pack(rows[order], "i4"), "lists": pack(lists[order], "i4"), "k": lists.shape[1]}


def _search(index: ExactIndex, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """The nearest other rows of `rows`, by the search that a fit uses, and the share of them that are right."""
    search, k = Index(index.X, index.metric, torch.device("cpu")), min(N_NEIGHBORS, index.n - 2)
    for_all = 2 * len(rows) > index.n
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The approximate search")  # The page says how good it is.
        found = search.neighbors(k) if for_all else search.neighbors(k + 1, index.X[rows])
    lists = found.indices.numpy()[rows if for_all else slice(None)]
    return other_rows(lists, rows, k), found.recall or 1.0


@own_settings()
def sketch(index: ExactIndex, shuffled: np.ndarray, notes: list[str]) -> dict[str, Any] | None:
    """Rows' leading principal components, by which the page finds those nearest to a selection's mean.

    The last column is the length of what the others leave out. None unless the metric is Euclidean among dense points.
    """
    if not has_points(index.X, index.metric) or (space := Space.fit(index.X, str(index.metric))).power != 2:
        return None
    rows = np.sort(shuffled[:_MOST_ROWS])
    if len(rows) < index.n:
        notes.append(f"A selection's most typical rows are sought among a random {len(rows):,} of all rows.")
    points = space.points(index.X if len(rows) == index.n else index.X[rows])
    rank = min(_MOST_SKETCH_VALUES // len(rows), _MOST_COMPONENTS, len(rows))
    compression = Compression.fit(points, rank, np.random.default_rng(0))
    values = compression.apply(points, 1).numpy()
    if compression.axes is None:
        values = np.pad(values - np.median(values[:: 1 + len(rows) // 1000], axis=0), ((0, 0), (0, 1)))
    # Only the order of distances matters, so the unit is left out.
    codes = np.rint(values / (np.abs(values).max() or 1) * np.iinfo(np.int16).max)
    return {"rows": pack(rows, "i4"), "codes": pack(codes, "i2"), "width": codes.shape[1]}
