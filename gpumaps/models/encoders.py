"""A network from rows to map points, with the scaling at both of its ends."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpumaps.models.anchors import QUERY_WIDTH, AnchorHead
from gpumaps.models.networks import Architecture, dense
from gpumaps.models.scaling import Scaling

_QUERY_HIDDEN = 256


class Encoder(nn.Module):
    """``head(network(scaling(rows))) * map_scale + map_centre``, from an estimator's argument `encoder`.

    A user's module is copied, and gets its rows as they are. In training, each row is moved by the share `jitter` of
    the difference between two others of its batch. Without anchors, the network's last layer is the head. With
    them, a user's module gives features, which `to_queries` brings to the head's width.
    """

    map_centre: Tensor
    map_scale: Tensor
    projection: Callable[[Tensor], Tensor] | None = None  # Holds the points to a constraint.

    def __init__(
        self, encoder: Any, row_shape: tuple[int, ...], n_components: int, rng: np.random.Generator, n_anchors: int = 0
    ) -> None:
        super().__init__()
        self.scaling: Scaling | None = None
        self.network: nn.Module
        self.mixed_precision, self.jitter = False, 0.0
        self.to_queries: nn.Module | None = None
        if (architecture := Architecture.parse(encoder)).module is not None:
            self.network = deepcopy(architecture.module)
            for fitted in self._fitted_encoders():  # This one jitters the rows and chooses the precision.
                fitted.mixed_precision, fitted.jitter = False, 0.0
        else:
            n_features = math.prod(row_shape)
            rank = architecture.compress if architecture.name == "mlp" else None
            rank = rank if rank and n_features > 1.5 * rank else None
            self.scaling = Scaling(n_features, rank)
            n_outputs = QUERY_WIDTH if n_anchors else n_components
            self.network = architecture.encoder(row_shape if rank is None else (rank,), n_outputs, rng)
        self.head = AnchorHead(n_anchors, n_components, rng) if n_anchors else None
        self.register_buffer("map_centre", torch.zeros(n_components, dtype=torch.float32, device="cpu"))
        self.register_buffer("map_scale", torch.ones((), dtype=torch.float32, device="cpu"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("head", "to_queries"):
            if not hasattr(self, name):  # Pickled before there was one.
                setattr(self, name, None)

    def scale_map(self, scale: float, centre: Tensor | None = None) -> None:
        """Make outputs of about 1 span a map. A network that holds a fitted encoder gives a map's points already."""
        if self.head is None and self._fitted_encoders():
            return
        self.map_scale.fill_(scale)
        if centre is not None:
            self.map_centre.copy_(centre)

    def _fitted_encoders(self) -> list["Encoder"]:
        return [module for module in self.network.modules() if isinstance(module, Encoder)]

    def fit_scaling(self, X: Any, rng: np.random.Generator) -> "Encoder":
        """Take the scaling of a built-in network's input from the rows."""
        if self.scaling is not None:
            self.scaling.fit(X, rng)
        return self

    def fit_queries(self, rows: Tensor, rng: np.random.Generator) -> None:
        """Join a user's module to the anchors, by the width of what it gives for these rows."""
        if self.head is None or self.scaling is not None or self.to_queries is not None:
            return
        with torch.no_grad():
            features = self.outputs(rows)
        if not isinstance(features, Tensor) or features.ndim < 2:
            found = f"shape {tuple(features.shape)}" if isinstance(features, Tensor) else f"a {type(features).__name__}"
            raise ValueError(f"With head='anchors', the module must give a row of features for each row; got {found}.")
        if (width := features[0].numel()) <= self.head.anchors.shape[1]:  # Anchors would place rows worse than it does.
            raise ValueError(
                f"With head='anchors', the module must end in its features, best {QUERY_WIDTH} or more, but it gives "
                f"{width}, as for a point. Take off its last layer, or leave out the head."
            )
        self.add_queries(width, rng)

    def add_queries(self, n_features: int, rng: np.random.Generator) -> None:
        """Make `to_queries`. A linear layer could not tell many anchors apart by a few features."""
        hidden = [] if n_features >= QUERY_WIDTH else [_QUERY_HIDDEN]
        self.to_queries = dense([n_features, *hidden, QUERY_WIDTH], rng).to(self.map_scale.device)

    def forward(self, rows: Tensor, scaled: bool = False) -> Tensor:
        """The points of rows, which may have been `scaled` already."""
        points = self.outputs(rows, scaled)
        if self.head is not None:
            points = self.head(points.float())
        if not isinstance(points, Tensor) or points.shape[1:] != self.map_centre.shape:
            found = f"shape {tuple(points.shape)}" if isinstance(points, Tensor) else f"a {type(points).__name__}"
            raise ValueError(
                f"The encoder must give a tensor of {len(self.map_centre)} columns, as n_components says; got {found}."
            )
        points = points.float() * self.map_scale + self.map_centre
        return points if self.projection is None else self.projection(points)

    def outputs(self, rows: Tensor, scaled: bool = False) -> Any:
        """What the network gives."""
        if self.scaling is not None:
            rows = rows if scaled else self.scaling(rows)
        elif rows.is_floating_point() and not isinstance(self.network, Encoder):  # That takes any precision.
            rows = rows.to(next(self.network.parameters(), self.map_scale).dtype)
        if self.training and self.jitter and rows.is_floating_point():
            rows = rows.add(rows.roll(1, 0) - rows.roll(2, 0), alpha=self.jitter)
        is_mixed = self.mixed_precision and self.training
        with torch.autocast(rows.device.type, torch.bfloat16) if is_mixed else nullcontext():
            outputs = self.network(rows)
        return outputs if self.to_queries is None else self.to_queries(outputs.flatten(1).float())


class AnchorLogits(nn.Module):
    """An encoder's logits over its anchors, in place of its points."""

    def __init__(self, encoder: Encoder, head: AnchorHead) -> None:
        super().__init__()
        self.encoder, self.scores = encoder, head.scores

    def forward(self, rows: Tensor, scaled: bool = False) -> Tensor:
        return self.scores(self.encoder.outputs(rows, scaled).float())
