"""The fit of an encoder, which keeps no rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.base import parts_of
from gpumaps.losses.decoders import decoder_of
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.methods.core.serialization import load_weights
from gpumaps.models import Constraint
from gpumaps.models.encoders import Encoder
from gpumaps.neighbors.metrics import standard_metric
from gpumaps.out_of_sample.novelty import nearest_rows
from gpumaps.out_of_sample.novelty.centres import baseline_of_centres, gaps_to_centres
from gpumaps.runtime.device_rows import on_host
from gpumaps.training.problem import Fit
from gpumaps.training.row_loader import Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class EncoderFit(EstimatorFit):
    """Its model is an `Encoder`, and its `map` is from before the constraint. A loaded loss stays unprepared."""

    @classmethod
    def of(cls, fit: Fit, data: Data, rows: Rows, constraint: Constraint) -> Self:
        """Keep a fit, with what novelty needs to know of all the caller's `rows`, and let go of those."""
        if data.index.has_features:
            baseline = baseline_of_centres(rows, data.metric, data.rng("novelty"))
        else:
            baseline = nearest_rows.given_baseline(data.index, data.rng("novelty"))
        data.end_fit()
        for part in parts_of(fit.loss):
            part.forget_rows()
        return cls(**vars(fit), seed=data.seed, row_shape=data.row_shape, baseline=baseline, constraint=constraint)

    @classmethod
    def restored(cls, content: dict[str, Any], model: Encoder, loss: Loss, **fields: Any) -> Self:
        """The fit whose `saved_parts` are in `content`, from a new `model` and a new `loss` of its shapes."""
        if (first := content["encoder_weights"].get("to_queries.0.weight")) is not None:
            model.add_queries(first.shape[1], np.random.default_rng(0))
        load_weights(model, content["encoder_weights"], "encoder")
        if (decoder := decoder_of(loss)) is not None:
            decoder.build(fields["row_shape"], len(model.map_centre), np.random.default_rng(0))
            load_weights(decoder, content["decoder_weights"], "decoder")
        if content["loss_weights"]:
            load_weights(loss, content["loss_weights"], "loss", strict=False)
        return cls(model=model.eval(), loss=loss, **fields)

    def saved_parts(self, attributes: dict[str, Any]) -> dict[str, Any]:
        return super().saved_parts(attributes) | {"encoder_weights": dict(attributes["model_"].state_dict())}

    def inverse(self, Z: Tensor, device: torch.device) -> Tensor:
        """The rows that the loss's decoder makes of points."""
        decoder = decoder_of(self.loss)
        assert decoder is not None
        rows = Rows(Z.cpu().numpy(), (Z.shape[1],), device).through(decoder.to(device).decode)
        return rows.reshape(len(Z), *self.row_shape)

    def gaps(self, rows: Rows) -> np.ndarray:
        """How far new rows lie from the centres that stand for the fitted ones, or by the distances that they are."""
        if (centres := self.usable_baseline().centres) is None:
            return nearest_rows.given_gaps(on_host(rows.source))
        return gaps_to_centres(rows, centres, standard_metric(self.arguments["metric"]))
