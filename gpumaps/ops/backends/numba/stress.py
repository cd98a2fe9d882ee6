"""Each row's stress, and its gradient."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from torch import Tensor

from gpumaps.ops.backends.numba.jit import axes_of, empty_sums, or_empty, threaded
from gpumaps.ops.backends.numba.simd import (
    FLAGS,
    FLOAT,
    FLOATS,
    LONG,
    WIDTH,
    Lanes,
    add_lanes,
    load,
    load_points,
    primitive,
    repeat_point,
    splat,
    squared_norm,
    zeros,
)
from gpumaps.ops.gradients import RowSums
from gpumaps.ops.reference import TINY


def sum_stress(points: Tensor, sources: Tensor, targets: Tensor, weights: Tensor | None, start: int) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    values, gradient = empty_sums(points)
    flat_targets = targets.float().contiguous().view(-1).numpy()
    flat_weights = or_empty(None if weights is None else weights.float().contiguous().view(-1))
    by_axis = sources.float().T.contiguous().numpy()
    layout = (start, targets.shape[1], np.float32(TINY), axes_of(points))
    _sum_stress(points.numpy(), by_axis, flat_targets, flat_weights, *layout, values.numpy(), gradient.numpy())
    return values, gradient


@primitive(lambda *_: Lanes(1))
def _inverse_root(builder: Any, values: Any) -> Any:
    """``_inverse_root(values)``: one over their square roots."""
    root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(FLOATS, [FLOATS]), f"llvm.sqrt.v{WIDTH}f32")
    return [builder.fdiv(splat(builder, FLOAT(1)), builder.call(root, values), flags=FLAGS)]


@primitive(lambda *_: types.none)
def _store_sums(builder: Any, array: Any, start: Any, values: Any) -> None:
    """``_store_sums(array, start, values)``: the sum over the lanes of each axis, from flat index `start`."""
    for axis, vector in enumerate(values):
        builder.store(add_lanes(builder, vector), builder.gep(array, [builder.add(start, LONG(axis))]))


@threaded
def _sum_stress(
    points: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    start: int,
    stride: int,
    tiny: float,
    axes: Any,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    d, m = len(axes), sources.shape[1]
    whole = m - m % WIDTH
    for part in prange(len(points)):
        row = np.int64(part)
        first, here = row * stride + start, repeat_point(points, row * d, axes)
        total, pull = zeros((0,)), zeros(axes)
        for source in range(0, whole, WIDTH):
            difference = here - load_points(sources, source, m, axes)
            squared = squared_norm(difference) + tiny
            inverse = _inverse_root(squared)
            error = squared * inverse - load(targets, first + source)
            weighted = error * load(weights, first + source) if len(weights) else error
            total = total + weighted * error
            pull = pull + weighted * (inverse * difference)
        _store_sums(values, row, total)
        _store_sums(gradient, row * d, pull * 2.0)
        for source in range(whole, m):
            square = tiny
            for axis in range(d):
                square += (points[row, axis] - sources[axis, source]) ** 2
            length = np.sqrt(square)
            gap = length - targets[first + source]
            force = gap * weights[first + source] if len(weights) else gap
            values[row] += force * gap
            for axis in range(d):
                gradient[row, axis] += 2 * force * ((points[row, axis] - sources[axis, source]) / length)
