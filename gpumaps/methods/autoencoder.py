"""Autoencoders, plain and variational."""

from copy import deepcopy
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from gpumaps.graph import Data
from gpumaps.losses import ELBO, Loss, Reconstruction
from gpumaps.losses.decoders import decoder_of
from gpumaps.losses.reconstruction import Error
from gpumaps.losses.registry import as_loss
from gpumaps.methods.core.estimator import like
from gpumaps.methods.core.recipe import Recipe
from gpumaps.models.networks import Architecture
from gpumaps.training import EarlyStopping, Ramp
from gpumaps.training.encoder_training import EncoderTraining
from gpumaps.training.row_loader import Rows
from gpumaps.validation.arguments import Count, NonNegative, check_arguments

_MOST_HELD_OUT = 5000


class Autoencoder(Recipe):
    """A network that squeezes each row through its map point, and a second that decodes it.

    Parameters
    ----------
    encoder : {"linear", "mlp", "conv"}, mapping or torch.nn.Module
    decoder : the same, optional
        By default the mirror of a built-in encoder, else "mlp".
    error : {"squared", "bernoulli"}
        "bernoulli" is for values from 0 to 1.
    loss : Loss or mapping, optional
        Added to the reconstruction error, as in ``0.1 * FuzzyCrossEntropy()``. See `Map`.
    validation_fraction : float
        The share of rows, up to 5,000, that the decoder is not trained on.
    patience : int
        Stop after this many checks, about one an epoch, in which their error does not fall.

    Attributes
    ----------
    validation_errors_ : list of float
    """

    encoder: Any = "mlp"
    decoder: Any = None
    error: Error = "squared"
    loss: Any = None
    validation_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.1
    patience: Count = 10

    def make_loss(self) -> Loss:
        named = "mlp" if self.encoder is None or isinstance(self.encoder, nn.Module) else self.encoder
        mirror = Architecture.parse(named).model_dump(exclude={"head"})
        own = self._decoding_loss(mirror if self.decoder is None else deepcopy(self.decoder))
        return own if self.loss is None else own + as_loss(self.loss)

    def check_params(self) -> None:
        super().check_params()
        if self.loss is None:
            self._refuse_init("Without a loss=, an autoencoder has no start but its weights. Leave out init.")

    def reconstruction_error(self, X: Any) -> Any:
        """Each row's mean squared difference from its decoded self, in the data's units: high for odd rows."""
        fitted = self._as_fitted()
        with self._working() as device:
            model, decoder = self.model_.to(device), self._decoder.to(device)

            def errors(rows: Tensor) -> Tensor:
                return (decoder.decode(model(rows)) - rows.flatten(1)).square().mean(dim=1)

            return like(X, self._rows(fitted._new_rows(X, device), device).through(errors))

    @property
    def _decoder(self) -> Reconstruction:
        decoder = decoder_of(self.loss_)
        assert decoder is not None
        return decoder

    def _decoding_loss(self, decoder: Any) -> Reconstruction:
        return Reconstruction(self.error, decoder)

    def _schedules(self) -> dict[str, Any]:
        return {}

    def _encoder_training(self, data: Data, rows: Rows) -> EncoderTraining:
        training, model, decoder = super()._encoder_training(data, rows), self.model_, self._decoder
        count = min(int(self.validation_fraction * data.n), _MOST_HELD_OUT)
        held_out = np.sort(data.rng("validation").permutation(data.n)[:count])

        def score() -> float:
            return float(rows.through(lambda block: decoder.errors(model(block), block), held_out).mean())

        self._stopping = EarlyStopping(score, min(max(data.n // self.batch_size, 50), 500), self.patience)
        if count:
            decoder.row_weights = torch.full((data.n,), data.n / (data.n - count), dtype=torch.float32, device="cpu")
            decoder.row_weights[held_out] = 0
            training.callbacks = [*training.callbacks, self._stopping]
        training.schedules = self._schedules()
        return training

    def _keep_attributes(self, data: Data, Z: Tensor) -> None:
        self.validation_errors_, self._decoder.row_weights = self._stopping.scores, None
        del self._stopping


class VAE(Autoencoder):
    """A variational autoencoder: its map is near a standard normal, so drawing points from that makes new rows.

    Parameters
    ----------
    beta : float
        The weight of the prior, reached over the first fifth of the steps.
    """

    beta: NonNegative = 1.0

    def sample(self, n: Count = 1, random_state: int | None = None) -> np.ndarray:
        """Decode `n` points drawn from the prior."""
        check_arguments(VAE.sample, {"n": n})
        shape = (n, self._as_fitted().n_components)
        return self.inverse_transform(np.random.default_rng(random_state).standard_normal(shape))

    def _decoding_loss(self, decoder: Any) -> Reconstruction:
        return ELBO(self.error, decoder, self.beta)

    def _schedules(self) -> dict[str, Any]:
        return {"beta": Ramp(0.1 * self.beta, self.beta, until=0.2)}
