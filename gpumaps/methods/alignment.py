"""Maps of related data sets that line up: each is trained on from the one before, and tethered to it."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone

from gpumaps.graph import Data
from gpumaps.graph.neighbor_points import N_NEAREST
from gpumaps.linalg.small_factors import turned_to_fit
from gpumaps.losses import Loss
from gpumaps.losses.base import data_unit
from gpumaps.methods.core.coordinate_fit import CoordinateFit
from gpumaps.methods.core.estimator import Estimator, like
from gpumaps.methods.core.serialization import host_copy
from gpumaps.models import Coordinates
from gpumaps.models.pins import Pins
from gpumaps.out_of_sample.arrivals import start_among
from gpumaps.out_of_sample.continuation import Continuation, continued
from gpumaps.runtime.settings import own_settings
from gpumaps.training import Plan
from gpumaps.training.problem import Problem
from gpumaps.validation.foreign import as_table

Pairs: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Rows of one set, and those of the next that correspond to them."""

_TETHER = 0.2


def align(
    estimator: Estimator, datasets: Sequence[Any] | Mapping[Any, Any], relations: Sequence[Any] | None = None
) -> Any:
    """Draw related data sets, such as time steps or the layers of a network, as maps that line up.

    The first map is the estimator's own. Each later one starts from the one before, and its rows are held near the
    rows that they correspond to. A method that solves for its map, as `PCA` does, maps each set by itself, and the
    map is turned and moved to fit the one before. So is that of a method that keeps distances, as `MDS` does, which
    starts from the one before but is not held, and is in its own set's units.

    Parameters
    ----------
    estimator : Estimator, or one of `gpumaps.compat`
        It is copied, and stays as it is. Its `pinned`, its `precomputed_knn` or an array as its `init` is for the
        first set.
    datasets : sequence of arrays, data frames, sparse matrices or tensors, or a dict of them by name
        They may differ in their columns, and with `relations` in their rows.
    relations : sequence of mappings, optional
        ``relations[i]`` maps rows of set i to rows of set i + 1, by position from 0, and may leave rows out. An
        array of pairs serves too. By default each row corresponds to the one in the same position.

    Returns
    -------
    list or dict of arrays or tensors
        A map for each set, under its name if it has one. `plot_maps` and `report` take such a dict.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import UMAP, align
    >>> X = load_iris().data
    >>> same_flower = {row: row - 30 for row in range(30, 120)}
    >>> before, after = align(UMAP(max_iter=100, random_state=0), [X[:120], X[30:]], relations=[same_flower])
    >>> before.shape, after.shape
    ((120, 2), (120, 2))
    """
    if not isinstance(estimator, Estimator) and not hasattr(estimator, "_is_adapter"):
        raise TypeError(f"estimator must be a gpumaps estimator, such as gpumaps.UMAP(), not a {type(estimator)}.")
    if getattr(estimator, "encoder", None) is not None:
        raise ValueError("align moves the points themselves, and keeps no encoder. Use a method without one.")
    if isinstance(datasets, Mapping):
        return dict(zip(datasets, align(estimator, list(datasets.values()), relations), strict=True))
    if isinstance(datasets, str) or getattr(datasets, "ndim", 3) != 3 or not len(datasets):
        raise ValueError(
            "datasets must be a list or a dict of one or more data sets, as in align(estimator, [X1, X2])."
        )
    all_pairs = _read_relations(relations, [_count_rows(X, place) for place, X in enumerate(datasets)])

    model: Any = clone(estimator).fit(datasets[0])
    model = model if isinstance(model, Estimator) else model.estimator_
    maps, trains_on = [model.embedding_], model._why_not_trained_on() is None
    if hasattr(model, "pinned"):
        model.set_params(pinned=None, init=model.init if isinstance(model.init, str) else "auto")
    if not trains_on:
        model.set_params(n_components=maps[0].shape[1])  # A share of the variance would give each set its own number.
    fit = model._fit
    for X, (earlier, later) in zip(datasets[1:], all_pairs, strict=True):
        draft = model._unfitted_copy()
        if trains_on:
            with draft._working() as device:
                fit = draft._continue(draft._read(X, None, None, device), _Alignment(fit, earlier, later))
        Z = (draft if trains_on else draft.fit(X)).embedding_
        # A tether would bend a map of distances, so that is only turned. Moving it would break a constraint.
        if not trains_on or (data_unit(fit.loss) and model.constraint is None):
            with own_settings():
                Z = turned_to_fit(Z := host_copy(Z), later, host_copy(maps[-1])[earlier].to(Z))
        maps.append(like(X, Z))
    return maps


class _Alignment(Continuation):
    """Starts with `rows` at the points that an `earlier` fit has for their `partners`."""

    def __init__(self, earlier: CoordinateFit, partners: np.ndarray, rows: np.ndarray) -> None:
        self.rows, self.targets = rows, earlier.map[partners]
        self.unit, self.constraint = data_unit(earlier.loss), earlier.constraint

    def pose(self, data: Data, loss: Loss, plan: Plan, pins: Pins | None) -> Problem:
        unit = data_unit(loss)
        # Of several points for one row, the first counts: their mean may lie between clusters.
        tied, firsts = np.unique(data.to_all_rows(np.arange(data.n))[self.rows], return_index=True)
        held, anchors = np.isin(np.arange(data.n), tied), self.targets[firsts].float()
        if unit:
            anchors = anchors * (unit / self.unit)
        if held.all():
            start = anchors.to(data.device)
        else:
            loose = data.index.narrowed(data.matrix[np.flatnonzero(~held)], tied)
            start = start_among(data, anchors, held, data.index.subset(tied).neighbors_or_gaps(N_NEAREST, loose))
        # The whole plan, as rows whose cluster has changed can reach it only while the repulsion is weak.
        model = Coordinates(start, constraint=self.constraint)
        return continued(data, loss, plan, model, held, tether=0 if unit else _TETHER)


def _count_rows(X: Any, place: int) -> int:
    shape = np.shape(as_table(X))
    if len(shape) != 2:
        raise ValueError(f"datasets[{place}] must be 2-D, rows by columns, but has shape {shape}.")
    return shape[0]


def _read_relations(relations: Sequence[Any] | None, sizes: list[int]) -> list[Pairs]:
    if relations is None:
        if len(set(sizes)) > 1:
            raise ValueError(
                f"The sets have {', '.join(map(str, sizes))} rows, so these cannot correspond by position. "
                "Say which do with relations=[{row: row in the next set}, ...]."
            )
        return [(np.arange(n), np.arange(n)) for n in sizes[1:]]
    if isinstance(relations, Mapping) or len(relations) != len(sizes) - 1:
        raise ValueError(f"relations must be a list of {len(sizes) - 1} mappings, one from each set to the next.")
    return [_read_pairs(relation, place, sizes) for place, relation in enumerate(relations)]


def _read_pairs(relation: Any, place: int, sizes: list[int]) -> Pairs:
    pairs = np.asarray(list(relation.items()) if hasattr(relation, "keys") and np.ndim(relation) < 2 else relation)
    if not pairs.size:
        raise ValueError(f"relations[{place}] is empty, so nothing ties set {place + 1} to set {place}.")
    if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu":
        raise ValueError(f"relations[{place}] must map row numbers to row numbers, or be an array of such pairs.")
    for rows, which in zip(pairs.T, (place, place + 1), strict=True):
        for row in rows[(rows < 0) | (rows >= sizes[which])][:1]:
            raise ValueError(
                f"relations[{place}] names row {row} of set {which}, whose rows are 0 to {sizes[which] - 1}."
            )
    earlier, later = pairs.T.astype(np.int64, order="C")
    return earlier, later
