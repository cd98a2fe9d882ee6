"""Boxes and arrows, for the guides whose subject is not a map."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from panels import empty_panels

_BLUE, _ORANGE, _GREY = "#cfe3f6", "#ffe3b0", "#eeeeee"


def ranks() -> Figure:
    figure, ax = _canvas(2.8)
    _box(ax, 1, 1.4, "all rows", _GREY)
    _box(ax, 9, 1.4, "the same map\non every rank", _ORANGE)
    for rank, height in enumerate((2.3, 1.4, 0.5)):
        _box(ax, 5, height, f"rank {rank}, on GPU {rank}\na third of the graph and of each step", _BLUE)
        _arrow(ax, (1.6, 1.4), (3.2, height))
        _arrow(ax, (6.8, height), (8.1, 1.4))
    return figure


def resuming() -> Figure:
    figure, ax = _canvas(2.0)
    stretches = [
        (1.4, 1.4, 3.0, "neighbour search", _GREY),
        (1.4, 3.0, 6.6, "training", _BLUE),
        (0.4, 5.7, 8.7, "training", _BLUE),
        (0.4, 8.7, 9.9, "run folder", _ORANGE),
    ]
    for height, start, stop, name, colour in stretches:
        ax.barh(height, stop - start, 0.45, left=start, color=colour, edgecolor="0.4", linewidth=0.8)
        ax.text((start + stop) / 2, height, name, ha="center", va="center")
    for place in (3.0, 4.35, 5.7):
        ax.plot(place, 1.72, marker="v", color="black")
        ax.text(place, 1.85, "checkpoint", ha="center", fontsize=9)
    ax.text(6.7, 1.4, "power cut", va="center", color="#e42536")
    ax.text(0, 1.4, "first run", va="center")
    ax.text(0, 0.4, "with --resume", va="center")
    _arrow(ax, (5.7, 1.17), (5.7, 0.63))
    return figure


def _canvas(height: float) -> tuple[Figure, Axes]:
    """One panel without axes, whose coordinates are about inches."""
    figure, (ax,) = empty_panels(1, height)
    ax.set(xlim=(0, 10), ylim=(0, height))
    ax.set_axis_off()
    return figure, ax


def _box(ax: Axes, x: float, y: float, text: str, colour: str) -> None:
    outline = {"boxstyle": "round,pad=0.7", "facecolor": colour, "edgecolor": "0.4"}
    ax.text(x, y, text, ha="center", va="center", fontsize=11, bbox=outline)


def _arrow(ax: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    ax.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": "0.3"})


PICTURES = {"ranks": ranks, "resuming": resuming}
