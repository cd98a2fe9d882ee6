"""Metrics, as maps from rows to float32 points whose L1 or L2 distances rank as the metric's do."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.neighbors.minkowski import Minkowski
from gpumaps.neighbors.neighbor_lists import LONGEST
from gpumaps.runtime.devices import share
from gpumaps.runtime.memory import allocate, require_memory
from gpumaps.runtime.row_iteration import in_threads
from gpumaps.validation.arrays import MAP_THE_FILE, Matrix, converted_on_disk, dense, is_mapped, row_blocks
from gpumaps.validation.magnitudes import SINGLE_DIGITS, spaced_sample, typical_spread, unit_for

MetricName: TypeAlias = Literal[
    "euclidean", "l2", "sqeuclidean", "manhattan", "l1", "cityblock", "chebyshev", "minkowski", "cosine",
    "correlation", "hellinger", "jaccard", "tanimoto", "dice", "hamming", "haversine", "precomputed", "affinity",
]  # fmt: skip
Metric: TypeAlias = MetricName | Mapping[str, Any] | Callable[[Any, Any], Any]

_OTHER_NAMES = {"l2": "euclidean", "l1": "manhattan", "cityblock": "manhattan"}
_NAMED_ORDERS = {1: "manhattan", 2: "euclidean", math.inf: "chebyshev"}
_ANGULAR = ("cosine", "correlation", "hellinger")
OF_OVERLAP = ("jaccard", "tanimoto", "dice")
"""Metrics by the share that two rows have in common. Only "tanimoto" reads more than which values are not zero."""
ON_ANY_DEVICE = ("euclidean", "sqeuclidean", "manhattan", "cosine", "correlation")
_OF_LENGTHS = ("euclidean", "sqeuclidean", "manhattan", "chebyshev")
# Sums of squares of values within so many powers of ten of 1 neither overflow nor vanish in float32.
_SAFE_DIGITS = 9
_FARTHEST = 1e16


def standard_metric(metric: Metric) -> Any:
    """A metric's one name, or a function. A mapping has a ``name``, and for "minkowski" a ``p``."""
    options = dict(metric) if isinstance(metric, Mapping) else {"name": metric}
    name: Any = options.pop("name", None)
    if not callable(name) and name not in get_args(MetricName):
        raise ValueError(f"metric must be a callable or one of {', '.join(get_args(MetricName))}, not {metric!r}.")
    if name in ("precomputed", "affinity") and isinstance(
        metric, Mapping
    ):  # It says what X is, which callers read off the text.
        raise ValueError(f"Write metric={name!r}, which has no options, in place of {metric!r}.")
    p: Any = options.pop("p", 2) if name == "minkowski" else None
    if options or not (p is None or (isinstance(p, Real) and float(p) > 0)):
        raise ValueError(f"The only option of a metric is minkowski's p, which is above 0; got {metric!r}.")
    if p is not None:
        return _NAMED_ORDERS.get(float(p)) or Minkowski(float(p))
    return name if callable(name) else _OTHER_NAMES.get(name, name)


def square_roots(values: np.ndarray) -> np.ndarray:
    """Hellinger's distance is the root of the cosine distance between these."""
    if (values < 0).any():
        raise ValueError("metric='hellinger' compares counts or shares, but X has negative values. Use 'cosine'.")
    return np.sqrt(values)


def overlap_weights(values: np.ndarray, metric: str) -> np.ndarray:
    """What each value counts for under a metric `OF_OVERLAP`, in float64."""
    if metric != "tanimoto":
        return (values != 0).astype(np.float64)
    if (values < 0).any():
        raise ValueError("metric='tanimoto' compares bits or counts, but X has negative values. Use 'cosine'.")
    return np.minimum(values, 1e100, dtype=np.float64)  # Their sum must not overflow.


def has_points(X: Matrix, metric: Metric) -> bool:
    """Whether a `Space` serves these rows under this metric."""
    return metric == "haversine" or (
        metric in ("euclidean", "sqeuclidean", "manhattan", *_ANGULAR) and not sparse.issparse(X)
    )


def distance_unit(X: Matrix, metric: Any) -> float:
    """What rows are divided by before they are measured: 1, unless float32 could not hold their distances."""
    if not (metric in _OF_LENGTHS or isinstance(metric, Minkowski)):
        return 1.0
    return float(unit_for(typical_spread(X), SINGLE_DIGITS / (2 if metric == "sqeuclidean" else 1)))


def in_unit(X: Matrix, unit: float) -> Matrix:
    """Host rows divided by a `distance_unit`, with any that overflow drawn in."""
    if unit == 1:
        return X
    X = X.astype(np.float64)
    values = X.data if sparse.issparse(X) else X
    with np.errstate(over="ignore"):
        np.divide(values, unit, out=values).clip(-1e300, 1e300, out=values)
    return X


@dataclass(frozen=True, eq=False)
class Space:
    """The points of one metric on one data set: ``(row - shift) * scale``, after any normalising.

    Its distances are those of the rows divided by `unit`.
    """

    metric: str
    shift: np.ndarray | None = None
    scale: float = 1.0
    unit: float = 1.0

    @classmethod
    def fit(cls, X: Matrix, metric: str, unit: float | None = None) -> "Space":
        """Choose a shift and a scale under which float32 loses nothing that matters, and a `unit` if none is given."""
        if metric in _ANGULAR:
            return cls(metric)
        if metric == "haversine":
            # Shifted, so that the places of one town keep their precision.
            return cls(metric, np.median(on_sphere(X), axis=0))
        shift = None if X.dtype.itemsize == 4 else 2 * np.median(spaced_sample(X) / 2, axis=0)
        scale = float(1 / unit_for(typical_spread(X), _SAFE_DIGITS))
        return cls(metric, shift, scale, unit or distance_unit(X, metric))

    @property
    def power(self) -> int:
        """1 if points are compared by L1 distance, 2 if by squared L2 distance."""
        return 1 if self.metric == "manhattan" else 2

    def points(self, X: Matrix) -> Tensor:
        """The rows as points, on the CPU. They share `X`'s memory if it needs no change."""
        if self.metric == "haversine":
            points = torch.from_numpy(self.convert(X).astype(np.float32))
            for row, column in np.argwhere(np.abs(dense(X)) > np.array([np.pi / 2, 2 * np.pi]) + 1e-6)[:1]:
                raise ValueError(
                    f"metric='haversine' needs latitude (within ±π/2) and then longitude, in radians, but row {row} "
                    f"has {X[row, column]:.6g}. Convert degrees with numpy.radians."
                )
            return points
        unchanged = self.metric not in _ANGULAR and self.shift is None and self.scale == 1
        if unchanged and X.dtype == np.float32 and X.flags.c_contiguous:
            points = share(X)
            if all(abs(bound) < _FARTHEST for bound in points.aminmax()):
                return points
        shape = (len(X), X.shape[1] + (self.metric in _ANGULAR))
        if is_mapped(X):
            return share(converted_on_disk(X, self.convert, np.float32))
        require_memory(4 * shape[0] * shape[1], "A float32 copy of X to search", MAP_THE_FILE)
        converted, blocks = allocate(shape).numpy(), row_blocks(*shape, block_size=1 << 17)
        list(in_threads(lambda rows: self._write(X[rows], converted[rows]), blocks))
        return torch.from_numpy(converted)

    def _write(self, rows: np.ndarray, points: np.ndarray) -> None:
        if self.metric != "cosine" or rows.dtype != np.float32:
            np.copyto(points, self.convert(rows))
            return
        # Texts' vectors, mostly. Their squares cannot overflow float64, which saves most of the passes.
        rows = rows.astype(np.float64)
        norms = np.sqrt(np.vecdot(rows, rows))
        rows *= 1 / np.where(norms > 0, norms, 1)[:, None]
        points[:, :-1], points[:, -1] = rows, norms == 0

    def points_on_device(self, rows: Tensor) -> Tensor:
        """The same for float32 rows on a GPU, under a metric of `ON_ANY_DEVICE` and without a shift."""
        if self.metric not in _ANGULAR:
            if self.scale == 1 and torch.maximum(rows.amax(), -rows.amin()) < _FARTHEST:
                return rows.contiguous()
            return (rows * self.scale).clamp_(-_FARTHEST, _FARTHEST).contiguous()
        if self.metric == "correlation":
            rows = rows / 2 - rows[:, :1] / 2
        rows = rows / rows.abs().amax(dim=1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
        if self.metric == "correlation":
            rows -= rows.mean(dim=1, keepdim=True)
        norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
        return torch.cat([rows.div_(norms.where(norms > 0, 1)), (norms == 0).float()], dim=1).contiguous()

    def distances(self, raw: Tensor) -> Tensor:
        """The metric's distances, from L1 or squared L2 distances between points, which it overwrites."""
        if self.metric in _ANGULAR:
            return raw.div_(2).sqrt_() if self.metric == "hellinger" else raw.div_(2)
        if self.metric == "haversine":
            return raw.sqrt_().div_(2).clamp_(max=1).asin_().mul_(2)
        scale = self.scale * self.unit
        lengths = raw.div_(scale) if self.metric == "sqeuclidean" else raw if self.power == 1 else raw.sqrt_()
        return lengths if scale == 1 else lengths.div_(scale).clamp_(max=LONGEST)

    def convert(self, X: Matrix) -> np.ndarray:
        """A block of rows as float64 points."""
        if self.metric == "haversine":
            return on_sphere(X) - self.shift
        rows = np.array(X, dtype=np.float64)
        if self.metric not in _ANGULAR:
            with np.errstate(over="ignore"):
                if self.shift is not None:
                    rows -= self.shift
                return np.multiply(rows, self.scale, out=rows).clip(-_FARTHEST, _FARTHEST, out=rows)
        if self.metric == "hellinger":
            rows = square_roots(rows)
        if self.metric == "correlation":
            rows = rows / 2 - rows[:, :1] / 2  # Makes a constant row exactly zero.
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(float).tiny)
        if self.metric == "correlation":
            rows -= rows.mean(axis=1, keepdims=True)
        norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
        # Zero rows get an axis of their own: at distance 0 from each other and 1 from all else.
        return np.hstack([rows / np.where(norms > 0, norms, 1), norms == 0])


def on_sphere(X: Matrix) -> np.ndarray:
    """Unit vectors, whose chords rank as their arcs do."""
    if X.shape[1] != 2:
        raise ValueError(f"metric='haversine' needs 2 columns, latitude and longitude, but X has {X.shape[1]}.")
    latitude, longitude = dense(X).astype(np.float64).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)
