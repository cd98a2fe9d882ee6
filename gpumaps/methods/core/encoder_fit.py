"""The fit of an encoder, which keeps no rows."""

from dataclasses import dataclass, replace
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
from gpumaps.out_of_sample.novelty.baseline import Baseline
from gpumaps.out_of_sample.novelty.centres import baseline_of_centres, gaps_to_centres
from gpumaps.out_of_sample.row_summary import RowSummary, joined
from gpumaps.runtime.device_rows import on_host
from gpumaps.training.problem import Fit
from gpumaps.training.row_loader import Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class EncoderFit(EstimatorFit):
    """Its model is an `Encoder`, and its `map` is from before the constraint. A loaded loss stays unprepared.

    Attributes
    ----------
    summary : RowSummary or None
        What `update` needs of the rows.
    """

    model: Encoder
    summary: RowSummary | None = None

    @classmethod
    def of(cls, fit: Fit, data: Data, rows: Rows, constraint: Constraint) -> Self:
        """Keep a fit, with what novelty and `update` need to know of all the caller's `rows`, and let go of those."""
        if data.index.has_features:
            baseline, summary = _summarized(rows, data)
        else:
            baseline, summary = nearest_rows.given_baseline(data.index, data.rng("novelty")), None
        data.end_fit()
        for part in parts_of(fit.loss):
            part.forget_rows()
        kept: dict[str, Any] = vars(fit) | {"baseline": baseline, "summary": summary, "constraint": constraint}
        return cls(**kept, seed=data.seed, row_shape=data.row_shape)

    @classmethod
    def restored(cls, content: dict[str, Any], model: Encoder, loss: Loss, **fields: Any) -> Self:
        """The fit whose `saved_parts` are in `content`, from a new `model` and a new `loss` of its shapes."""
        if (first := content["encoder_weights"].get("to_queries.0.weight")) is not None:
            model.add_queries(first.shape[1], np.random.default_rng(0))
        load_weights(model, content["encoder_weights"], "encoder")
        give_weights(loss, content, fields["row_shape"], len(model.map_centre))
        if (summary := content.get("summary")) is not None:
            fields["summary"] = RowSummary(**{"means": fields["baseline"].centres} | summary)
        return cls(model=model.eval(), loss=loss, **fields)

    def grown(self, fit: Fit, new: Rows, data: Data) -> Self:
        """This fit, gone on to `fit` with some `new` rows. Too few of those to be summarised leave no trace."""
        assert self.baseline is not None and self.summary is not None
        baseline, summary = _summarized(new, data)
        if summary is None:
            return replace(self, **vars(fit))
        baseline, summary = joined((self.baseline, self.summary), (baseline, summary), data.rng("gaps kept"))
        return replace(self, **vars(fit), baseline=baseline, summary=summary)

    def why_not_trained_on(self) -> str | None:
        """What keeps the old rows from being made up again, if anything does."""
        if self.summary is not None:
            return None
        if self.baseline is not None and self.baseline.obstacle == "few rows":
            return "its encoder was fitted on too few distinct rows to keep a summary of them"
        if self.baseline is not None and self.baseline.centres is None:
            return "its encoder reads distances, edges or integers such as token ids, of which it keeps no summary"
        return "its encoder was saved by an earlier gpumaps, which kept no summary of its rows"

    def saved_parts(self, attributes: dict[str, Any]) -> dict[str, Any]:
        summary = self.summary and dict(vars(self.summary))
        centres: Any = self.baseline and self.baseline.centres
        if summary and np.array_equal(summary["means"], centres):
            del summary["means"]
        weights = dict(attributes["model_"].state_dict())
        return super().saved_parts(attributes) | {"encoder_weights": weights, "summary": summary}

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


def give_weights(loss: Loss, saved: dict[str, Any], row_shape: tuple[int, ...], n_components: int) -> Loss:
    """A new `loss`, given the `saved_weights` of another."""
    if (decoder := decoder_of(loss)) is not None:
        decoder.build(row_shape, n_components, np.random.default_rng(0))
        load_weights(decoder, saved["decoder_weights"], "decoder")
    if saved["loss_weights"]:
        load_weights(loss, saved["loss_weights"], "loss", strict=False)
    return loss


def _summarized(rows: Rows, data: Data) -> tuple[Baseline, RowSummary | None]:
    baseline, groups = baseline_of_centres(rows, data.metric, data.rng("novelty"))
    return baseline, None if groups is None else RowSummary.of(groups, len(rows), data.rng("summary"))
