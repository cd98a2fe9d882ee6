"""Sums over triplets. A triplet is visited once for each of its three rows, so that no two threads share a sum."""

from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import prange
from torch import Tensor

from gpumaps.ops.backends.numba.jit import axes_of, empty_sums, serial, threaded
from gpumaps.ops.backends.numba.lookup import evaluate, unpack
from gpumaps.ops.backends.numba.simd import FLOAT, FLOATS, WIDTH, Lanes, load, primitive, put, squared_norm, take, zeros
from gpumaps.ops.gradients import RowSums
from gpumaps.ops.lookup_table import Table
from gpumaps.ops.triplets import Triplets

_ANCHOR, _NEAR, _FAR = range(3)
# Rows are sorted by length only within runs of this many, so that each thread gets its share of long ones.
_RUN_ROWS = 1024


class _Role(NamedTuple):
    """The triplets in which each row plays one role: slices of 16 rows, padded with weightless triplets."""

    rows: np.ndarray
    starts: np.ndarray
    firsts: np.ndarray  # The other two rows, in the order anchor, near, far.
    seconds: np.ndarray
    weights: np.ndarray


def sum_triplets(points: Tensor, triplets: Triplets, table: Table) -> RowSums:
    """Each row's sum as an anchor, and the gradient of the whole sum in that row."""
    by_role = []
    for role, slices in enumerate(triplets.derived("roles", lambda: _lay_out(triplets))):
        values, gradient = empty_sums(points)
        _sum_in_role(points.numpy(), role, *slices, *unpack(table), axes_of(points), values.numpy(), gradient.numpy())
        by_role.append((values, gradient))
    return by_role[_ANCHOR][0], by_role[_ANCHOR][1].add_(by_role[_NEAR][1]).add_(by_role[_FAR][1])


@primitive(lambda *_: Lanes(1))
def _reciprocal(builder: Any, values: Any) -> Any:
    return [builder.fdiv(ir.Constant(FLOATS, [FLOAT(1)] * WIDTH), values[0])]


@threaded
def _sum_in_role(
    points: np.ndarray,
    role: int,
    rows: np.ndarray,
    starts: np.ndarray,
    firsts: np.ndarray,
    seconds: np.ndarray,
    weights: np.ndarray,
    entries: np.ndarray,
    cauchy: np.ndarray,
    form: int,
    axes: Any,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    for part in prange(len(starts) - 1):
        first = np.int64(part) * WIDTH
        here = take(points, rows, first, axes)
        total, pull = zeros((0,)), zeros(axes)
        for slot in range(starts[part], starts[part + 1], WIDTH):
            one, other = take(points, firsts, slot, axes), take(points, seconds, slot, axes)
            if role == _ANCHOR:
                from_near, from_far = here - one, here - other
            elif role == _NEAR:
                from_near, from_far = one - here, one - other
            else:
                from_near, from_far = one - other, one - here
            q_far, weight = _reciprocal(squared_norm(from_far) + 1.0), load(weights, slot)
            ratio = (squared_norm(from_near) + 1.0) * q_far
            value, slope = evaluate(entries, cauchy, form, ratio)
            total, force = total + weight * value, weight * slope * q_far
            if role == _ANCHOR:
                pull = pull + force * (from_near - ratio * from_far)
            elif role == _NEAR:
                pull = pull - force * from_near
            else:
                pull = pull + force * ratio * from_far
        count = min(WIDTH, len(values) - first)
        put(values, rows, first, count, total)
        put(gradient, rows, first, count, pull * 2.0)


def _lay_out(triplets: Triplets) -> list[_Role]:
    n, weights = triplets.n_rows, triplets.weights.float().contiguous().numpy()
    anchors = torch.repeat_interleave(triplets.indptr.diff().int())
    members = [part.int().contiguous().numpy() for part in (anchors, triplets.indices, triplets.far)]
    roles = []
    for role, owners in enumerate(members):
        lengths = np.bincount(owners, minlength=n)
        order = np.lexsort((-lengths, np.arange(n) // _RUN_ROWS)).astype(np.int32)
        starts = np.concatenate([[0], np.cumsum(lengths[order[::WIDTH]]) * WIDTH])
        next_slots = np.empty(n, np.int64)
        next_slots[order] = starts[np.arange(n) // WIDTH] + np.arange(n) % WIDTH
        sliced = [np.zeros(starts[-1], kind) for kind in (np.int32, np.int32, np.float32)]
        _deal(owners, *members[:role], *members[role + 1 :], weights, next_slots, *sliced)
        roles.append(_Role(np.pad(order, (0, -n % WIDTH)), starts, *sliced))
    return roles


@serial
def _deal(
    owners: np.ndarray,
    firsts: np.ndarray,
    seconds: np.ndarray,
    weights: np.ndarray,
    next_slots: np.ndarray,
    sliced_firsts: np.ndarray,
    sliced_seconds: np.ndarray,
    sliced_weights: np.ndarray,
) -> None:
    for place in range(len(owners)):
        slot = next_slots[owners[place]]
        sliced_firsts[slot], sliced_seconds[slot], sliced_weights[slot] = firsts[place], seconds[place], weights[place]
        next_slots[owners[place]] += WIDTH
