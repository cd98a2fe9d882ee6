"""A regular grid round a map, and cubic B-spline interpolation to and from it in plain torch."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpumaps.ops.gradients import RowSums
from gpumaps.ops.lookup_table import Table
from gpumaps.runtime.devices import upload

# Beyond these sides the mesh coarsens instead of growing.
_LONGEST_SIDE = {1: 1 << 20, 2: 1536, 3: 160}
# A small map gets up to this many cells a side, as finer steps cost it next to nothing.
FREE_SIDE = {1: 1024, 2: 64, 3: 24}
MARGIN = 4
# The cells between a grid's first node and the map's lowest corner.
INSET = 1.5
# The function is cut off at a side's length. On a shorter side, the ripples that this cut causes reach distance zero.
_SHORTEST_SIDE = 16
_SIDE_BY_SIDE = 128


@dataclass(frozen=True)
class Grid:
    """Node ``k`` of an axis lies at ``origin + k * spacing``."""

    origin: tuple[float, ...]
    spacing: float
    shape: tuple[int, ...]
    _frames: dict[torch.device, Tensor] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def n_cells(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    def positions(self, points: Tensor, axis: int) -> Tensor:
        """How many cells from the first node the points lie along an axis."""
        return (points[:, axis] - self.origin[axis]) / self.spacing

    def frame_on(self, device: torch.device) -> Tensor:
        """As `DeviceGrid.frame`."""
        if device not in self._frames:
            frame = [*(origin + INSET * self.spacing for origin in self.origin), self.spacing]
            self._frames[device] = upload(torch.tensor(frame, dtype=torch.float32, device="cpu"), device)
        return self._frames[device]


@dataclass(frozen=True, eq=False)
class DeviceGrid:
    """A grid whose position is kept on the device. `frame` has the map's lowest corner, and then the spacing."""

    frame: Tensor
    shape: tuple[int, ...]

    @property
    def spacing(self) -> Tensor:
        """The distance between nodes."""
        return self.frame[-1]

    def positions(self, points: Tensor, axis: int) -> Tensor:
        """As `Grid.positions`."""
        return (points[:, axis] - self.frame[axis]) / self.spacing + INSET

    def frame_on(self, device: torch.device) -> Tensor:
        """The frame, which is on the device of its map."""
        return self.frame


def fit_grid(Z: Tensor, spacing: float) -> Grid:
    """A grid round `Z`. Sides and steps come from short lists, so that a growing map seldom needs new ones."""
    d = Z.shape[1]
    low, high = _bounds(Z).tolist()
    if not math.isfinite(sum(low + high)):  # Such a map gets some grid, and then sums that are NaN.
        low = high = [0.0] * d
    extents = [last - first for first, last in zip(low, high, strict=True)]
    width = max(*extents, 1e-12)
    wanted = min(max(width / (FREE_SIDE[d] - MARGIN), spacing / 8), spacing)
    wanted = max(wanted, width / (_LONGEST_SIDE[d] - MARGIN))
    step = spacing * 2 ** (math.ceil(4 * math.log2(wanted / spacing)) / 4)
    shape = tuple(quick_size(max(math.ceil(extent / step) + MARGIN, _SHORTEST_SIDE)) for extent in extents)
    return Grid(tuple(first - INSET * step for first in low), step, shape)


def _bounds(Z: Tensor) -> Tensor:
    """The two corners. Torch reduces long lines several times as fast as short ones, so rows are laid side by side."""
    if (whole := len(Z) - len(Z) % _SIDE_BY_SIDE) >= 64 * _SIDE_BY_SIDE:
        wide = Z[:whole].reshape(-1, _SIDE_BY_SIDE, Z.shape[1])
        Z = torch.cat([wide.amin(0), wide.amax(0), Z[whole:]])
    return torch.stack([Z.amin(0), Z.amax(0)])


def sample_kernel(table: Table, shape: tuple[int, ...], spacing: float | Tensor, device: torch.device) -> Tensor:
    """A function of the distance from the first node, on a grid of twice this shape that wraps round."""
    s = torch.zeros((), dtype=torch.float32, device=device)
    for side in shape:
        s = s[..., None] + (spacing * torch.arange(side + 1, dtype=torch.float32, device=device)).square()
    values = table.lookup(s)[0]
    for axis, side in enumerate(shape):  # The function is even along every axis.
        values = torch.cat([values, values.narrow(axis, 1, side - 1).flip(axis)], dim=axis)
    return values


def plain_lay_mesh(points: Tensor, shape: tuple[int, ...], finest: float, table: Table) -> tuple[DeviceGrid, Tensor]:
    """The plain-torch `lay_mesh`."""
    low, high = torch.aminmax(points, dim=0)
    steps = [extent / (side - MARGIN) for extent, side in zip((high - low).unbind(), shape, strict=True)]
    spacing = torch.stack(steps).max().clamp(min=finest)
    return DeviceGrid(torch.cat([low, spacing[None]]), shape), sample_kernel(table, shape, spacing, points.device)


def plain_spread(points: Tensor, charges: Tensor | None, grid: Grid | DeviceGrid) -> Tensor:
    """The plain-torch `spread`."""
    nodes, weights, _ = _stencil(points, grid)
    shares = _outer(weights) if charges is None else _outer(weights) * charges[:, None]
    density = points.new_zeros(math.prod(grid.shape))
    return density.index_add_(0, nodes.reshape(-1), shares.reshape(-1)).reshape(grid.shape)


def plain_convolve(density: Tensor, spectrum: Tensor) -> Tensor:
    """The plain-torch `convolve`."""
    padded = [2 * side for side in density.shape]
    product = torch.fft.rfftn(density, s=padded).mul_(spectrum)
    # The padding is cut off axis by axis, so that later transforms skip it.
    for axis, side in enumerate(density.shape[:-1]):
        product = torch.fft.ifft(product, dim=axis).narrow(axis, 0, side)
    return torch.fft.irfft(product, n=padded[-1])[..., : density.shape[-1]].contiguous()


def plain_gather(points: Tensor, potential: Tensor, grid: Grid | DeviceGrid, own: float = 0.0) -> RowSums:
    """The plain-torch `gather`."""
    nodes, weights, slopes = _stencil(points, grid)
    nearby = potential.reshape(-1)[nodes]
    gradient = [
        (nearby * _outer([*weights[:axis], slope, *weights[axis + 1 :]])).sum(dim=1)
        for axis, slope in enumerate(slopes)
    ]
    return (nearby * _outer(weights)).sum(dim=1) - own, torch.stack(gradient, dim=1) / grid.spacing


def _stencil(points: Tensor, grid: Grid | DeviceGrid) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """Each point's 4^d nodes, and for each axis its four spline weights and their slopes."""
    nodes = torch.zeros((len(points), 1), dtype=torch.int64, device=points.device)
    reach = torch.arange(-1, 3, device=points.device)
    weights, slopes = [], []
    for axis, side in enumerate(grid.shape):
        position = grid.positions(points, axis)
        cell = position.floor().long().clamp(1, side - 3)
        t = position - cell
        u = 1 - t
        weights.append(torch.stack([u**3, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t**3], dim=1) / 6)
        slopes.append(torch.stack([-u * u, t * (3 * t - 4), u * (4 - 3 * u), t * t], dim=1) / 2)
        nodes = (nodes[:, :, None] * side + (cell[:, None] + reach)[:, None, :]).flatten(1)
    return nodes, weights, slopes


def _outer(factors: list[Tensor]) -> Tensor:
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None, :]).flatten(1)
    return product


def quick_size(least: int) -> int:
    """The next size of the form (4, 5, 6 or 7) × a power of two."""
    unit = 1 << max(least.bit_length() - 3, 1)
    return -(-least // unit) * unit
