"""A row's gap as the squared error with which a linear map reconstructs it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from sklearn.utils.extmath import row_norms

from gpumaps.out_of_sample.novelty.baseline import MOST_GAPS, Baseline
from gpumaps.runtime.device_rows import as_tensor
from gpumaps.runtime.devices import working_dtype
from gpumaps.validation.arrays import Matrix, row_blocks, sample_rows

# A share of the whole variance that lies above float32's rounding, and far below any true error of reconstruction.
_FLOOR = 1e-10


@dataclass(frozen=True, eq=False)
class Residuals:
    """The errors of ``s @ encoding @ decoding``, for ``s = (row - mean) / scale``, whose whole variance is 1.

    To each is added a trace of the row's squared Mahalanobis distance along the axes, which have these `variances`.
    That decides where the axes keep everything, and the error is only rounding.
    """

    mean: np.ndarray
    scale: np.ndarray
    encoding: np.ndarray
    decoding: np.ndarray
    variances: np.ndarray

    def baseline(self, X: Matrix, device: torch.device, rng: np.random.Generator) -> Baseline:
        """From the fitted rows. Each has drawn the axes towards itself, which its leverage undoes, as in PRESS."""
        n, (d, k) = X.shape[0], self.encoding.shape
        if k >= n - 1 and d > k:
            return Baseline(obstacle="many axes")
        errors, squares = self._measure(X[sample_rows(n, MOST_GAPS, rng)], device)
        leverages = (1 + squares @ (1 / (squares.mean(axis=0) + _FLOOR))) / n
        inflation = 1 / np.maximum(1 - leverages, 1e-3)
        return Baseline((errors * inflation + self._trace(squares)) * inflation)

    @np.errstate(over="ignore", invalid="ignore")
    def gaps(self, X: Matrix, device: torch.device) -> np.ndarray:
        """Those of new rows. One that overflows ranks above all others."""
        errors, squares = self._measure(X, device)
        return errors + self._trace(squares)

    def _trace(self, squares: np.ndarray) -> np.ndarray:
        return squares @ (_FLOOR / (self.variances + _FLOOR))

    def _measure(self, X: Matrix, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
        """Each row's error, and its squared coordinates on the map."""
        errors, points = self._of_sparse(X) if sparse.issparse(X) else self._of_dense(X, device)
        return errors, np.square(points, out=points)

    def _of_dense(self, X: Matrix, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
        dtype = working_dtype(X, device)
        # The mean may have more digits than the rows do.
        rounded = torch.tensor(self.mean, dtype=dtype, device="cpu").numpy()
        parts = (rounded, self.mean - rounded, self.scale, self.encoding, self.decoding)
        shift, fine_shift, scale, encoding, decoding = (as_tensor(part).to(dtype).to(device) for part in parts)
        errors, points = np.empty(len(X)), np.empty((len(X), len(decoding)))
        for rows in row_blocks(len(X), X.shape[1], 1 << 18):
            centred = (as_tensor(X[rows]).to(dtype).to(device) - shift).sub_(fine_shift).div_(scale)
            projected = centred @ encoding
            errors[rows] = centred.addmm_(projected, decoding, alpha=-1).square_().sum(dim=1).cpu().numpy()
            points[rows] = projected.cpu().numpy()
        return errors, points

    def _of_sparse(self, X: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The square is expanded, in float64, so that the rows stay sparse."""
        rows, centre = X @ sparse.diags_array(1 / self.scale), self.mean / self.scale
        points, matched = (rows @ weights - centre @ weights for weights in (self.encoding, self.decoding.T))
        squares = row_norms(rows, squared=True) - 2 * (rows @ centre) + centre @ centre
        errors = squares + (points * (points @ (self.decoding @ self.decoding.T) - 2 * matched)).sum(axis=1)
        return errors.clip(min=0), points
