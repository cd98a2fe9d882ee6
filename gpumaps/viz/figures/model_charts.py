"""Charts of a fitted model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gpumaps.validation.arguments import check_count
from gpumaps.validation.arrays import as_matrix
from gpumaps.validation.names import name_features
from gpumaps.viz.colors import PALETTE, Classes
from gpumaps.viz.figures.cluster_names import write_names
from gpumaps.viz.figures.scatter import as_map, plot
from gpumaps.viz.figures.style import FAINT, INK, LITERAL, add_legend, chart_axes, fitted, one_line


def plot_scree(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each component's share of the variance, the running total and the elbow.

    The elbow is the component that lies furthest below the straight line from the first to the last.

    Parameters
    ----------
    model : fitted PCA, with `explained_variance_ratio_`
        Only the components it kept are drawn, so fit it with more than you mean to use.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    shares = as_matrix([fitted(model, "explained_variance_ratio_")], "explained_variance_ratio_")[0]
    numbers = np.arange(1, len(shares) + 1)
    ax = chart_axes(ax, "Component", "Share of variance")
    dots: dict[str, Any] = {"marker": "o" if len(shares) <= 70 else "", "markersize": 3}
    ax.plot(numbers, shares, color=PALETTE[0], label="Each component", **dots)
    total = ax.twinx()  # on the same scale, the total would flatten the elbow
    total.plot(numbers, shares.cumsum(), color=FAINT, linestyle="--", label="Running total")
    total.set(ylim=(0, 1.02), ylabel="Running total")
    total.spines["top"].set_visible(False)
    sag = np.linspace(shares[0], shares[-1], len(shares)) - shares
    if sag.max() > 1e-6 * shares[0]:
        elbow = sag.argmax()
        ring: dict[str, Any] = {"markersize": 10, "markerfacecolor": "none", "markeredgewidth": 1.5}
        ax.plot(elbow + 1, shares[elbow], "o", color=PALETTE[2], label=f"Elbow at {elbow + 1}", **ring)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    for axis in (ax.yaxis, total.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=0 if shares[0] > 0.06 else None))
    ax.legend(handles=[*ax.lines, *total.lines], frameon=False, loc="center right")
    return ax


def plot_loadings(
    model: Any,
    component: int = 0,
    *,
    feature_names: Sequence[str] | None = None,
    n_features: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Draw the features that weigh most in one component. Loadings of exactly zero are left out.

    Parameters
    ----------
    model : fitted PCA or SparsePCA, with `components_`
    component : int, default 0
        A row of `components_`, counting from 0.
    feature_names : sequence of str, optional
        By default the names the model was fitted with.
    n_features : int, default 15
        The most bars to draw.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_count(n_features, "n_features")
    components = as_matrix(fitted(model, "components_"), "components_")
    if component not in range(len(components)):
        raise ValueError(f"component must be from 0 to {len(components) - 1}, not {component!r}.")
    loadings = components[component]
    names = _feature_names(model, feature_names)
    top = np.argsort(-abs(loadings), kind="stable")[: min(n_features, np.count_nonzero(loadings))]
    ax = chart_axes(ax, f"Loading on z{component + 1}", "", size=(5.2, 1.0 + 0.22 * len(top)))
    ax.barh(range(len(top)), loadings[top], color=[PALETTE[0 if v > 0 else 1] for v in loadings[top]])
    ax.set_yticks(range(len(top)), [one_line(names[column]) for column in top], **LITERAL)
    ax.set_ylim(max(len(top), 1) - 0.4, -0.6)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    return ax


def plot_biplot(
    model: Any,
    color: Any = None,
    *,
    feature_names: Sequence[str] | None = None,
    n_features: int = 10,
    **options: Any,
) -> Axes:
    """Draw the rows on the first two components, with an arrow for each of the features that vary most along them.

    A row that lies far along an arrow has a high value of that feature, as far as two components can tell. The arrows'
    scale, which is the same in both directions, is on the top edge.

    Parameters
    ----------
    model : fitted PCA or SparsePCA, with `components_` and `embedding_`
    color, **options
        As for `plot`.
    feature_names : sequence of str, optional
        By default the names the model was fitted with.
    n_features : int, default 10
        The most arrows to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_count(n_features, "n_features")
    loadings = as_matrix(fitted(model, "components_"), "components_")[:2].T
    if loadings.shape[1] < 2:
        raise ValueError("A biplot needs two components, and this model has one. Use plot_loadings.")
    if getattr(model, "whiten", False):
        loadings = loadings * np.sqrt(model.explained_variance_[:2])
    points, names = as_map(fitted(model, "embedding_"))[:, :2], _feature_names(model, feature_names)
    spreads = np.linalg.norm(loadings * points.std(axis=0), axis=1)
    top = np.argsort(-spreads, kind="stable")[: min(n_features, np.count_nonzero(spreads))]
    longest = np.linalg.norm(loadings[top], axis=1).max(initial=0)
    stretch = (np.quantile(np.linalg.norm(points, axis=1), 0.95) or 1) / (longest or 1)
    ax, tips = plot(points, color, model=model, **options), stretch * loadings[top]
    for tip in tips:
        ax.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->", "color": INK, "shrinkA": 0, "shrinkB": 0})
    ax.update_datalim(1.15 * tips)
    ax.autoscale_view()
    # An arrow counts as a class of dots that is densest at its tip, so that names stand there and spare the shafts.
    along = np.append(np.linspace(0, 1, 30), np.ones(15))
    arrows = Classes(np.arange(len(top)).repeat(len(along)), [names[column] for column in top])
    write_names(ax, (tips[:, None] * along[:, None]).reshape(-1, 2), arrows, len(top))
    scales = (lambda place: place / stretch, lambda loading: loading * stretch)
    ax.secondary_xaxis("top", functions=scales).set_xlabel("Loading")
    return ax


def _feature_names(model: Any, given: Sequence[str] | None) -> list[str]:
    given = getattr(model, "feature_names_in_", None) if given is None else given
    return name_features(given, fitted(model, "components_").shape[1])


def plot_loss(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the loss against the training step.

    Parameters
    ----------
    model : fitted estimator, with `history_`; or several, in a list or a mapping from names
        Those of a list are named by their class and their place in it.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(model, list | tuple):
        model = {f"{type(one).__name__} {number}": one for number, one in enumerate(model, start=1)}
    models = model if isinstance(model, Mapping) else {"": model}
    if not models:
        raise ValueError("Give at least one fitted model.")
    histories = [fitted(one, "history_") for one in models.values()]
    for one, history in zip(models.values(), histories, strict=True):
        if "loss" not in history or not len(history["loss"]):
            raise ValueError(f"This {type(one).__name__} took no training steps, so it has no loss curve.")
    ax, lines = chart_axes(ax, "Step", "Loss"), []
    for place, history in enumerate(histories):
        turn, color = divmod(place, len(PALETTE))
        style: dict[str, Any] = {"color": PALETTE[color], "linestyle": ("-", "--", ":")[turn % 3], "markersize": 3}
        lines += ax.plot(history["step"], history["loss"], marker="o" if len(history["loss"]) <= 30 else "", **style)
    if models is model:
        add_legend(ax, lines, [str(name) for name in models], None)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, nbins=6, steps=[1, 2, 5, 10]))
    return ax
