"""What an estimator keeps of a fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpumaps.losses import Loss
from gpumaps.losses.decoders import saved_weights
from gpumaps.methods.core.serialization import host_copy
from gpumaps.models import Constraint
from gpumaps.out_of_sample.novelty.baseline import Baseline
from gpumaps.training.problem import Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorFit(Fit):
    """What `save` writes beside the attributes. It is never changed but to fill its caches, so threads may share it.

    Attributes
    ----------
    seed : int
    row_shape : tuple
    baseline : Baseline or None
        What novelty is measured against, if the rows are not kept.
    constraint : Constraint
        Fitted to the `map`, which is at the scale of training. Called on that, it gives `embedding_`.
    arguments : dict
        The estimator's, as they were when the fit began.
    """

    seed: int
    row_shape: tuple[int, ...]
    baseline: Baseline | None = None
    constraint: Constraint = field(default_factory=Constraint)
    arguments: dict[str, Any] = field(default_factory=dict)

    def prepared_loss(self) -> Loss:
        """The loss, as far as it can be prepared."""
        return self.loss

    def usable_baseline(self) -> Baseline:
        """What novelty is measured against, or a ValueError that says why there is nothing."""
        if self.baseline is None:
            raise ValueError(
                "This model was saved by an earlier gpumaps, which kept nothing to measure novelty against. "
                "It needs a new fit."
            )
        return self.baseline.usable()

    def saved_parts(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """What a saved model holds beside the arguments and the estimator's present `attributes`."""
        if self.map is None:  # A linear method's attributes are all that it needs.
            return {}
        parts = {"loss_settings": self.settings, **saved_weights(self.loss)}
        # They differ under a constraint, or if the caller has changed the attribute.
        return parts if np.array_equal(host_copy(attributes["embedding_"]), self.map) else parts | {"map": self.map}
