"""Noticing a map that has collapsed to a point or a line, though its data is neither."""

import warnings

import numpy as np
import torch
from scipy.spatial.distance import pdist, squareform
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.runtime.device_rows import pick_rows
from gpumaps.validation.arrays import sample_rows

_FEWEST_ROWS, _JUDGED_ROWS, _N_NEAREST = 20, 256, 10
# Shares of the map's width: about a pixel for most of the rows, and a few pixels across a line.
_POINT, _LINE = 2e-3, 3e-2
_ROUNDING = 1e-5
_FAITHFUL_RECALL, _FAITHFUL_CORRELATION, _INNER = 0.6, 0.99, 0.97


def warn_of_collapse(data: Data, Z: Tensor, cure: str, speck: float = 0.0) -> None:
    """Judge a sample of the rows. A map narrower than `speck` counts as a point, whatever its shape."""
    if data.n < _FEWEST_ROWS:
        return
    rows = sample_rows(data.n, _JUDGED_ROWS, data.rng("collapse"))
    points = pick_rows(Z.detach(), rows).cpu().double().numpy()
    shape = _collapsed_shape(points, speck)
    if shape is not None and (data.rows_are_placeholders() or not _is_faithful(points, data.subset(rows))):
        warnings.warn(
            f"The map has collapsed to {shape}, though the data has not, so it does not show which rows are alike. "
            + cure,
            stacklevel=3,
        )


def _collapsed_shape(points: np.ndarray, speck: float) -> str | None:
    points = points / (largest := np.abs(points).max() or 1.0)
    gaps = pdist(points)
    if gaps.max() <= max(speck / largest, _ROUNDING) or np.median(gaps) <= _POINT * gaps.max():
        return "a point"
    lengths = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return "a line" if len(lengths) > 1 and lengths[1] <= _LINE * lengths[0] else None


def _is_faithful(points: np.ndarray, sample: Data) -> bool:
    """Whether the map keeps the neighbours, as of a curve that it has straightened, or else the distances."""
    in_data = sample.index.distances(sample.matrix).nan_to_num(nan=torch.inf).cpu().double().numpy()
    on_map = squareform(pdist(points / (np.abs(points).max() or 1.0)))
    np.fill_diagonal(in_data, np.inf)
    np.fill_diagonal(on_map, np.inf)
    shown = np.take_along_axis(in_data, on_map.argsort(axis=1)[:, :_N_NEAREST], axis=1)
    reach = np.sort(in_data, axis=1)[:, _N_NEAREST - 1, None]
    if (np.isfinite(shown) & (shown <= reach)).mean() >= _FAITHFUL_RECALL:
        return True
    # Without the outermost rows, as the pairs of one far outlier would correlate perfectly.
    inner = np.argsort(np.median(on_map, axis=1), kind="stable")[: int(_INNER * len(on_map))]
    in_data, on_map = in_data[np.ix_(inner, inner)], on_map[np.ix_(inner, inner)]
    known = np.isfinite(in_data)
    if not (known.any() and np.ptp(in_data[known]) and np.ptp(on_map[known])):
        return False
    return np.corrcoef(in_data[known], on_map[known])[0, 1] >= _FAITHFUL_CORRELATION
