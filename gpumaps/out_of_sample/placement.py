"""Placing new rows on a finished map, which stays as it is."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpumaps.graph import Neighbors
from gpumaps.graph.target_distances import weighted
from gpumaps.losses import Batch
from gpumaps.losses.stress import AnchoredStress
from gpumaps.models import Coordinates
from gpumaps.models.coordinates import Offsets
from gpumaps.ops.backends.selection import host_stage
from gpumaps.out_of_sample.linearized_loss import LinearizedLoss
from gpumaps.runtime.devices import median
from gpumaps.runtime.progress import show_progress
from gpumaps.training import Momentum, Phase, Plan, Ramp, Trainer
from gpumaps.validation.arrays import Matrix, row_blocks

_TRIED_STARTS = 10
_PLAN = Plan([Phase(30, Ramp(0.3, 0.003, "geometric"))])
_STRESS_PLAN = Plan([Phase(60, 1.0)], partial(Momentum, momentum=0.6, gains=False))
# A row this much nearer to one fitted row than to its farthest neighbour is drawn towards that row's point.
_NEARLY_EQUAL = 0.15
_STRAY = 2  # In spacings of the points.


def place_rows(loss: LinearizedLoss, X: Matrix, neighbors: Neighbors) -> Tensor:
    """The points at which new rows with these nearest fitted rows have the lowest loss."""
    if (targets := loss.targets) is None:
        return _settle_by_forces(loss, neighbors)
    Z, blocks = loss.Z.cpu(), landmark_blocks(X, neighbors, len(targets.landmarks))
    return torch.cat(
        [
            settle_by_stress(Z, targets.landmarks, targets.from_new_rows(rows), near, targets.sammon)
            for rows, near in blocks
        ]
    )


def _settle_by_forces(fitted: LinearizedLoss, neighbors: Neighbors) -> Tensor:
    """Start each new row on whichever neighbour's point suits it best, and let it settle."""
    loss = fitted.for_rows(neighbors)
    present = torch.where(neighbors.distances.isfinite(), neighbors.indices, neighbors.indices[:, :1])
    candidates = fitted.Z[present[:, :_TRIED_STARTS]]
    if not loss.pulls:  # Nothing in the loss ties a row to its neighbours.
        return median(candidates, 1)
    with torch.no_grad():
        energies = torch.stack([loss.energies(points.contiguous()) for points in candidates.unbind(dim=1)], dim=1)
    start = candidates[torch.arange(len(candidates), device=candidates.device), energies.argmin(dim=1)]
    reach = median((candidates - start[:, None]).norm(dim=2), 1)
    low, high = fitted.Z.aminmax(dim=0)  # The map's repulsion is known only within its bounding box.
    model = Offsets(start, reach, low, high)
    Trainer(model, loss, _PLAN, lambda step: Batch(len(start)), stage="placing").run()
    n, n_axes = fitted.Z.shape
    spacing = n ** (-1 / max(n_axes, 2)) * (high - low).amax()  # Of the map's points, if they were spread evenly.
    return _without_strays(model().detach(), candidates, spacing)


def _without_strays(points: Tensor, candidates: Tensor, spacing: Tensor) -> Tensor:
    """Draw a row back to the nearest of its `candidates` if it has settled far from them all.

    Neighbours that lie all over the map pull less than the map repels, and the row would read as new territory.
    """
    gaps, nearest = (candidates - points[:, None]).norm(dim=2).min(dim=1, keepdim=True)
    homes = candidates.take_along_dim(nearest[:, :, None], dim=1)[:, 0]
    return torch.where(gaps > _STRAY * spacing, homes + (points - homes) * (spacing / gaps), points)


def landmark_blocks(X: Matrix, neighbors: Neighbors, n_landmarks: int) -> Iterator[tuple[Matrix, Neighbors]]:
    """New rows and their neighbours on the CPU, few enough at a time to hold their distances to the landmarks."""
    near = neighbors.to("cpu")
    for rows in row_blocks(X.shape[0], n_landmarks, 1 << 22):
        yield X[rows], Neighbors(near.indices[rows], near.distances[rows])


def settle_by_stress(
    Z: Tensor,
    landmarks: np.ndarray,
    distances: Tensor,
    neighbors: Neighbors,
    sammon: bool,
    as_targets: Callable[[Tensor], Tensor] = lambda distances: distances,
) -> Tensor:
    """Start each new row on its nearest row's point, and lower its stress at these `distances` to the landmarks."""
    anchors = Z[landmarks].float()
    unit = float(anchors.abs().max()) or 1.0
    _, weights = weighted(distances / unit, sammon, bool(distances.isnan().any()))
    loss = AnchoredStress(anchors / unit, as_targets(distances.nan_to_num()) / unit, weights)
    model, batch = Coordinates(Z[neighbors.indices[:, 0].long()].float() / unit), Batch(len(distances))
    with show_progress(False), host_stage():
        Trainer(model, loss, _STRESS_PLAN, lambda step: batch).run()
    return model().detach() * unit


def snap_to_equal_rows(placed: Tensor, neighbors: Neighbors, Z: Tensor) -> Tensor:
    """Move a row that equals a fitted row onto that row's point, and one that nearly does most of the way."""
    nearest, farthest = neighbors.distances[:, 0], neighbors.distances.nan_to_num(posinf=0).amax(dim=1)
    share = torch.where(nearest == 0, 1.0, (1 - nearest / (_NEARLY_EQUAL * farthest)).clamp(min=0))
    return placed.lerp(Z[neighbors.indices[:, 0].to(Z.device)].to(placed), share[:, None].to(placed))
