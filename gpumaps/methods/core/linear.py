"""What the methods that project on axes share."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from gpumaps.graph import Data
from gpumaps.linalg.centred_matrix import Centred
from gpumaps.methods.core.collapse import warn_of_collapse
from gpumaps.methods.core.estimator import Estimator
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.models.projection import CentredLinear
from gpumaps.out_of_sample.novelty.residuals import Residuals
from gpumaps.runtime.device_rows import as_tensor
from gpumaps.runtime.devices import share, working_dtype
from gpumaps.runtime.memory import block_size
from gpumaps.training.problem import Fit
from gpumaps.validation.arguments import Positive, Steps
from gpumaps.validation.arrays import Matrix, row_blocks


class LinearMethod(Estimator, abstract=True):
    """The base of methods whose map is ``(X - mean_) / scale_ @ components_.T``.

    Parameters
    ----------
    standardize : bool
        Divide each column by its standard deviation first. A constant column stays zero.
    encoder : None or "linear"
        Both mean the same: the axes are a linear encoder.
    max_iter, learning_rate : optional
        By default the method chooses.

    Attributes
    ----------
    components_ : array of shape (n_components, d)
        The axes, of length 1. The largest loading of each is positive.
    mean_, scale_ : arrays of shape (d,)
        `scale_` is 1 without `standardize`.
    explained_variance_, explained_variance_ratio_, n_components_
        As in scikit-learn's PCA.
    """

    standardize: bool = False
    encoder: Any = None
    max_iter: Steps | None = None
    learning_rate: Positive | None = None

    def check_params(self) -> None:
        if not (self.encoder is None or (isinstance(self.encoder, str) and self.encoder == "linear")):
            given = repr(self.encoder) if isinstance(self.encoder, str) else f"a {type(self.encoder).__name__}"
            raise ValueError(
                f"{type(self).__name__} is a linear encoder already, so encoder must be None or 'linear'; got {given}. "
                "For a network that keeps as much of the data as it can, use Autoencoder."
            )
        super().check_params()

    def to_module(self) -> nn.Module:
        """The projection, centring and scaling included, as a plain module on the CPU that `torch.export` accepts."""
        fitted = self._as_fitted()
        single = self.embedding_.dtype in (np.float32, torch.float32)
        return fitted._module(torch.float32 if single else torch.float64).eval()

    def _make_fit(self, data: Data) -> EstimatorFit:
        k, (n, d) = self.n_components, data.matrix.shape
        if isinstance(k, int | np.integer) and k > min(n, d):
            raise ValueError(f"n_components={k} is more than X's {n} samples or {d} feature(s). Lower it.")
        rows = Centred(data.matrix, data.device, self.standardize)
        fit, variances, axes = self._find_axes(data, rows)
        self.components_, self.n_components_ = axes.T.contiguous().numpy(), len(variances)
        self.mean_, self.scale_ = rows.mean, rows.deviations
        self.explained_variance_ = variances.numpy() * rows.scale**2
        self.explained_variance_ratio_ = variances.numpy() / (rows.total_variance or 1.0)
        self.embedding_ = Z = self._transform(data.matrix, data.device)
        warn_of_collapse(data, Z, "Look for outliers in X, and for a column in far larger units than the others.")
        baseline = self._residuals().baseline(data.matrix, data.device, data.rng("novelty"))
        return EstimatorFit(**vars(fit), seed=data.seed, row_shape=data.row_shape, baseline=baseline)

    def _find_axes(self, data: Data, rows: Centred) -> tuple[Fit, Tensor, Tensor]:
        """The fit, and the variances and the axes (as columns) of `rows` that it gives."""
        raise NotImplementedError

    def _encoding(self) -> np.ndarray:
        """The (d, k) matrix from standardised rows to the map."""
        return self.components_.T

    def _decoding(self) -> np.ndarray:
        """The (k, d) matrix back again."""
        raise NotImplementedError

    def _transform(self, X: Matrix, device: torch.device) -> Tensor:
        dtype = working_dtype(X, device)
        if sparse.issparse(X):
            weights = self._encoding() / self.scale_[:, None]
            return torch.from_numpy(X @ weights - self.mean_ @ weights).to(device, dtype)
        module = self._module(dtype).to(device)
        points = torch.empty((len(X), self.n_components_), dtype=dtype, device=device)
        for rows in row_blocks(len(X), X.shape[1], block_size(device, 1 << 18, 32)):
            points[rows] = module(as_tensor(X[rows]).to(device, dtype))
        return points

    def _gaps(self, X: Matrix, device: torch.device) -> np.ndarray:
        return self._residuals().gaps(X, device)

    def _residuals(self) -> Residuals:
        shares, encoding = self.explained_variance_ratio_, self._encoding()
        spread = np.sqrt(self.explained_variance_.sum() / shares.sum()) if shares.any() else 1.0
        stretch = np.linalg.norm(encoding, axis=0)  # That of whitening, which is undone.
        stretch[stretch == 0] = 1
        return Residuals(
            self.mean_, self.scale_ * spread, encoding / stretch, self._decoding() * stretch[:, None], shares
        )

    def _inverse(self, Z: Tensor) -> Tensor:
        weights, mean = torch.tensor(self._decoding() * self.scale_, device="cpu"), share(self.mean_)
        return torch.addmm(mean.to(Z), Z, weights.to(Z))

    def _module(self, dtype: torch.dtype) -> nn.Module:
        return CentredLinear(share(self.mean_), torch.from_numpy(self._encoding() / self.scale_[:, None]), dtype)
