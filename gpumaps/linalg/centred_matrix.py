"""A matrix less its column means, without a centred copy of it."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.runtime.caching import computed_once
from gpumaps.runtime.device_rows import as_tensor, on_host, sum_in_double
from gpumaps.runtime.devices import gram, working_dtype
from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arrays import Matrix, row_blocks
from gpumaps.validation.magnitudes import column_ranges, too_large, unit_for, warn_of_extreme_value

MOST_SQUARE_SIDE = 2000
"""The side of the largest square matrix that is decomposed outright."""
_SAFE_DIGITS = 9  # Float32 can add up the squares of spans within so many powers of ten of 1.
# Beyond these a float32 projection overflows, and a float64 variance.
_FARTHEST = {torch.float32: 1e37, torch.float64: 1e150}


class Centred:
    """The rows as ``(X - mean) / (scale * deviations)``, read in blocks and never held whole.

    Dense rows are shifted to near their mean, multiplied on the device in their own precision, and added up to the
    precision of float64. Sparse rows stay sparse, on the host. What is left of the mean is taken out of the products.

    Attributes
    ----------
    mean : array of shape (d,)
    deviations : array of shape (d,)
        The columns' standard deviations with `standardize`, and 1 without it or for a constant column.
    scale : float
        A power of two that keeps products within range.
    """

    def __init__(self, X: Matrix, device: torch.device, standardize: bool = False) -> None:
        self.X, self.device, self.sparse = X, device, sparse.issparse(X)
        self.n, self.d = X.shape
        self.dtype = working_dtype(X, device)
        self.is_narrow = self.d <= min(self.n, MOST_SQUARE_SIDE)
        low, high = column_ranges(X)
        reach = float((high / 2 - low / 2).max())
        if reach > (1e300 if standardize else _FARTHEST[self.dtype]):
            raise too_large(X, "a projection")
        warn_of_extreme_value(X, reach)
        spans, self._shift = high - low, None if self.sparse else _shift(X, low, high)
        self._varies = spans > 0
        self.scale = 1.0 if standardize else float(unit_for(spans.max(), _SAFE_DIGITS))
        self._units = unit_for(spans, _SAFE_DIGITS) if standardize else np.full(self.d, self.scale)
        self._offset, squares = self._moments()
        self.mean = self._offset * self._units + (0 if self._shift is None else self._shift)
        self.mean = np.where(self._varies, self.mean, low)
        variances = np.maximum(squares - self.n * self._offset**2, 0) / self.n
        self._varies &= variances > 0
        spreads = np.sqrt(np.where(self._varies & standardize, variances, 1))
        self.deviations = np.where(self._varies & standardize, spreads * self._units, 1)
        self._factors = self._varies / spreads
        self.total_variance = float(variances @ self._factors**2) * self.n / (self.n - 1)

    @computed_once
    def covariance(self) -> Tensor:
        """The d × d covariance matrix."""
        centred = self._products() - self.n * np.outer(self._offset, self._offset)
        return torch.from_numpy(centred * np.outer(self._factors, self._factors / (self.n - 1)))

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """The covariance times float64 host `vectors`, without forming it if it is large."""
        return self.covariance() @ vectors if self.is_narrow else self.covariance_by_rows_times(vectors)

    def covariance_by_rows_times(self, vectors: Tensor) -> Tensor:
        """The same, in one pass over the rows."""
        if self.sparse:
            scores = self.sparse_rows() @ vectors.numpy()
            return torch.from_numpy(self.sparse_rows().T @ (scores - scores.mean(axis=0))) / (self.n - 1)
        factors, offset = torch.from_numpy(self._factors)[:, None], torch.from_numpy(self._offset)
        local, total = (vectors * factors).to(self.device, self.dtype), torch.zeros_like(vectors)
        centre = offset.to(local) @ local
        for block in self._blocks():
            scores = block @ local - centre
            total += (block.T @ scores).cpu() - torch.outer(offset, scores.sum(dim=0).cpu().double())
        return total * factors / (self.n - 1)

    @computed_once
    def sparse_rows(self) -> Matrix:
        """Sparse rows in float64, scaled but not centred."""
        return self.X @ sparse.diags_array(self._factors / self._units)

    def whole(self) -> Tensor:
        """All the rows on the device. Sparse ones stay sparse, and so are not centred."""
        if self.sparse:
            entries = self.sparse_rows().tocoo()
            places, values = torch.from_numpy(np.stack(entries.coords)), torch.from_numpy(entries.data)
            rows = torch.sparse_coo_tensor(places, values, entries.shape, device="cpu", check_invariants=True)
            return rows.coalesce().to(self.device, self.dtype)
        cure = "PCA with solver='auto' reads it in blocks."
        require_memory(self.n * self.d * self.dtype.itemsize, "A centred copy of X", cure, self.device)
        rows = torch.empty((self.n, self.d), dtype=self.dtype, device=self.device)
        for place, block in zip(row_blocks(self.n, self.d), self._blocks(), strict=True):
            rows[place] = block
        return rows.sub_(torch.from_numpy(self._offset).to(rows)).mul_(torch.from_numpy(self._factors).to(rows))

    def stand_in(self) -> Tensor:
        """Rows with this covariance, as few as can be had cheaply, for training on."""
        if not self.is_narrow or self.n <= 2 * self.d:
            return self.whole()
        variances, axes = np.linalg.eigh(self.covariance().numpy())
        root = torch.from_numpy(axes * np.sqrt(variances.clip(0) * (self.d - 0.5))).T
        return torch.cat([root, -root]).to(self.device, self.dtype)

    @computed_once
    def _products(self) -> np.ndarray:
        require_memory(40 * self.d**2, f"The covariance of {self.d:,} columns", "Lower n_components.")
        if self.sparse:
            rows = self.X @ sparse.diags_array(1 / self._units)
            return (rows.T @ rows).toarray()
        return sum_in_double(gram(block) for block in self._blocks(1 << 22))

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sum of squares of each shifted column."""
        if self.sparse:
            values = self.X.data / self._units[self.X.indices]
            return np.bincount(self.X.indices, values, self.d) / self.n, np.bincount(self.X.indices, values**2, self.d)
        if isinstance(self.X, Tensor):
            sums, squares = sum_in_double(torch.stack([b.sum(dim=0), b.square().sum(dim=0)]) for b in self._blocks())
            return sums / self.n, squares
        sums, squares = np.zeros(self.d), np.zeros(self.d)
        for block in self._shifted_blocks(min(1 << 17, 512 * self.d)):
            sums += np.ones(len(block), block.dtype) @ block
            squares += np.einsum("ij,ij->j", block, block)
        return sums / self.n, squares

    def _shifted_blocks(self, size: int) -> Iterator[Matrix]:
        """Where the rows are."""
        units = None if (self._units == 1).all() else _like(self.X, self._units)
        shift = None if self._shift is None else _like(self.X, self._shift)
        for rows in row_blocks(self.n, self.d, size):
            block = self.X[rows] if shift is None else self.X[rows] - shift
            block = block if units is None else block / units
            yield block if isinstance(block, Tensor) else np.ascontiguousarray(block)

    def _blocks(self, size: int = 1 << 21) -> Iterator[Tensor]:
        return (as_tensor(block).to(self.device, self.dtype) for block in self._shifted_blocks(size))


def _like(X: Matrix, row: np.ndarray) -> Matrix:
    return torch.from_numpy(row).to(X.dtype).to(X.device) if isinstance(X, Tensor) else row.astype(X.dtype)


def _shift(X: Matrix, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """A row near the mean, or None if the origin is near enough for products to lose nothing."""
    count = min(256, max(8, (1 << 22) // X.shape[1]))
    given = on_host(X[:: max(1, len(X) // count)])
    sample = np.asarray(given, dtype=np.float64)
    centre = sample.mean(axis=0).clip(low, high)
    spread = np.abs(sample - centre).mean(axis=0)
    return None if (np.abs(centre) <= 5 * spread).all() else centre.astype(given.dtype)
