"""The frame round a map. Its axes are drawn only where they mean something."""

from typing import Any

from matplotlib.ticker import MaxNLocator

from gpumaps.viz.figures.style import FAINT, LITERAL, SMALL


def axis_names(model: Any) -> list[str] | None:
    """What each axis of a fitted model's map measures, or None if only its distances have a meaning."""
    if (shares := getattr(model, "explained_variance_ratio_", None)) is not None:
        return [f"PC {number} ({share:.1%})" for number, share in enumerate(shares, start=1)]
    keeps_units = hasattr(model, "stress_") and getattr(model, "metric_mds", True)
    if keeps_units and getattr(model, "constraint", None) is None:
        return [f"z{axis + 1}, in the data's units" for axis in range(model.embedding_.shape[1])]
    return None


def frame_map(ax: Any, n_components: int, title: str | None, names: list[str] | None = None) -> None:
    """Equal scales, and ticks only on axes that have `names`."""
    if title:
        ax.set_title(str(title), **LITERAL)
    if names is not None and len(names) < n_components:
        raise ValueError(f"Z has {n_components} columns, but the model has {len(names)} axes. Give a map that it made.")
    if ax.name == "3d":
        _frame_cube(ax, names)
        return
    if n_components > 1:
        ax.set_aspect("equal", adjustable="datalim")
    else:
        ax.set(ylim=(-0.6, 1.6), yticks=[])
    if names is not None:
        ax.set(**dict(zip(("xlabel", "ylabel"), names[:n_components], strict=False)))
        return
    ax.spines[:].set_color("#d9d9d9")
    if n_components > 1:
        ax.set(xticks=[], yticks=[])
    if n_components > 2:
        ax.set_xlabel(f"Axes 1 and 2 of {n_components}", color=FAINT, fontsize=SMALL)


def _frame_cube(ax: Any, names: list[str] | None) -> None:
    ax.set_aspect("equal")
    if names is not None:  # The layout leaves no room for labels round a cube.
        ax.set_box_aspect(ax.get_box_aspect(), zoom=0.8)
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), names or ("z1", "z2", "z3"), strict=False):
        axis.set_pane_color("#fafafa")
        axis.line.set_color("#d9d9d9")
        axis.set_major_locator(MaxNLocator(4))
        axis.set_tick_params(grid_color="#e8e8e8")
        axis.set_label_text(name)
        if names is None:
            axis.labelpad = -12
            axis.set_tick_params(label1On=False, color="none")
