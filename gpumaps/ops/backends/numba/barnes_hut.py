"""Sums over all pairs by Barnes-Hut. The points of a leaf walk the tree together, one to a lane."""

from functools import cache
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from gpumaps.ops.backends.numba.jit import axes_of, empty_sums, serial, threaded
from gpumaps.ops.backends.numba.lookup import evaluate, unpack
from gpumaps.ops.backends.numba.simd import WIDTH, put, repeat_point, squared_norm, take, without_lane, zeros
from gpumaps.ops.gradients import RowSums
from gpumaps.ops.lookup_table import Table

# A node counts as one point when its diagonal is less than this share of its distance.
OPENING_ANGLE = 0.5

# The columns of `links`: a node's points, and how many nodes it heads. Its first child is the next node.
_START, _STOP, _SIZE = range(3)


def sum_by_tree(points: Tensor, table: Table, charges: Tensor | None) -> RowSums:
    """See `gpumaps.ops.backends.selection`."""
    if not points.sum().isfinite():  # Every node would be opened.
        return points[:, 0] * torch.nan, points * torch.nan
    if charges is not None and bool((charges < 0).any()):
        # Weights of mixed signs have no centre of mass, so each sign is summed separately.
        plus, minus = (sum_by_tree(points, table, (sign * charges).clamp(min=0)) for sign in (1, -1))
        return plus[0] - minus[0], plus[1] - minus[1]
    (n, d), axes = points.shape, axes_of(points)
    row_bits = n.bit_length()
    keys = np.empty(n, np.int64)
    _morton_keys(points.numpy(), axes, min((62 - row_bits) // d, 20), row_bits, _spaced_bits(d), keys)
    keys.sort()
    order = np.zeros(n + WIDTH, np.int32)
    bodies, masses = np.empty((n, d + 1), np.float32), np.empty((2 * n, d + 2), np.float32)
    links, boxes = np.empty((2 * n, 3), np.int64), np.empty((2 * n, 2, d), np.float32)
    weights = (torch.ones(n, dtype=torch.float32, device="cpu") if charges is None else charges).numpy()
    leaves = np.empty(n, np.int64)
    n_nodes, n_leaves = _split(keys, row_bits, np.empty((128, 2), np.int64), links, leaves)
    _weigh(points.numpy(), weights, keys, row_bits, links[:n_nodes], axes, order, bodies, masses, boxes)
    values, gradient = empty_sums(points)
    tree = (order, bodies, links[:n_nodes], leaves[:n_leaves], masses, boxes)
    _walk(points.numpy(), *tree, *unpack(table), axes, values.numpy(), gradient.numpy())
    return values, gradient


@cache
def _spaced_bits(d: int) -> np.ndarray:
    """Each 10-bit number with its bits moved `d` places apart."""
    places = np.arange(10)
    return (((np.arange(1024)[:, None] >> places) & 1) << (d * places)).sum(axis=1)


@serial
def _morton_keys(points: np.ndarray, axes: Any, bits: int, row_bits: int, spaced: np.ndarray, keys: np.ndarray) -> None:
    """Each point's place along a Z-order curve, with its row in the low bits."""
    flat = points.reshape(-1)
    low = high = flat[0]
    for value in flat:
        low, high = min(low, value), max(high, value)
    scale, mask = ((1 << bits) - 1) / (high - low + 1e-30), (1 << bits) - 1
    for row in range(len(points)):
        key = 0
        for axis in range(len(axes)):
            cell = np.int64((points[row, axis] - low) * scale) & mask
            key |= (spaced[cell & 1023] | spaced[cell >> 10] << (10 * len(axes))) << axis
        keys[row] = key << row_bits | row


@serial
def _split(
    keys: np.ndarray, row_bits: int, stack: np.ndarray, links: np.ndarray, leaves: np.ndarray
) -> tuple[int, int]:
    """Halve runs of keys at the highest bit in which they differ, listing the nodes depth first."""
    stack[0, 0], stack[0, 1] = 0, len(keys)
    depth, n_nodes, n_leaves = 1, 0, 0
    while depth:
        depth -= 1
        start, stop = stack[depth, 0], stack[depth, 1]
        links[n_nodes, _START], links[n_nodes, _STOP] = start, stop
        if stop - start <= WIDTH:
            leaves[n_leaves] = n_nodes
            n_leaves += 1
        else:
            differing, low, high = keys[start] ^ keys[stop - 1], start, stop - 1
            while high - low > 1:
                middle = (low + high) // 2
                shared = (keys[middle] ^ keys[start]) < (keys[middle] ^ keys[stop - 1])
                low, high = (middle, high) if shared else (low, middle)
            if differing >> row_bits == 0:
                high = (start + stop) // 2
            stack[depth, 0], stack[depth, 1] = high, stop
            stack[depth + 1, 0], stack[depth + 1, 1] = start, high
            depth += 2
        n_nodes += 1
    return n_nodes, n_leaves


@serial
def _weigh(
    points: np.ndarray,
    charges: np.ndarray,
    keys: np.ndarray,
    row_bits: int,
    links: np.ndarray,
    axes: Any,
    order: np.ndarray,
    bodies: np.ndarray,
    masses: np.ndarray,
    boxes: np.ndarray,
) -> None:
    """Fill `bodies` (point, charge), `masses` (centre, charge, squared reach) and `boxes`, leaves first."""
    d = len(axes)
    for place in range(len(keys)):
        row = order[place] = keys[place] & ((1 << row_bits) - 1)
        for axis in range(d):
            bodies[place, axis] = points[row, axis]
        bodies[place, d] = charges[row]
    for node in range(len(links) - 1, -1, -1):
        start, stop = links[node, _START], links[node, _STOP]
        leaf = stop - start <= WIDTH
        left = node + 1
        right = left if leaf else left + links[left, _SIZE]
        links[node, _SIZE] = 1 if leaf else 1 + links[left, _SIZE] + links[right, _SIZE]
        diagonal = charge = 0.0
        for axis in range(d):
            if leaf:
                low = high = bodies[start, axis]
                charge = moment = 0.0
                for place in range(start, stop):
                    low, high = min(low, bodies[place, axis]), max(high, bodies[place, axis])
                    charge += bodies[place, d]
                    moment += bodies[place, d] * bodies[place, axis]
            else:
                low = min(boxes[left, 0, axis], boxes[right, 0, axis])
                high = max(boxes[left, 1, axis], boxes[right, 1, axis])
                charge = masses[left, d] + masses[right, d]
                moment = masses[left, d] * masses[left, axis] + masses[right, d] * masses[right, axis]
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            masses[node, axis] = moment / charge if charge > 0 else low
            diagonal += (high - low) ** 2
        masses[node, d], masses[node, d + 1] = charge, diagonal / OPENING_ANGLE**2


@threaded
def _walk(
    points: np.ndarray,
    order: np.ndarray,
    bodies: np.ndarray,
    links: np.ndarray,
    leaves: np.ndarray,
    masses: np.ndarray,
    boxes: np.ndarray,
    entries: np.ndarray,
    cauchy: np.ndarray,
    form: int,
    axes: Any,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    d = len(axes)
    for part in prange(len(leaves)):
        leaf = np.uint64(leaves[part])
        first, last = links[leaf, _START], links[leaf, _STOP]
        here = take(points, order, first, axes)
        total, pull = zeros((0,)), zeros(axes)
        node = 0
        while node < len(links):
            at = np.uint64(node)
            gap = np.float32(0)
            for axis in range(len(axes)):
                centre = masses[at, axis]
                outside = max(boxes[leaf, 0, axis] - centre, centre - boxes[leaf, 1, axis], np.float32(0))
                gap += outside * outside
            start, stop = links[at, _START], links[at, _STOP]
            if masses[at, d + 1] <= gap and not start <= first < stop:
                difference = here - repeat_point(masses, node * (d + 2), axes)
                value, slope = evaluate(entries, cauchy, form, squared_norm(difference))
                total = total + value * masses[at, d]
                pull = pull + slope * masses[at, d] * difference
                node += links[at, _SIZE]
                continue
            if stop - start <= WIDTH:
                for place in range(start, stop):
                    difference = here - repeat_point(bodies, place * (d + 1), axes)
                    value, slope = evaluate(entries, cauchy, form, squared_norm(difference))
                    charge = without_lane(repeat_point(bodies, place * (d + 1) + d, (0,)), place - first)
                    total = total + value * charge
                    pull = pull + slope * charge * difference
            node += 1
        put(values, order, first, last - first, total)
        put(gradient, order, first, last - first, pull * 2.0)
