"""Where new rows differ from old ones: on the map, and as each region's shares."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gpumaps.analysis.results import Drift
from gpumaps.viz.figures.scatter import flat, frame_map
from gpumaps.viz.figures.style import INK, LITERAL, add_legend, chart_axes, one_line

_OLD = "#d4d4d4"
_COLORS = {"same": "#595959", "grew": "#e69f00", "shrank": "#0072b2", "new": "#b0175f"}
_BADGE = {"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.85, "linewidth": 0}
_MOST_BARS = 10


def drift_figure(found: Drift, Z_before: np.ndarray, Z_after: np.ndarray) -> Figure:
    """Draw the old and the new rows' points, beside the regions that changed most surely."""
    figure = Figure(figsize=(10.5, 5.2), dpi=150, layout="constrained")
    on_map, bars = figure.subplots(1, 2, width_ratios=[3, 2])
    changes = found.table.sort_values("region")["change"].to_numpy()
    before, after = changes[found.regions_before], changes[found.regions_after]
    old, new = flat(Z_before), flat(Z_after)
    layers = [
        ("old rows", old[before != "shrank"], _OLD, old),
        ("old rows where there are now fewer", old[before == "shrank"], _COLORS["shrank"], old),
        ("new rows", new[np.isin(after, ["same", "shrank"])], _COLORS["same"], new),
        ("new rows where there are now more", new[after == "grew"], _COLORS["grew"], new),
        ("new rows unlike the old", new[after == "new"], _COLORS["new"], new),
    ]
    layers = [layer for layer in layers if len(layer[1])]
    for _, points, color, peers in layers:
        on_map.scatter(*points.T, s=np.clip(20_000 / len(peers), 0.5, 14), color=color, linewidths=0)
    frame_map(on_map, Z_before.shape[1], str(found).splitlines()[0])
    dots = [Line2D([], [], color=color, marker="o", linestyle="") for _, _, color, _ in layers]
    add_legend(figure, dots, [layer[0] for layer in layers], None, loc="outside lower center", ncols=3)

    shown = found.table.head(_MOST_BARS)
    places = -np.arange(len(shown))
    chart_axes(bars, "% of the old rows (upper bar) and of the new", "")
    bars.barh(places + 0.19, 100 * shown["before"], 0.36, color=_OLD)
    drawn = bars.barh(places - 0.19, 100 * shown["after"], 0.36, color=shown["change"].map(_COLORS))
    bars.bar_label(drawn, shown["change"].replace("same", ""), padding=3, fontsize=8, color=INK)
    names = [
        name if name == f"Region {region}" else f"{one_line(name, 24)} (region {region})"
        for name, region in zip(shown["name"], shown["region"], strict=True)
    ]
    for region in shown["region"][shown["change"].isin(["grew", "shrank"])]:
        middle = np.median(np.vstack([old[found.regions_before == region], new[found.regions_after == region]]), axis=0)
        on_map.text(*middle, str(region), color=INK, ha="center", va="center", fontsize=9, bbox=_BADGE)
    bars.set_yticks(places, names, fontsize=9, **LITERAL)
    bars.margins(x=0.12)
    return figure
