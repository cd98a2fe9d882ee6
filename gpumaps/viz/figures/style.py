"""What all figures share. Nothing here changes matplotlib's global settings."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

INK = "#262626"
FAINT = "#8c8c8c"
SMALL = "small"  # Relative, so that it follows rcParams["font.size"].
HALO = [patheffects.withStroke(linewidth=2.2, foreground="white")]
# Keeps matplotlib from reading users' text as mathematics or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def one_line(text: object, width: int = 40) -> str:
    """`text` without control characters, cut in the middle to `width` since either end may matter."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+", " ", str(text))
    tail = width // 3
    return line if len(line) <= width else f"{line[: width - tail - 1]}…{line[-tail:]}"


def new_figure(size: tuple[float, float]) -> Figure:
    """A pyplot figure, so that notebooks and `plt.show()` find it."""
    from matplotlib import pyplot  # choosing a back end is left until one is needed

    return pyplot.figure(figsize=size, layout="constrained")


def chart_axes(ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (5.2, 3.6)) -> Axes:
    """`ax`, or a new one, with the plain frame of a chart."""
    ax = new_figure(size).add_subplot() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def add_legend(owner: Axes | Figure, handles: list, names: Sequence[str], title: str | None, **place: Any) -> Legend:
    """A legend whose entries are shown as they are, even those that start with an underscore."""
    legend = owner.legend(handles, ["-"] * len(handles), frameon=False, alignment="left", **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=one_line(name), **LITERAL)
    if title:
        legend.set_title(one_line(title))
        legend.get_title().set(fontweight="bold", **LITERAL)
    return legend


def fitted(model: Any, attribute: str) -> Any:
    """An attribute that a figure needs from `model`, or from the estimator that one of `gpumaps.compat` fitted."""
    value = getattr(model, attribute, getattr(getattr(model, "estimator_", None), attribute, None))
    if value is None:
        raise ValueError(
            f"This figure needs a fitted model with `{attribute}`, and this {type(model).__name__} has none. "
            "Fit it first, or use a method that has one."
        )
    return value
