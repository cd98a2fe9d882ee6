"""Sums over all pairs on a mesh: spread the points with cubic B-splines, convolve by FFT, and interpolate.

The terms are those of particle-mesh methods. A point's *charge* is its weight, the *potential* is the weighted sum of
the function over all points, and the *field* is that sum together with its gradient.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from gpumaps.ops.backends.selection import find_kernel
from gpumaps.ops.coarse_table import CoarseTable, product
from gpumaps.ops.factored_spectrum import FactoredSpectrum, factored_spectrum
from gpumaps.ops.gradients import RowSums
from gpumaps.ops.grid import DeviceGrid, Grid, plain_convolve, plain_gather, plain_spread, sample_kernel
from gpumaps.ops.lookup_table import Table

# A smaller mesh gains too little from a kernel to wait for it to compile.
_FEWEST_CELLS_FOR_KERNEL = 128 * 128


@lru_cache(maxsize=16)
def resolves(table: Table, spacing: float) -> bool:
    """Whether a function is smooth enough near distance zero for a mesh of this spacing."""
    distances = torch.linspace(0, 8 * spacing, 65, dtype=torch.float32, device="cpu")
    values = table.lookup(distances.square())[0]
    return bool(values[1] - values[0] == 0 or (values[1] - values[0]).abs() <= 0.02 * (values.max() - values.min()))


class MeshField:
    """Gives each point the field of all other points.

    `lay` gives the grid and the function's spectrum on it. Fields of one `layout` round one map have the same nodes.
    `like` chooses the kernels.
    """

    def __init__(
        self,
        lay: Callable[[], tuple[Grid | DeviceGrid, Tensor | FactoredSpectrum]],
        layout: tuple[float, ...],
        table: Table,
        like: Tensor,
    ) -> None:
        self._lay, self.layout, self._at_zero = lay, layout, float(table.entries.numpy()[0, 0])
        self._spread = find_kernel("spread", like) or plain_spread
        self._gather = find_kernel("gather", like) or plain_gather
        self._keeps_density = isinstance(table, CoarseTable)
        self._density: Tensor | None = None

    def __call__(
        self, points: Tensor, charges: Tensor | None, add_others: Callable[[Tensor], Tensor] | None = None
    ) -> RowSums:
        """If `points` are only some of the map, `add_others` adds the rest of it to their mesh of charges."""
        grid, spectrum = self._lay()
        density = self._spread(points, charges, grid)
        self._density = density if self._keeps_density else None
        potential = convolve(density if add_others is None else add_others(density), spectrum)
        if charges is None:
            return self._gather(points, potential, grid, self._at_zero)
        values, gradient = self._gather(points, potential, grid)
        return values - self._at_zero * charges, gradient

    def total_after(self, other: "MeshField", points: Tensor) -> RowSums:
        """The whole sum, as that of one row, over the `points` that the field of a learnable function has just spread.

        Gathering is the transpose of spreading, so a total needs neither. There is no gradient.
        """
        assert other._density is not None
        pairs = (other._density * convolve(other._density, self._lay()[1])).sum()
        return pairs - self._at_zero * len(points), points[:0]


def field_on(grid: Grid, table: Table, like: Tensor) -> MeshField:
    """The field on a grid that the host has fitted."""
    spectrum: Tensor | FactoredSpectrum
    if isinstance(table, CoarseTable) and len(grid.shape) == 2:
        spectrum = factored_spectrum(table, grid.shape, grid.spacing)
    else:
        spectrum = _kept_spectrum(table, grid.shape, grid.spacing, like.device)
    return MeshField(lambda: (grid, spectrum), (*grid.shape, grid.spacing), table, like)


def convolve(density: Tensor, spectrum: Tensor | FactoredSpectrum) -> Tensor:
    """The potential of a mesh of charges, as B-spline coefficients, given a `kernel_spectrum`."""
    is_large_plane = density.ndim == 2 and density.numel() >= _FEWEST_CELLS_FOR_KERNEL
    kernel = find_kernel("convolve", density[:, :2]) if is_large_plane else None
    if kernel is not None:
        return kernel(density, spectrum)
    return plain_convolve(density, spectrum if isinstance(spectrum, Tensor) else product(*spectrum))


def kernel_spectrum(table: Table, shape: tuple[int, ...], spacing: float, device: torch.device) -> Tensor:
    """The Fourier transform of a function on a mesh padded to twice this shape."""
    return spectrum_of(sample_kernel(table, shape, spacing, device), squared_blur(shape, device))


def spectrum_of(samples: Tensor, blur: Tensor) -> Tensor:
    """The `kernel_spectrum`, from `sample_kernel` and `squared_blur`."""
    return torch.fft.rfftn(samples).real / blur


@lru_cache(maxsize=2)
def squared_blur(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Spreading and gathering each blur by one spline. Dividing by both makes the result interpolate."""
    blur = torch.ones((), dtype=torch.float32, device=device)
    for axis, side in enumerate(shape):
        steps = torch.arange(side + 1 if axis == len(shape) - 1 else 2 * side, dtype=torch.float32, device=device)
        blur = blur[..., None] * (2 + torch.cos(steps * (math.pi / side))) / 3
    return blur.square()


_kept_spectrum = lru_cache(maxsize=4)(kernel_spectrum)
