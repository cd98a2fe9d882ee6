"""Principal component analysis."""

from typing import Literal

import torch
from torch import Tensor

from gpumaps.arguments import Positive, Steps
from gpumaps.graph import Data
from gpumaps.graph.principal import Centred, best_in_span, exact_axes, power_axes, with_fixed_signs
from gpumaps.losses import Variance
from gpumaps.methods.base import Estimator
from gpumaps.models import Projection
from gpumaps.training import Adam, Phase, Plan, Ramp, Trainer, whole_batches

# Spare axes let the wanted ones converge even where their variance is close to the next one's.
_SPARE_AXES = 4


class PCA(Estimator):
    """The orthonormal axes that keep the most variance.

    Parameters
    ----------
    solver : {"auto", "power", "gradient"}
        A decomposition chosen by the data's shape; power iteration; or the trainer, on `Variance`.
    max_iter, learning_rate : optional
        For ``solver="gradient"``.
    **shared
        See `Estimator`.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_, n_components_
        As in scikit-learn. The largest loading of each axis is positive.
    """

    solver: Literal["auto", "power", "gradient"] = "auto"
    max_iter: Steps | None = None
    learning_rate: Positive | None = None

    def _fit(self, data: Data) -> Tensor:
        rows, k = Centred(data.X, data.device), self.n_components
        if k > min(rows.n, rows.d):
            raise ValueError(f"n_components={k} is more than X's {rows.n} samples or {rows.d} feature(s). Lower it.")
        self.loss_ = Variance()
        self.history_: dict[str, list[float]] = {"step": [], "loss": []}
        if self.solver == "gradient":
            variances, axes = best_in_span(rows, self._trained_span(data, rows), k)
        else:
            variances, axes = (exact_axes if self.solver == "auto" else power_axes)(rows, k, data.rng("axes"))
        axes = with_fixed_signs(axes)
        self.components_, self.mean_, self.n_components_ = axes.T.numpy(), rows.mean, k
        self.explained_variance_ = variances.numpy() * rows.scale**2
        self.explained_variance_ratio_ = variances.numpy() / (rows.total_variance or 1.0)
        self.singular_values_ = (self.explained_variance_ * (rows.n - 1)) ** 0.5
        local = axes.to(data.device, rows.dtype)
        self.model_ = Projection(local)
        return torch.cat([block @ local for block in rows.blocks()]) * rows.scale

    def _trained_span(self, data: Data, rows: Centred) -> Tensor:
        start = data.rng("axes").standard_normal((rows.d, min(self.n_components + _SPARE_AXES, rows.d)))
        model = Projection(torch.linalg.qr(torch.from_numpy(start)).Q.to(data.device, rows.dtype))
        inputs = torch.cat(list(rows.blocks())) / (rows.total_variance**0.5 or 1.0)
        rate = self.learning_rate or 0.3 / rows.d**0.5
        plan = Plan(
            [Phase(500 if self.max_iter is None else self.max_iter, Ramp(rate, rate * 1e-5, "geometric"))],
            Adam,
        )
        self.history_ = Trainer(model, self.loss_, plan, whole_batches(data, inputs), self.callbacks or ()).run()
        return torch.linalg.qr(model.axes().detach().cpu().double()).Q
