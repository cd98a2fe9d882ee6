"""Sparse principal component analysis (Zou, Hastie and Tibshirani, 2006)."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.linalg.centred_matrix import Centred
from gpumaps.linalg.principal_axes import exact_axes, with_fixed_signs
from gpumaps.losses import Batch
from gpumaps.losses.variance import VarianceLost
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.methods.core.linear import LinearMethod
from gpumaps.models.projection import Loadings
from gpumaps.training import Phase, Plan
from gpumaps.training.preconditioned import Proximal
from gpumaps.training.problem import Fit, Problem, fit_problem
from gpumaps.validation.arguments import NonNegative


class SparsePCA(LinearMethod):
    """Sparse principal component analysis, whose axes each use few features and so are easy to read.

    It starts from PCA's axes, and a proximal step makes the zeros in `components_` exact. The data is centred and
    scaled to a mean column variance of 1, so the penalties mean the same for any number of rows and any overall scale.
    Use `standardize` when the columns have different units.

    Parameters
    ----------
    l1 : float
        The lasso penalty. A larger one makes more loadings zero, and an axis left without any gives a warning.
    l2 : float
        The ridge penalty. A larger one keeps or drops correlated features together.

    Attributes
    ----------
    explained_variance_ : array of shape (n_components,)
        Sparse axes are correlated, so each counts only the variance that the earlier ones left unexplained.
    inverse_components_ : array of shape (n_components, d)
        The least-squares way back from the map to the standardised rows, which `inverse_transform` takes.

    Examples
    --------
    Each axis leaves out several of the 13 measurements of a wine.

    >>> from sklearn.datasets import load_wine
    >>> from gpumaps import SparsePCA
    >>> X = load_wine().data
    >>> model = SparsePCA(l1=1, standardize=True, max_iter=200, random_state=0).fit(X)
    >>> model.components_.shape
    (2, 13)
    >>> print((model.components_ == 0).sum(axis=1) >= 4)
    [ True  True]
    """

    l1: NonNegative = 0.1
    l2: NonNegative = 0.1

    def _find_axes(self, data: Data, rows: Centred) -> tuple[Fit, Tensor, Tensor]:
        variances, start = exact_axes(rows, self.n_components, data.rng("axes"))
        unit = rows.total_variance / rows.d or 1.0
        inputs = rows.stand_in().div_(unit**0.5)
        self.model_ = Loadings(start.to(data.device, rows.dtype))
        self.loss_ = VarianceLost(self.model_.weights, rows.total_variance / unit, self.l1, self.l2)
        rate = self.learning_rate or 0.5 / (max(float(variances[0]) / unit, 1.0) + self.l2)
        steps = 1000 if self.max_iter is None else self.max_iter
        plan = Plan([Phase(steps, rate)], partial(Proximal, l1=self.l1), tolerance=1e-8)
        batch = Batch(len(inputs), inputs=inputs)
        fit = fit_problem(Problem(data, self.loss_, [self.model_], plan, lambda step: batch, self.callbacks or ()))

        axes = with_fixed_signs(torch.nn.functional.normalize(self.model_.weights.detach().cpu().double(), dim=0))
        if empty := int((axes == 0).all(dim=0).sum()):
            message = f"l1={self.l1:g} leaves {empty} of {axes.shape[1]} axes without a loading. Lower l1."
            warnings.warn(message, stacklevel=2)
        with_features = rows.covariance_times(axes)
        among_axes = axes.T @ with_features
        self.inverse_components_ = (torch.linalg.pinv(among_axes, hermitian=True) @ with_features.T).numpy()
        return fit, _added_variances(among_axes), axes

    def _restored(self, content: dict[str, Any], **fields: Any) -> EstimatorFit:
        model = Loadings(torch.tensor(self.components_.T, device="cpu"))
        return EstimatorFit(
            model=model, loss=VarianceLost(model.weights, self.n_features_in_, self.l1, self.l2), **fields
        )

    def _decoding(self) -> np.ndarray:
        return self.inverse_components_


def _added_variances(covariance: Tensor) -> Tensor:
    """The variance of each variable that the earlier ones do not explain."""
    left, added = covariance.clone(), torch.zeros_like(covariance[0])
    for axis in range(len(left)):
        if left[axis, axis] > 1e-12 * covariance[axis, axis]:
            added[axis] = left[axis, axis]
            left -= torch.outer(left[axis], left[axis] / added[axis])
    return added
