"""The spectrum of a function on a 2-D mesh as a product of two thin matrices, for a table that lasts one step.

Transforming the function costs more than the convolution that it serves. But away from 0 a `CoarseTable` is smooth in
the logarithm of either offset, so a few dozen offsets decide it, and their transforms are worked out once.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from gpumaps.ops.coarse_table import product
from gpumaps.ops.lookup_table import Table

_OFFSETS_PER_OCTAVE = 8


class FactoredSpectrum(NamedTuple):
    """``down @ across`` is the `kernel_spectrum`. Meshes of one height share `down`."""

    down: Tensor
    across: Tensor


def factored_spectrum(table: Table, shape: tuple[int, ...], spacing: float) -> FactoredSpectrum:
    """The spectrum of a smooth function, on the host."""
    (rows, down), (columns, across) = map(_offsets_and_transforms, shape)
    samples = table.lookup((rows[:, None] + columns) * spacing**2)[0]
    return FactoredSpectrum(down, product(samples, across[: shape[1] + 1].T))


@lru_cache(maxsize=4)
def _offsets_and_transforms(side: int) -> tuple[Tensor, Tensor]:
    """The squares of a few offsets along an axis, and the transform of each one's spline, without the mesh's blur."""
    count = math.ceil(_OFFSETS_PER_OCTAVE * math.log2(side)) + 1
    offsets = np.unique([0, *np.geomspace(1, side, count).round()])
    splines = CubicSpline(np.log1p(offsets), np.eye(len(offsets)))(np.log1p(np.arange(side + 1)))
    blur = (2 + np.cos(np.arange(2 * side) * (math.pi / side))) / 3
    transforms = np.fft.fft(np.concatenate([splines, splines[-2:0:-1]]), axis=0).real / blur[:, None] ** 2
    return torch.from_numpy(offsets**2).float(), torch.from_numpy(transforms).float().contiguous()
