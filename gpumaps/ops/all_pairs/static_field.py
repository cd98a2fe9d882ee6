"""A sum over all the points of a fitted map, and its gradient, at any new points."""

import numpy as np
import torch
from torch import Tensor

from gpumaps.ops.all_pairs import mesh
from gpumaps.ops.all_pairs.summation import all_pairs_sum
from gpumaps.ops.backends.selection import find_kernel
from gpumaps.ops.gradients import KernelSum
from gpumaps.ops.grid import fit_grid, plain_convolve, plain_gather, plain_spread
from gpumaps.ops.lookup_table import FRACTION_BITS, N_BINS, PairFunction, Table, tabulate, value_and_slope

_CELLS_A_SIDE = {1: 8192, 2: 512, 3: 96}
_MOST_EXACT_SOURCES = 4096


class StaticField:
    """``Σ_j charge_j f(|z - z_j|²)`` over fixed sources, for points `z` within their bounding box.

    A point's result does not depend on the other points asked about. With `max_force`, the potential is that of
    the bounded force.
    """

    def __init__(
        self, sources: Tensor, f: PairFunction, charges: Tensor, spacing: float, max_force: float | None
    ) -> None:
        (n, d), width = sources.shape, float((sources.amax(dim=0) - sources.amin(dim=0)).max())
        table = tabulate(f, max_force, sources.device) if d <= 2 or (d == 3 and n > _MOST_EXACT_SOURCES) else None
        self._potential = None
        if table is not None and width > 0:
            self._grid = fit_grid(sources, min(spacing, width / _CELLS_A_SIDE[d]))
            density = (find_kernel("spread", sources) or plain_spread)(sources, charges, self._grid)
            table = table if max_force is None else _integrated(table, d * width**2)
            kernel = mesh.kernel_spectrum(table, self._grid.shape, self._grid.spacing, sources.device)
            self._potential = plain_convolve(density, kernel)
            return
        chosen = torch.from_numpy(np.random.default_rng(0).permutation(n)[:_MOST_EXACT_SOURCES]).to(sources.device)
        self._sources, self._charges = sources[chosen], charges[chosen] * (n / len(chosen))
        self._f = f if max_force is None else _softened(f, max_force, sources)

    def __call__(self, Z: Tensor) -> Tensor:
        """The sum at each point, differentiable in `Z`."""
        if self._potential is None:
            return all_pairs_sum(Z, self._f, per_row=True, sources=self._sources, charges=self._charges)
        gather, on_mesh = find_kernel("gather", Z) or plain_gather, (self._potential, self._grid)
        return KernelSum(lambda z: gather(z, *on_mesh), per_row=True)(Z, lambda z: plain_gather(z, *on_mesh)[0])


def _integrated(table: Table, zero_at: float) -> Table:
    """The table whose values are the integral of this one's slopes, and 0 at the squared distance `zero_at`."""
    with np.errstate(all="ignore"):
        ends = (np.arange(N_BINS + 1, dtype=np.uint32) << FRACTION_BITS).view(np.float32).astype(np.float64)
        entries = table.entries.numpy().copy()
        rises = np.nan_to_num((entries[:, 2] + entries[:, 3] / 2) * np.diff(ends), posinf=0, neginf=0)
        values = np.cumsum(rises) - rises
        entries[:, 0], entries[:, 1] = values - values[np.searchsorted(ends[: 255 * N_BINS // 256], zero_at)], rises
    return Table(torch.from_numpy(entries), np.empty(0, np.float32))


def _softened(f: PairFunction, max_force: float, like: Tensor) -> PairFunction:
    """``f(s + c)``, with the smallest `c` that keeps its force below `max_force`."""
    s = torch.logspace(-6, 4, 200, dtype=like.dtype, device="cpu").to(like.device)
    cores = s[:, None]
    forces = (2 * value_and_slope(f, s + cores)[1].abs() * s.sqrt()).amax(dim=1)
    core = float(s[(forces <= max_force).int().argmax()])
    return lambda s: f(s + core)
