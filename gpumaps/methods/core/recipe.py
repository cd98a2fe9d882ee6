"""A method as a recipe: a loss, a start and a plan. Encoders, `transform` and saving follow from those."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, get_args

import numpy as np
import torch
from pydantic import Field
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.data import device_with_room
from gpumaps.graph.duplicates import merge_duplicates, one_point_each, over_all_rows, without_duplicates
from gpumaps.graph.initialization import Start, check_start, make_start, within_scale
from gpumaps.graph.neighborhoods import with_isolated_rows_drawn_in
from gpumaps.losses import Loss
from gpumaps.losses.base import affinities_of, data_unit, merges_repeats
from gpumaps.losses.decoders import decoder_of, move_networks, saved_weights, without_decoders
from gpumaps.methods.core.collapse import warn_of_collapse
from gpumaps.methods.core.coordinate_fit import CoordinateFit
from gpumaps.methods.core.drafts import WorkedOut
from gpumaps.methods.core.encoder_fit import EncoderFit, give_weights
from gpumaps.methods.core.encoder_growth import EncoderGrowth
from gpumaps.methods.core.estimator import Estimator
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.methods.core.growth import Growth
from gpumaps.methods.core.serialization import host_copy
from gpumaps.models import Coordinates
from gpumaps.models.constraints import as_constraint, check_constraint
from gpumaps.models.encoders import Encoder
from gpumaps.models.networks import Architecture, Head
from gpumaps.models.pins import Pins, marks_of, read_pins
from gpumaps.neighbors.metrics import Metric, standard_metric
from gpumaps.ops.backends.selection import host_stage
from gpumaps.out_of_sample import placement
from gpumaps.out_of_sample.continuation import Continuation
from gpumaps.runtime.device_rows import on_host
from gpumaps.runtime.devices import resolve_device
from gpumaps.training import Phase, Plan, Ramp, whole_batches
from gpumaps.training.encoder_choices import check_loss_alone, count_anchors, graph_bytes_a_row
from gpumaps.training.encoder_training import EncoderTraining
from gpumaps.training.held_out import Validation, judges_of, split, steps_between_checks
from gpumaps.training.problem import Fit, Problem, fit_problem
from gpumaps.training.row_loader import Rows
from gpumaps.training.stream_windows import StreamWindows
from gpumaps.training.streams import is_stream, sample_stream
from gpumaps.training.trainer import for_all_stages
from gpumaps.validation.arguments import Count, Positive, Share, Steps
from gpumaps.validation.arrays import Matrix, row_blocks

_SPECK, _SPREADING_STEPS = 0.05, 100


class Recipe(Estimator, abstract=True):
    """The base of methods that lower a loss over a map. A subclass needs only `make_loss`.

    Parameters
    ----------
    metric : str, mapping or callable
        How rows are compared: see `gpumaps.nearest_neighbors`. With "precomputed", `X` is a square matrix of distances.
        With "affinity", it is a graph's adjacency matrix, in which a heavier edge is a closer pair.
    init : {"auto", "pca", "spectral", "random"} or array of shape (n, n_components)
        Where the points start. Without features to take axes from, "pca" becomes "spectral".
        A neighbour method centres and rescales an array that is far from its own scale, unless rows are `pinned`.
    pinned : mapping or array, optional
        Rows that keep given positions: ``{row: position}``, or an (n, n_components) array with NaN in the others. NaN
        in a single cell leaves that coordinate free, so a column of times makes a time axis.
    constraint : {"sphere", "standardized"} or gpumaps.models.Constraint, optional
        Where the points may lie: at a distance of 1 from the origin; or with centred, uncorrelated axes of variance 1.
    encoder : {"linear", "mlp", "conv"}, mapping or torch.nn.Module, optional
        Train a network from rows to points (a parametric embedding), not the points themselves. A module is copied.
        ``{"module": network, "head": "anchors"}`` puts the anchor head on a module that gives features.
    distill : float, optional
        The share of the encoder's steps in which it learns to copy the non-parametric embedding, before the loss
        trains it. By default that is most of them. With 0 no such embedding is made, and the loss alone trains the
        encoder, on the method's schedule.
    max_iter : int, optional
        The steps to take, of the encoder if there is one. By default the method chooses.
    learning_rate : float, optional
        Likewise.
    optimizer : callable, optional
        Makes an encoder's optimiser from its parameters, as ``torch.optim.AdamW`` does. The rate keeps its schedule.
    batch_size : int
        The rows in each of an encoder's steps, on each rank if there are several.
    mixed_precision : bool
        Train the encoder in bfloat16.
    n_init : int
        Train the map from so many starts, on one graph, and keep the one with the lowest loss. The first is the usual
        start. An encoder is trained once, from the best map.
    max_map_rows : int, optional
        The most rows of a stream that an encoder's fit holds; 200,000 by default. The map is drawn of so large a
        sample, whose points are `embedding_`, and the network is trained on the whole stream.
    validation_fraction : float
        The share of the rows, up to 5,000 of them, that an encoder is not trained on. Their score is in `log_`, and the
        weights with the best are kept.
    patience : int
        A stage ends when that score has not improved for this many checks. A check comes once an epoch, but at least 50
        and at most 500 steps after the last.

    Attributes
    ----------
    graph_ : SciPy CSR array of shape (n, n)
        The affinities that the map matches, made anew each time. A duplicate that was merged has one edge, to the row
        that it equals, on top of their sum. A method without a graph, such as MDS or TriMap, has none, nor has
        an encoder that was loaded.
    twins_ : array of shape (n,) or None
        If `loss_` was prepared without the duplicate rows: for each row, the index of the first that equals it.
    validation_rows_ : array
        The numbers in `embedding_` of the rows that were held out of the whole fit, if any were.
    """

    metric: Metric = "euclidean"
    init: Any = "auto"
    pinned: Any = None
    constraint: Any = None
    encoder: Any = None
    distill: Share | None = None
    max_iter: Steps | None = None
    learning_rate: Positive | None = None
    batch_size: Annotated[int, Field(ge=2)] = 256
    mixed_precision: bool = False
    n_init: Count = 1
    max_map_rows: Annotated[int, Field(ge=2)] | None = None
    validation_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.0
    patience: Count = 10
    optimizer: Callable[..., Any] | None = None

    default_start: ClassVar[Start] = "pca"
    start_deviation: ClassVar[float] = 1.0
    # The deviation above which a given start may be rescaled; None where a start's units matter.
    _widest_start: ClassVar[float | None] = None
    _map_is_coordinates: ClassVar[bool] = True  # False where `_map_from_trained` changes them.
    _cure_for_collapse: ClassVar[str] = "Look for outliers in X, and try other arguments or another method."
    graph_ = WorkedOut(
        lambda self: over_all_rows(
            affinities_of(self.loss_).to_scipy(), self.twins_, getattr(self, "validation_rows_", ())
        )
    )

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
        return self._fit.place(X, neighbors) / self._fit.constraint.unit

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
        check_constraint(self.constraint, self.n_components, self.pinned)
        if self.constraint is not None and decoder_of(self.make_loss()) is not None:
            raise ValueError("A decoder is trained on points that are free. Leave out constraint.")
        if not isinstance(self.init, str):
            self._refuse_starts("init gives the one start")
        if self.encoder is None:
            if decoder_of(self.make_loss()) is not None:
                raise ValueError("A loss that reconstructs rows needs an encoder. Add encoder='mlp'.")
            given = {"distill": self.distill, "max_map_rows": self.max_map_rows, "optimizer": self.optimizer}
            for name, value in (given | {"validation_fraction": self.validation_fraction or None}).items():
                if value is not None:
                    raise ValueError(f"{name} says how an encoder is trained. Add encoder='mlp', or leave out {name}.")
            return
        loss = self.make_loss()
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

    # From rows to a fit. The methods above pose the problem, and `fit_problem` solves it.

    def _make_fit(self, data: Data) -> EstimatorFit:
        device = resolve_device(self.device)
        with data.sharing(device), nullcontext() if data.device == device else host_stage():
            starts = [] if isinstance(self.init, str) else [check_start(self.init, (data.n, data.n_components))]
            places = None if self.pinned is None else read_pins(self.pinned, data.n, data.n_components)
            data.index.warn_of_suspect_values()
            data = self._rows_for_loss(data, starts + marks_of(places))
            fit: EstimatorFit
            if self.encoder is None:
                self.loss_.prepare(data)
                fit = self._keep(self._free_map(self._pose(data, self.loss_, places)), data)
            else:
                fit = self._fit_encoder(data, device)
            warn_of_collapse(data.whole, self.embedding_, self._cure_for_collapse, self._speck(fit))
        return fit

    def _continue(self, data: Data, earlier: Continuation, places: np.ndarray | None = None) -> CoordinateFit:
        """Fit coordinates that go on from an earlier map, as `update` and `align` do."""
        data = self._rows_for_loss(data, marks_of(places))
        earlier.find_neighbors(data)
        self.loss_.prepare(data)
        self.max_iter = self.max_iter or None  # A map that was taken as given needs steps too.
        pins = None if places is None else Pins.of(places, data, with_followers=False)
        problem = earlier.pose(data, self.loss_, self._whole_plan(data), pins)
        return self._keep(self._free_map(replace(problem, callbacks=self.callbacks or ())), data)

    def _grow(self, X: Any, y: Any, pinned: Any, device: torch.device) -> EstimatorFit:
        if is_stream(X):  # Without an encoder, y has the old rows' labels too.
            follows_stream = self.encoder is not None or isinstance(y, str)
            sample = sample_stream(X, self._most_map_rows(), self._fit.seed, y if follows_stream else None)
            X, y = sample.rows, sample.labels if follows_stream else y
        if self.encoder is not None:
            return self._grow_encoder(X, y, pinned, device)
        check_constraint(self.constraint, self.n_components, pinned)
        old, growth, host = self._fit.data.whole, Growth(self._fit), torch.device("cpu")
        rows = old.index.stacked(self._new_rows(X, host) if old.index.has_features else old.index.read_new(X, host))
        if rows.shape[1] != self.n_features_in_:  # Each new row has brought a column.
            self._match_columns(None, rows, reset=True)
        data = self._make_data(rows, growth.all_labels(y, rows.shape[0]), device=device, seed=old.seed)
        data.may_merge &= old.given_neighbors is None
        self._require_room_for_map(data, self.n_components)
        places = growth.all_pins(self.pinned, pinned, data.n)
        return replace(self._continue(data, growth, places), pins=growth.old.pins if pinned is None else places)

    def _grow_encoder(self, X: Any, y: Any, pinned: Any, device: torch.device) -> EncoderFit:
        """Fine-tune the network on new rows and on stand-ins for the old."""
        if pinned is not None:
            raise ValueError("Rows cannot be pinned when an encoder draws the map. Leave out pinned.")
        old, shape = self._fit, self._fit.row_shape
        growth = EncoderGrowth(old, new := self._new_rows(X, torch.device("cpu")))
        data = self._make_data(growth.rows, growth.all_labels(y), device=device, seed=old.seed)
        data.row_shape, model, loss, free = shape, growth.model.to(device), self._whole_loss(), None
        rows = self._rows(data.matrix, shape, device)
        with nullcontext() if data.device == device else host_stage():
            loss.prepare(data)
            self.loss_ = give_weights(loss, saved_weights(old.loss), shape, self.n_components)
            move_networks(loss, device)
            points = old.constraint.place(rows.through(model))
            # A map in the data's units has room for any row. In any other, a new kind has to be given some.
            if (free_loss := self._free_loss(data)) is not None and not data_unit(loss):
                problem = growth.pose(data, free_loss, self._whole_plan(data), points)
                free = self._free_map(replace(problem, callbacks=for_all_stages(self.callbacks or ())))
            training = replace(self._encoder_training(data, rows), projection=old.constraint.place)
            fit = training.further(model, loss, free, old.settings, points[growth.stands_in])
        Z = (rows := self._rows(new, shape, device)).through(model)
        model.projection = old.model.projection
        self.twins_: np.ndarray | None = None
        self.embedding_: Any = torch.cat([host_copy(self.embedding_), old.constraint(Z)])
        # The prepared loss has a graph of the stand-ins, which would mean nothing to the caller.
        loss = give_weights(self._whole_loss(), saved_weights(loss), shape, self.n_components).eval()
        return old.grown(replace(fit, loss=loss, map=torch.cat([old.map, Z])), rows, data)

    def _rows_for_loss(self, data: Data, marks: list[np.ndarray]) -> Data:
        """Make `loss_`, and give the rows to prepare it on: without duplicates, if it allows that."""
        self.loss_ = self._whole_loss()
        free = without_decoders(self.loss_)
        reads_every_column = self.encoder is not None and not data.index.has_features
        distinct = merge_duplicates(data, marks, free is not None and merges_repeats(free) and not reads_every_column)
        self.twins_ = None if distinct is data else data.duplicates
        return distinct

    def _pose(self, data: Data, loss: Loss, places: np.ndarray | None = None) -> Problem:
        """The problem of free coordinates under a prepared loss."""
        if (solved := self.solve(data)) is not None:
            if places is not None or self.constraint is not None:
                raise ValueError("A closed-form solution keeps no pin or constraint. Choose a solver that takes steps.")
            self._refuse_starts("this map has a closed form")
            return Problem(data, loss, [Coordinates(solved)])
        starts = [self.make_start(data.for_start(number)) for number in range(self.n_init)]
        # A subclass may give a start for each of the caller's rows.
        starts = [start if len(start) == data.n else start[data.rows] for start in starts]
        plan, constraint = self._whole_plan(data), as_constraint(self.constraint)
        if places is not None:
            if not plan.steps:
                raise ValueError("A fit without steps cannot keep rows pinned. Raise max_iter, or give init= instead.")
            leads = isinstance(self.init, str) and not data_unit(loss) and data.defaults.pins_have_followers
            constraint = Pins.of(places, data, with_followers=leads)
        models = [Coordinates(constraint.start(start), constraint=constraint) for start in starts]
        callbacks = self.callbacks or ()
        return Problem(data, loss, models, plan, None, callbacks if self.encoder is None else for_all_stages(callbacks))

    def _free_map(self, problem: Problem) -> Fit:
        """The fit of free coordinates, with its map as it is drawn."""
        fit, data = fit_problem(problem), problem.data
        if problem.plan is None:
            return fit
        Z = self._map_from_trained(data, fit.map)
        Z = with_isolated_rows_drawn_in(Z, data) if problem.plan.steps else Z
        pins = problem.models[0].constraint
        return replace(fit, map=pins.place(Z) if isinstance(pins, Pins) else Z)

    def _keep(self, fit: Fit, data: Data) -> CoordinateFit:
        # Without steps, the start is the map, and duplicates stay where it has them.
        Z = data.to_all_rows(fit.map) if self.max_iter == 0 else one_point_each(fit.map, data)
        constraint = as_constraint(self.constraint)
        constraint.fit(Z := constraint.project(Z))
        self.embedding_ = constraint(Z)
        self._describe(data, Z)
        return CoordinateFit.of(replace(fit, loss=self.loss_, map=Z), data, constraint)

    def _fit_encoder(self, data: Data, device: torch.device) -> EncoderFit:
        """Train the network: by the loss alone, or first to copy the free map."""
        data = self._hold_out(data)
        loss, has_free_map = self.loss_, self.distill != 0 and self._free_loss(data) is not None
        n_anchors = count_anchors(self.encoder, self._default_head, self.distill, has_free_map, data)
        encoder = self._new_encoder(data.row_shape, data.rng("network"), n_anchors)
        loss.prepare(data)
        self.model_ = encoder.fit_scaling(data.matrix, data.rng("scaling"))
        move_networks(loss, device)
        training = self._encoder_training(data, self._rows(data.matrix, data.row_shape, device))
        self._validate(training)
        if (free_loss := self._free_loss(data)) is not None and has_free_map:
            fit = training.from_map(encoder, loss, self._free_map(self._pose(data, free_loss)))
        else:
            self._refuse_starts("this encoder has no start but its weights")
            fit = training.from_weights(encoder, loss, None if free_loss is None else self._whole_plan(data))
        rows = self._rows(data.whole.matrix, data.row_shape, device)
        Z, constraint = data.whole.for_each_row(partial(rows.through, encoder)), as_constraint(self.constraint)
        constraint.fit(Z)
        self.embedding_, encoder.projection = constraint(Z), None if self.constraint is None else constraint
        self._describe(data, constraint.place(Z))
        return EncoderFit.of(replace(fit, map=Z), data, rows, constraint)

    def _hold_out(self, data: Data) -> Data:
        """The rows to train an encoder on."""
        if self.validation_fraction:
            data, self.validation_rows_ = split(data, self.validation_fraction)
        return data

    def _validate(self, training: EncoderTraining) -> None:
        """Have an encoder's training scored on the rows that are held out."""
        if self.validation_fraction:
            data = training.data
            rows = self._rows(data.whole.matrix, data.row_shape, training.rows.device)
            judges = judges_of(data, self.validation_rows_, rows, training.rows.over(data.whole.matrix))
            every = steps_between_checks(data, self.batch_size)
            training.validation = lambda model: Validation(model, *judges, every, self.patience)

    def _restored(self, content: dict[str, Any], **fields: Any) -> EstimatorFit:
        Z, constraint = host_copy(content.get("map", self.embedding_)), as_constraint(self.constraint)
        constraint.fit(Z)
        fields |= {"loss": self._whole_loss().eval(), "settings": content["loss_settings"]}
        fields |= {"map": Z, "constraint": constraint}
        self.twins_ = vars(self).get("twins_")
        if self.encoder is not None:
            n_anchors = len(content["encoder_weights"].get("head.keys", ()))
            model = self._new_encoder(fields["row_shape"], np.random.default_rng(0), n_anchors)
            model.projection = None if self.constraint is None else constraint
            return EncoderFit.restored(content, model, **fields)
        # Not as a pair of arrays, which would be sorted again and have their ties broken another way.
        pair = content["neighbors"]
        given = None if pair is None else Neighbors(host_copy(pair[0]), host_copy(pair[1]))
        options = {"neighbors": given, "device": resolve_device(self.device), "seed": fields["seed"]}
        data = without_duplicates(self._make_data(content["rows"], content["labels"], **options), self.twins_)
        return CoordinateFit.restored(content, data, **fields)

    def _make_data(self, X: Any, y: Any, **options: Any) -> Data:
        if self.encoder is not None:  # The network stays on the device, even if its graph has no room there.
            n_bytes = graph_bytes_a_row(self._whole_loss()) * np.prod(getattr(X, "shape", ())[:1])
            options["device"] = device_with_room(options["device"], n_bytes)
        return super()._make_data(X, y, **options)

    def _new_encoder(self, row_shape: tuple[int, ...], rng: np.random.Generator, n_anchors: int) -> Encoder:
        model = Encoder(self.encoder, row_shape, self.n_components, rng, n_anchors)
        model.mixed_precision = self.mixed_precision
        return model

    # What families of built-in methods add to the public hooks.

    def _whole_loss(self) -> Loss:
        """`make_loss`, with any terms that the arguments add to it."""
        return self.make_loss()

    def _whole_plan(self, data: Data) -> Plan:
        """`make_plan`, with the schedules of those terms. It is not shown an encoder's steps and rate."""
        given = self.max_iter, self.learning_rate
        if self.encoder is not None:
            self.max_iter = self.learning_rate = None
        plan = self.make_plan(data)
        self.max_iter, self.learning_rate = given
        return plan

    def _map_from_trained(self, data: Data, points: Tensor) -> Tensor:
        """The map that trained coordinates stand for."""
        return points

    def _describe(self, data: Data, Z: Tensor) -> None:
        """Set the method's own attributes, from the rows that the loss was prepared on and the map of all."""

    def _speck(self, fit: Fit) -> float:
        """The width below which a map is a point: a trained one's unit is its kernel's, unless the loss has its own."""
        is_trained = self._map_is_coordinates and len(fit.history["step"]) >= _SPREADING_STEPS
        return _SPECK if is_trained and not data_unit(fit.loss) else 0.0

    def _free_loss(self, data: Data) -> Loss | None:
        """The loss of the free map that an encoder starts from, if it starts from one."""
        return without_decoders(self.loss_)

    @property
    def _default_head(self) -> Head:
        return "linear"

    def _encoder_training(self, data: Data, rows: Rows) -> EncoderTraining:
        settings = (self.batch_size, self.max_iter, self.learning_rate, self.distill, self.callbacks or ())
        windows = None if data.sample is None or data.sample.is_whole else StreamWindows(data.sample, data)
        project = as_constraint(self.constraint).project
        return EncoderTraining(data, rows, *settings, project, windows=windows, optimizer=self.optimizer)

    def _most_map_rows(self) -> float | None:
        return super()._most_map_rows() if self.encoder is None else self.max_map_rows

    def _rows(self, X: Any, row_shape: tuple[int, ...], device: torch.device) -> Rows:
        return Rows(X, row_shape, device)

    # From a fit to new rows.

    def _transform(self, X: Matrix, device: torch.device) -> Tensor:
        fit = self._fit
        if self.encoder is not None:
            return self._rows(X, fit.row_shape, device).through(self.model_.to(device))
        if fit.data.rows_are_placeholders():
            warnings.warn(
                "The fitted rows say nothing about the neighbours that were given with them, so where new rows land "
                "means nothing. Fit on the rows that the neighbours were found among.",
                stacklevel=3,
            )
        parts, has_formula = [], type(self).place is not Recipe.place  # An override gets rows on the host.
        for rows in row_blocks(X.shape[0], 1, 1 << 17):
            neighbors = fit.neighbors(X[rows], self.n_links)
            placed = self.place(on_host(X[rows]) if has_formula else X[rows], neighbors) * fit.constraint.unit
            parts.append(fit.constraint(placement.snap_to_equal_rows(placed, neighbors, fit.map)))
        return torch.cat(parts)

    def _gaps(self, X: Matrix, device: torch.device) -> np.ndarray:
        return self._fit.gaps(self._rows(X, self._fit.row_shape, device))

    def _inverse(self, Z: Tensor) -> Tensor:
        return self._fit.inverse(Z, resolve_device(self.device))

    def _can_invert(self) -> bool:
        return self._kind_of_input.has_features if self.encoder is None else decoder_of(self.make_loss()) is not None

    def _keeps_rows(self) -> bool:
        return self.encoder is None

    def _why_not_trained_on(self) -> str | None:
        if self.encoder is not None and self._map_is_coordinates:
            return self._fit.why_not_trained_on()
        is_trained = self._map_is_coordinates and (self._fit.history["step"] or self.max_iter == 0)
        return None if is_trained else "its map is solved for as a whole"
