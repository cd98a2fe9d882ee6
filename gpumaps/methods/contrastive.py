"""Contrastive maps: a network that pulls together neighbours, rows of one class, or views of one row."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset

from gpumaps.graph import Data
from gpumaps.graph.supervision import needs_neighbors
from gpumaps.losses import Loss
from gpumaps.losses.contrastive import ContrastiveTriplet, InfoNCE
from gpumaps.methods.core.neighbor_method import NeighborMethod, TermScales
from gpumaps.models.networks import Architecture
from gpumaps.training.encoder_training import EncoderTraining
from gpumaps.training.row_loader import Rows
from gpumaps.training.torch_datasets import AugmentedRows, DatasetRows, IntegerRows
from gpumaps.validation.arguments import Count, Positive


class Contrastive(NeighborMethod):
    """A contrastive map, whose encoder learns to put each row nearer to its positives than to other rows.

    A row's positives depend on the call:

    - With ``Contrastive().fit(X)`` they are its nearest neighbours.
    - With ``Contrastive().fit(X, y)`` they are rows of its class. A row labelled -1 is treated as if there were no `y`.
      The map of the training rows then shows the labels and little else, so judge it on held-out rows.
    - With ``Contrastive(augment=f).fit(X)`` they are other views of the row itself, or with `y` views of its class.

    If `encoder` is a module of your own, `X` may be a tensor of any shape and type, such as token ids, or a stream of
    them. Integer tensors stay integers, while NumPy arrays become floats. Such a module reads a `Dataset` a batch at a
    time, and no sample is held, if `y`, `augment` or ``fit(..., neighbors=)`` gives every row its positives.
    `max_map_rows`, `validation_fraction`, `global_weight` and `density_weight` each call for a sample.

    Parameters
    ----------
    objective : {"infonce", "triplet"}
        "infonce" sets a row's positives against all other rows, or those of the mini-batch (`InfoNCE`). "triplet" sets
        each against a random row of another class (`ContrastiveTriplet`).
    augment : callable, optional
        A function that takes a tensor of rows and returns a random view of each, in the same shape. Draw its randomness
        from torch, which is seeded for each call and restored afterwards. It needs an encoder, is used only in
        training, and is not saved with the model.
    n_neighbors : int
        The number of positives of each row.
    n_negatives : float
        How many rows InfoNCE tells a positive from. More of them spread clusters out.
    encoder : {"linear", "mlp", "conv"}, mapping, torch.nn.Module or None
        The network from rows to points. A module is copied, and None trains the points themselves.

    Attributes
    ----------
    integer_type_ : str or None
        The type in which your encoder is given its rows, if they are not floats.

    Examples
    --------
    The encoder learns to ignore a little noise, and then maps rows that it has not seen.

    >>> import torch
    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import Contrastive
    >>> X = load_iris().data
    >>> def add_noise(rows):
    ...     return rows + 0.1 * torch.randn_like(rows)
    >>> model = Contrastive(encoder={"hidden": [32]}, augment=add_noise, max_iter=30, random_state=0)
    >>> model.fit(X[::2]).transform(X[1::2]).shape
    (75, 2)
    """

    objective: Literal["infonce", "triplet"] = "infonce"
    augment: Callable[..., Any] | None = None
    n_neighbors: Count = 15
    n_negatives: Positive = 16.0
    encoder: Any = "mlp"

    takes_labels: ClassVar[bool] = True
    _dataset = None  # While one is fitted without a sample.
    _widest_start: ClassVar[float | None] = 20.0

    def make_loss(self) -> Loss:
        views = self.augment is not None
        if views and self.encoder is None:
            raise ValueError("augment needs an encoder to map the views. Add encoder='mlp'.")
        if self.objective == "triplet":
            return ContrastiveTriplet(self.n_neighbors, views)
        return InfoNCE(self.n_neighbors, self.n_negatives, views)

    @property
    def _term_scales(self) -> TermScales:
        if self.objective == "triplet":
            return TermScales(layout=0.03, density=0.015, width=1.0)
        return TermScales(layout=0.2, density=0.15, width=2.0)

    def _takes_sample(self, X: Any, y: Any, neighbors: Any) -> bool:
        """Given positives need no search, so the rows of a Dataset can stay where they are."""
        is_indexed = isinstance(X, Dataset) and not isinstance(X, IterableDataset) and hasattr(X, "__len__")
        has_positives = not isinstance(y, str) and any(given is not None for given in (y, self.augment, neighbors))
        needs_rows = any((self.max_map_rows, self.validation_fraction, self.global_weight, self.density_weight))
        stays = is_indexed and has_positives and isinstance(self.encoder, nn.Module) and not needs_rows
        return super()._takes_sample(X, y, neighbors) and not stays

    def _read(self, X: Any, y: Any, neighbors: Any, device: torch.device) -> Data:
        dataset = self._dataset = DatasetRows(X, torch.device("cpu")) if isinstance(X, Dataset) else None
        dtype = getattr(dataset or X, "dtype", None)
        whole = isinstance(dtype, torch.dtype) and not dtype.is_floating_point
        is_users = self.encoder is not None and Architecture.parse(self.encoder).module is not None
        self.integer_type_ = str(dtype) if whole and is_users else None
        # The loss needs only the number of a Dataset's rows, which are never read as a whole.
        data = super()._read(np.zeros((len(dataset), 1), np.float32) if dataset else X, y, neighbors, device)
        if self.encoder is not None and not self._pairs_neighbors(data):
            self._refuse_init("With labels or augment, the encoder has no start but its weights. Leave out init.")
        if dataset:
            if needs_neighbors(data, self.augment is not None) and data.given_neighbors is None:
                raise ValueError(
                    "Some rows have no class, and this Dataset is not searched for neighbours. Give max_map_rows, "
                    "to have a sample of it searched."
                )
            data.row_shape, self.n_features_in_ = dataset.shape, math.prod(dataset.shape)
        return data

    def _make_data(self, X: Any, y: Any, **options: Any) -> Data:
        data = super()._make_data(X, y, **options)
        data.may_merge = needs_neighbors(data, self.augment is not None)  # Else no row is crowded out of a list.
        return data

    def _pairs_neighbors(self, data: Data) -> bool:
        return data.labels is None and self.augment is None

    def _free_loss(self, data: Data) -> Loss | None:
        return self.loss_ if self._pairs_neighbors(data) and not self._dataset else None

    def _encoder_training(self, data: Data, rows: Rows) -> EncoderTraining:
        views = rows if self.augment is None else AugmentedRows(rows, self.augment, data.seed)
        training = super()._encoder_training(data, views)
        # Each step reads positives too, and so three times the rows of a warm start's.
        if training.steps is None and not self._pairs_neighbors(data):
            training.steps = max(training.total_steps() // 3, training.fewest_steps)
        return training

    def _describe(self, data: Data, Z: Tensor) -> None:
        self._dataset = None

    def _rows(self, X: Any, row_shape: tuple[int, ...], device: torch.device) -> Rows:
        if fitting := getattr(self, "_dataset", None):
            return DatasetRows(fitting.source, device)
        if self.integer_type_ is None:
            return super()._rows(X, row_shape, device)
        dtype = {str(kind): kind for kind in vars(torch).values() if isinstance(kind, torch.dtype)}[self.integer_type_]
        return IntegerRows(X, row_shape, device, dtype)
