"""The mesh on a GPU, where reading the map's bounds makes the host wait.

The host chooses only the mesh's shape, now and then, with room to grow. In every step the device fits that shape
round the map, so no point is ever outside it: a map that outgrows the room gets a coarser mesh until the next reading.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from gpumaps.ops.all_pairs import mesh
from gpumaps.ops.backends.selection import find_kernel
from gpumaps.ops.grid import FREE_SIDE, MARGIN, DeviceGrid, Grid, plain_lay_mesh, quick_size
from gpumaps.ops.lookup_table import Table
from gpumaps.runtime.memory import free_memory

RESIZE_INTERVAL = 10
"""Sums between readings of a map's bounds."""

_ROOM_TO_GROW = 1.25
_LONGEST_SIDE = {1: 1 << 22, 2: 4096, 3: 320}
_BYTES_PER_PADDED_CELL = 32


@dataclass
class _Held:
    grid: Grid
    uses: int = 0


# Keyed by a map's storage, so that coordinates in training keep their grid and any other points get a new one.
_held = WeakIdKeyDictionary()


def held_grid(Z: Tensor, spacing: float) -> Grid:
    """A grid that had room for `Z` a few steps ago. Use only its shape and its spacing, not its origin."""
    grids = _held.setdefault(Z.untyped_storage(), {})
    key = (Z.storage_offset(), Z.shape, spacing)
    if key not in grids or grids[key].uses == RESIZE_INTERVAL:
        grids[key] = _Held(_roomy_grid(Z, spacing))
    grids[key].uses += 1
    return grids[key].grid


def field_on(shape: tuple[int, ...], spacing: float, table: Table, Z: Tensor) -> mesh.MeshField:
    """The field on the finest mesh of this shape that covers `Z`."""
    lay_mesh, blur = find_kernel("lay_mesh", Z) or plain_lay_mesh, mesh.squared_blur(shape, Z.device)

    def lay() -> tuple[DeviceGrid, Tensor]:
        grid, samples = lay_mesh(Z, shape, spacing / 8, table)
        return grid, mesh.spectrum_of(samples, blur)

    return mesh.MeshField(lay, shape, table, Z)


def _roomy_grid(Z: Tensor, spacing: float) -> Grid:
    d = Z.shape[1]
    low, high = torch.aminmax(Z, dim=0)
    extents = (high - low).nan_to_num(0, 0, 0).tolist()
    affordable = int((free_memory(Z.device) / 2 / _BYTES_PER_PADDED_CELL) ** (1 / d) / 2)
    longest = max(min(_LONGEST_SIDE[d], affordable), FREE_SIDE[d])
    step = max(spacing, max(extents) / (longest - MARGIN))
    sides = (math.ceil(_ROOM_TO_GROW * extent / step) + MARGIN for extent in extents)
    return Grid((0.0,) * d, step, tuple(quick_size(min(max(s, FREE_SIDE[d]), longest)) for s in sides))
