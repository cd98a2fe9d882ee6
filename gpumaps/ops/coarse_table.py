"""Tables that are filled in from a few samples of a function, by cubic interpolation in log s.

A function with learnable numbers needs new tables in every step, and one of an edge's weight needs a row of the table
for each of many weights. Neither can afford to be evaluated in every bin.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from gpumaps.ops.gradients import KernelSum, Rule
from gpumaps.ops.learnable import on_host, reading, slope_and_derivatives
from gpumaps.ops.lookup_table import (
    BINS_PER_OCTAVE,
    N_BINS,
    TOLERANCE,
    PairFunction,
    Table,
    bounded,
    tabulate,
    unchanged,
    warn_of_plain_sum,
)

FIRST_OCTAVE, N_OCTAVES = -40, 104
"""The samples run from the smallest squared distance to 2⁶⁴. A longer pair gives NaN, which the trainer reports."""

_PER_OCTAVE = 8
SQUARES = 2.0 ** (FIRST_OCTAVE + np.arange(-1, N_OCTAVES * _PER_OCTAVE + 2) / _PER_OCTAVE)
_CHECKED = slice(1 + (-30 - FIRST_OCTAVE) * _PER_OCTAVE, 1 + (30 - FIRST_OCTAVE) * _PER_OCTAVE)
_ROUNDING = 1e-12  # Of a derivative in which terms as large as the value cancel.
# Tables that serve once do not pay for fewer pairs, such as a mini-batch's. On a GPU plain torch is quicker, and the
# host has to wait for the numbers; that factor comes from counting operations, not from timings.
_FEWEST_PAIRS_FOR_ONE_USE, _TIMES_ON_A_GPU = 1 << 17, 64
NO_CAUCHY = np.empty(0, np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoarseTable(Table):
    """The table of a function with its `learnable` tensors as they are now, and that of its derivative in each number.

    `probe` is the function's arguments for the `fingerprint`.
    """

    probe: Sequence[Tensor] = ()
    learnable: Sequence[Tensor] = ()
    derivatives: Sequence[Table] = ()

    def describes(self, f: Callable[..., Tensor]) -> bool:
        found = on_host(f, *self.probe)
        return found is not None and found.values.detach().numpy().tobytes() == self.fingerprint


def table_for_sum(f: PairFunction, max_force: float | None, Z: Tensor, n_pairs: int) -> Table | None:
    """The table of a fixed or a learnable function, or None, with a warning if a large sum has to go without."""
    table = tabulate(f, max_force, Z.device)
    if table is None and pays_in_one_use(n_pairs, Z.device):
        table = _learnable_table(f, max_force)
    if table is None:
        warn_of_plain_sum(n_pairs)
    return table


def pays_in_one_use(n_pairs: int, device: torch.device) -> bool:
    """Whether a sum is so large that making tables for it alone is quicker than plain torch."""
    return n_pairs >= _FEWEST_PAIRS_FOR_ONE_USE * (1 if device.type == "cpu" else _TIMES_ON_A_GPU)


def table_sum(
    through: Callable[[Table], KernelSum],
    table: Table,
    Z: Tensor,
    f: Callable[..., Tensor],
    plain: Callable[..., Tensor],
    n_pairs: int,
    constants: Sequence[Any] = (),
) -> Tensor:
    """The sum of `f` by ``through(table)``, differentiable in `Z` and in the numbers that `f` learns.

    A sum is linear in its function, so its derivative in a number is the same sum over the table of `f`'s derivative.
    ``plain(points, f=f)`` is the sum in plain torch; the other arguments are as in `Rule`.
    """
    total, f = through(table), unchanged(f, table)
    if not isinstance(table, CoarseTable) or not table.learnable:
        return total(Z, partial(plain, f=f), n_pairs, constants)
    moves: list[Any] = []

    def forward(points: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, *moves[:] = total.forward(points, *constants)
        return value, gradient

    def backward(upstream: Tensor, points: Tensor, *saved: Tensor) -> list[Tensor]:
        (*learnable, gradient), points = saved, points.detach()
        sums = [(upstream * through(each).forward(points, *constants)[0]).sum() for each in table.derivatives]
        parts = torch.stack(sums).split([tensor.numel() for tensor in learnable])
        in_numbers = [part.view_as(tensor).to(tensor) for part, tensor in zip(parts, learnable, strict=True)]
        return [total.add_gradient(None, upstream, points, gradient, *moves), *in_numbers]

    def again(points: Tensor, *learnable: Tensor) -> Tensor:
        return plain(points, f=reading(f, table.learnable, learnable))

    return Rule(forward, backward, again, n_pairs, constants)(Z, *table.learnable)


def sample(
    f: Callable[..., Tensor], max_force: float | None, s: Tensor, *weights: Tensor
) -> tuple[np.ndarray, list[Tensor]] | None:
    """`f`, its slope and its derivative in each learnable number, stacked; and the tensors that hold those numbers."""
    with torch.inference_mode(False), torch.enable_grad():
        s = s.clone().requires_grad_()
        if (found := on_host(f, s, *weights)) is None:
            return None
        try:
            slope, *derivatives = slope_and_derivatives(found, s)
        except RuntimeError:  # It uses an operation that has no second derivative.
            return None
    columns = [found.values, bounded(slope, s.detach(), max_force), *derivatives]
    return np.stack([column.detach().numpy() for column in columns]), found.learnable


def is_smooth(samples: np.ndarray, shares: np.ndarray) -> bool:
    """Whether cubics through every other one of `SQUARES` pass through the rest.

    `samples` has the shape (columns, rows, squares), and the rows count by their `shares`.
    """
    start, stop = _CHECKED.start, _CHECKED.stop
    a, b, middles, c, d = (samples[..., start + shift : stop + shift : 2] for shift in (-2, 0, 1, 2, 4))
    with np.errstate(all="ignore"):
        return are_small((9 * (b + c) - (a + d)) / 16 - middles, middles, shares, _PER_OCTAVE // 2)


def are_small(errors: np.ndarray, samples: np.ndarray, shares: np.ndarray, per_octave: int) -> bool:
    """Whether the mean error over the rows is small beside the mean sample, at its largest in the nearby octaves."""
    errors, sizes = ((shares @ np.abs(part)).reshape(len(part), -1, per_octave).max(2) for part in (errors, samples))
    sizes = maximum_filter1d(sizes, 5, mode="nearest")
    return bool(np.all(errors <= TOLERANCE * sizes + _ROUNDING * sizes[0] + 1e-30))


def filled_in(samples: np.ndarray, bins_per_octave: int) -> Tensor:
    """From samples at `SQUARES` along the last axis, float32 ones at the start of each bin of `N_OCTAVES`."""
    windows = torch.from_numpy(samples).float().unfold(-1, _PER_OCTAVE + 3, _PER_OCTAVE).contiguous()
    return product(windows.flatten(0, -2), _cubic_weights(bins_per_octave)).view(*samples.shape[:-1], -1)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, which a caller's autocast leaves in float32 as it has its own output."""
    return torch.mm(left, right, out=left.new_empty((len(left), right.shape[1])))


@cache
def _cubic_weights(bins_per_octave: int) -> Tensor:
    """What each of the samples in and round an octave gives to each of its bins, which are evenly spaced in s."""
    bins = np.arange(bins_per_octave)
    before, t = np.divmod(_PER_OCTAVE * np.log2(1 + bins / bins_per_octave), 1)
    weights = np.zeros((_PER_OCTAVE + 3, bins_per_octave))
    for node in range(4):
        factors = [(t + 1 - other) / (node - other) for other in range(4) if other != node]
        weights[before.astype(int) + node, bins] = np.prod(factors, axis=0)
    return torch.from_numpy(weights).float()


def _learnable_table(f: PairFunction, max_force: float | None) -> Table | None:
    squares = torch.from_numpy(SQUARES)
    samples, learnable = sample(f, max_force, squares) or (None, [])
    if samples is None or not learnable or not is_smooth(samples[:, None], np.ones(1)):
        return None
    first = (127 + FIRST_OCTAVE) * BINS_PER_OCTAVE
    starts = np.full((len(samples), N_BINS + 1), np.nan, np.float32)
    starts[:, first : first + N_OCTAVES * BINS_PER_OCTAVE] = filled_in(samples, BINS_PER_OCTAVE).numpy()
    starts[:, :first] = starts[:, first, None]
    with np.errstate(all="ignore"):
        value, slope, *derivatives = zip(starts[:, :-1], np.diff(starts), strict=True)
    # Only the values of a derivative's sum are read, so any slope will do.
    own, *others = (torch.from_numpy(np.stack([*column, *slope], axis=1)) for column in (value, *derivatives))
    tables = [CoarseTable(entries, NO_CAUCHY) for entries in others]
    return CoarseTable(own, NO_CAUCHY, samples[0].tobytes(), probe=[squares], learnable=learnable, derivatives=tables)
