"""What every estimator shares: scikit-learn's conventions, checked arguments, and the setting that a fit runs in."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Self, dataclass_transform

import numpy as np
import torch
from pydantic import Field
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.methods.core import serialization
from gpumaps.methods.core.drafts import Drafted, WorkedOut, standing_in
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.methods.core.registry import METHODS
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.neighbors.index import Index, kind_of_input
from gpumaps.neighbors.recall_auc import RecallCurve
from gpumaps.ops.backends.selection import Backend, use_backend
from gpumaps.runtime.checkpointing import NO_CHECKPOINTS, Checkpointer
from gpumaps.runtime.device_rows import on_host, private_rows
from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.docstrings import with_inherited
from gpumaps.runtime.memory import explain_out_of_memory, require_memory
from gpumaps.runtime.progress import Verbose, show_progress
from gpumaps.runtime.ranks import active_ranks
from gpumaps.runtime.settings import own_settings
from gpumaps.training.log import as_frame
from gpumaps.training.streams import is_stream, naming_worker_faults, over_chunks, sample_stream
from gpumaps.validation.arguments import Count, check_arguments
from gpumaps.validation.arrays import MAP_THE_FILE, Matrix, as_matrix, copied_bytes, time_units
from gpumaps.validation.foreign import as_table, named_columns
from gpumaps.validation.other_libraries import refuse_foreign_arguments

_SCORED_OF_A_STREAM = 20_000


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(field,))
@dataclass(eq=False, repr=False, kw_only=True)
class Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, Drafted):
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
        CPU threads: torch's setting by default, within a container's quota; -1 for every core.
    verbose : bool or "auto"
        Show progress bars; "auto" does on a terminal and in a notebook.
    callbacks : sequence of callables
        See `gpumaps.training.Trainer`. With an encoder they see the last stage, or every stage if their attribute
        ``all_stages`` is true.

    Attributes
    ----------
    embedding_ : array or tensor of shape (n, n_components)
        The map: a tensor on `X`'s device if `X` was a tensor.
    loss_ : Loss
    model_ : torch.nn.Module
        What was trained: coordinates, axes or an encoder.
    history_ : dict
        Lists "step" and "loss", of the last stage.
    log_ : data frame
        The columns "stage", "step", "name" and "value", for every stage: "loss" at each step, and any scores.
    map_rows_ : array of shape (n,)
        After a fit of a stream, the numbers of its rows whose points are `embedding_`, in order.
    n_iter_ : int
        The steps taken on `loss_`, which leaves out an encoder's warm start.
    """

    n_components: Count = field(default=2, kw_only=False)
    device: Any = "auto"
    backend: Backend = "auto"
    random_state: Annotated[int, Field(ge=0)] | np.random.Generator | np.random.RandomState | None = None
    n_jobs: int | None = None
    verbose: Verbose = "auto"
    callbacks: Sequence[Callable[..., Any]] | None = None

    takes_labels: ClassVar[bool] = False
    _checkpointer: ClassVar[Checkpointer] = NO_CHECKPOINTS  # A run puts its own on the instance.
    loss_ = WorkedOut(lambda self: self._fit.prepared_loss())
    log_ = WorkedOut(lambda self: as_frame(self._fit.log))

    def __new__(cls, *given: Any, **arguments: Any) -> Self:
        refuse_foreign_arguments(cls, arguments)
        return super().__new__(cls)

    def __init_subclass__(cls, abstract: bool = False, **options: Any) -> None:
        """Make each subclass a dataclass, so that a method lists only its own arguments, and register it."""
        super().__init_subclass__(**options)
        if cls.__doc__ and (inherited := cls.__mro__[1].__doc__):
            cls.__doc__ = with_inherited(cls.__doc__, inherited)
        dataclass(cls, eq=False, repr=False, kw_only=True)
        taken = METHODS.get(cls.__name__.lower())
        if not abstract and (taken is None or not taken.__module__.startswith("gpumaps.")):
            METHODS[cls.__name__.lower()] = cls

    def fit(self, X: Any, y: Any = None, *, neighbors: Any = None) -> Self:
        """Make the map of `X`. A fit that fails changes nothing.

        Parameters
        ----------
        X : array, data frame, sparse matrix, tensor or AnnData of shape (n, d), or a stream
            A stream is a torch Dataset, IterableDataset or DataLoader, of rows or of tuples (row, label). With an
            encoder it need not fit in memory: see `max_map_rows`. Without one it is read whole.
        y : array of shape (n,) or "stream", optional
            Classes, for a method that can be supervised; a missing value marks a row without one, and so does -1
            unless the classes are just -1 and 1 or include lower numbers. A stream's labels count only with "stream".
        neighbors : Neighbors, (indices, distances) or sparse matrix of distances, optional
            From `gpumaps.nearest_neighbors` or another library, in place of a search. A linear method has no use for
            them.

        Returns
        -------
        self
        """
        if getattr(X, "ndim", 0) > 1 and X.shape[0] == 1:  # No choice of arguments would mend this.
            raise self._one_row_error()
        self.check_params()

        def work(draft: Self) -> EstimatorFit:
            with draft._working() as device:
                labels = y if self.takes_labels else None
                read = draft._read_stream if draft._takes_sample(X, labels, neighbors) else draft._read
                fit = draft._make_fit(read(X, labels, neighbors, device))
                draft.embedding_ = like(X, draft.embedding_)
            return fit

        return self._take_fit(self._unfitted_copy(), work)

    def fit_transform(self, X: Any, y: Any = None, *, neighbors: Any = None) -> Any:
        """`fit`, and return a copy of `embedding_`."""
        embedding = self.fit(X, y, neighbors=neighbors).embedding_
        return embedding.clone() if isinstance(embedding, Tensor) else embedding.copy()

    def transform(self, X: Any) -> Any:
        """Place rows on the fitted map. Where a row lands does not depend on the rows that come with it.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (m, d), or a stream
            With ``metric="precomputed"``, the distances to the fitted rows; with ``"affinity"``, the edges to them.
            A stream is read once, a chunk at a time.

        Returns
        -------
        array or tensor of shape (m, n_components)
        """
        fitted = self._as_fitted()
        with self._working() as device:
            return fitted._for_new_rows(X, device, lambda rows: fitted._transform(rows, device))

    @available_if(lambda self: self._fitted_or_not()._kind_of_input.has_features)
    def score(self, X: Any, y: Any = None) -> float:
        """How well these rows keep their neighbours among one another once placed: `recall_auc` in `evaluate`.

        Higher is better, so `GridSearchCV` needs no scorer. Give it rows that were not fitted.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (m, d), or a stream
            Of a stream, a sample of 20,000 rows is scored.
        y : ignored

        Returns
        -------
        float
            1 for a perfect map, and about 0 for a random one.
        """
        fitted = self._as_fitted()
        with self._working() as device:
            rows = fitted._new_rows(sample_stream(X, _SCORED_OF_A_STREAM).rows if is_stream(X) else X, device)
            curve = RecallCurve(ExactIndex(on_host(rows), getattr(fitted, "metric", "euclidean")))
            return curve.area(fitted._transform(rows, device).detach().cpu().double().numpy())

    def novelty(self, X: Any) -> Any:
        """How unlike the fitted rows each row is: the share of those that lie closer to the fitted data than it does.

        New rows like the fitted ones are spread evenly from 0 to 1, so about 5% of them exceed 0.95. Closeness is the
        distance to the nearest fitted rows, or under an encoder to means of them; for a linear method it is the error
        of reconstruction. See docs/guides/new-data.md.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (m, d)
            Whatever `transform` takes.

        Returns
        -------
        array or tensor of shape (m,)
        """
        fitted = self._as_fitted()
        with self._working() as device:
            baseline = fitted._fit.usable_baseline()
            return fitted._for_new_rows(X, device, lambda rows: baseline.shares_below(fitted._gaps(rows, device)))

    @available_if(lambda self: self._fitted_or_not()._keeps_rows())
    def kneighbors(self, X: Any, n_neighbors: int = 5) -> tuple[Any, Any]:
        """Each row's nearest fitted rows in the data, nearest first. An encoder or a linear method keeps no rows.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (m, d)
        n_neighbors : int

        Returns
        -------
        distances : array or tensor of shape (m, n_neighbors)
            Under the model's `metric`. Infinite where a sparse matrix of distances or edges holds too few.
        rows : array or tensor of shape (m, n_neighbors)
            Their positions among the fitted rows, or -1 where the distance is infinite.
        """
        fitted = self._as_fitted()
        with self._working() as device:
            distances, rows = fitted._fit.data.whole.index.kneighbors(fitted._new_rows(X, device), n_neighbors)
        return like(X, distances), like(X, rows)

    def update(self, X: Any, y: Any = None, *, pinned: Any = None) -> Self:
        """Grow the fitted map by more rows, which may form clusters of their own. The old rows move only a little.

        `embedding_` then has the old rows first. An encoder is fine-tuned; as it keeps no rows, their points in
        `embedding_` stay as they were. A linear or spectral method, or points that were solved for in closed form,
        raise a ValueError.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (m, d), or a stream
            With ``metric="precomputed"``, of shape (m, n + m): the distances to the fitted rows and to each other.
            With ``"affinity"``, the edges likewise. Of a stream, an encoder takes a sample of `max_map_rows`.
        y : array of shape (n + m,), optional
            The labels of all rows, old and new, as a model does not keep the names of its classes. By default the
            old rows keep theirs, and the new ones have none. An encoder needs only those of the new rows.
        pinned : mapping or array, optional
            As the argument of that name, for the new rows, which count from 0. The old rows keep their pins.

        Returns
        -------
        self
        """
        self._require_updatable()

        def work(draft: Self) -> EstimatorFit:
            with draft._working() as device:
                before, fit = draft.embedding_, draft._grow(X, y if self.takes_labels else None, pinned, device)
                draft.embedding_ = like(before, draft.embedding_)
            return fit

        return self._take_fit(self._as_fitted(), work)

    @available_if(lambda self: self._fitted_or_not()._can_invert())
    def inverse_transform(self, Z: Any) -> Any:
        """The rows that points on the map stand for: decoded, projected back, or interpolated from fitted rows.

        Parameters
        ----------
        Z : array or tensor of shape (m, n_components)

        Returns
        -------
        array or tensor of shape (m, d)
        """
        fitted = self._as_fitted()
        points = as_matrix(Z, "Z")
        if points.shape[1] != self._n_features_out:
            raise ValueError(f"Z has {points.shape[1]} columns, but the map has {self._n_features_out}.")
        dtype = np.float64 if self.embedding_.dtype in (np.float64, torch.float64) else np.float32
        with self._working():
            return like(Z, fitted._inverse(torch.from_numpy(np.array(points, dtype=dtype, order="C"))))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one safetensors file, for `gpumaps.load`."""
        serialization.save(self._as_fitted(), path)

    def set_params(self, **arguments: Any) -> Self:
        """Set arguments, as in scikit-learn. They count from the next fit."""
        refuse_foreign_arguments(type(self), arguments)
        return super().set_params(**arguments)

    def check_params(self) -> None:
        """Raise a ValueError or TypeError for the first bad argument. `fit` does this before any work."""
        check_arguments(type(self), self.get_params(deep=False))
        resolve_device(self.device)
        if self.n_jobs == 0:
            raise ValueError("n_jobs must be a number of threads, -1 for every core, or None; got 0.")

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "embedding_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = not self._kind_of_input.has_features
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return serialization.pickled_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        serialization.unpickle(self, state)

    # Copies need not go through the saved model, after which the loss would have to be prepared again.

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        other.__dict__.update(deepcopy(vars(self), memo))
        return other

    @property
    def _n_features_out(self) -> int:
        return self.embedding_.shape[1]

    @property
    def _kind_of_input(self) -> type[Index]:
        return kind_of_input(getattr(self, "metric", None))

    # What a kind of method supplies. Each of these runs on a private copy of the estimator.

    def _make_fit(self, data: Data) -> EstimatorFit:
        """Pose the problem and fit it. Sets the method's own attributes, and `embedding_` as a tensor."""
        raise NotImplementedError

    def _grow(self, X: Any, y: Any, pinned: Any, device: torch.device) -> EstimatorFit:
        """The same, going on from the present fit with more rows."""
        raise NotImplementedError

    def _restored(self, content: dict[str, Any], **fields: Any) -> EstimatorFit:
        """The fit of a saved model, whose arguments and attributes are set by now, with these `fields`."""
        raise NotImplementedError

    def _transform(self, X: Matrix, device: torch.device) -> Tensor:
        raise NotImplementedError

    def _gaps(self, X: Matrix, device: torch.device) -> np.ndarray:
        """How far each row lies from the fitted data, as the fit's baseline measures it."""
        raise NotImplementedError

    def _inverse(self, Z: Tensor) -> Tensor:
        raise NotImplementedError

    def _can_invert(self) -> bool:
        return True

    def _keeps_rows(self) -> bool:
        """Whether `transform` needs the fitted rows, which are then copied so that the caller may change them."""
        return False

    def _why_not_trained_on(self) -> str | None:
        """What keeps the fitted map from being trained further, if anything does."""
        return "its map is a projection"

    # Private copies, and taking a fit from one.

    def _take_fit(self, draft: Self, work: Callable[[Self], EstimatorFit]) -> Self:
        """Do `work` on a private copy, and take over the fit and what was set on the copy, in one assignment.

        Nothing else writes a fit onto an estimator, so other threads see all of one or none of it.
        """
        arguments = serialization.of_the_model(draft.get_params(deep=False))
        with standing_in(draft, self):
            fit = work(draft)
        draft._fit, draft.model_, draft.history_ = replace(fit, arguments=arguments), fit.model, fit.history
        draft.n_iter_ = max(1, len(fit.history["step"]))  # A closed form counts as one step.
        draft.__dict__.pop("loss_", None)  # The fit has it.
        self.__dict__ = vars(draft) | self.get_params(deep=False)
        return self

    def _unfitted_copy(self) -> Self:
        """A shallow copy without a fit, with arguments that later changes by the caller do not reach."""
        draft = copy(self)
        for name in (*serialization.fitted_attributes(draft), "_fit"):
            draft.__dict__.pop(name, None)
        given = draft.get_params(deep=False).items()
        draft.__dict__.update({name: _as_it_is_now(value) for name, value in given if name != "callbacks"})
        return draft

    def _as_fitted(self) -> Self:
        """A shallow copy with the arguments of the fit, whatever `set_params` has done since."""
        check_is_fitted(self)
        fitted = copy(self)
        self._fit: Any
        fitted.__dict__.update(fitted._fit.arguments)
        return fitted

    def _fitted_or_not(self) -> Self:
        """What decides which methods there are: the fit, or before one the arguments."""
        return self._as_fitted() if self.__sklearn_is_fitted__() else self

    def _require_updatable(self) -> None:
        if (reason := self._as_fitted()._why_not_trained_on()) is not None:
            raise ValueError(
                f"This {type(self).__name__} cannot be updated, as {reason}. "
                "Place the new rows with transform, or fit all rows afresh."
            )

    # Reading the caller's rows.

    def _read(self, X: Any, y: Any, neighbors: Any, device: torch.device) -> Data:
        """What `fit` was given, checked. Sets the attributes that describe the columns."""
        table = as_table(X)
        rows, row_shape = self._flattened(table)
        require_memory(copied_bytes(rows, self._keeps_rows()), "A copy of X", MAP_THE_FILE)
        rows = private_rows(rows, device) if self._keeps_rows() else rows
        data = self._make_data(rows, y, neighbors=neighbors, device=device, seed=self._seed())
        if data.n < 2:
            raise self._one_row_error()
        if isinstance(k := self.n_components, int | np.integer):
            self._require_room_for_map(data, int(k))
        data.row_shape, data.checkpointer = row_shape or data.row_shape, self._checkpointer
        self._match_columns(named_columns(X, table), data.matrix, reset=True)
        if (units := time_units(table)) is not None:
            self.time_units_ = units
        return data

    def _takes_sample(self, X: Any, y: Any, neighbors: Any) -> bool:
        """Whether `fit` works on a sample of `X` that it holds in memory."""
        return is_stream(X)

    def _most_map_rows(self) -> float | None:
        """The bound on that sample, or None for the default."""
        return math.inf

    def _read_stream(self, X: Any, y: Any, neighbors: Any, device: torch.device) -> Data:
        """`_read` of a stream's sample, which all processes draw alike."""
        seed = active_ranks.get().objects(self._seed())[0]
        sample = sample_stream(X, self._most_map_rows(), seed, y)
        if not sample.is_whole and (neighbors is not None or not self._kind_of_input.has_features):
            raise ValueError(
                f"Given neighbours or distances are among all {sample.n_rows:,} rows of the stream, and not among "
                "those of a sample. Raise max_map_rows to that."
            )
        data = self._read(torch.from_numpy(sample.rows), sample.labels, neighbors, device)
        data.seed, data.sample, self.map_rows_ = seed, sample, sample.numbers
        return data

    def _for_new_rows(self, X: Any, device: torch.device, compute: Callable[[Matrix], Tensor]) -> Any:
        """What `compute` gives for rows once they are checked, as the caller takes it."""
        if not is_stream(X):
            return like(X, compute(self._new_rows(X, device)))
        return over_chunks(X, self._fit.row_shape, lambda rows: compute(self._new_rows(rows, device))).numpy()

    def _one_row_error(self) -> ValueError:
        return ValueError(f"X has 1 sample, and {type(self).__name__} needs at least 2 rows.")

    def _require_room_for_map(self, data: Data, k: int) -> None:
        # Free coordinates come with a start, a gradient and the optimiser's state.
        copies, what = 8 if self._keeps_rows() else 2, f"A map of {data.n:,} rows in {k:,} dimensions"
        require_memory(4 * copies * data.n * k, what, "Lower n_components.", data.device)

    def _new_rows(self, X: Any, device: torch.device) -> Matrix:
        """Rows to be placed, checked against the fitted ones."""
        table = as_table(X)
        matrix = self._kind_of_input.read_new(self._flattened(table)[0], device)
        self._match_columns(named_columns(X, table), matrix, reset=False)
        if hasattr(self, "time_units_") and (units := time_units(table)) is not None:
            return matrix * np.nan_to_num(units / self.time_units_, nan=1)
        return matrix

    def _match_columns(self, named: Any, matrix: Matrix, reset: bool) -> None:
        validate_data(self, matrix if named is None else named, reset=reset, skip_check_array=True)

    def _flattened(self, X: Any) -> tuple[Any, tuple[int, ...] | None]:
        """Images as flat rows, and the shape of one. Only an encoder takes images."""
        if hasattr(X, "__array__") and not hasattr(X, "shape"):
            X = np.asarray(X)
        if getattr(self, "encoder", None) is None or getattr(X, "ndim", 0) <= 2:
            return X, None
        return X.reshape(len(X), -1), tuple(X.shape[1:])

    def _make_data(self, X: Any, y: Any, **options: Any) -> Data:
        return Data(X, y, n_components=self.n_components, metric=getattr(self, "metric", "euclidean"), **options)

    @contextmanager
    def _working(self) -> Iterator[torch.device]:
        device = resolve_device(self.device)
        with (
            own_settings(self.n_jobs),
            use_backend(self.backend),
            show_progress(self.verbose),
            explain_out_of_memory(self.get_params(deep=False), device),
            naming_worker_faults(),
            torch.inference_mode(False),
        ):
            yield device

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        source = self.random_state or np.random.default_rng()
        return int.from_bytes(source.bytes(4), "little")


def _as_it_is_now(argument: Any) -> Any:
    """An argument that later changes by the caller do not reach, if it describes the model."""
    if isinstance(argument, np.generic):  # faiss and threadpoolctl do not take these for numbers.
        return argument.item()
    if isinstance(argument, Tensor):
        return argument.detach().clone()
    is_table = hasattr(argument, "__array__") and not callable(argument)
    return deepcopy(argument) if is_table or isinstance(argument, Loss | dict | list | tuple) else argument


def like(X: Any, result: Tensor) -> Any:
    """A result as a tensor on `X`'s device if `X` is a tensor, else as an array."""
    result = result.detach()
    return result.to(X.device, copy=True) if isinstance(X, Tensor) else result.cpu().numpy().copy()
