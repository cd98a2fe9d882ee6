"""Class labels as graphs: reweighing a fuzzy graph, and drawing each row's classmates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph.data import Data
from gpumaps.ops import Edges
from gpumaps.validation.labels import as_numbers

_UNLABELLED_PENALTY = 1.0
_TYPICAL_GAP = 2 / math.sqrt(math.pi)  # Between two draws from a standard normal.


def supervise(edges: Edges, labels: Tensor, target_weight: float) -> Edges:
    """Weaken the edges of a symmetric graph that join unlike labels, and less so those of rows labelled -1.

    Labels that are floats are measurements, with NaN for none, and are as unlike as they are far apart.
    """
    own, penalty = edges.own, min(2.5 / max(1 - target_weight, 1e-9), 30.0)
    here, there = edges.pick_own(labels)[own.rows], labels[own.indices]
    if labels.is_floating_point():  # Rows as far apart as two random ones count as of different classes.
        unlikeness = ((here - there).abs() / _TYPICAL_GAP).clamp(max=1)
        factors, unknown = (-penalty * unlikeness).exp(), unlikeness.isnan()
    else:
        factors, unknown = own.weights.new_tensor(math.exp(-penalty)).where(here != there, 1), (here < 0) | (there < 0)
    weights = own.weights * factors.masked_fill(unknown, math.exp(-_UNLABELLED_PENALTY))
    # Each row gets back one edge of full weight, so that none floats free.
    largest = weights.new_zeros(own.n_rows).scatter_reduce_(0, own.rows.long(), weights, "amax").clamp(min=1e-37)
    a, b = weights / largest[own.rows], weights / edges.gather_rows(largest)[own.indices]
    return edges.reweighted(lambda _: a + b - a * b)


def with_classes_apart(start: Tensor, labels: Tensor, factor: float) -> Tensor:
    """A start in which each class is moved whole, so that the classes' centres are `factor` times as far apart."""
    classes, points = np.unique(labels.cpu().numpy(), return_inverse=True)[1], start.cpu().numpy()
    centres = np.column_stack([np.bincount(classes, axis) for axis in points.T]) / np.bincount(classes)[:, None]
    return start + (factor - 1) * torch.from_numpy((centres - points.mean(axis=0))[classes].astype(np.float32)).to(
        start.device
    )


def as_measurements(y: Any, data: Data) -> Tensor:
    """A caller's continuous labels, standardised; NaN for a row without one."""
    values = as_numbers(y, "y")
    if values.shape != (data.n, 1) or np.isnan(values).all():
        raise ValueError(f"With target_metric, y must hold one number for each of the {data.n} rows.")
    standardized = (values[:, 0] - np.nanmean(values)) / (np.nanstd(values) or 1.0)
    return torch.from_numpy(standardized.astype(np.float32)).to(data.device)


def classmates(data: Data, count: int) -> Tensor:
    """`count` random rows of each row's class, itself among those drawn from. A row without one gets itself."""
    rows = np.arange(data.n)
    labels = np.full(data.n, -1) if data.labels is None else data.labels.cpu().numpy()
    groups = np.unique(np.where(labels < 0, -1 - rows, labels), return_inverse=True)[1]
    sizes, members = np.bincount(groups), np.argsort(groups, kind="stable")
    offsets = data.rng("classmates").integers(sizes[groups, None], size=(data.n, count))
    drawn = members[(np.cumsum(sizes) - sizes)[groups, None] + offsets]
    return torch.from_numpy(drawn.astype(np.int32)).to(data.device)


def needs_neighbors(data: Data, views: bool) -> bool:
    """Whether some row has neither a class nor views of itself to be pulled towards."""
    return not views and (data.labels is None or bool((data.labels < 0).any()))
