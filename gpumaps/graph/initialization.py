"""Where the points of a map start."""

import warnings
from collections.abc import Callable
from copy import copy
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.graph.affinities import fuzzy_affinities
from gpumaps.graph.data import Data
from gpumaps.linalg.graph_eigenvectors import connected_parts, slowest_modes, split_parts
from gpumaps.linalg.principal_axes import rough_axes, scores_on, with_fixed_signs
from gpumaps.linalg.subspace_iteration import leading_subspace
from gpumaps.runtime.devices import kth_smallest, median
from gpumaps.validation.arrays import as_matrix
from gpumaps.validation.magnitudes import column_ranges

Start: TypeAlias = Literal["auto", "pca", "spectral", "random"]

_JITTER = 1e-3
_FARTHEST = 8.0
_FAR_OUT, _CLEAR_RISE = 100, 2e-4
_SPARSE_ROUNDS, _NARROW = 6, 1e-3
_SPARE_AXES, _LATER_JITTER = 4, 0.2


def make_start(init: Any, data: Data, deviation: float) -> Tensor:
    """A start whose first axis has this standard deviation; an array is taken as it is."""
    shape = (data.n, data.n_components)
    if not isinstance(init, str):
        start = check_start(as_matrix(init, "init")[data.rows], shape)
        return torch.tensor(start.astype(np.float32), device=data.device)
    noise = torch.from_numpy(data.rng("start").standard_normal(shape, dtype=np.float32)).to(data.device)
    if init == "random":
        return noise * deviation
    lay_out = _spectral if init == "spectral" or not _has_axes(data) else _principal
    if data.start_number:
        return (_standardized(_random_view(lay_out, data)) + _LATER_JITTER * noise) * deviation
    layout = lay_out(data)
    layout = torch.nn.functional.pad(layout, (0, shape[1] - layout.shape[1]))
    # Jitter parts coincident points, and gives a use to axes that the data does not fill.
    return (_standardized(layout) + _JITTER * noise) * deviation


def within_scale(start: Tensor, deviation: float, widest: float, loss: Callable[[Tensor], float]) -> Tensor:
    """A given start as it is, or if it is far from a method's scale, with a widest axis of the usual `deviation`.

    A start beyond `widest` is kept if shrinking it would raise the `loss`, as it does for any earlier map.
    """
    points = start.cpu().double()
    centre, spread = points.mean(dim=0), float(points.var(dim=0, correction=0).max().sqrt())
    too_wide = spread > widest and not loss(start / 3) > (as_given := loss(start)) + _CLEAR_RISE * abs(as_given)
    too_narrow = spread * _FAR_OUT < deviation or spread * _FAR_OUT**2 < centre.abs().max()
    if not spread or not (too_wide or too_narrow):
        return start
    warnings.warn(
        f"init is far from this method's scale, with a deviation of {spread:.3g}. "
        f"It is centred, and rescaled to {deviation:g}.",
        stacklevel=2,
    )
    return ((points - centre) * (deviation / spread)).float().to(start.device)


def check_start(init: Any, shape: tuple[int, int]) -> np.ndarray:
    """A user's start as an array, or a ValueError if it has not this shape."""
    start = as_matrix(init, "init")
    if start.shape != shape:
        raise ValueError(f"init has shape {start.shape}, but the map has {shape}: a row for each row of X.")
    return start


def _random_view(lay_out: Callable[[Data], Tensor], data: Data) -> Tensor:
    """A layout in more dimensions, seen from a random side. Noise alone would average out within each cluster."""
    wider = copy(data)
    wider.n_components += _SPARE_AXES
    layout = lay_out(wider)
    sides = np.linalg.qr(data.rng("view").standard_normal((wider.n_components, data.n_components))).Q
    return layout @ torch.from_numpy(sides[: layout.shape[1]]).to(layout)


def _has_axes(data: Data) -> bool:
    return data.index.has_axes and not data.rows_are_placeholders()


def _principal(data: Data) -> Tensor:
    if (stored := data.index.sparse_rows()) is not None:
        return _sparse_principal(data, stored.matrix)
    points = data.index.points()
    assert points is not None
    centre, axes = rough_axes(points, data.n_components, data.rng("axes"), rounds=4)
    return scores_on(with_fixed_signs(axes), points, centre).to(data.device)


def _sparse_principal(data: Data, rows: Any) -> Tensor:
    """On the host, centring the products and not the rows."""
    used, columns = np.unique(rows.indices, return_inverse=True)  # Hashed features leave most columns empty.
    rows = sparse.csr_array((rows.data, columns, rows.indptr), shape=(data.n, max(len(used), 1)))
    low, high = column_ranges(rows)
    # A column far from 0 is stored for every row, so it can be shifted. Its products would drown the others'.
    rows.data = rows.data - np.where(high - low < _NARROW * np.abs(low), low, 0)[columns]
    lengths = np.sqrt(rows.power(2).sum(axis=1))
    typical = np.quantile(lengths[lengths > 0], 0.9) if lengths.any() else 1.0
    # Far outliers are drawn in, or they would claim the axes.
    factors = 1 / np.maximum(lengths / 3, typical)[:, None]

    def scores(axes: np.ndarray) -> np.ndarray:
        products = factors * (rows @ axes)
        return products - products.mean(axis=0)

    def covariance_times(axes: Tensor) -> Tensor:
        return torch.from_numpy(rows.T @ (factors * scores(axes.numpy())))

    start = data.rng("axes").standard_normal((rows.shape[1], min(data.n_components + 8, *rows.shape)))
    basis = leading_subspace(covariance_times, torch.from_numpy(start), _SPARSE_ROUNDS).numpy()
    within = scores(basis)
    turns = np.linalg.eigh(within.T @ within).eigenvectors[:, ::-1][:, : data.n_components]
    axes = with_fixed_signs(torch.from_numpy(basis @ turns)).numpy()
    return torch.from_numpy(scores(axes).astype(np.float32)).to(data.device)


def _spectral(data: Data) -> Tensor:
    """Each connected part is laid out by itself, round its place among the principal axes if there are any."""
    k, rng = data.n_components, data.rng("spectral")
    if (graph := data.index.affinities()) is None:
        graph = fuzzy_affinities(data.neighbors(14, at_least=1)).to_scipy()
    parts = split_parts(graph, connected_parts(graph))
    n_parts = len(parts)
    anchors = _standardized(_principal(data)).cpu().numpy() if n_parts > 1 and _has_axes(data) else None
    layout = np.zeros((data.n, k), np.float32)
    for rows, weights in parts:
        if len(rows) > 1:
            modes = slowest_modes(weights, weights.sum(axis=1, dtype=np.float64), k, rng, tolerance=1e-4)[1]
            layout[rows, : modes.shape[1]] = modes * (len(rows) / data.n) ** (1 / k)
        if anchors is not None:
            layout[rows, : anchors.shape[1]] += 3 * anchors[rows].mean(axis=0)
        elif n_parts > 1:
            layout[rows] += 3 * rng.standard_normal(k)
    return torch.from_numpy(layout).to(data.device)


def _standardized(layout: Tensor) -> Tensor:
    """Centred, with a first axis of deviation 1, after drawing in far outliers."""
    layout = layout - median(layout)
    lengths = layout.abs().amax(dim=1)
    typical = kth_smallest(lengths, max(1, int(0.9 * len(lengths))))
    typical = torch.where(typical > 0, typical, lengths.max().clamp(min=1e-30))
    layout = (layout / typical).clamp(-_FARTHEST, _FARTHEST)
    layout = layout - layout.mean(dim=0)
    return layout / layout[:, 0].square().mean().sqrt().clamp(min=1e-6)
