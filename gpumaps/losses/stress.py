"""The loss of MDS and Isomap."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.target_distances import TargetDistances, edge_error, weighted
from gpumaps.losses.base import Loss, TrueUnless
from gpumaps.losses.batch import Batch
from gpumaps.ops import reference
from gpumaps.ops.stress import stress_sum
from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arguments import Count, check_arguments

Weights: TypeAlias = Literal["uniform", "sammon"]
Landmarks: TypeAlias = Annotated[int, Field(ge=3)]

_MEASURED_PAIRS = 1 << 18


class Stress(Loss):
    """The mean over all pairs of ``w (δ - d)²``, for distances δ in the data and d on the map.

    The map is in the data's units. The value is not: distances count in units of their root mean square.

    Parameters
    ----------
    weights : {"uniform", "sammon"}
        w is 1, or 1 / δ. It is 0 where δ is missing, and under "sammon" where δ is 0.
    metric_mds : bool
        If False, only the order of the distances counts: isotonic regression refits δ to the map at every step.
        Second derivatives treat the refitted δ as constant.
    sampled : bool, optional
        Pair each row with some of the landmarks in a step, not with all rows. By default, on large data. Only the row
        then moves, and not its landmark, so the gradient is an estimate and not the derivative of the step's value.
    n_landmarks : int, optional
        How many rows to draw as landmarks.
    n_neighbors : int, optional
        Measure δ along the graph of this many neighbours, as Isomap does.
    """

    has_true_gradient: Any = TrueUnless(lambda self: getattr(self, "targets", self).sampled or False)

    def __init__(
        self,
        weights: Weights = "uniform",
        metric_mds: bool = True,
        sampled: bool | None = None,
        n_landmarks: Landmarks | None = None,
        n_neighbors: Count | None = None,
    ) -> None:
        check_arguments(Stress, locals())
        super().__init__()
        if not metric_mds and (sampled or n_landmarks):
            raise ValueError("metric_mds=False ranks all pairs, so it cannot sample them or use landmarks.")
        self.weights, self.metric_mds, self.n_landmarks = weights, metric_mds, n_landmarks
        self.sampled, self.n_neighbors = sampled, n_neighbors

    @property
    def merges_repeats(self) -> bool:  # type: ignore[override]
        """Between plain distances a duplicate crowds nothing out, and counts as often as it occurs."""
        return self.n_neighbors is not None

    def prepare(self, data: Data) -> None:
        sammon, sampled = self.weights == "sammon", self.sampled if self.metric_mds else False
        self.targets = TargetDistances(data, sammon, not self.metric_mds, sampled, self.n_landmarks, self.n_neighbors)
        self.edges, self.map_unit = self.targets.edges, self.targets.unit / 2

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        return batch.mean_stress(Z / self.targets.unit, self.targets)

    def forget_rows(self) -> None:
        vars(self).pop("targets", None)

    def inverse_curvature(self, exact: bool) -> Callable[[Tensor], Tensor]:
        """What turns a gradient into the Guttman transform; unless `exact`, into a safe step for each row by itself."""
        targets, n = self.targets, self.targets.data.n
        if self.edges is not None and targets.graph is not None:
            assert self.edges.scales is not None
            strengths = self.edges.weights * self.edges.scales
            inverse = _reciprocal(strengths.new_zeros(n).index_add_(0, self.edges.rows, strengths))
        elif (weights := targets.table()[1]) is None:
            inverse = torch.full((1, 1), 1 / n, dtype=torch.float32, device=targets.data.device)
        elif exact:
            inverse = _laplacian_inverse(weights)
        else:
            degrees = [weights[:, window].mean(dim=1) * n for window in targets.windows]
            inverse = _reciprocal(torch.stack(degrees).amax(dim=0))
        apply = torch.mul if inverse.shape[1] == 1 else torch.matmul
        # The unit comes in twice, as its square may be out of range.
        return lambda gradient: apply(inverse, gradient * targets.unit * (targets.n_pairs / 2)) * targets.unit

    def measure(self, Z: Tensor) -> float:
        """``Σ w (δ - d)²`` in the data's units, estimated if pairs are sampled; Kruskal's stress-1 if non-metric."""
        targets, n = self.targets, len(Z)
        Z = Z.detach() / targets.unit
        if not self.metric_mds:
            return targets.monotone_fit().stress(Z)
        if self.edges is not None and targets.graph is not None:
            total = reference.edge_rows(Z, Z, self.edges, edge_error, None, None).sum() / 2
        elif targets.sampled and targets.paths is None:
            total = self._mean_over_fresh_pairs(Z) * targets.n_pairs
        else:
            total = stress_sum(Z, Z[targets.landmarks_on_device], *targets.table()) * (
                n / len(targets.landmarks_on_device) / 2
            )
        return float(total) * targets.unit ** (1 if targets.sammon else 2)

    def _mean_over_fresh_pairs(self, Z: Tensor) -> Tensor:
        """The map was fitted to the landmarks, so their stress would flatter it."""
        data = self.targets.data
        if self.targets.n_pairs <= _MEASURED_PAIRS:
            i, j = np.triu_indices(data.n, 1)
        else:
            i = np.repeat(np.arange(data.n), -(-_MEASURED_PAIRS // data.n))
            j = (i + data.rng("stress").integers(1, data.n, len(i))) % data.n
        distances = data.index.pair_distances(i, j) / self.targets.unit
        distances, weights = weighted(distances, self.targets.sammon, self.targets.has_gaps)
        errors = ((Z[i] - Z[j]).norm(dim=1) - distances).square()
        return (errors if weights is None else errors * weights).mean()


class AnchoredStress(Loss):
    """The stress of new rows against fixed landmarks: the sum over the rows of half their weighted mean error².

    A gradient step of size 1 on it is each row's own Guttman transform.
    """

    def __init__(self, landmarks: Tensor, distances: Tensor, weights: Tensor | None) -> None:
        super().__init__()
        self.landmarks, self.distances = landmarks, distances
        self.weights = None if weights is None else weights * _reciprocal(weights.mean(dim=1))

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        return stress_sum(Z, self.landmarks, self.distances, self.weights) / (2 * len(self.landmarks))


def _reciprocal(degrees: Tensor) -> Tensor:
    return torch.where(degrees > 0, 1 / degrees, 0)[:, None]


def _laplacian_inverse(weights: Tensor) -> Tensor:
    """The pseudo-inverse's stand-in: it acts alike on gradients, which sum to zero."""
    n = len(weights)
    require_memory(28 * n**2, f"SMACOF with weights on {n:,} rows", "Use solver='gradient' or 'stochastic'.")
    laplacian = weights.cpu().double().fill_diagonal_(0).neg_()
    laplacian = (laplacian + laplacian.T).div_(2)
    degrees = -laplacian.sum(dim=1)
    typical = float(degrees.median()) or 1.0
    # The ridge only shortens steps, and keeps the rounding errors of very heavy pairs from growing.
    laplacian.diagonal().copy_(degrees + 1e-6 * (degrees + typical))
    return torch.cholesky_inverse(torch.linalg.cholesky(laplacian.add_(typical / n))).to(weights)
