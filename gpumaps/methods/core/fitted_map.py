"""What a recipe keeps from its fit."""

from dataclasses import replace
from threading import RLock
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.losses import Loss
from gpumaps.losses.base import graphs_of, is_sharded, parts_of
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.metrics import in_unit
from gpumaps.out_of_sample.growing_neighbors import as_lists, measure_lists
from gpumaps.out_of_sample.linearized_loss import LinearizedLoss
from gpumaps.out_of_sample.novelty import nearest_rows
from gpumaps.out_of_sample.novelty.baseline import Baseline
from gpumaps.out_of_sample.novelty.centres import baseline_of_centres, gaps_to_centres
from gpumaps.out_of_sample.placement import place_rows
from gpumaps.runtime.caching import computed_once
from gpumaps.runtime.checkpointing import NO_CHECKPOINTS
from gpumaps.runtime.device_rows import on_host
from gpumaps.runtime.ranks import ONE_PROCESS
from gpumaps.runtime.settings import own_settings
from gpumaps.training.plan import set_on_loss
from gpumaps.training.row_loader import Rows
from gpumaps.validation.arrays import Matrix

# Held while a loss is changed. One for all models, as a lock of their own could not be copied or pickled.
_lock = RLock()


class FittedMap:
    """The loss, the map and the rows, and what placing new rows works out from them when first needed.

    `settings` are the loss's scheduled attributes, as the last step of the plan has them. `neighbor_lists` has the
    result of each search among the distinct rows, without distances, so that none has to be made again.
    """

    def __init__(self, loss: Loss, data: Data | None, twins: np.ndarray | None = None) -> None:
        self.loss, self.map, self._data = loss, torch.empty(0, device="cpu"), data
        self.settings: dict[str, float] = {}
        self.neighbor_lists: list[np.ndarray] = []
        self._distinct, self._places = data, None
        if data is not None and twins is not None:
            firsts, self._places = np.unique(twins, return_inverse=True)
            self._distinct = data.subset(firsts)
        self._is_prepared = True
        self._learnt: dict[str, Tensor] = {}
        self._linearized: LinearizedLoss | None = None

    @property
    def data(self) -> Data:
        """The fitted rows. A model with an encoder does not keep them."""
        assert self._data is not None
        return self._data

    @property
    def distinct(self) -> Data:
        """Those that the loss is prepared on: without the repeats that the `twins` name, if they were given."""
        assert self._distinct is not None
        return self._distinct

    def with_repeats(self, per_distinct_row: Any) -> Any:
        """An array or a tensor with an entry for every fitted row."""
        return per_distinct_row if self._places is None else per_distinct_row[self._places]

    def neighbors(self, X: Matrix, k: int) -> Neighbors:
        """The `k` nearest distinct rows of new rows, by their numbers among all fitted rows."""
        data, index = self.distinct, self.distinct.index
        found = index.neighbors(min(k, data.n), self._to_distinct(X) if data.metric == "precomputed" else X)
        if (limit := index.greatest_distance()) is not None:
            # A row that shares nothing with any has to go somewhere, and keeps them all.
            near = found.distances[:, :1] < limit
            found = replace(found, distances=found.within(limit).distances.where(near, found.distances))
        return _renumbered(found, None if self._places is None else data.rows)

    def place(self, X: Matrix, neighbors: Neighbors) -> Tensor:
        """The points at which the loss of new rows with these `neighbors` is lowest."""
        return place_rows(self._linearized_loss(), X, _renumbered(neighbors, self._places))

    @computed_once
    def baseline(self) -> Baseline:
        """What the novelty of new rows is measured against, from the rows that are kept."""
        rng = self.data.rng("novelty")
        if self.data.metric == "precomputed":
            return nearest_rows.given_baseline(self.data.index, rng)
        return nearest_rows.searched_baseline(self._without_repeats(), rng)

    def baseline_to_keep(self, rows: Rows) -> Baseline:
        """The same for a model that is about to let go of its `rows`. Precomputed distances need none of them."""
        data = self.data
        if data.metric == "precomputed":
            return self.baseline()
        return baseline_of_centres(rows, data.metric, data.rng("novelty"))

    def gaps(self, rows: Rows, metric: Any, centres: np.ndarray | None) -> np.ndarray:
        """How far new rows lie from the fitted ones, or from the `centres` that stand for those."""
        if centres is not None:
            return gaps_to_centres(rows, centres, metric)
        if metric == "precomputed":
            return nearest_rows.given_gaps(in_unit(on_host(rows.source), self._data.index.unit if self._data else 1))
        return nearest_rows.searched_gaps(self._without_repeats(), rows.source)

    def keep(self, Z: Tensor, keep_rows: bool) -> None:
        """Take the map, and let go of what only training needed."""
        self.map = Z.detach().cpu().clone()
        self._free_layouts()
        if not keep_rows:
            self._data = self._distinct = None
            for part in parts_of(self.loss):
                part.forget_rows()
            return
        if self.distinct.metric != "precomputed":  # Those are read, not searched for.
            whole = [found for found in self.distinct.found_neighbors.values() if found.own is found]
            self.neighbor_lists = [as_lists(found) for found in whole]
        self.distinct.forget_found_neighbors()
        self.distinct.ranks, self.distinct.checkpointer = ONE_PROCESS, NO_CHECKPOINTS
        if is_sharded(self.loss):  # One process places new rows, and needs a graph of its own for that.
            self.prepare_when_needed({name: value.clone() for name, value in self.loss.state_dict().items()})

    def restore_lists(self, saved: list[Any]) -> None:
        """Take the `neighbor_lists` of a saved model. The kernels that read them do not check their bounds."""
        self.neighbor_lists, n = [np.asarray(lists) for lists in saved], self.distinct.n
        for lists in self.neighbor_lists:
            if lists.dtype.kind != "i" or lists.shape[:-1] != (n,) or not -1 <= lists.min() <= lists.max() < n:
                raise IndexError("its neighbour lists are not those of its rows")

    def prepare_when_needed(self, learnt: dict[str, Tensor]) -> None:
        """Have `prepared_loss` prepare the loss, and give it the state that it had `learnt`."""
        self._learnt, self._is_prepared = learnt, False

    def prepared_loss(self) -> Loss:
        """The loss. That of a loaded model is prepared now, if it has not been."""
        if not self._is_prepared:
            with _lock:
                if not self._is_prepared:  # Another thread may have done it meanwhile.
                    self._prepare()
        return self.loss

    def _prepare(self) -> None:
        data = self.distinct
        with own_settings():
            data.found_neighbors = {kept.shape[1]: measure_lists(data.index, kept) for kept in self.neighbor_lists}
            self.loss.prepare(data)
        data.forget_found_neighbors()
        if self._learnt:
            self.loss.load_state_dict(self._learnt, strict=False)
        self.loss.to(self.data.device)
        self._is_prepared = True

    @computed_once
    def _without_repeats(self) -> Index:
        return nearest_rows.without_repeats(self.distinct)

    def _to_distinct(self, D: Matrix) -> Matrix:
        """Distances to the distinct rows, from those to all. A sparse matrix may store only that to a repeat."""
        if self._places is None or not sparse.issparse(D):
            return D[:, self.distinct.rows]
        stored = D.tocoo()
        ends, once = np.unique([stored.row, self._places[stored.col]], axis=1, return_index=True)
        return sparse.csr_array((stored.data[once], tuple(ends)), (D.shape[0], self.distinct.n))

    def _linearized_loss(self) -> LinearizedLoss:
        """The forces on a new row."""
        if self._linearized is None:  # A model that is ready need not wait for another.
            with _lock:
                self._linearized = self._linearized or self._linearize()
        return self._linearized

    def _linearize(self) -> LinearizedLoss:
        before = set_on_loss(self.prepared_loss(), self.settings)
        try:
            return LinearizedLoss(self.loss, self.map[self.distinct.rows].to(self.data.device))
        finally:
            set_on_loss(self.loss, before)
            self._free_layouts()

    def _free_layouts(self) -> None:
        for edges in graphs_of(self.loss):
            edges.forget_derived()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_linearized": None}


def _renumbered(neighbors: Neighbors, numbers: Any) -> Neighbors:
    if numbers is None:
        return neighbors
    return replace(neighbors, indices=torch.from_numpy(numbers).to(neighbors.indices)[neighbors.indices])
