"""Losses that decode a row from its point."""

import math
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from gpumaps.graph import Data
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.models.networks import Architecture, dense
from gpumaps.models.scaling import Scaling
from gpumaps.runtime.devices import upload
from gpumaps.validation.arguments import NonNegative, check_arguments

Error: TypeAlias = Literal["squared", "bernoulli"]


class Reconstruction(Loss):
    """The mean error per feature of rows decoded from their points. It needs an encoder.

    Parameters
    ----------
    error : {"squared", "bernoulli"}
        The squared error is in units of the features' mean variance. Cross-entropy needs values from 0 to 1.
    decoder : {"linear", "mlp", "conv"}, mapping or torch.nn.Module
        The mirror of that encoder, or a module from points to standardised rows, or to logits.

    Attributes
    ----------
    row_weights : tensor of shape (n,), optional
        A weight for each row; 0 holds a row out.
    """

    def __init__(self, error: Error = "squared", decoder: Any = "mlp") -> None:
        check_arguments(Reconstruction, locals())
        super().__init__()
        self.error = error
        self.architecture = None if isinstance(decoder, nn.Module) else Architecture.parse(decoder, "decoder")
        self.network: nn.Module = decoder if isinstance(decoder, nn.Module) else nn.Identity()
        self.row_weights: Tensor | None = None

    def build(self, row_shape: tuple[int, ...], n_components: int, rng: np.random.Generator) -> None:
        """Make the parameters, which needs no data."""
        self.scaling = Scaling(math.prod(row_shape))
        if self.architecture is not None:
            self.network = self.architecture.decoder(n_components, row_shape, rng)

    def prepare(self, data: Data) -> None:
        if self.error == "bernoulli" and not 0 <= data.matrix.min() <= data.matrix.max() <= 1:
            raise ValueError(
                f"error='bernoulli' needs values from 0 to 1, but X runs from {data.X.min():g} to {data.X.max():g}. "
                "Rescale it, or use error='squared'."
            )
        self.build(data.row_shape, data.n_components, data.rng("decoder"))
        self.scaling.fit(data.matrix, data.rng("scaling"))

    def decode(self, Z: Tensor) -> Tensor:
        """Flat rows, in the data's units."""
        output = self.network(Z).flatten(1)
        return output.sigmoid() if self.error == "bernoulli" else self.scaling.restore(output)

    def errors(self, Z: Tensor, rows: Tensor) -> Tensor:
        """Each row's error, as the loss counts it."""
        output = self.network(Z).flatten(1)
        if self.error == "bernoulli":
            wanted = rows.flatten(1).float()
            return nn.functional.binary_cross_entropy_with_logits(output, wanted, reduction="none").mean(dim=1)
        return (output - self.scaling.standardize(rows)).square().mean(dim=1)

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        assert batch.inputs is not None
        terms = self._terms(batch.own(Z), batch.own(batch.inputs), batch)
        return batch.row_sum(terms if self.row_weights is None else terms * batch.pick(self.row_weights)) / batch.n

    def _terms(self, Z: Tensor, rows: Tensor, batch: Batch) -> Tensor:
        return self.errors(Z, rows)


class ELBO(Reconstruction):
    """Minus a variational autoencoder's evidence lower bound, per feature.

    A row's posterior is a Gaussian round its point, whose variances a small network here takes from the row.
    Under the squared error, the variance of the features' noise is learnt too.

    Parameters
    ----------
    error, decoder
        As in `Reconstruction`.
    beta : float
        The weight of the posterior's divergence from the standard normal prior.
    """

    def __init__(self, error: Error = "squared", decoder: Any = "mlp", beta: NonNegative = 1.0) -> None:
        check_arguments(ELBO, locals())
        super().__init__(error, decoder)
        self.beta = beta

    def build(self, row_shape: tuple[int, ...], n_components: int, rng: np.random.Generator) -> None:
        super().build(row_shape, n_components, rng)
        self.log_variances = dense([math.prod(row_shape), 32, n_components], rng)
        self.log_noise = nn.Parameter(torch.zeros((), dtype=torch.float32, device="cpu"))

    def _terms(self, Z: Tensor, rows: Tensor, batch: Batch) -> Tensor:
        standardized = self.scaling.standardize(rows)
        log_variances = (self.log_variances(standardized) - 4).clamp(-20, 10)  # Narrow at first, so the code is used.
        draws = upload(torch.from_numpy(batch.rng.standard_normal(Z.shape, dtype=np.float32)), Z.device)
        misfit = self.errors(Z + draws * (log_variances / 2).exp(), rows)
        if self.error == "squared":
            log_noise = (4 * self.log_noise).clamp(min=-8)  # Times 4, to keep pace with the falling error.
            misfit = (misfit / log_noise.exp() + log_noise + math.log(2 * math.pi)) / 2
        divergence = (Z.square() + log_variances.exp() - 1 - log_variances).sum(dim=1) / 2
        return misfit + self.beta * divergence / standardized.shape[1]
