"""Maps that show words or small images in place of dots."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from scipy import sparse

from gpumaps.validation.arguments import check_count
from gpumaps.validation.arrays import as_matrix, dense, is_tensor
from gpumaps.validation.columns import as_column, as_texts
from gpumaps.validation.images import has_channels_last
from gpumaps.viz.figures.frames import frame_map
from gpumaps.viz.figures.legends import Coloring
from gpumaps.viz.figures.scatter import as_map, flat, plot
from gpumaps.viz.figures.style import FAINT, HALO, INK, LITERAL, SMALL, fitted, new_figure, one_line

_SIZE = (8.0, 7.0)
_MOST_WORDS_TRIED = 2000
# Where a word may stand, in its own half-widths and half-heights from its dot.
_BESIDE = ((0, 1.3), (0, -1.3), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))
_ON_A_LINE = (
    *((2, 0), (-2, 0)),
    *((across, up) for rise in (3, 5, 7) for up in (rise, -rise) for across in (1, -1, 2.5, -2.5)),
)


def plot_words(
    Z: Any,
    words: Any,
    color: Any = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    fontsize: float | None = None,
) -> Axes:
    """Draw a map with a word at each point.

    A word that would cover an earlier one or leave the frame is left out, and its dot stays: put the important
    rows first. Only the first 2,000 rows are given a word.

    Parameters
    ----------
    Z, color, ax, title
        As for `plot`. A map with more than two columns is drawn by its first two.
    words : sequence of length n
    fontsize : float, optional
        By default a little under ``rcParams["font.size"]``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    points = as_map(Z)
    texts = [one_line(text, 30) for text in as_texts(as_column(words, len(points), "words")[:_MOST_WORDS_TRIED])]
    ax = plot(points, color, ax=_flat_axes(ax), title=title, size=14 if len(points) < 1000 else None, names=False)
    ax.margins(0.1)
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]  # settles the layout, and so the room
    anchors = flat(points)[: len(texts)]
    in_points = ax.transData.transform(anchors) * 72 / ax.figure.dpi
    low, high = ax.bbox.get_points() * 72 / ax.figure.dpi
    font = FontProperties(size=fontsize or SMALL)
    fontsize = font.get_size_in_points()
    line = {"arrowstyle": "-", "color": FAINT, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
    # Centres and half-sizes of what a word must not cover: earlier words and, where they are few, the dots.
    taken = np.stack([in_points, np.zeros_like(in_points)], axis=1)[: len(texts) if len(points) <= 300 else 0]
    for text, anchor, spot in zip(texts, anchors, in_points, strict=False):
        if not text:
            continue
        width = text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        half = np.array([width / 2 + 3, fontsize * 0.6])
        for attempt, offset in enumerate(half * (_BESIDE + _ON_A_LINE)):
            in_frame = ((low <= spot + offset - half) & (spot + offset + half <= high)).all()
            if in_frame and not (abs(taken[:, 0] - spot - offset) < taken[:, 1] + half - 0.01).all(axis=1).any():
                taken = np.append(taken, [[spot + offset, half]], axis=0)
                leader = line if attempt >= len(_BESIDE) else None
                word = ax.annotate(text, anchor, offset, textcoords="offset points", arrowprops=leader, **LITERAL)
                word.set(ha="center", va="center", fontsize=fontsize, color=INK, in_layout=False, path_effects=HALO)
                word.set_zorder(3 + 1 / len(taken))  # Later lines pass behind earlier words.
                break
    return ax


def plot_images(
    Z: Any,
    images: Any,
    color: Any = None,
    *,
    shape: tuple[int, ...] | None = None,
    per_side: int = 24,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Draw a map as thumbnails: on a grid, each occupied cell shows the row nearest its centre.

    Parameters
    ----------
    Z, ax, title
        As for `plot`. A map with more than two columns is drawn by its first two.
    images : array of shape (n, height, width) or (n, pixels)
        Or with 1 or 3 channels, before or after the height and width. In grey images, large values are dark.
    color : sequence of length n, optional
        As for `plot`; it colours each thumbnail's border.
    shape : tuple, optional
        The shape of one image, for flat rows that are not square.
    per_side : int, default 24
        Thumbnails along the map's longer side.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_count(per_side, "per_side")
    points = as_map(Z)
    if not sparse.issparse(images):
        images = images.detach().cpu().float().numpy() if is_tensor(images) else np.asarray(images)
    if images.shape[:1] != (len(points),):
        raise ValueError(f"images must hold one image for each of the map's {len(points)} rows.")
    coloring = Coloring(color, points)
    spots = flat(points) - flat(points).min(axis=0)
    if points.shape[1] == 1:
        spots[:, 1] *= spots[:, 0].max() / 4
    step = (spots.max() or 1) / max(per_side - 1, 0.25)
    cells = np.rint(spots / step)
    by_distance = np.argsort(np.linalg.norm(spots / step - cells, axis=1), kind="stable")
    rows = by_distance[np.unique(cells[by_distance], axis=0, return_index=True)[1]]
    chosen = sparse.csr_array(images)[rows].toarray() if sparse.issparse(images) else images[rows]
    tiles = _as_tiles(chosen, shape)
    ax = _flat_axes(ax)
    _draw_tiles(ax, tiles, cells[rows].astype(int), None if color is None else coloring.rgba[rows])
    frame_map(ax, max(points.shape[1], 2), title)
    coloring.explain(ax, True)
    return ax


def plot_decoder_grid(
    model: Any, *, shape: tuple[int, ...] | None = None, per_side: int = 15, ax: Axes | None = None
) -> Axes:
    """Decode a regular grid over the map into images.

    Parameters
    ----------
    model : fitted estimator with `embedding_` and `inverse_transform`
        The grid spans the middle 98% of the first two axes; any others stay at their medians.
    shape, per_side, ax
        As for `plot_images`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_count(per_side, "per_side")
    points = as_map(fitted(model, "embedding_"), "embedding_")
    decode = fitted(model, "inverse_transform")
    n_axes = min(points.shape[1], 2)
    cells = np.argwhere(np.ones((per_side, per_side if n_axes == 2 else 1)))
    low, high = np.percentile(points[:, :n_axes], [1, 99], axis=0)
    grid = np.tile(np.median(points, axis=0), (len(cells), 1))
    grid[:, :n_axes] = low + (high - low) * cells[:, :n_axes] / max(per_side - 1, 1)
    tiles = _as_tiles(dense(decode(grid)), shape)
    ax = _flat_axes(ax)
    _draw_tiles(ax, tiles, cells, None)
    frame_map(ax, 2, None)
    ax.set_aspect("equal", adjustable="box")
    ax.set_xlabel(f"z1, from {low[0]:.3g} to {high[0]:.3g}")
    if n_axes == 2:
        ax.set_ylabel(f"z2, from {low[1]:.3g} to {high[1]:.3g}")
    return ax


def _flat_axes(ax: Axes | None) -> Axes:
    if ax is not None and ax.name == "3d":
        raise ValueError("Words and images are drawn flat: pass axes without projection='3d'.")
    return new_figure(_SIZE).add_subplot() if ax is None else ax


def _as_tiles(images: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    """RGB images with values from 0 to 1, all on one scale."""
    n_pixels = images[0].size
    if shape is None:
        shape = images.shape[1:] if images.ndim > 2 else (math.isqrt(n_pixels),) * 2
    if len(shape) == 3 and math.prod(shape) == n_pixels and shape[0] in (1, 3) and not has_channels_last(shape):
        images, shape = np.moveaxis(images.reshape(-1, *shape), 1, -1), (*shape[1:], shape[0])
    if math.prod(shape) != n_pixels or len(shape) < 2 or tuple(shape[2:]) not in ((), (1,), (3,)):
        raise ValueError(
            f"Cannot show {n_pixels} values as an image of shape {shape}. "
            "Pass shape=(height, width) or (height, width, 3), or (3, height, width)."
        )
    values = as_matrix(images.reshape(len(images), -1), "images")
    low, high = np.percentile(values, [0.5, 99.5])
    if low == high:
        low, high = values.min(), values.max()
    tiles = np.clip((values - low) / ((high - low) or 1), 0, 1).reshape(len(images), *shape[:2], -1)
    return tiles if tiles.shape[-1] == 3 else np.repeat(1 - tiles, 3, axis=-1)


def _draw_tiles(ax: Axes, tiles: np.ndarray, cells: np.ndarray, borders: np.ndarray | None) -> None:
    """Paste the tiles into one image, with cell (0, 0) at the bottom left."""
    zoom = math.ceil(28 / max(tiles.shape[1:3]))  # keeps the borders of tiny images thin
    tiles = tiles.repeat(zoom, axis=1).repeat(zoom, axis=2)
    height, width = tiles.shape[1:3]
    edge = max(1, max(height, width) // 16)
    pitch = max(height, width) + 3 * edge
    n_across, n_up = cells.max(axis=0) + 1
    sheet = np.ones((n_up * pitch, n_across * pitch, 3), dtype=np.float32)
    for place, (across, up) in enumerate(cells):
        top = (n_up - 1 - up) * pitch + (pitch - height) // 2
        left = across * pitch + (pitch - width) // 2
        if borders is not None:
            sheet[top - edge : top + height + edge, left - edge : left + width + edge] = borders[place, :3]
        sheet[top : top + height, left : left + width] = tiles[place]
    ax.imshow(sheet, extent=(-0.5, n_across - 0.5, -0.5, n_up - 0.5))
