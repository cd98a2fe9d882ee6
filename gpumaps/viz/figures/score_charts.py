"""The scores of a comparison, with their spread over seeds."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpumaps.analysis.ranking import MEASURES, setting_columns, setting_name
from gpumaps.validation.arguments import unknown_name
from gpumaps.viz.colors import PALETTE
from gpumaps.viz.figures.style import LITERAL, add_legend, new_figure, one_line

_PANEL, _MOST_COLUMNS = (2.7, 2.2), 4


def plot_scores(
    scores: pd.DataFrame, measures: Sequence[str] | None = None, *, path: str | PathLike[str] | None = None
) -> Figure:
    """Draw each score against the last swept value, or else the method, with a bar of one deviation over the seeds.

    Parameters
    ----------
    scores : data frame
        From `gpumaps.compare`, or the ``scores.csv`` of a comparison.
    measures : sequence of str, optional
        The columns to draw, each in a panel for each data set. By default all.
    path : path, optional
        A file to save the figure to. pyplot is then not used.

    Returns
    -------
    matplotlib.figure.Figure
    """
    keys = setting_columns(scores)
    known = [name for name in MEASURES if name in scores]
    measures = known if measures is None else [measures] if isinstance(measures, str) else list(measures)
    for name in set(measures) - set(scores):
        raise ValueError(unknown_name("measure", name, known))
    scores = scores.assign(**{key: scores[key].astype(object).where(scores[key].notna(), "") for key in keys})
    names = list(scores["data"].unique())
    # Several data sets stand side by side. One alone has its measures in rows of a few.
    n_columns = len(names) if len(names) > 1 else min(len(measures), _MOST_COLUMNS)
    n_rows = -(-len(names) * len(measures) // n_columns)
    size = (_PANEL[0] * n_columns + 1, _PANEL[1] * n_rows + 0.3)
    figure = new_figure(size) if path is None else Figure(figsize=size, layout="constrained")
    lines: dict[str, Any] = {}
    for place, (measure, name) in enumerate((measure, name) for measure in measures for name in names):
        ax = figure.add_subplot(n_rows, n_columns, place + 1)
        lines |= _draw(ax, scores, name, keys, measure)
        ax.set_ylabel(measure if len(names) == 1 or not place % n_columns else "")
        if len(names) > 1 and place < n_columns:
            ax.set_title(one_line(name), **LITERAL)
    if len(lines) > 1:
        add_legend(figure, list(lines.values()), list(lines), None, loc="outside right upper")
    if path is not None:
        figure.savefig(path, dpi=150)
    return figure


def _draw(ax: Axes, scores: pd.DataFrame, data: str, keys: list[str], measure: str) -> dict[str, Any]:
    """One panel. Returns the line of each setting, other than its last key, by name."""
    *others, along = keys
    cells = [cell for cell in scores[along].unique() if cell != ""]
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
    is_numeric = bool(others) and len(cells) > 1 and numbers.notna().all()
    places = dict(zip(cells, numbers if is_numeric else range(len(cells)), strict=True))
    lines: dict[str, Any] = {}
    for number, (values, rows) in enumerate(scores.groupby(others, sort=False) if others else [(("",), scores)]):
        found = (
            rows[rows["data"] == data].groupby(along, sort=False)[measure].agg(["mean", "std"]).dropna(subset="mean")
        )
        name, color = setting_name(others or [""], values), PALETTE[number % len(PALETTE)]
        if "" in found.index:  # A method without the swept argument is a level to compare with.
            lines[name] = ax.axhline(found["mean"][""], color=color, linestyle="--", linewidth=1)
        elif len(found):
            found = found.assign(x=found.index.map(places)).sort_values("x")
            style: dict[str, Any] = {"color": color, "marker": "o", "markersize": 4, "capsize": 3}
            lines[name] = ax.errorbar(found["x"], found["mean"], found["std"], ls="-" if is_numeric else "", **style)
    if is_numeric and numbers.min() > 0 and numbers.max() >= 10 * numbers.min():
        ax.set_xscale("log")
    labels = [f"{places[cell]:g}" if is_numeric else one_line(cell, 24) for cell in cells]
    is_crowded = len(labels) * max(map(len, labels), default=0) > 30
    ax.set_xticks(
        np.array([*places.values()]),
        labels,
        rotation=30 * is_crowded,
        ha="right" if is_crowded else "center",
        **LITERAL,
    )
    ax.minorticks_off()
    if not is_numeric:
        ax.set_xlim(-0.5, len(cells) - 0.5)
    ax.set_xlabel(one_line(along) if others else "", **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    return lines
