"""Principal component analysis."""

from dataclasses import field, replace
from typing import Annotated, Any, Literal, cast

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.linalg.centred_matrix import Centred
from gpumaps.linalg.principal_axes import (
    best_in_span,
    chosen_axes,
    dominant_axes,
    exact_axes,
    power_axes,
    random_basis,
    with_fixed_signs,
)
from gpumaps.losses import Variance
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.methods.core.linear import LinearMethod
from gpumaps.models.projection import Projection
from gpumaps.training import Adam, Phase, Plan, Ramp, whole_batches
from gpumaps.training.problem import Fit, Problem, fit_problem
from gpumaps.validation.arguments import Count

# Spare axes let the wanted ones converge even where their variance is close to the next one's.
_SPARE_AXES = 4
# A variance this far below the first is rounding error, which whitening must not blow up.
_NEGLIGIBLE = 1e-13


class PCA(LinearMethod):
    """Principal component analysis, which finds the orthonormal axes that keep the most variance.

    `transform` projects rows on the axes, `inverse_transform` projects them back, and `to_module` gives the projection
    as a torch module. PCA is a linear encoder already; for a network, use `Autoencoder`.

    Sparse input stays sparse, and a memory map of floats is read in blocks. The exceptions are ``solver="gradient"``,
    and dense, wide data with so few rows or so many axes that it calls for a full SVD.

    Parameters
    ----------
    n_components : int, float or "elbow"
        The number of axes, or a share of the variance to keep, such as 0.9. "elbow" keeps the axes up to and including
        the one furthest below the chord of the scree plot, which is sought among the first 100 if `X` has over 2,000
        rows and columns.
    whiten : bool
        Give each axis of the map a variance of 1. An axis without variance stays zero.
    solver : {"auto", "power", "gradient"}
        "auto" chooses a decomposition by the data's shape, "power" uses power iteration, and "gradient" takes
        `max_iter` (500) steps on the `Variance` loss. All three reach the same axes.

    Attributes
    ----------
    singular_values_ : array of shape (n_components,)
        The singular value of the centred data for each axis.

    Examples
    --------
    Two axes are enough to keep 95% of the variance of the irises.

    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import PCA
    >>> X = load_iris().data
    >>> model = PCA(n_components=0.95, random_state=0).fit(X)
    >>> model.explained_variance_ratio_.round(2)
    array([0.92, 0.05])
    >>> model.inverse_transform(model.transform(X)).shape
    (150, 4)
    """

    n_components: Count | Annotated[float, Field(gt=0, lt=1)] | Literal["elbow"] = field(  # type: ignore[assignment]
        default=2, kw_only=False
    )
    whiten: bool = False
    solver: Literal["auto", "power", "gradient"] = "auto"

    def _find_axes(self, data: Data, rows: Centred) -> tuple[Fit, Tensor, Tensor]:
        self.loss_, wanted, solved = Variance(), self.n_components, None
        if not isinstance(wanted, int | np.integer):
            solved = chosen_axes(rows, None if wanted == "elbow" else float(wanted), data.rng("axes"))
        k = int(wanted) if solved is None else len(solved[0])
        if self.solver == "gradient":
            fit = fit_problem(self._pose(data, rows, k))
            span = torch.linalg.qr(cast(Projection, fit.model).axes().detach().cpu().double()).Q
            variances, axes = best_in_span(rows, span, k)
        else:
            variances, axes = solved if solved and self.solver == "auto" else self._closed_form(data, rows, k)
            fit = fit_problem(Problem(data, self.loss_, [Projection(axes)]))
        axes = with_fixed_signs(axes)
        self.singular_values_ = np.sqrt(variances.numpy() * (rows.n - 1)) * rows.scale
        return replace(fit, model=Projection(axes.to(data.device, rows.dtype))), variances, axes

    def _closed_form(self, data: Data, rows: Centred, k: int) -> tuple[Tensor, Tensor]:
        if self.solver == "power":
            return power_axes(rows, k, data.rng("axes"))
        return dominant_axes(rows, k, data.rng("axes")) or exact_axes(rows, k, data.rng("axes"))

    def _pose(self, data: Data, rows: Centred, k: int) -> Problem:
        start = random_basis(rows.d, min(k + _SPARE_AXES, rows.d), data.rng("axes"))
        self.model_ = Projection(start.to(data.device, rows.dtype))
        batches = whole_batches(data, rows.whole().div_(rows.total_variance**0.5 or 1.0))
        rate, steps = self.learning_rate or 0.3 / rows.d**0.5, 500 if self.max_iter is None else self.max_iter
        plan = Plan([Phase(steps, Ramp(rate, rate * 1e-5, "geometric"))], Adam)
        return Problem(data, self.loss_, [self.model_], plan, batches, self.callbacks or ())

    def _restored(self, content: dict[str, Any], **fields: Any) -> EstimatorFit:
        return EstimatorFit(model=Projection(torch.tensor(self.components_.T, device="cpu")), loss=Variance(), **fields)

    def _encoding(self) -> np.ndarray:
        if not self.whiten:
            return self.components_.T
        variances = self.explained_variance_
        return self.components_.T / np.sqrt(np.where(variances > _NEGLIGIBLE * variances[0], variances, np.inf))

    def _decoding(self) -> np.ndarray:
        return self.components_ * np.sqrt(self.explained_variance_)[:, None] if self.whiten else self.components_
