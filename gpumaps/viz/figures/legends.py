"""Colours in a figure, and what explains them."""

import math
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize, is_color_like, to_hex, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D

from gpumaps.analysis.results import Explanation
from gpumaps.validation.columns import as_column, as_texts
from gpumaps.viz.colors import COLORMAP, MISSING_COLOR, PALETTE, Classes, read_colors
from gpumaps.viz.figures.cluster_names import write_names
from gpumaps.viz.figures.style import LITERAL, add_legend, one_line

_MOST_NAMED_CLASSES = 40
_MOST_CLASSES_LOOKED_UP = 10


class Coloring:
    """The colour of each row, and the legend or colour bar that explains it."""

    def __init__(
        self,
        color: Any,
        points: np.ndarray,
        categorical: bool | None = None,
        palette: Any = None,
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
    ) -> None:
        n_rows = len(points)
        has_scale = any(setting is not None for setting in (cmap, vmin, vmax))
        if has_scale and (categorical or palette is not None or isinstance(color, Explanation)):
            raise ValueError("cmap, vmin and vmax are for numbers on a scale. For classes, give palette alone.")
        if palette is not None and categorical is False:
            raise ValueError("palette is for classes. For numbers on a scale, give cmap.")
        if has_scale or palette is not None:
            categorical = not has_scale
        self.class_colors: list[str] = []
        self.classes: Classes | None = None
        self.scale: ScalarMappable | None = None
        self.title: str | None = None
        self.clipped = "neither"
        self.missing_name = "(in no group)" if isinstance(color, Explanation) else "(missing)"
        self.missing = np.zeros(n_rows, dtype=bool)
        self.rgba = np.broadcast_to(to_rgba_array(PALETTE[0]), (n_rows, 4))
        if color is None:
            return
        values, self.title = read_values(color, n_rows, "color", categorical)
        if isinstance(values, Classes):
            self.classes, self.missing = values, values.codes < 0
            self.class_colors = _class_colors(values, points[:, :2], palette)
            self.rgba = to_rgba_array(self.class_colors)[values.codes]
        else:
            self.missing = np.isnan(values)
            least, most = (0, 1) if self.missing.all() else (np.nanmin(values), np.nanmax(values))
            low = (least if vmax is None else min(least, vmax)) if vmin is None else vmin
            high = max(most, low) if vmax is None else vmax
            if not -math.inf < low <= high < math.inf:
                raise ValueError(f"vmin and vmax must be finite, with vmin the lower; got {vmin} and {vmax}.")
            self.clipped = ("neither", "min", "max", "both")[(least < low) + 2 * (most > high)]
            colors = colormaps.get_cmap(COLORMAP if cmap is None else cmap).with_extremes(bad=MISSING_COLOR)
            self.scale = ScalarMappable(Normalize(low, high), colors)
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
            bar = axes[0].figure.colorbar(self.scale, ax=axes, shrink=0.7, aspect=28, pad=0.02, extend=self.clipped)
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
            n_columns = math.ceil(len(dots) / _lines_beside(owner))
            add_legend(owner, dots, names, title, ncols=n_columns, handletextpad=0.1, **place)

    def name_classes(self, ax: Axes, points: np.ndarray) -> None:
        """Where classes are too many to look up in a legend, write their names among the drawn `points`."""
        if self.classes is not None and len(self.classes.names) > _MOST_CLASSES_LOOKED_UP:
            write_names(ax, points, self.classes, _MOST_NAMED_CLASSES)


def _class_colors(classes: Classes, points: np.ndarray, palette: Any) -> list[str]:
    """As `Classes.colors`, from a list of colours, a colormap's name, or a mapping that gives some classes theirs."""
    if palette is None:
        return classes.colors(points)
    if isinstance(palette, Mapping | pd.Series):
        names, colors = zip(*palette.items(), strict=True) if len(palette) else ((), ())
        chosen = dict(zip(as_texts(pd.Series(names, dtype=object)), _as_colors(colors), strict=True))
        if classes.names and chosen.keys().isdisjoint(classes.names):
            raise ValueError(f"palette names none of the classes, such as {classes.names[0]!r}. Use those as its keys.")
        # The others keep their usual colours, unless one of those is now taken.
        usual, taken = classes.colors(points), set(chosen.values())
        spare = (color for color in PALETTE if color not in taken and color not in usual)
        usual = [
            next(spare, color) if color in taken and name not in chosen else color
            for name, color in zip(classes.names, usual, strict=False)
        ]
        return [*map(chosen.get, classes.names, usual), MISSING_COLOR]
    if isinstance(palette, str | Colormap):
        scale = colormaps.get_cmap(palette)
        palette = scale(np.arange(scale.N) if len(PALETTE) >= scale.N else np.linspace(0, 1, len(classes.names) or 1))
    return classes.colors(points, _as_colors(palette))


def _as_colors(colors: Any) -> list[str]:
    if not np.iterable(colors) or not len(colors := list(colors)) or not all(map(is_color_like, colors)):
        raise ValueError("palette must be a list of colours, a dict from classes to colours, or a colormap's name.")
    return list(map(to_hex, colors))


def _lines_beside(owner: Axes | Figure) -> int:
    """How many lines of a legend fit beside `owner`, with room for a title."""
    line = FontProperties(size=rcParams["legend.fontsize"]).get_size_in_points() * (1 + rcParams["legend.labelspacing"])
    figure = owner if isinstance(owner, Figure) else owner.figure
    return max(int(min(owner.bbox.height, 0.85 * figure.bbox.height) * 72 / figure.dpi / line), 10)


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
