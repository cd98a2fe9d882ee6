"""How fast a graph's edges shrink a map, when each pulls its row towards its far end like a spring."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.nn.functional import embedding_bag

from gpumaps.ops import Edges
from gpumaps.runtime.devices import median

_SPARE_MODES, _STEPS_A_ROUND, _FIRST_ROUNDS = 4, 8, 3
_STEP = 0.75  # A whole step would keep two rows that pull each other swapping places.


@dataclass(frozen=True)
class Rates:
    """Rates of shrinking, in the units of the weights.

    Attributes
    ----------
    modes : array
        Those of the slowest modes, rising: the lowest eigenvalues of the Laplacian but that of the constant mode.
    detail : float
        That of a typical row's offset from its neighbours. Many separate clusters have slow modes, and yet each may
        shrink to a dot.
    """

    modes: np.ndarray
    detail: float


def contraction_rates(edges: Edges, charges: Tensor, n_modes: int, rng: np.random.Generator) -> Iterator[Rates]:
    """Ever better estimates, by subspace iteration. An edge is directed, and weighed by its far end's `charges`."""
    own, n = edges.own, edges.n_rows
    starts, weights = own.indptr[:-1].int(), own.weights * charges[own.indices]

    def sums(points: Tensor) -> Tensor:
        return edges.gather_rows(embedding_bag(own.indices, points, starts, mode="sum", per_sample_weights=weights))

    degrees = sums(charges.new_ones((n, 1)))
    inverse_degrees, mean_degree = (1 / degrees).nan_to_num(posinf=0), float(degrees.mean())

    def offsets_of(points: Tensor) -> Tensor:
        return sums(points).neg_().addcmul_(degrees, points).mul_(inverse_degrees)

    def typical_length(offsets: Tensor) -> float:
        return float(median(torch.linalg.vector_norm(offsets, dim=1)))

    start = rng.random((n, min(n_modes + _SPARE_MODES, n - 1)), dtype=np.float32)
    points, detail, n_rounds = _whitened(torch.from_numpy(start).to(charges.device)), 0.0, 0
    while True:
        before = typical_length(offsets := offsets_of(points))
        for _ in range(_STEPS_A_ROUND):
            offsets = offsets_of(points.sub_(offsets, alpha=_STEP))
        if (n_rounds := n_rounds + 1) == _FIRST_ROUNDS and before:
            detail = (1 - (typical_length(offsets) / before) ** (1 / _STEPS_A_ROUND)) / _STEP * mean_degree
        points = _whitened(points)
        if n_rounds >= _FIRST_ROUNDS:
            projected = points.T @ (degrees * offsets_of(points)) / n
            yield Rates(np.sort(linalg.eigvals(projected.cpu().numpy()).real)[:n_modes], detail)


def _whitened(points: Tensor) -> Tensor:
    """Centred, with uncorrelated columns of variance 1. Only the small covariance visits the host."""
    points = points - points.mean(dim=0)
    variances, axes = np.linalg.eigh((points.T @ points).cpu().double().numpy() / len(points))
    factors = axes / np.sqrt(variances.clip(min=1e-6 * variances[-1] + 1e-30))
    return points @ torch.from_numpy(factors).float().to(points.device)
