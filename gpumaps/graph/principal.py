"""Principal axes: exact, randomised, by power iteration, and rough ones from a sample."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph.metrics import share
from gpumaps.inputs import Matrix, row_blocks
from gpumaps.ops.devices import gram

_ROUGH_SAMPLE = 4096
_MOST_COVARIANCE_COLUMNS = 2000
_MOST_ROUNDS = 5000


class Centred:
    """A matrix less its column means and over one overall `scale`, read in blocks and never held whole.

    Products are taken on the device in the data's own precision, and added up on the host in float64.
    """

    def __init__(self, X: Matrix, device: torch.device) -> None:
        self.X, self.device = X, device
        self.n, self.d = X.shape
        single = X.dtype == np.float32 or device.type == "mps"
        self.dtype = torch.float32 if single else torch.float64
        first = np.array(X[0])
        total, largest = np.zeros(self.d), 0.0
        for rows in row_blocks(self.n, self.d, 1 << 18):
            shifted = X[rows] - first
            total += shifted.sum(axis=0)
            largest = max(largest, float(shifted.max()), -float(shifted.min()))
        self.mean = first + total / self.n
        self.scale = 1.0 if largest == 0 or 1e-9 < largest < 1e9 else 2.0 ** round(np.log2(largest))

    def blocks(self, X: Matrix | None = None) -> Iterator[Tensor]:
        """The centred rows, or those of another matrix centred alike."""
        X = self.X if X is None else X
        # In two parts, as the mean has more digits than float32 rows do.
        coarse = self.mean.astype(X.dtype)
        fine = torch.from_numpy((self.mean - coarse) / self.scale).to(self.device, self.dtype)
        for rows in row_blocks(*X.shape):
            block = share(np.ascontiguousarray(X[rows])) - torch.from_numpy(coarse)
            yield ((block if self.scale == 1 else block.div_(self.scale)).to(self.device, self.dtype).sub_(fine))

    @cached_property
    def total_variance(self) -> float:
        """The sum of the columns' variances."""
        if "covariance" in self.__dict__:
            return float(self.covariance.trace())
        return sum(float(block.square().sum()) for block in self.blocks()) / max(self.n - 1, 1)

    @cached_property
    def covariance(self) -> Tensor:
        """The d × d covariance matrix."""
        total = torch.zeros((self.d, self.d), dtype=torch.float64, device="cpu")
        for block in self.blocks():
            total += gram(block).cpu()
        return total / max(self.n - 1, 1)

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """The covariance times float64 host `vectors`, without forming it if it is large."""
        if self.d <= min(self.n, _MOST_COVARIANCE_COLUMNS):
            return self.covariance @ vectors
        local, total = vectors.to(self.device, self.dtype), torch.zeros_like(vectors)
        for block in self.blocks():
            total += (block.T @ (block @ local)).cpu()
        return total / max(self.n - 1, 1)


def exact_axes(data: Centred, k: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The `k` leading variances and axes (as columns), by whichever decomposition suits the shape."""
    if data.d <= min(data.n, _MOST_COVARIANCE_COLUMNS):
        return best_in_span(data, None, k)
    if data.n <= 500 or 4 * k > min(data.n, data.d):
        rows = torch.cat([block.cpu().double() for block in data.blocks()])
        _, singular, axes = torch.linalg.svd(rows, full_matrices=False)
        return singular[:k].square() / max(data.n - 1, 1), axes[:k].T
    return _iterate(data, k, min(2 * k + 20, data.d), 60, rng)


def power_axes(data: Centred, k: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The same by power iteration, each axis kept orthogonal to the earlier ones."""
    return _iterate(data, k, min(k + 2, data.d), _MOST_ROUNDS, rng)


def best_in_span(data: Centred, basis: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
    """The `k` leading variances and axes within the span of orthonormal columns, or of all features."""
    variances, turns = torch.linalg.eigh(data.covariance if basis is None else basis.T @ data.covariance_times(basis))
    axes = turns.flip(1)[:, :k]
    return variances.flip(0)[:k].clamp(min=0), axes if basis is None else basis @ axes


def rough_axes(points: Tensor, k: int, rng: np.random.Generator, rounds: int = 2) -> tuple[Tensor, Tensor]:
    """A centre and up to `k` orthonormal columns near the leading axes, from a sample of the points."""
    n, d = points.shape
    chosen = np.sort(rng.choice(n, min(n, max(_ROUGH_SAMPLE, 2 * k)), replace=False))
    sample = points[torch.from_numpy(chosen).to(points.device)]
    centre = sample[:: max(1, len(sample) // 256)].median(dim=0).values
    sample -= centre
    # Far outliers are drawn in, or they would claim the axes.
    lengths = torch.linalg.vector_norm(sample, dim=1, keepdim=True).clamp(min=1e-18)
    typical = lengths[lengths > 1e-18].quantile(0.9) if (lengths > 1e-18).any() else 1.0
    sample *= (3 * typical / lengths).clamp(max=1) / typical
    mean = sample.mean(dim=0)
    sample -= mean
    basis = torch.from_numpy(rng.standard_normal((d, min(k + 8, d)), dtype=np.float32)).to(points.device)
    for _ in range(rounds):
        basis = torch.linalg.qr((sample.T @ (sample @ basis)).cpu()).Q.to(points.device)
    turns = torch.linalg.eigh(gram(sample @ basis).cpu().double()).eigenvectors.flip(1)[:, :k]
    return centre + mean * typical, basis @ turns.float().to(points.device)


def with_fixed_signs(axes: Tensor) -> Tensor:
    """Columns flipped so that the largest entry of each is positive."""
    largest = axes.gather(0, axes.abs().argmax(dim=0, keepdim=True))
    return torch.where(largest < 0, -axes, axes)


def _iterate(data: Centred, k: int, width: int, most_rounds: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Subspace iteration. Axes beyond the `k` wanted speed it up; QR is Gram-Schmidt, done stably."""
    basis = torch.linalg.qr(torch.from_numpy(rng.standard_normal((data.d, width)))).Q
    for _ in range(most_rounds):
        image = data.covariance_times(basis)
        variances, turns = (part[..., -k:] for part in torch.linalg.eigh(basis.T @ image))
        residuals = (image @ turns - basis @ turns * variances).norm(dim=0)
        basis = torch.linalg.qr(image).Q
        if (residuals <= 1e-6 * variances + torch.finfo(data.dtype).eps * variances[-1]).all():
            break
    return best_in_span(data, basis, k)
