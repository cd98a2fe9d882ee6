"""The benchmark's table of peers as a chart. It is read from the manual, so that the figures stand once."""

from pathlib import Path

from matplotlib.figure import Figure
from panels import empty_panels

from gpumaps.viz.figures.style import chart_axes

_PAGE = Path(__file__).parents[2] / "docs/benchmarks.md"
_COLOURS = {"UMAP": "#3f90da", "t-SNE": "#ffa90e"}


def speed() -> Figure:
    table = _PAGE.read_text().split("| method | columns | peer |")[1].split("\n\n")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]
    figure, (ax,) = empty_panels(1, height=2.8)
    for method, columns, peer, ours, theirs, ratio, *_ in rows:
        bar = ax.barh(f"{method}, {columns} columns: {peer}", float(ratio), color=_COLOURS[method])
        ax.bar_label(bar, [f"{ratio} ×  ({theirs} against {ours})"], padding=5)
    ax.axvline(1, color="black", linewidth=0.8)
    chart_axes(ax, "the peer's time over ours, for 70,000 rows on two CPU cores", "")
    ax.set_xlim(0, 1.3 * ax.get_xlim()[1])
    ax.invert_yaxis()
    return figure


PICTURES = {"speed": speed}
