"""Bringing rows to the scale that networks train well at."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from gpumaps.linalg.principal_axes import rough_axes
from gpumaps.runtime.device_rows import on_host
from gpumaps.validation.arrays import Matrix, dense, sample_rows
from gpumaps.validation.magnitudes import SINGLE_DIGITS, out_of_range, typical_spread, unit_for

_SAMPLE_ELEMENTS = 1 << 22
_LARGEST_VALUE = 1e9  # Its square can still be added up.
# In root mean square lengths of a row. The gradient of one farther out would swamp those of all others.
_FARTHEST = 10.0


class Scaling(nn.Module):
    """Centres flat rows and divides them by one number, which keeps the features' relative sizes.

    With a `rank`, it then projects them on that many leading principal axes.
    """

    shift: Tensor
    fine_shift: Tensor
    scale: Tensor
    axes: Tensor | None

    def __init__(self, n_features: int, rank: int | None = None) -> None:
        super().__init__()
        zeros = partial(torch.zeros, dtype=torch.float32, device="cpu")
        # In two parts, as float64 rows may lie far from zero and not every device has float64.
        self.register_buffer("shift", zeros(n_features))
        self.register_buffer("fine_shift", zeros(n_features))
        self.register_buffer("scale", zeros(()) + 1)
        self.register_buffer("axes", None if rank is None else zeros((n_features, rank)))

    @property
    def n_outputs(self) -> int:
        """The width of a scaled row."""
        return len(self.shift) if self.axes is None else self.axes.shape[1]

    def fit(self, X: Matrix, rng: np.random.Generator) -> "Scaling":
        """Take the centre, the scale and the axes from a sample of the rows."""
        if unit_for(spread := typical_spread(X), SINGLE_DIGITS) != 1:
            raise out_of_range(spread, "a network, which reads rows in float32")
        n, d = X.shape
        sample = X[sample_rows(n, min(4096, max(256, _SAMPLE_ELEMENTS // d)), rng)]
        sample = dense(on_host(sample)).astype(np.float64, copy=False)
        # Far outliers are left out, or they would squash every other row.
        with np.errstate(over="ignore"):
            lengths = np.linalg.norm(sample - np.median(sample[:: 1 + len(sample) // 256], axis=0), axis=1)
        sample = sample[lengths <= (10 * np.quantile(lengths, 0.9) or np.inf)]
        mean = sample.mean(axis=0)
        self.shift.copy_(torch.from_numpy(mean))
        self.fine_shift.copy_(torch.from_numpy(mean - self.shift.numpy()))
        self.scale.fill_(np.sqrt(sample.var(axis=0).mean()) or 1.0)
        if self.axes is not None:
            axes = rough_axes(self.standardize(torch.from_numpy(sample)), self.axes.shape[1], rng)[1]
            self.axes[:, : axes.shape[1]] = axes * (axes.shape[1] / d) ** 0.5
        return self

    def standardize(self, rows: Tensor) -> Tensor:
        """Centred and scaled, with far outliers drawn in, but not projected."""
        centred = rows.flatten(1) - self.shift
        scaled = centred.sub_(self.fine_shift).div_(self.scale).float().clamp(-_LARGEST_VALUE, _LARGEST_VALUE)
        reach = _FARTHEST * len(self.shift) ** 0.5
        return scaled * (reach / torch.linalg.vector_norm(scaled, dim=1, keepdim=True).clamp(min=reach))

    def restore(self, standardized: Tensor) -> Tensor:
        """The inverse of `standardize`, for a row that was not drawn in."""
        return standardized * self.scale + self.fine_shift + self.shift

    def forward(self, rows: Tensor) -> Tensor:
        standardized = self.standardize(rows)
        return standardized if self.axes is None else standardized @ self.axes
