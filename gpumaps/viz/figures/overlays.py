"""What can be added to a map's dots: the edges of a graph, and frames for enlarged parts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import ConnectionPatch, Rectangle
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from scipy import sparse

from gpumaps.analysis.groups import from_selection
from gpumaps.viz.figures.style import FAINT, INK, LITERAL, SMALL, one_line

_MOST_EDGES = 50_000
_MOST_INSETS = 4
_LEAST_SHARE = 1e-4  # Of the map's width, for rows that lie on one point.


def read_edges(graph: Any, n_rows: int) -> np.ndarray:
    """The (m, 2) pairs of rows that a graph joins, each once; of a large graph, a fixed sample."""
    if sparse.issparse(graph):
        stored = graph.tocoo()
        shape, rows, columns = stored.shape, stored.row, stored.col
    elif hasattr(graph, "indices") and hasattr(graph, "distances"):
        known = graph.distances.isfinite().cpu().numpy()
        shape, rows, columns = (len(known),) * 2, known.nonzero()[0], graph.indices.cpu().numpy()[known]
    else:
        raise TypeError("graph must come from gpumaps.nearest_neighbors, or be a square SciPy sparse matrix.")
    if shape != (n_rows, n_rows):
        raise ValueError(f"graph is {' by '.join(map(str, shape))}, but the map has {n_rows} rows. Use the same rows.")
    keys = np.unique((np.minimum(rows, columns).astype(np.int64) * n_rows + np.maximum(rows, columns))[rows != columns])
    if len(keys) > _MOST_EDGES:
        keys = np.random.default_rng(0).choice(keys, _MOST_EDGES, replace=False)
    return np.column_stack(np.divmod(keys, n_rows))


def draw_edges(ax: Any, segments: np.ndarray) -> None:
    """Lines under the dots, fainter as they grow in number."""
    alpha = float(np.interp(np.log10(len(segments) + 1), [2.5, 4.7], [0.5, 0.08]))
    style: dict[str, Any] = {"colors": INK, "linewidths": 0.3, "alpha": alpha, "zorder": 0.5}
    kind = Line3DCollection if ax.name == "3d" else LineCollection
    ax.add_collection(kind(list(segments), rasterized=len(segments) > 5000, **style), autolim=False)


def read_zooms(zoom: Any, points: np.ndarray) -> list[tuple[str, np.ndarray, float]]:
    """The title, centre and half width of a square round each selection of rows, from the top of the map down."""
    selections = zoom if isinstance(zoom, Mapping) else {"": zoom}
    if len(selections) > _MOST_INSETS:
        raise ValueError(f"zoom has {len(selections)} selections, and there is room for {_MOST_INSETS}. Give fewer.")
    if points.shape[1] == 1:
        raise ValueError("zoom needs a map of at least two columns. For a strip, use ax.set_xlim.")
    squares = []
    for title, selection in selections.items():
        chosen = points[from_selection(selection, len(points), "zoom") == 0, :2]
        # A few strays of a class, far across the map, must not widen the view.
        low, high = np.quantile(chosen, [0.1, 0.9], axis=0)
        near = chosen[(np.abs(chosen - (low + high) / 2) <= 1.2 * (high - low).max()).all(axis=1)]
        low, high = near.min(axis=0, initial=np.inf).clip(max=low), near.max(axis=0, initial=-np.inf).clip(min=high)
        width = max((high - low).max(), _LEAST_SHARE * (np.ptp(points) or 1))
        squares.append((str(title), (low + high) / 2, 0.56 * width))
    return sorted(squares, key=lambda square: -square[1][1])


def add_inset(ax: Axes, place: int, count: int, title: str, centre: np.ndarray, reach: float) -> Axes:
    """Empty axes for a square of the map. They stand to its left, where they hide nothing."""
    height = 1 / count
    inset = ax.inset_axes((-0.5, 1 - (place + 1) * height, 0.47, height - 0.06 * (count > 1)), xticks=[], yticks=[])
    inset.set(xlim=(centre[0] - reach, centre[0] + reach), ylim=(centre[1] - reach, centre[1] + reach))
    inset.set_aspect("equal", anchor="E")
    inset.set_title(one_line(title, 30), fontsize=SMALL, pad=3, **LITERAL)
    inset.spines[:].set_color(FAINT)
    ax.add_patch(Rectangle(tuple(centre - reach), 2 * reach, 2 * reach, fill=False, edgecolor=INK, linewidth=0.7))
    left = (centre[0] - reach, centre[1])
    # Dashed, so as not to pass for an edge.
    ax.add_artist(ConnectionPatch((1, 0.5), left, inset.transAxes, ax.transData, color=FAINT, lw=0.7, ls="--"))
    return inset
