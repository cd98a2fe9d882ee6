"""A method as a recipe: a loss, a start and a plan. Encoders, `transform` and saving follow from those."""

import warnings
from copy import deepcopy
from typing import Annotated, Any, ClassVar, Self, get_args

import numpy as np
import torch
from pydantic import Field
from scipy import sparse
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.equal_rows import find_twins, join_twins, repeats_crowd
from gpumaps.graph.initialization import Start, check_start, make_start, within_scale
from gpumaps.losses import Loss
from gpumaps.losses.base import data_unit, merges_repeats
from gpumaps.losses.decoders import decoder_of, move_networks, saved_weights, without_decoders
from gpumaps.methods.core.collapse import warn_of_collapse
from gpumaps.methods.core.estimator import Estimator, like
from gpumaps.methods.core.fitted_map import FittedMap
from gpumaps.methods.core.free_map import free_map
from gpumaps.methods.core.host_fallback import with_host_fallback
from gpumaps.methods.core.pins import Pins, read_pins
from gpumaps.methods.core.serialization import host_copy, load_weights
from gpumaps.models import Coordinates
from gpumaps.models.encoders import Encoder
from gpumaps.models.networks import Architecture, Head
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.metrics import Metric, standard_metric
from gpumaps.neighbors.precomputed import warn_of_similarities
from gpumaps.out_of_sample import placement
from gpumaps.out_of_sample.inverse import interpolate_rows
from gpumaps.out_of_sample.novelty.baseline import Baseline
from gpumaps.runtime.device_rows import on_host
from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.ranks import active_ranks
from gpumaps.training import Phase, Plan, Ramp, whole_batches
from gpumaps.training.encoder_choices import check_loss_alone, count_anchors
from gpumaps.training.encoder_training import EncoderTraining
from gpumaps.training.row_loader import Rows
from gpumaps.validation.arguments import Count, Positive, Share, Steps
from gpumaps.validation.arrays import Matrix, row_blocks
from gpumaps.validation.magnitudes import warn_of_extreme_value

_SPECK, _SPREADING_STEPS = 0.05, 100


class Recipe(Estimator, abstract=True):
    """The base of methods that lower a loss over a map. A subclass needs only `make_loss`.

    Parameters
    ----------
    metric : str, mapping or callable
        How rows are compared: see `gpumaps.nearest_neighbors`. With "precomputed", `X` is a square matrix of distances.
    init : {"auto", "pca", "spectral", "random"} or array of shape (n, n_components)
        Where the points start. Without features to take axes from, "pca" becomes "spectral".
    pinned : mapping or array, optional
        Rows that keep given positions: ``{row: position}``, or an (n, n_components) array with NaN in the others.
    encoder : {"linear", "mlp", "conv"}, mapping or torch.nn.Module, optional
        Train a network from rows to points (a parametric embedding), not the points themselves. A module is copied.
    distill : float, optional
        The share of the encoder's steps in which it learns to copy the non-parametric embedding, before the loss
        trains it. By default that is most of them. With 0 no such embedding is made, and the loss alone trains the
        encoder, on the method's schedule.
    max_iter : int, optional
        The steps to take, of the encoder if there is one. By default the method chooses.
    learning_rate : float, optional
        Likewise.
    batch_size : int
        The rows in each of an encoder's steps, on each rank if there are several.
    mixed_precision : bool
        Train the encoder in bfloat16.
    n_init : int
        Train the map from so many starts, on one graph, and keep the one with the lowest loss. The first is the usual
        start. An encoder is trained once, from the best map.

    Attributes
    ----------
    twins_ : array of shape (n,) or None
        If `loss_` was prepared without the duplicate rows: for each row, the index of the first that equals it.
    """

    metric: Metric = "euclidean"
    init: Any = "auto"
    pinned: Any = None
    encoder: Any = None
    distill: Share | None = None
    max_iter: Steps | None = None
    learning_rate: Positive | None = None
    batch_size: Annotated[int, Field(ge=2)] = 256
    mixed_precision: bool = False
    n_init: Count = 1

    default_start: ClassVar[Start] = "pca"
    start_deviation: ClassVar[float] = 1.0
    # The deviation above which a given start may be rescaled; None where a start's units matter.
    _widest_start: ClassVar[float | None] = None
    _map_is_coordinates: ClassVar[bool] = True  # False where `_map_from_trained` changes them.
    _graph_on_host: ClassVar[bool] = False
    _cure_for_collapse: ClassVar[str] = "Look for outliers in X, and try other arguments or another method."

    @with_host_fallback
    def fit(self, X: Any, y: Any = None, *, neighbors: Any = None) -> Self:
        """Make the map of `X`.

        Parameters
        ----------
        X : array, data frame, sparse matrix, tensor or AnnData of shape (n, d)
        y : array of shape (n,), optional
            Classes, for a method that can be supervised; a missing value marks a row without one, and so does -1
            unless the classes are just -1 and 1 or include lower numbers.
        neighbors : Neighbors, (indices, distances) or sparse matrix of distances, optional
            From `gpumaps.nearest_neighbors` or another library, in place of a search.

        Returns
        -------
        self
        """
        ranks = active_ranks.get()
        # Check.
        with self._fitting(X, y, neighbors) as data, ranks.sharing(data, device := resolve_device(self.device)):
            given_start = None if isinstance(self.init, str) else check_start(self.init, (data.n, data.n_components))
            pins = None if self.pinned is None else read_pins(self.pinned, data)
            if data.metric == "precomputed":
                warn_of_similarities(data.X, "X")
            if data.metric not in ("hamming", "jaccard"):  # Their values may be mere codes.
                warn_of_extreme_value(data.matrix)

            # Prepare the loss: the neighbour search and the affinities, or whatever else it is measured against.
            loss, twins = self._whole_loss(), self._find_twins(data, given_start, pins)
            self.twins_ = twins if twins is not None and self._merges_repeats(data, loss, twins) else None
            fitted = self._fitted = FittedMap(loss, data, self.twins_)
            distinct = fitted.distinct
            encoder = None if self.encoder is None else self._new_encoder(data.rng("network"), self._anchors(distinct))
            loss.prepare(distinct)

            # Start and train: free coordinates, or an encoder.
            self.model_: nn.Module
            if encoder is None:
                Z, self.history_, fitted.settings = free_map(self, distinct, loss, pins, self.callbacks or ())
                Z = fitted.with_repeats(Z)
                if twins is not None and self.max_iter != 0 and distinct.known_neighbors is not None:
                    Z = join_twins(Z, twins)
                self.model_ = Coordinates(Z)
            else:
                self.model_ = encoder.fit_scaling(distinct.matrix, data.rng("scaling"))
                move_networks(loss, device)
                self.history_ = self._train_encoder(encoder, distinct, self._rows(distinct.matrix, device))
                own_rows = np.arange(data.n)[ranks.rows(data.n)]
                Z = ranks.gather(self._rows(data.matrix, device).through(encoder, own_rows), data.n)

            # Keep.
            warn_of_collapse(data, Z, self._cure_for_collapse, self._speck())
            if not self._keeps_rows():
                self._baseline = fitted.baseline_to_keep(self._rows(data.matrix, device))
            self._keep_attributes(data, Z)
            fitted.keep(Z, self._keeps_rows())
            self.embedding_ = like(X, Z)
        return self

    def make_loss(self) -> Loss:
        """A new loss, not yet prepared."""
        raise NotImplementedError

    def solve(self, data: Data) -> Tensor | None:
        """The map in closed form, or None to have the trainer find it. `loss_` is prepared by now."""
        return None

    def make_plan(self, data: Data) -> Plan:
        """How to train the non-parametric embedding. `loss_` is prepared by now."""
        return Plan([Phase(self.steps(500), Ramp(self.learning_rate or 0.5, 0))])

    def make_start(self, data: Data) -> Tensor:
        """Where the points start. `loss_` is prepared by now."""
        start = make_start(self.init if self._has_init else self.default_start, data, self.start_deviation)
        units_matter = self.pinned is not None or (self.max_iter == 0 and self.encoder is None)
        if isinstance(self.init, str) or self._widest_start is None or units_matter:
            return start
        loss, batch = self.loss_, whole_batches(data)(0)
        return within_scale(start, self.start_deviation, self._widest_start, lambda Z: loss(Z, batch).item())

    def steps(self, default: int) -> int:
        """`max_iter`, or `default` if that was not given."""
        return default if self.max_iter is None else self.max_iter

    @property
    def n_links(self) -> int:
        """How many nearest fitted rows `place` is given."""
        return self.loss_.n_links

    def place(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        """The points of new rows on a map without an encoder: each settles against the fitted map."""
        return self._fitted.place(X, neighbors)

    @property
    def loss_(self) -> Loss:
        """The prepared loss. A loaded model prepares it when first needed; one with an encoder has no rows to."""
        if "_fitted" not in vars(self):
            check_is_fitted(self)
        return self._fitted.prepared_loss()

    @available_if(lambda self: self._fitted_or_not().encoder is not None)
    def to_module(self) -> nn.Module:
        """A copy of the fitted encoder, scaling included, as a plain module on the CPU."""
        check_is_fitted(self)
        return deepcopy(self.model_).cpu().eval()

    def check_params(self) -> None:
        super().check_params()
        standard_metric(self.metric)
        if self.init is None or (isinstance(self.init, str) and self.init not in get_args(Start)):
            raise ValueError(f"init must be one of {', '.join(get_args(Start))}, or an array; got {self.init!r}.")
        if not isinstance(self.init, str):
            self._refuse_starts("init gives the one start")
        if self.encoder is None:
            if decoder_of(self.make_loss()) is not None:
                raise ValueError("A loss that reconstructs rows needs an encoder. Add encoder='mlp'.")
            if self.distill is not None:
                raise ValueError("distill says how an encoder is trained. Add encoder='mlp', or leave out distill.")
            return
        loss = self.make_loss()
        if not isinstance(self.encoder, nn.Module):
            Architecture.parse(self.encoder)
        if self.pinned is not None:
            raise ValueError("Rows cannot be pinned when an encoder draws the map. Leave out either pinned or encoder.")
        if self.distill == 0:
            check_loss_alone(loss, self._has_init)

    @property
    def _has_init(self) -> bool:
        return not (isinstance(self.init, str) and self.init == "auto")

    def _refuse_init(self, message: str) -> None:
        if self._has_init:
            raise ValueError(message)
        self._refuse_starts(f"with these arguments {type(self).__name__} does not start from points")

    def _refuse_starts(self, reason: str) -> None:
        if self.n_init > 1:
            raise ValueError(f"n_init={self.n_init} asks for several starts, but {reason}. Leave out n_init.")

    @property
    def _index(self) -> Index:
        return self._fitted.data.index

    @property
    def _map(self) -> Tensor:
        return self._fitted.map

    def _make_data(self, X: Any, y: Any, neighbors: Any, device: torch.device) -> Data:
        return super()._make_data(X, y, neighbors, torch.device("cpu") if self._graph_on_host else device)

    def _speck(self) -> float:
        """The width below which a map is a point: a trained one's unit is its kernel's, unless the loss has its own."""
        is_trained = self._map_is_coordinates and len(self.history_["step"]) >= _SPREADING_STEPS
        return _SPECK if is_trained and not data_unit(self._fitted.loss) else 0.0

    def _keeps_rows(self) -> bool:
        return self.encoder is None

    def _find_twins(self, data: Data, start: np.ndarray | None, pins: Pins | None) -> np.ndarray | None:
        """Equal rows that no label, start or pin tells apart. Those of a sparse graph cannot be known."""
        if (data.metric == "precomputed" and sparse.issparse(data.X)) or data.rows_are_placeholders():
            return None
        marks = [y.cpu() for y in (data.labels, data.measurements) if y is not None] + [start] * (start is not None)
        if pins is not None:
            marks.append(np.where(np.isin(np.arange(data.n), pins[0].cpu()), np.arange(data.n), -1))
        return find_twins(data.matrix, marks)

    def _merges_repeats(self, data: Data, loss: Loss, twins: np.ndarray) -> bool:
        """Whether to prepare the loss on the distinct rows. Given neighbours are taken as they are."""
        reads_every_column = data.metric == "precomputed" and self.encoder is not None
        if data.given_neighbors is not None or reads_every_column or not data.checkpointer.merges_repeats:
            return False
        free = without_decoders(loss)
        return free is not None and merges_repeats(free) and repeats_crowd(twins)

    def _whole_loss(self) -> Loss:
        """`make_loss`, with any terms that the arguments add to it."""
        return self.make_loss()

    def _free_plan(self, data: Data) -> Plan:
        """Under an encoder, `max_iter` and `learning_rate` are the encoder's, and `make_plan` is not shown them."""
        with self._arguments({} if self.encoder is None else {"max_iter": None, "learning_rate": None}):
            return self.make_plan(data)

    def _map_from_trained(self, data: Data, points: Tensor) -> Tensor:
        """The map that trained coordinates stand for."""
        return points

    def _free_loss(self, data: Data) -> Loss | None:
        """The loss of the free map that an encoder starts from, if it starts from one."""
        return without_decoders(self.loss_)

    def _encoder_training(self, data: Data, rows: Rows) -> EncoderTraining:
        settings = (self.batch_size, self.max_iter, self.learning_rate, self.distill, self.callbacks or ())
        return EncoderTraining(data, rows, *settings)

    def _train_encoder(self, encoder: Encoder, data: Data, rows: Rows) -> dict[str, list[Any]]:
        training, fitted, free_loss = self._encoder_training(data, rows), self._fitted, self._free_loss(data)
        if free_loss is None or self.distill == 0:
            self._refuse_starts("this encoder has no start but its weights")
            return training.from_weights(encoder, fitted.loss, None if free_loss is None else self._free_plan(data))
        start, _, fitted.settings = free_map(self, data, free_loss)
        training.schedules = fitted.settings | training.schedules
        return training.from_map(encoder, fitted.loss, start)

    def _anchors(self, data: Data) -> int:
        has_free_map = self.distill != 0 and self._free_loss(data) is not None
        return count_anchors(self.encoder, self._default_head, self.distill, has_free_map, data)

    @property
    def _default_head(self) -> Head:
        return "linear"

    def _keep_attributes(self, data: Data, Z: Tensor) -> None:
        """Set the method's own fitted attributes."""

    def _new_encoder(self, rng: np.random.Generator, n_anchors: int) -> Encoder:
        model = Encoder(self.encoder, self._row_shape, self.n_components, rng, n_anchors)
        model.mixed_precision = self.mixed_precision
        return model

    def _rows(self, X: Any, device: torch.device) -> Rows:
        return Rows(X, self._row_shape, device)

    def _transform(self, X: Matrix, device: torch.device) -> Tensor:
        if isinstance(self.model_, Encoder):
            return self._rows(X, device).through(self.model_.to(device))
        if self._fitted.data.rows_are_placeholders():
            warnings.warn(
                "The fitted rows say nothing about the neighbours that were given with them, so where new rows land "
                "means nothing. Fit on the rows that the neighbours were found among.",
                stacklevel=3,
            )
        parts, has_formula = [], type(self).place is not Recipe.place  # A formula is given host rows.
        for rows in row_blocks(X.shape[0], 1, 1 << 17):
            neighbors = self._fitted.neighbors(X[rows], self.n_links)
            placed = self.place(on_host(X[rows]) if has_formula else X[rows], neighbors)
            parts.append(placement.snap_to_equal_rows(placed, neighbors, self._map))
        return torch.cat(parts)

    def _novelty_baseline(self) -> Baseline:
        return self._fitted.baseline() if self._keeps_rows() else super()._novelty_baseline()

    def _gaps(self, X: Matrix, device: torch.device) -> np.ndarray:
        return self._fitted.gaps(self._rows(X, device), standard_metric(self.metric), self._novelty_baseline().centres)

    def _can_invert(self) -> bool:
        if self.encoder is None:
            return self.metric != "precomputed"
        return decoder_of(self.make_loss()) is not None

    def _inverse(self, Z: Tensor) -> Tensor:
        decoder = decoder_of(self.loss_) if self.encoder is not None else None
        if decoder is None:
            return interpolate_rows(Z.cpu(), self._map, self._fitted.data.X, self._index.metric)
        device = resolve_device(self.device)
        rows = Rows(Z.cpu().numpy(), (self.n_components,), device).through(decoder.to(device).decode)
        return rows.reshape(len(Z), *self._row_shape)

    def _saved_parts(self) -> dict[str, Any]:
        fitted = self._fitted
        parts = {"loss_settings": fitted.settings, **saved_weights(fitted.loss)}
        if self.encoder is not None:
            return parts | {"encoder_weights": dict(self.model_.state_dict())}
        data, given = fitted.data, fitted.data.given_neighbors
        neighbors = None if given is None else (given.indices, given.distances)
        if not np.array_equal(host_copy(self.embedding_), fitted.map):  # The caller has changed it, as for a plot.
            parts["map"] = fitted.map
        return parts | {
            "rows": data.X,
            "labels": data.labels if data.measurements is None else data.measurements,
            "neighbors": neighbors,
            "neighbor_lists": fitted.neighbor_lists,
        }

    def _restore(self, content: dict[str, Any]) -> None:
        loss, self.twins_ = self._whole_loss().eval(), getattr(self, "twins_", None)
        Z = host_copy(content.get("map", self.embedding_))
        if self.encoder is None:
            # Not as a pair of arrays, which would be sorted again and have their ties broken another way.
            pair = content["neighbors"]
            given = None if pair is None else Neighbors(host_copy(pair[0]), host_copy(pair[1]))
            data = self._make_data(content["rows"], content["labels"], given, resolve_device(self.device))
            fitted, self.model_ = FittedMap(loss, data, self.twins_), Coordinates(Z.to(data.device))
            fitted.restore_lists(content.get("neighbor_lists", []))
            fitted.prepare_when_needed({})
        else:
            n_anchors = len(content["encoder_weights"].get("head.keys", ()))
            fitted, self.model_ = FittedMap(loss, None), self._new_encoder(np.random.default_rng(0), n_anchors).eval()
            load_weights(self.model_, content["encoder_weights"], "encoder")
            if (decoder := decoder_of(fitted.loss)) is not None:
                decoder.build(self._row_shape, self.n_components, np.random.default_rng(0))
                load_weights(decoder, content["decoder_weights"], "decoder")
        self._fitted, fitted.map, fitted.settings = fitted, Z, content["loss_settings"]
        if content["loss_weights"]:
            load_weights(fitted.prepared_loss(), content["loss_weights"], "loss", strict=False)
