"""The fit of free coordinates, which keeps its rows in order to place new ones among them."""

from dataclasses import dataclass, replace
from functools import partial
from threading import RLock
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.losses import Loss
from gpumaps.losses.base import graphs_of, is_sharded
from gpumaps.methods.core.estimator_fit import EstimatorFit
from gpumaps.methods.core.serialization import host_copy, load_weights
from gpumaps.models import Constraint, Coordinates
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.metrics import in_unit
from gpumaps.out_of_sample.growing_neighbors import as_lists, measure_lists
from gpumaps.out_of_sample.inverse import interpolate_rows
from gpumaps.out_of_sample.linearized_loss import LinearizedLoss
from gpumaps.out_of_sample.novelty import nearest_rows
from gpumaps.out_of_sample.novelty.baseline import Baseline
from gpumaps.out_of_sample.placement import place_rows
from gpumaps.runtime.caching import computed_once
from gpumaps.runtime.device_rows import on_host
from gpumaps.runtime.settings import own_settings
from gpumaps.training.plan import set_on_loss
from gpumaps.training.problem import Fit
from gpumaps.training.row_loader import Rows
from gpumaps.validation.arrays import Matrix

# Held while a loss is changed. One for all models, as a lock of their own could not be copied.
_lock = RLock()


@dataclass(frozen=True, eq=False, kw_only=True)
class CoordinateFit(EstimatorFit):
    """Its `map` is on the host, and has a point for each of the caller's rows.

    Attributes
    ----------
    data : Data
        The rows that the loss is prepared on.
    neighbor_lists : list of arrays
        The result of each search among those, without distances, so that none has to be made again.
    learnt : dict or None
        The state to give the loss, if that has yet to be prepared.
    pins : array or None
        Every row's pinned place, if `update` has added some to those of the argument.
    """

    data: Data
    neighbor_lists: list[np.ndarray]
    learnt: dict[str, Tensor] | None = None
    pins: np.ndarray | None = None

    @classmethod
    def of(cls, fit: Fit, data: Data, constraint: Constraint) -> Self:
        """Keep a fit whose map has all rows, and let go of what only training needed."""
        searches = data.found_neighbors.values() if data.index.has_features else ()  # Others are read, not searched.
        lists = [as_lists(found) for found in searches if found.own is found]
        data.end_fit()
        _free_layouts(fit.loss)
        # A loss that holds only a part of its graph cannot place new rows.
        learnt = (
            {name: value.clone() for name, value in fit.loss.state_dict().items()} if is_sharded(fit.loss) else None
        )
        kept: dict[str, Any] = vars(fit) | {
            "model": Coordinates(constraint(fit.map)),
            "map": host_copy(fit.map),
            "constraint": constraint,
        }
        return cls(**kept, seed=data.seed, row_shape=data.row_shape, data=data, neighbor_lists=lists, learnt=learnt)

    @classmethod
    def restored(cls, content: dict[str, Any], data: Data, **fields: Any) -> Self:
        """The fit whose `saved_parts` are in `content`."""
        lists = [np.asarray(saved) for saved in content.get("neighbor_lists", [])]
        for saved in lists:  # The kernels that read them do not check their bounds.
            if (
                saved.dtype.kind != "i"
                or saved.shape[:-1] != (data.n,)
                or not -1 <= saved.min() <= saved.max() < data.n
            ):
                raise IndexError("its neighbour lists are not those of its rows")
        model = Coordinates(fields["constraint"](fields["map"]).to(data.device))
        fit = cls(model=model, data=data, neighbor_lists=lists, learnt={}, pins=content.get("pins"), **fields)
        if not content["loss_weights"]:
            return fit
        load_weights(fit.prepared_loss(), content["loss_weights"], "loss", strict=False)
        return replace(fit, learnt=None)

    def saved_parts(self, attributes: dict[str, Any]) -> dict[str, Any]:
        data, given = self.data.whole, self.data.given_neighbors
        return super().saved_parts(attributes) | {
            "rows": data.X,
            "labels": data.labels if data.measurements is None else data.measurements,
            "neighbors": None if given is None else (given.indices, given.distances),
            "neighbor_lists": self.neighbor_lists,
            "pins": self.pins,
        }

    def neighbors(self, X: Matrix, k: int) -> Neighbors:
        """The `k` nearest of `data`'s rows to new rows, by their numbers among the caller's."""
        data, index = self.data, self.data.index
        found = index.neighbors(min(k, data.n), self._narrowed(X))
        if (limit := index.greatest_distance()) is not None:
            # A row that shares nothing with any has to go somewhere, and keeps them all.
            near = found.distances[:, :1] < limit
            found = replace(found, distances=found.within(limit).distances.where(near, found.distances))
        return _renumbered(found, data.rows)

    def place(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        """The points at which the loss of new rows with these `neighbors` is lowest."""
        return place_rows(self._linearized_loss(), self._narrowed(X), _renumbered(neighbors, self.data.places))

    def inverse(self, Z: Tensor, device: torch.device) -> Tensor:
        """The rows that points stand for, interpolated from the fitted ones."""
        return interpolate_rows(Z.cpu(), self.constraint(self.map), self.data.whole.X, self.data.metric)

    @computed_once
    def usable_baseline(self) -> Baseline:
        rng = self.data.rng("novelty")
        if self.data.index.has_features:
            return nearest_rows.searched_baseline(self._rows_for_novelty(), rng).usable()
        return nearest_rows.given_baseline(self.data.whole.index, rng).usable()

    def gaps(self, rows: Rows) -> np.ndarray:
        """How far new rows lie from the fitted ones."""
        if self.data.index.has_features:
            return nearest_rows.searched_gaps(self._rows_for_novelty(), rows.source)
        return nearest_rows.given_gaps(in_unit(on_host(rows.source), self.data.index.unit))

    def prepared_loss(self) -> Loss:
        return self.loss if self.learnt is None else self._newly_prepared()

    @partial(computed_once, lock=_lock)
    def _newly_prepared(self) -> Loss:
        data = self.data
        with own_settings():
            data.found_neighbors = {kept.shape[1]: measure_lists(data.index, kept) for kept in self.neighbor_lists}
            self.loss.prepare(data)
        data.end_fit()
        if self.learnt:
            self.loss.load_state_dict(self.learnt, strict=False)
        return self.loss.to(data.device)

    @partial(computed_once, lock=_lock)
    def _linearized_loss(self) -> LinearizedLoss:
        before = set_on_loss(self.prepared_loss(), self.settings)
        try:
            return LinearizedLoss(self.loss, self.map[self.data.rows].to(self.data.device))
        finally:
            set_on_loss(self.loss, before)
            _free_layouts(self.loss)

    @computed_once
    def _rows_for_novelty(self) -> Index:
        return nearest_rows.distinct_rows(self.data)

    def _narrowed(self, X: Matrix) -> Matrix:
        data = self.data
        return data.index.narrowed(X, data.rows, data.places) if isinstance(data.rows, np.ndarray) else X

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, LinearizedLoss)}


def _free_layouts(loss: Loss) -> None:
    for edges in graphs_of(loss):
        edges.forget_derived()


def _renumbered(neighbors: Neighbors, numbers: Any) -> Neighbors:
    if not isinstance(numbers, np.ndarray):
        return neighbors
    return replace(neighbors, indices=torch.from_numpy(numbers).to(neighbors.indices)[neighbors.indices])
