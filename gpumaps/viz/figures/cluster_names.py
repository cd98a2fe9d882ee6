"""Names written on a map's clusters. They are placed at each drawing, so they overlap at no size, zoom or angle."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.text import Annotation
from matplotlib.textpath import text_to_path
from mpl_toolkits.mplot3d.proj3d import proj_transform
from scipy.spatial import KDTree

from gpumaps.viz.colors import Classes
from gpumaps.viz.figures.style import HALO, INK, LITERAL, SMALL, one_line

_MOST_DOTS = 200  # Of a class, to find its densest spot and to judge how much of it a name hides.
_PADDING = 2.0  # In points, as are the gaps.
_BACKING = {"boxstyle": "round,pad=0.12", "facecolor": "white", "linewidth": 0, "alpha": 0.55}
# Where a name may stand: on its spot, or in one of eight directions with a gap between.
_AROUND = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (0.7, 0.7), (-0.7, 0.7), (0.7, -0.7), (-0.7, -0.7)])
_DIRECTIONS = np.vstack([[0, 0], np.tile(_AROUND, (4, 1))])
_GAPS = np.append(0, np.repeat([2, 8, 18, 32], len(_AROUND)))
_COST_OF_MOVING = 0.012 * _GAPS + 0.15 * (_GAPS > 0)  # As a share of a class hidden.


def write_names(ax: Any, points: np.ndarray, classes: Classes, most: int) -> None:
    """Name up to `most` classes, the largest first, each at the densest spot of its drawn `points`."""
    labels, spots, dots = [], [], []
    for code in classes.largest(most):
        members = points[classes.codes == code]
        members = members[:: math.ceil(len(members) / _MOST_DOTS)]
        reach, _ = KDTree(members).query(members, k=[math.ceil(len(members) / 3)])
        spots.append(members[reach.argmin()])
        dots.append(members)
        line = {"arrowstyle": "-", "color": INK, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
        name = one_line(classes.names[code], 30)
        label = ax.annotate(name, spots[-1][:2], (0, 0), textcoords="offset points", arrowprops=line, **LITERAL)
        label.set(ha="center", va="center", fontsize=SMALL, color=INK, path_effects=HALO, in_layout=False)
        label.set(zorder=10 + 1 / len(spots), bbox=_BACKING)  # Lines pass behind earlier names.
        labels.append(label)
    if labels:
        ax.add_artist(_Placer(labels, np.array(spots), dots)).set(zorder=9, in_layout=False)


class _Placer(Artist):
    """Draws nothing: just before the names are drawn, it moves each to a free place, or hides one that has none."""

    def __init__(self, labels: list[Annotation], spots: np.ndarray, dots: list[np.ndarray]) -> None:
        super().__init__()
        self.labels, self.spots, self.dots = labels, spots, np.vstack(dots)
        self.owners = np.repeat(np.arange(len(dots)), list(map(len, dots)))

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        pixel = 1 / renderer.points_to_pixels(1)
        spots = _projected(ax, self.spots)
        dots = ax.transData.transform(_projected(ax, self.dots)) * pixel
        low, high = ax.bbox.get_points() * pixel
        shares = 1 / np.bincount(self.owners)[self.owners]
        centres, halves = np.empty((0, 2)), np.empty((0, 2))
        for place, (label, spot) in enumerate(zip(self.labels, ax.transData.transform(spots) * pixel, strict=True)):
            half = _size(label) / 2 + _PADDING
            offsets = np.sign(_DIRECTIONS) * half + _DIRECTIONS * _GAPS[:, None]
            places = (spot + offsets)[:, None]
            is_free = ((low <= places - half) & (places + half <= high)).all(axis=(1, 2))
            is_free &= ~(abs(places - centres) < halves + half).all(axis=2).any(axis=1)
            label.set_visible(bool(is_free.any() and ((low <= spot) & (spot <= high)).all()))
            if not label.get_visible():
                continue
            # A name on another class misleads, which is worse than hiding a part of its own.
            near = (abs(dots - spot) < 2 * half + _GAPS[-1]).all(axis=1)
            harm = shares[near] * np.where(self.owners[near] == place, 0.7, 1.5)
            costs = (abs(places - dots[near]) < half).all(axis=2) @ harm + _COST_OF_MOVING
            best = np.where(is_free, costs, np.inf).argmin()
            label.xy, label.xyann = tuple(spots[place]), tuple(offsets[best])
            assert label.arrow_patch is not None
            label.arrow_patch.set_visible(bool(best))
            centres, halves = np.vstack([centres, places[best]]), np.vstack([halves, half])


def _projected(ax: Any, points: np.ndarray) -> np.ndarray:
    return np.column_stack(proj_transform(*points.T, ax.M)[:2]) if ax.name == "3d" else points


def _size(label: Annotation) -> np.ndarray:
    """Width and height, in points."""
    font = label.get_fontproperties()
    width, height, _ = text_to_path.get_text_width_height_descent(label.get_text(), font, ismath=False)
    return np.array([width, max(height, font.get_size_in_points())])
