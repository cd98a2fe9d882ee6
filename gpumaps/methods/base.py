"""What every estimator shares: scikit-learn's conventions, checked arguments, and the setting that a fit runs in."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self, dataclass_transform

import numpy as np
import torch
from pydantic import Field
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import validate_data
from torch import Tensor

from gpumaps.arguments import Count, check_arguments
from gpumaps.graph import Data
from gpumaps.ops.backends import Backend, use_backend
from gpumaps.ops.devices import resolve_device, use_threads
from gpumaps.progress import Verbose, show_progress

METHODS: dict[str, type["Estimator"]] = {}
"""Every estimator by its lower-case name. Defining a subclass adds it."""


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(field,))
class _Fields:
    """Makes each subclass a dataclass, so that a method lists only its own arguments."""

    def __init_subclass__(cls, abstract: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclass(cls, eq=False, repr=False, kw_only=True)
        if not abstract:
            METHODS.setdefault(cls.__name__.lower(), cls)  # type: ignore[arg-type]


class Estimator(_Fields, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, abstract=True):
    """The base of every method.

    Parameters
    ----------
    n_components : int
        The dimensions of the map.
    device : str or torch.device
        "auto" takes CUDA if there is one.
    backend : str
        The kernels to use; "auto" takes the fastest that works on the device.
    random_state : int, Generator, RandomState or None
        One seed gives one map, bit for bit, on one CPU with one number of threads.
    n_jobs : int, optional
        CPU threads: torch's setting by default, -1 for every core.
    verbose : bool or "auto"
        Show progress bars; "auto" does on a terminal and in a notebook.
    callbacks : sequence of callables
        See `gpumaps.training.Trainer`.

    Attributes
    ----------
    embedding_ : array or tensor of shape (n, n_components)
        The map: a tensor on `X`'s device if `X` was a tensor.
    loss_ : Loss
    model_ : torch.nn.Module
    history_ : dict
        Lists "step" and "loss".
    """

    n_components: Count = field(default=2, kw_only=False)
    device: Any = "auto"
    backend: Backend = "auto"
    random_state: Annotated[int, Field(ge=0)] | np.random.Generator | np.random.RandomState | None = None
    n_jobs: int | None = None
    verbose: Verbose = "auto"
    callbacks: Sequence[Callable[..., Any]] | None = None

    takes_labels: ClassVar[bool] = False

    def fit(self, X: Any, y: Any = None, *, neighbors: Any = None) -> Self:
        """Make the map of `X`.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (n, d)
        y : array of shape (n,), optional
            Classes, for a method that can be supervised; -1 or a missing value marks a row without one.
        neighbors : Neighbors or (indices, distances), optional
            From `gpumaps.nearest_neighbors` or another library, in place of a search.

        Returns
        -------
        self
        """
        self.check_params()
        with self._working() as device:
            data = self._make_data(X, y if self.takes_labels else None, neighbors, device)
            if data.n < 2:
                raise ValueError(f"X has 1 sample, and {type(self).__name__} needs at least 2 rows.")
            embedding = self._fit(data)
        validate_data(self, X if hasattr(X, "columns") else data.X, skip_check_array=True)
        self._n_features_out = embedding.shape[1]
        self.embedding_ = like(X, embedding)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, neighbors: Any = None) -> Any:
        """`fit`, and return a copy of `embedding_`."""
        embedding = self.fit(X, y, neighbors=neighbors).embedding_
        return embedding.clone() if isinstance(embedding, Tensor) else embedding.copy()

    def check_params(self) -> None:
        """Raise a ValueError or TypeError for the first bad argument. `fit` does this before any work."""
        check_arguments(type(self), self.get_params(deep=False))
        resolve_device(self.device)
        if self.n_jobs == 0:
            raise ValueError("n_jobs must be a number of threads, -1 for every core, or None; got 0.")

    def _fit(self, data: Data) -> Tensor:
        """Set `loss_`, `model_` and `history_`, and return the map."""
        raise NotImplementedError

    def _make_data(self, X: Any, y: Any, neighbors: Any, device: torch.device) -> Data:
        metric: Any = getattr(self, "metric", "euclidean")
        return Data(
            X,
            y,
            n_components=self.n_components,
            metric=metric,
            neighbors=neighbors,
            device=device,
            seed=self._seed(),
        )

    @contextmanager
    def _working(self) -> Iterator[torch.device]:
        with (
            use_threads(self.n_jobs),
            use_backend(self.backend),
            show_progress(self.verbose),
            torch.inference_mode(False),
        ):
            yield resolve_device(self.device)

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        source = self.random_state or np.random.default_rng()
        return int.from_bytes(source.bytes(4), "little")


def like(X: Any, result: Tensor) -> Any:
    """A result as a tensor on `X`'s device if `X` is a tensor, else as an array."""
    result = result.detach()
    return result.to(X.device, copy=True) if isinstance(X, Tensor) else result.cpu().numpy().copy()
