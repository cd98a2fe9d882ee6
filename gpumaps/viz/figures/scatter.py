"""The map itself, as dots."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpumaps.analysis.results import Explanation
from gpumaps.validation.arguments import check_count
from gpumaps.validation.arrays import as_matrix, dense
from gpumaps.validation.columns import as_column
from gpumaps.viz.colors import Classes
from gpumaps.viz.figures.cluster_names import write_names
from gpumaps.viz.figures.frames import axis_names, frame_map
from gpumaps.viz.figures.legends import Coloring, read_values
from gpumaps.viz.figures.overlays import add_inset, draw_edges, read_edges, read_zooms
from gpumaps.viz.figures.style import fitted, new_figure

MAP_SIZE = (7.0, 5.6)
_MOST_NAMES = 100
MOST_NAMED_ROWS = 60


def plot(
    Z: Any,
    color: Any = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    legend: bool | str = True,
    categorical: bool | None = None,
    size: float | None = None,
    graph: Any = None,
    zoom: Any = None,
    names: Any = None,
    palette: Any = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    model: Any = None,
) -> Axes:
    """Draw a map.

    Parameters
    ----------
    Z : array, DataFrame or tensor of shape (n, d), or a fitted estimator
        The map. One column is drawn as a strip, three in 3-D, and a wider map by its first two.
    color : sequence of length n, or result of `explain`, optional
        Classes, groups, a feature or a per-point measure. Missing values are pale grey.
    ax : matplotlib Axes, optional
        By default a new pyplot figure. Flat axes show a 3-D map's first two columns.
    title : str, optional
    legend : bool or str, default True
        Whether to explain the colours. Text gives the legend's title; by default it is a Series' name.
    categorical : bool, optional
        Whether `color` holds classes or goes on a scale. By default, numbers go on a scale unless they are
        whole and take at most 40 values.
    size : float, optional
        A dot's area in square points. By default it shrinks as the rows grow.
    graph : Neighbors or sparse matrix of shape (n, n), optional
        Draw a line for each edge, as of ``gpumaps.nearest_neighbors(X, 5)``. A long one marks a tear in the map.
    zoom : boolean mask or array of row positions, or a mapping from titles to up to four of these, optional
        Enlarge the part of the map where these rows lie, in an inset to its left. A 3-D map is then drawn flat.
    names : bool, sequence of length n, or result of `explain`, optional
        Names to write on the clusters: with True those of the classes in `color`, or else other labels or groups.
        They never overlap; where there is no room, the smaller class goes without. By default, names are written
        beside a legend of more than ten classes, and a DataFrame of up to 60 rows names each by its index of text.
    palette : list of colours, dict from classes to colours, or a colormap's name, optional
        Classes that a dict leaves out get default colours.
    cmap : str or Colormap, default "viridis"
        For numbers on a scale.
    vmin, vmax : float, optional
        The ends of that scale; by default those of `color`.
    model : fitted estimator, optional
        The one that made `Z`, unless `Z` is that itself. Axes that mean something are then drawn: PCA's with their
        shares of the variance, and those of MDS and Isomap in the data's units.

    Returns
    -------
    matplotlib.axes.Axes
    """
    points = as_map(Z)
    coloring = Coloring(color, points, categorical, palette, cmap, vmin, vmax)
    named = _named_classes(_row_names(Z) if names is None else names, coloring, len(points))
    edges = None if graph is None else read_edges(graph, len(points))
    squares = [] if zoom is None else read_zooms(zoom, points)
    if ax is None:
        ax = _one_map(new_figure(MAP_SIZE), points, bool(squares))
    elif squares and ax.name == "3d":
        raise ValueError("zoom cannot enlarge 3-D axes. Pass flat ones.")
    _draw(ax, points, coloring, size, edges)
    frame_map(ax, points.shape[1], title, axis_names(Z if model is None else model))
    for place, (name, centre, reach) in enumerate(squares):
        inset = add_inset(ax, place, len(squares), name, centre, reach)
        shown = np.flatnonzero((np.abs(points[:, :2] - centre) <= reach).all(axis=1))
        if edges is not None:
            draw_edges(inset, points[edges[np.isin(edges, shown).any(axis=1)], :2])
        _dots(inset, points[shown], coloring.of_rows(shown), None)
    if legend:
        coloring.explain(ax, legend)
    if named is not None:
        write_names(ax, _visible(ax, points), named, _MOST_NAMES)
    elif legend and names is None:
        coloring.name_classes(ax, _visible(ax, points))
    return ax


def save_plot(Z: Any, path: str | PathLike[str], color: Any = None, *, dpi: float = 200, **options: Any) -> None:
    """Draw a map straight to a file, without pyplot or a display.

    Parameters
    ----------
    Z, color, **options
        As for `plot`.
    path : path
        Its suffix chooses the format: ``.png``, ``.pdf``, ``.svg`` or any other that matplotlib writes.
    dpi : float, default 200
    """
    points = as_map(Z)
    figure = Figure(figsize=MAP_SIZE, layout="constrained")
    plot(Z, color, ax=_one_map(figure, points, options.get("zoom") is not None), **options)
    figure.savefig(path, dpi=dpi, bbox_inches="tight")


def plot_maps(
    maps: Mapping[str, Any] | Sequence[Any],
    color: Any = None,
    *,
    path: str | PathLike[str] | None = None,
    n_columns: int | None = None,
    categorical: bool | None = None,
    aligned: bool = False,
    palette: Any = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Figure:
    """Draw several maps side by side, with one legend.

    Parameters
    ----------
    maps : mapping from title to map, or list of maps
        Each is as `Z` is for `plot`. Those of a list are numbered from 1.
    color, categorical, palette, cmap, vmin, vmax
        As for `plot`. `color` may also be a list that has the colours of each map.
    path : path, optional
        A file to save the figure to. pyplot is then not used.
    n_columns : int, optional
        Maps in a row; by default up to four.
    aligned : bool, default False
        Show the same range at the same scale in all, as suits the maps of `gpumaps.align`. Their rows may then differ.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(maps, list | tuple):
        maps = {str(number): Z for number, Z in enumerate(maps, start=1)}
    if not isinstance(maps, Mapping) or not maps:
        raise ValueError("maps must be a dict or a list with at least one map, such as {'UMAP': Z}.")
    if n_columns is not None:
        check_count(n_columns, "n_columns")
    checked = {name: as_map(Z, f"maps[{name!r}]") for name, Z in maps.items()}
    lengths = {name: len(points) for name, points in checked.items()}
    if aligned and len({points.shape[1] for points in checked.values()}) > 1:
        raise ValueError("Aligned maps must all have the same number of columns. Leave out aligned=True.")
    if len(set(lengths.values())) > 1 and not aligned:
        raise ValueError(f"The maps must show the same rows, or be aligned=True, but their lengths are {lengths}.")
    coloring, parts = _colorings(color, list(checked.values()), categorical, palette, cmap, vmin, vmax)
    n_rows = math.ceil(len(maps) / (n_columns or 4))
    n_columns = n_columns or math.ceil(len(maps) / n_rows)
    size = (3.6 * n_columns + 1.2 * (color is not None), 3.8 * n_rows)
    figure = new_figure(size) if path is None else Figure(figsize=size, layout="constrained")
    for place, ((name, points), part) in enumerate(zip(checked.items(), parts, strict=True), start=1):
        ax = _add_axes(figure, points, n_rows, n_columns, place)
        _draw(ax, points, part, _dot_size(ax, max(lengths.values())))
        frame_map(ax, points.shape[1], str(name), axis_names(maps[name]))
        part.name_classes(ax, _visible(ax, points))
    if aligned:
        _share_view(figure.axes, np.vstack(list(checked.values())))
    coloring.explain(figure, True)
    if path is not None:
        figure.savefig(path, dpi=200, bbox_inches="tight")
    return figure


def as_map(Z: Any, name: str = "Z") -> np.ndarray:
    """Check a map and return it as a dense float64 array; a vector is a 1-D map."""
    Z = fitted(Z, "embedding_") if hasattr(Z, "fit") and not hasattr(Z, "shape") else Z
    Z = np.array(Z, dtype=object) if isinstance(Z, list | tuple) else Z
    if getattr(Z, "ndim", None) == 1:
        Z = Z.to_numpy()[:, None] if hasattr(Z, "to_numpy") else Z[:, None]
    return dense(as_matrix(Z, name)).astype(np.float64, copy=False)


def flat(points: np.ndarray) -> np.ndarray:
    """Two columns to draw: a 1-D map gets a random height, so that its dots do not hide each other."""
    if points.shape[1] > 1:
        return points[:, :2]
    return np.column_stack([points[:, 0], np.random.default_rng(0).random(len(points))])


def _row_names(Z: Any) -> Any:
    """The names in a small frame's index, if it has any."""
    is_named = isinstance(Z, pd.DataFrame | pd.Series) and Z.index.inferred_type == "string"
    return Z.index if is_named and len(Z) <= MOST_NAMED_ROWS else None


def _named_classes(names: Any, coloring: Coloring, n_rows: int) -> Classes | None:
    """The classes whose names were asked for."""
    if not isinstance(names, bool | np.bool_ | None):
        return cast(Classes, read_values(names, n_rows, "names", categorical=True)[0])
    if names and coloring.classes is None:
        raise ValueError("names=True writes the classes in color, and it has none. Give the labels as names=labels.")
    return coloring.classes if names else None


def _colorings(color: Any, maps: list[np.ndarray], *settings: Any) -> tuple[Coloring, list[Coloring]]:
    """One colouring of several maps, and each map's part of it."""
    lengths = [len(points) for points in maps]
    if isinstance(color, list | tuple) and len(color) == len(lengths) and all(map(np.ndim, color)):
        columns = [as_column(own, n, f"color[{i}]") for i, (own, n) in enumerate(zip(color, lengths, strict=True))]
        color = pd.concat(columns, ignore_index=True)
    elif isinstance(color, Explanation) and set(lengths) == {len(color.membership)}:
        color = replace(color, membership=np.tile(color.membership, len(maps)))
    elif isinstance(color, Explanation):
        raise ValueError(f"color explains {len(color.membership)} rows, but the maps have {lengths}.")
    elif color is not None and len(set(lengths)) == 1:
        color = pd.concat([as_column(color, lengths[0], "color")] * len(maps), ignore_index=True)
    elif color is not None:
        raise ValueError(f"The maps have {lengths} rows, so color must be a list with the colours of each map.")
    # Side by side, so that classes which touch on any of the maps are kept apart.
    squares = [(points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1) for points in map(flat, maps)]
    tiles = [square + 1.2 * np.array(divmod(place, math.isqrt(len(maps)))) for place, square in enumerate(squares)]
    whole = Coloring(color, np.vstack(tiles), *settings)
    return whole, [whole.of_rows(slice(end - n, end)) for n, end in zip(lengths, np.cumsum(lengths), strict=True)]


def _share_view(axes: list[Any], points: np.ndarray) -> None:
    """Give all axes one cube round the `points`, and have them pan and zoom together."""
    first = axes[0]
    points = points[:, : 3 if first.name == "3d" else 2]
    centre, reach = (points.min(axis=0) + points.max(axis=0)) / 2, 0.53 * np.ptp(points, axis=0).max() or 1
    for ax in axes:
        ax.set_adjustable("box")
        for name, middle in zip("xyz", centre, strict=False):
            if ax is not first:
                getattr(ax, f"share{name}")(first)
            ax.set(**{f"{name}lim": (middle - reach, middle + reach)})
        if ax.name == "3d":
            ax.set_aspect("equal")


def _one_map(figure: Figure, points: np.ndarray, has_insets: bool) -> Axes:
    if not has_insets:
        return _add_axes(figure, points)
    figure.set_figwidth(1.35 * figure.get_figwidth())
    return figure.add_subplot()


def _add_axes(figure: Figure, points: np.ndarray, *place: int) -> Axes:
    return figure.add_subplot(*place, projection="3d" if points.shape[1] == 3 else None)


def _visible(ax: Axes, points: np.ndarray) -> np.ndarray:
    if ax.name != "3d":
        return flat(points)
    if points.shape[1] < 3:
        raise ValueError(f"3-D axes need a map with 3 columns, but Z has {points.shape[1]}. Pass flat axes.")
    return points[:, :3]


def _draw(ax: Any, points: np.ndarray, coloring: Coloring, size: float | None, edges: Any = None) -> None:
    _dots(ax, points, coloring, size)
    if edges is not None:
        draw_edges(ax, _visible(ax, points)[edges])


def _dot_size(ax: Axes, n_rows: int) -> float:
    square_inches = ax.bbox.width * ax.bbox.height / ax.figure.dpi**2
    return float(np.clip(130 * square_inches / n_rows**0.75, 0.15, 30))


def _dots(ax: Any, points: np.ndarray, coloring: Coloring, size: float | None) -> None:
    n_rows = len(points)
    # Shuffled, so that the last class of a sorted file does not cover the others; missing values go below.
    order = np.random.default_rng(0).permutation(n_rows)
    order = order[np.argsort(~coloring.missing[order], kind="stable")]
    ax.scatter(
        *_visible(ax, points)[order].T,
        s=_dot_size(ax, n_rows) if size is None else size,
        c=coloring.rgba[order],
        alpha=float(np.interp(math.log10(n_rows), [3, 5, 6], [0.9, 0.7, 0.35])),
        linewidths=0,
        rasterized=n_rows > 5000,
        **({"depthshade": False} if ax.name == "3d" else {}),
    )
