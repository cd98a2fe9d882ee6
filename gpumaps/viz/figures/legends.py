"""Colours in a figure, and what explains them."""

import math
from copy import copy
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gpumaps.analysis.results import Explanation
from gpumaps.validation.columns import as_column
from gpumaps.viz.colors import COLORMAP, MISSING_COLOR, PALETTE, Classes, read_colors
from gpumaps.viz.figures.cluster_names import write_names
from gpumaps.viz.figures.style import LITERAL, add_legend, one_line

_MOST_NAMED_CLASSES = 40
_MOST_CLASSES_LOOKED_UP = 10


class Coloring:
    """The colour of each row, and the legend or colour bar that explains it."""

    def __init__(self, color: Any, points: np.ndarray, categorical: bool | None = None) -> None:
        n_rows = len(points)
        self.class_colors: list[str] = []
        self.classes: Classes | None = None
        self.scale: ScalarMappable | None = None
        self.title: str | None = None
        self.missing_name = "(in no group)" if isinstance(color, Explanation) else "(missing)"
        self.missing = np.zeros(n_rows, dtype=bool)
        self.rgba = np.broadcast_to(to_rgba_array(PALETTE[0]), (n_rows, 4))
        if color is None:
            return
        values, self.title = read_values(color, n_rows, "color", categorical)
        if isinstance(values, Classes):
            self.classes, self.missing = values, values.codes < 0
            self.class_colors = values.colors(points[:, :2])
            self.rgba = to_rgba_array(self.class_colors)[values.codes]
        else:
            self.missing = np.isnan(values)
            limits = (0, 1) if self.missing.all() else (np.nanmin(values), np.nanmax(values))
            self.scale = ScalarMappable(Normalize(*limits), colormaps[COLORMAP].with_extremes(bad=MISSING_COLOR))
            self.rgba = self.scale.to_rgba(values)

    def of_rows(self, rows: slice | np.ndarray) -> "Coloring":
        """The same colours and scale, for some of the rows."""
        part = copy(self)
        part.missing, part.rgba = self.missing[rows], self.rgba[rows]
        part.classes = self.classes and Classes(self.classes.codes[rows], self.classes.names)
        return part

    def explain(self, owner: Axes | Figure, legend: bool | str) -> None:
        """Add a legend or a colour bar to the right of `owner`."""
        title = legend if isinstance(legend, str) else self.title
        if self.scale is not None:
            axes = owner.axes if isinstance(owner, Figure) else [owner]
            bar = axes[0].figure.colorbar(self.scale, ax=axes, shrink=0.7, aspect=28, pad=0.02)
            bar.outline.set_visible(False)
            bar.set_label(one_line(title or "", 60), **LITERAL)
        elif self.classes is not None:
            codes = sorted(self.classes.largest(_MOST_NAMED_CLASSES))
            names = [self.classes.names[code] for code in codes]
            colors = [self.class_colors[code] for code in codes]
            if self.missing.any():
                names, colors = [*names, self.missing_name], [*colors, MISSING_COLOR]
            if unnamed := len(self.classes.names) - len(codes):
                names, colors = [*names, f"and {unnamed:,} more"], [*colors, "none"]
            dots = [Line2D([], [], marker="o", markersize=6, linestyle="", color=color) for color in colors]
            beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
            place = {"loc": "outside right center"} if isinstance(owner, Figure) else beside
            add_legend(owner, dots, names, title, ncols=math.ceil(len(dots) / 21), handletextpad=0.1, **place)

    def name_classes(self, ax: Axes, points: np.ndarray) -> None:
        """Where classes are too many to look up in a legend, write their names among the drawn `points`."""
        if self.classes is not None and len(self.classes.names) > _MOST_CLASSES_LOOKED_UP:
            write_names(ax, points, self.classes, _MOST_NAMED_CLASSES)


def read_values(
    values: Any, n_rows: int, name: str, categorical: bool | None
) -> tuple[Classes | np.ndarray, str | None]:
    """The classes or numbers in a column or an explanation, and their title."""
    if not isinstance(values, Explanation):
        column = as_column(values, n_rows, name)
        return read_colors(column, categorical), column.name if isinstance(column.name, str) else None
    if len(values.membership) != n_rows:
        raise ValueError(f"{name} explains {len(values.membership)} rows, but the map has {n_rows}. Use the same rows.")
    return Classes(values.membership, [group.name for group in values.groups]), None
