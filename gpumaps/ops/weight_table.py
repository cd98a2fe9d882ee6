"""Tabulating a function of an edge's squared length and its weight, for the edges of one graph.

The table has a row for each of about 200 of the graph's weights, and a kernel interpolates between two rows. So it is
given each edge's *level*, the place of its weight among the rows, where it would be given the weight.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpumaps.ops.coarse_table import (
    FIRST_OCTAVE,
    N_OCTAVES,
    NO_CAUCHY,
    SQUARES,
    CoarseTable,
    are_small,
    filled_in,
    is_smooth,
    pays_in_one_use,
    sample,
)
from gpumaps.ops.edges import Edges
from gpumaps.ops.learnable import on_host
from gpumaps.ops.lookup_table import Table, warn_of_plain_sum
from gpumaps.runtime.devices import upload

NODE_BITS = 18
"""A float32 without this many low bits, less `FIRST_NODE`, is its node in a row of the table: 32 nodes an octave."""

_NODES_PER_OCTAVE = 1 << (23 - NODE_BITS)
FIRST_NODE, N_NODES = (127 + FIRST_OCTAVE) * _NODES_PER_OCTAVE, N_OCTAVES * _NODES_PER_OCTAVE

_FEWEST_EDGES = 1 << 14  # A table costs as much as several plain sums over so many.
_MOST_TABLES = 4
_CHECKED_SQUARES = 2.0 ** np.arange(-30, 30)
_PROBE_SQUARES = np.logspace(-10, 10, 256)


class WeightTables:
    """The tables over one graph's weights.

    A table's `entries` have the shape (levels, N_NODES, 2), and hold the value and the slope at each node. Level 0 is
    all zeros, for the edges with which kernels pad.
    """

    def __init__(self, edges: Edges) -> None:
        self._edges = replace(edges)  # Without what is derived from it, which holds this.
        weights, counts = np.unique(edges.weights.cpu().numpy(), return_counts=True)
        weights, below = weights.astype(np.float64), np.cumsum(counts) / counts.sum()
        # Knots follow the edges' ranks and the weights' range, and crowd at its ends, as logarithms need.
        low, high, steps = weights[0], weights[-1], (weights[-1] - weights[0]) * 2.0 ** -np.arange(3, 14, 1 / 3)
        marks = np.concatenate([np.linspace(low, high, 48), low + steps, high - steps[::2]])
        places = np.concatenate([np.searchsorted(weights, marks), np.searchsorted(below, np.linspace(0, 1, 96))])
        places = np.unique(places.clip(max=len(weights) - 1))
        self._knots, self._shares = weights[places], np.diff(below[places], prepend=0)
        # Between each two knots, the middle weight, and the share of the edges that lie strictly between them.
        self._middles = weights[(places[:-1] + places[1:]) // 2]
        self._inner_shares = below[places[1:] - 1] - below[places[:-1]]
        scattered = self._knots[np.random.default_rng(0).permutation(len(_PROBE_SQUARES)) % len(places)]
        self._probe = [torch.from_numpy(_PROBE_SQUARES), torch.from_numpy(scattered)]
        self._tables: dict[tuple[object, ...], Table | None] = {}
        self._unbuilt: list[object] = []

    @cached_property
    def levels(self) -> Edges:
        """The graph, with each edge's level in place of its weight."""
        weights = self._edges.weights
        levels = np.interp(weights.cpu().numpy(), self._knots, np.arange(1, len(self._knots) + 1))
        return replace(self._edges, weights=upload(torch.from_numpy(levels.astype(np.float32)), weights.device))

    def tabulate(self, f: Callable[..., Tensor], max_force: float | None) -> Table | None:
        """The table of `f`; None if `f` is not smooth, or changes too often for a table to pay."""
        is_large = pays_in_one_use(len(self._edges.indices), self._edges.indices.device)
        if (found := on_host(f, *self._probe)) is None:
            return None
        fingerprint = found.values.detach().numpy().tobytes()
        if found.learnable:
            return self._build(f, max_force, fingerprint) if is_large else None
        key = (getattr(f, "__code__", type(f)), max_force, fingerprint)
        if key not in self._tables:
            is_changing = key not in self._unbuilt and any(key[:2] == other[:2] for other in self._tables)
            if is_changing and not is_large:  # It gets a table if it comes again.
                self._unbuilt = [*self._unbuilt[-_MOST_TABLES:], key]
                return None
            self._tables = dict([*self._tables.items()][1 - _MOST_TABLES :])
            self._tables[key] = self._build(f, max_force, fingerprint)
        return self._tables[key]

    def _build(self, f: Callable[..., Tensor], max_force: float | None, fingerprint: bytes) -> Table | None:
        samples, learnable = sample(f, max_force, *_grid(SQUARES, self._knots)) or (None, [])
        if samples is None or not is_smooth(samples, self._shares) or not self._is_smooth_in_weight(f, max_force):
            return None
        entries = torch.zeros((len(samples) - 1, len(self._knots) + 2, N_NODES, 2), dtype=torch.float32, device="cpu")
        value, slope, *derivatives = filled_in(samples, _NODES_PER_OCTAVE)
        for table, column in zip(entries, (value, *derivatives), strict=True):
            table[1:-1, :, 0] = column
        entries[0, 1:-1, :, 1], entries[:, 1:-1, -1] = slope, torch.nan
        others = [Table(table, NO_CAUCHY) for table in entries[1:]]
        return CoarseTable(
            entries[0], NO_CAUCHY, fingerprint, probe=self._probe, learnable=learnable, derivatives=others
        )

    def _is_smooth_in_weight(self, f: Callable[..., Tensor], max_force: float | None) -> bool:
        """Whether straight lines between the knots pass through the middle weights, on average over the edges."""
        knots, middles = self._knots, self._middles
        if (found := sample(f, max_force, *_grid(_CHECKED_SQUARES, np.concatenate([knots, middles])))) is None:
            return False
        at_knots, at_middles = np.split(found[0], [len(knots)], axis=1)
        fractions = ((middles - knots[:-1]) / np.diff(knots))[:, None]
        errors = np.zeros_like(at_knots)
        with np.errstate(all="ignore"):
            errors[:, 1:] = at_knots[:, :-1] + fractions * np.diff(at_knots, axis=1) - at_middles
            errors[:, 1:] *= (self._inner_shares / self._shares[1:])[:, None]
            return are_small(errors, at_knots, self._shares, 1)


def levels_and_table(edges: Edges, f: Callable[..., Tensor], max_force: float | None) -> tuple[Edges, Table | None]:
    """What a kernel needs for the sum of ``f(s, w)``. Without a table, a large sum gets a warning."""
    if len(edges.indices) < _FEWEST_EDGES:
        return edges, None
    tables = edges.derived("weight tables", lambda: WeightTables(edges))
    if (table := tables.tabulate(f, max_force)) is None:
        warn_of_plain_sum(len(edges.indices))
        return edges, None
    return tables.levels, table


def _grid(squares: np.ndarray, weights: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(part) for part in np.meshgrid(squares, weights)]
