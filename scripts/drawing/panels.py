"""Maps side by side, at the width of the manual's page."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gpumaps

WIDTH = 10.0  # Inches.


def fit(method: str, X: Any, **arguments: Any) -> np.ndarray:
    return getattr(gpumaps, method)(**{"random_state": 0, "verbose": False} | arguments).fit_transform(X)


def scored(title: str, X: Any, Z: np.ndarray, *measures: str) -> str:
    scores = gpumaps.evaluate(X, Z)
    return f"{title}\n" + ", ".join(f"{name} {scores[name]:.2f}" for name in measures or ("recall", "spearman"))


def empty_panels(n: int, height: float | None = None) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height or min(WIDTH / n + 0.3, 4.0)), layout="constrained")
    return figure, list(np.atleast_1d(figure.subplots(1, n)))


def side_by_side(maps: Mapping[str, np.ndarray], color: Any = None, n_columns: int | None = None) -> Figure:
    """Panels of the same rows, over one legend if `color` holds names."""
    n_columns = n_columns or len(maps)
    n_rows = -(-len(maps) // n_columns)
    has_legend = color is not None and np.asarray(color).dtype.kind in "OUT"
    height = n_rows * min(WIDTH / n_columns + 0.3, 3.6) + 0.5 * has_legend
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    for place, (title, Z) in enumerate(maps.items()):
        ax = figure.add_subplot(n_rows, n_columns, place + 1)
        size = float(np.clip(24_000 / len(Z) / n_columns, 0.35, 9))
        gpumaps.plot(Z, color, ax=ax, legend=has_legend and place == 0, names=False, size=size)
        ax.set_title(title, fontsize=11 if n_columns < 5 else 9.5)
        low, high = Z.min(axis=0), Z.max(axis=0)
        (x, y), reach = (low + high) / 2, 0.53 * (high - low).max()
        ax.set(adjustable="box", xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
        if legend := ax.get_legend():
            names = [text.get_text() for text in legend.get_texts()]
            figure.legend(legend.legend_handles, names, loc="outside lower center", ncols=_even(names), frameon=False)
            legend.remove()
    return figure


def _even(names: list[str]) -> int:
    """How many columns of a legend fit across the page."""
    return min(len(names), 6 if len(names) <= 6 else 5 if max(map(len, names)) < 16 else 4)
