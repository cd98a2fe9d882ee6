"""What the page knows of distances in the data: rows' nearest neighbours, and a sketch of where the rows lie."""

from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.analysis.neighborhoods import Neighborhoods
from gpumaps.analysis.quality import N_SCORED, Survey, survey_map
from gpumaps.neighbors.exact import ExactIndex, other_rows
from gpumaps.neighbors.ivf import Compression
from gpumaps.neighbors.metrics import Space, has_points
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.ties import MOST_ROWS_OF_A_SMALL_MAP
from gpumaps.viz.html_report.packing import pack, rounded

_N_STORED = 10
_MOST_POINTS_SCORED = 5000
_MOST_ROWS = 100_000
_MOST_VALUES_FOR_MANY_SCORED = 20_000_000
_MOST_SKETCH_VALUES, _MOST_COMPONENTS = 2_000_000, 100


def can_search_all(index: ExactIndex) -> bool:
    """Whether each row's neighbours can be had in good time. Some metrics, the user's own too, try every pair."""
    is_quick = not callable(index.metric) and (not index.has_features or sparse.issparse(index.X))
    return is_quick or has_points(index.X, index.metric) or index.n <= _MOST_POINTS_SCORED


def survey_maps(index: ExactIndex, maps: list[np.ndarray], labels: Any) -> list[Survey]:
    """Each map's scores, from one search for the scored rows' neighbours."""
    is_large = has_points(index.X, index.metric) and index.X.size > _MOST_VALUES_FOR_MANY_SCORED
    n_points = N_SCORED if is_large else _MOST_POINTS_SCORED
    first = survey_map(index, maps[0], labels, n_points)
    # On a small map, and in a graph, the map itself breaks ties between neighbours.
    known = (first.rows, first.neighbors) if index.knows_all_distances and index.n > MOST_ROWS_OF_A_SMALL_MAP else None
    return [first, *(survey_map(index, points, labels, n_points, known) for points in maps[1:])]


def stored_neighbors(
    index: ExactIndex, near: Neighborhoods | None, survey: Survey, shuffled: np.ndarray, notes: list[str]
) -> dict[str, Any]:
    """The lists of the first rows of `shuffled`; or without a search of all rows, of those that were scored."""
    if near is None:
        rows = np.sort(survey.rows)
        lists = survey.neighbors[np.argsort(survey.rows), :_N_STORED]
        distances = index.pairs(rows[:, None], lists)
    else:
        rows = np.sort(shuffled[:_MOST_ROWS])
        lists, distances = _with_duplicates(near, rows)
        if (recall := near.recall) < 0.995:
            notes.append(
                f"Neighbours come from an approximate search, which finds about {recall:.0%} of the true ones."
            )
    if len(rows) < index.n:
        notes.append(
            f"The page holds the neighbours of a random {len(rows):,} of the {index.n:,} rows. "
            "A click on another row offers the nearest of those."
        )
    # A graph has weights and no distances, and rows of an extreme size are measured in another unit.
    has_lengths = near is None or (not near.data.index.is_graph and near.data.index.unit == 1)
    lengths = pack(rounded(np.where(lists < 0, 0, distances), 12), "f4") if has_lengths else None
    return {"rows": pack(rows, "i4"), "lists": pack(lists, "i4"), "distances": lengths, "k": lists.shape[1]}


def _with_duplicates(near: Neighborhoods, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest others of `rows` among all rows, and their distances. The search took equal rows for one."""
    own, k = near.places[rows], min(_N_STORED, near.n - 1)
    # Each row's own group of equal rows comes first, and a gap in a list is a group of one row, -1.
    groups = np.column_stack([own, near.lists[own], np.full((len(rows), k), -1)])[:, : k + 1]
    lengths = np.column_stack([np.zeros(len(rows)), near.distances[own], np.zeros((len(rows), k))])[:, : k + 1]
    members, sizes = np.append(np.argsort(near.places, kind="stable"), -1), np.append(np.bincount(near.places), 1)
    starts, ends = np.cumsum(sizes) - sizes, np.cumsum(sizes[groups], axis=1)
    column = np.column_stack([(ends <= place).sum(axis=1) for place in range(k + 1)])
    group, end = np.take_along_axis(groups, column, 1), np.take_along_axis(ends, column, 1)
    lists = members[starts[group] + sizes[group] - (end - np.arange(k + 1))]
    # Whichever row is dropped from a list, it is of the row's own group, at distance 0.
    return other_rows(lists, rows, k), np.take_along_axis(lengths, column, 1)[:, 1:]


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
