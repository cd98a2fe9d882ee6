"""Autoencoders, plain and variational."""

from copy import deepcopy
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.losses import ELBO, Loss, Reconstruction
from gpumaps.losses.decoders import decoder_of
from gpumaps.losses.reconstruction import Error
from gpumaps.losses.registry import as_loss
from gpumaps.methods.core.recipe import Recipe
from gpumaps.models.networks import Architecture
from gpumaps.training import EarlyStopping, Ramp
from gpumaps.training.encoder_training import EncoderTraining
from gpumaps.training.held_out import rows_to_hold_out, steps_between_checks
from gpumaps.training.row_loader import Rows
from gpumaps.validation.arguments import Count, NonNegative, check_arguments


class Autoencoder(Recipe):
    """An encoder that squeezes each row through its point on the map, and a decoder that rebuilds the row from it.

    `inverse_transform` decodes points, and `reconstruction_error` is high for rows unlike the fitted ones.

    Parameters
    ----------
    encoder : {"linear", "mlp", "conv"}, mapping or torch.nn.Module
        The network from rows to points. A module is copied.
    decoder : {"linear", "mlp", "conv"}, mapping or torch.nn.Module, optional
        The network from points to rows. The default mirrors a built-in encoder, and is "mlp" for a module of your own.
    error : {"squared", "bernoulli"}
        How a rebuilt row is compared with the original. "bernoulli" is for values from 0 to 1.
    loss : Loss, str or mapping, optional
        A loss to add to the reconstruction error, in any form that `Map` takes. For example,
        ``{"fuzzy_cross_entropy": {"weight": 0.1}}`` gives a map that both separates clusters and decodes.
    validation_fraction : float
        The share of the rows, up to 5,000 of them, that is held out of the reconstruction error for early stopping.
        Their error is "validation" in `log_`.

    Attributes
    ----------
    validation_errors_ : list of float
        The held-out error at each check.

    Examples
    --------
    A flower whose measurements are in the wrong order is rebuilt worse than any real one.

    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import Autoencoder
    >>> X = load_iris().data
    >>> model = Autoencoder(encoder={"hidden": [32]}, max_iter=100, random_state=0).fit(X)
    >>> model.inverse_transform(model.embedding_).shape
    (150, 4)
    >>> odd = X[:1, ::-1]
    >>> print(model.reconstruction_error(odd)[0] > model.reconstruction_error(X).max())
    True
    """

    encoder: Any = "mlp"
    decoder: Any = None
    error: Error = "squared"
    loss: Any = None
    validation_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.1

    def make_loss(self) -> Loss:
        encoder = Architecture.parse("mlp" if self.encoder is None else self.encoder)
        mirror = encoder.model_dump(exclude={"head", "module"})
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
            model, decoder, shape = self.model_.to(device), self._decoder.to(device), fitted._fit.row_shape

            def errors(rows: Tensor) -> Tensor:
                return (decoder.decode(model(rows)) - rows.flatten(1)).square().mean(dim=1)

            return fitted._for_new_rows(X, device, lambda new: self._rows(new, shape, device).through(errors))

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
        return replace(super()._encoder_training(data, rows), schedules=self._schedules())

    def _hold_out(self, data: Data) -> Data:
        return data  # Rows are held out of the reconstruction alone, by a weight of 0.

    def _validate(self, training: EncoderTraining) -> None:
        data, rows, model, decoder = training.data, training.rows, self.model_, self._decoder
        held_out = rows_to_hold_out(data, self.validation_fraction)

        def score() -> float:
            return float(rows.through(lambda block: decoder.errors(model(block), block), held_out).mean())

        self._stopping = EarlyStopping(score, steps_between_checks(data, self.batch_size), self.patience)
        if count := len(held_out):
            decoder.row_weights = torch.full((data.n,), data.n / (data.n - count), dtype=torch.float32, device="cpu")
            decoder.row_weights[held_out] = 0
            training.callbacks = [*training.callbacks, self._stopping]
            if training.windows is not None:
                training.windows.spared = held_out

    def _describe(self, data: Data, Z: Tensor) -> None:
        self.validation_errors_, self._decoder.row_weights = self._stopping.scores, None
        del self._stopping


class VAE(Autoencoder):
    """A variational autoencoder, whose map is near a standard normal, so that `sample` can draw new rows.

    Its loss, `ELBO`, adds the divergence of each row's Gaussian posterior from that prior to the reconstruction error.
    Under the squared error it also learns the variance of the noise.

    Parameters
    ----------
    beta : float
        The weight of the divergence. It rises from a tenth of this value over the first fifth of the steps.

    Examples
    --------
    Points drawn from the prior decode to new images, with pixels from 0 to 1.

    >>> from sklearn.datasets import load_digits
    >>> from gpumaps import VAE
    >>> X = load_digits().data[:200] / 16
    >>> model = VAE(encoder={"hidden": [32]}, error="bernoulli", max_iter=50, random_state=0).fit(X)
    >>> images = model.sample(5, random_state=0)
    >>> images.shape
    (5, 64)
    >>> print(0 <= images.min() and images.max() <= 1)
    True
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
