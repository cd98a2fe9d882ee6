"""How a `Recipe` with an encoder is fitted, validated and restored. Each function takes the recipe's private copy."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gpumaps.graph import Data
from gpumaps.losses.decoders import move_networks
from gpumaps.methods.core.encoder_fit import EncoderFit
from gpumaps.models.constraints import as_constraint
from gpumaps.models.encoders import Encoder
from gpumaps.training.encoder_choices import count_anchors
from gpumaps.training.encoder_training import EncoderTraining
from gpumaps.training.held_out import Validation, judges_of, split, steps_between_checks
from gpumaps.training.row_loader import Rows
from gpumaps.training.stream_windows import StreamWindows


def fit_encoder(recipe: Any, data: Data, device: torch.device) -> EncoderFit:
    """Train the network: by the loss alone, or first to copy the free map."""
    data = recipe._hold_out(data)
    loss, has_free_map = recipe.loss_, recipe.distill != 0 and recipe._free_loss(data) is not None
    n_anchors = count_anchors(recipe.encoder, recipe._default_head, recipe.distill, has_free_map, data)
    encoder = _new_encoder(recipe, data.row_shape, data.rng("network"), n_anchors)
    loss.prepare(data)
    recipe.model_ = encoder.fit_scaling(data.matrix, data.rng("scaling"))
    move_networks(loss, device)
    training = recipe._encoder_training(data, recipe._rows(data.matrix, data.row_shape, device))
    recipe._validate(training)
    if (free_loss := recipe._free_loss(data)) is not None and has_free_map:
        fit = training.from_map(encoder, loss, recipe._free_map(recipe._pose(data, free_loss)))
    else:
        recipe._refuse_starts("this encoder has no start but its weights")
        fit = training.from_weights(encoder, loss, None if free_loss is None else recipe._whole_plan(data))
    rows = recipe._rows(data.whole.matrix, data.row_shape, device)
    Z, constraint = data.whole.for_each_row(partial(rows.through, encoder)), as_constraint(recipe.constraint)
    constraint.fit(Z)
    recipe.embedding_, encoder.projection = constraint(Z), None if recipe.constraint is None else constraint
    recipe._describe(data, constraint.place(Z))
    return EncoderFit.of(replace(fit, map=Z), data, rows, constraint)


def hold_out(recipe: Any, data: Data) -> Data:
    """The rows to train an encoder on."""
    if recipe.validation_fraction:
        data, recipe.validation_rows_ = split(data, recipe.validation_fraction)
    return data


def validate(recipe: Any, training: EncoderTraining) -> None:
    """Have an encoder's training scored on the rows that are held out."""
    if recipe.validation_fraction:
        data = training.data
        rows = recipe._rows(data.whole.matrix, data.row_shape, training.rows.device)
        judges = judges_of(data, recipe.validation_rows_, rows, training.rows.over(data.whole.matrix))
        every = steps_between_checks(data, recipe.batch_size)
        training.validation = lambda model: Validation(model, *judges, every, recipe.patience)


def training_of(recipe: Any, data: Data, rows: Rows) -> EncoderTraining:
    """The training that the recipe's arguments ask for."""
    settings = (recipe.batch_size, recipe.max_iter, recipe.learning_rate, recipe.distill, recipe.callbacks or ())
    windows = None if data.sample is None or data.sample.is_whole else StreamWindows(data.sample, data)
    project = as_constraint(recipe.constraint).project
    return EncoderTraining(data, rows, *settings, project, windows=windows, optimizer=recipe.optimizer)


def restore_encoder(recipe: Any, content: dict[str, Any], **fields: Any) -> EncoderFit:
    """The fit of a saved model, with these `fields`."""
    n_anchors = len(content["encoder_weights"].get("head.keys", ()))
    model = _new_encoder(recipe, fields["row_shape"], np.random.default_rng(0), n_anchors)
    model.projection = None if recipe.constraint is None else fields["constraint"]
    return EncoderFit.restored(content, model, **fields)


def _new_encoder(recipe: Any, row_shape: tuple[int, ...], rng: np.random.Generator, n_anchors: int) -> Encoder:
    model = Encoder(recipe.encoder, row_shape, recipe.n_components, rng, n_anchors)
    model.mixed_precision = recipe.mixed_precision
    return model
