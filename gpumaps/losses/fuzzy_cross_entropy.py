"""UMAP's loss."""

from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.neighborhoods import fuzzy_graph
from gpumaps.graph.supervision import supervise
from gpumaps.losses.base import Loss, TrueUnless
from gpumaps.losses.batch import Batch
from gpumaps.ops import Edges
from gpumaps.validation.arguments import Count, NonNegative, Positive, Share, check_arguments


class FuzzyCrossEntropy(Loss):
    """Binary cross-entropy between a fuzzy graph and the map similarity ``v = 1 / (1 + a s^b)``, per row.

    It is ``-Σ w_ij log v_ij - (r / (n - 1)) Σ (d_i + d_j) / 2 · log(1 - v_ij)``, over `n`. The second sum runs
    over all pairs, with `d` a row's degree and `r` the `negative_sample_rate`: the weights that negative
    sampling gives it, which are what draws the familiar maps.

    Parameters
    ----------
    n_neighbors : int
        The size of a neighbourhood, counting the row itself.
    min_dist, spread : float
        Similarity is about 1 out to `min_dist`, and then decays over `spread`.
    negative_sample_rate : float
        The weight of repulsion against attraction.
    target_weight : float
        How much labels count, if there are any, from 0 to 1.
    n_samples : int
        The negative samples drawn for each row, in each step, to estimate the repulsion.
    max_force : float or None
        A bound on one pair's repulsive force, which is otherwise infinite at distance 0. It acts on the gradient
        alone, which is then not the value's derivative, and may differ from it by half or more. For that, pass None.
    a, b : float, optional
        The similarity's own parameters, in place of `min_dist` and `spread`. Give both or neither.

    Attributes
    ----------
    affinities : Edges
    a, b : float
    repulsion_weight : float
        A factor on the second sum, for schedules to set.
    shows_full_repulsion : bool
        Let `repulsion_weight` act on the gradient alone. The value then falls while the weight is ramped up, where it
        would rise as if the fit diverged.
    """

    merges_repeats = True
    shows_full_repulsion = False
    has_true_gradient: Any = TrueUnless(
        lambda self: self.max_force is not None or (self.shows_full_repulsion and self.repulsion_weight != 1)
    )

    def __init__(
        self,
        n_neighbors: Annotated[int, Field(ge=2)] = 15,
        min_dist: NonNegative = 0.1,
        spread: Positive = 1.0,
        negative_sample_rate: NonNegative = 7.0,
        target_weight: Share = 0.5,
        n_samples: Count = 16,
        max_force: Positive | None = 2.0,
        a: Positive | None = None,
        b: Positive | None = None,
    ) -> None:
        check_arguments(FuzzyCrossEntropy, locals())
        super().__init__()
        if min_dist > spread:
            raise ValueError(f"min_dist={min_dist} must not exceed spread={spread}. Lower it, or raise spread.")
        self.n_neighbors, self.min_dist, self.spread, self.target_weight = (
            n_neighbors,
            min_dist,
            spread,
            target_weight,
        )
        self.negative_sample_rate, self.n_samples, self.max_force = negative_sample_rate, n_samples, max_force
        if (a is None) != (b is None):
            raise ValueError("Give both a and b, or neither to have them follow from min_dist and spread.")
        self.a, self.b = similarity_curve(min_dist, spread) if a is None or b is None else (a, b)
        self.repulsion_weight = 1.0

    @property
    def n_links(self) -> int:
        return self.n_neighbors - 1

    def make_affinities(self, data: Data) -> Edges:
        """The symmetric graph to match."""
        affinities = fuzzy_graph(data, self.n_neighbors)
        labels = data.labels if data.measurements is None else data.measurements
        return affinities if labels is None else supervise(affinities, labels, self.target_weight)

    def prepare(self, data: Data) -> None:
        self.affinities = self.make_affinities(data)
        self.degrees = self.affinities.degrees()

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        a, b = self.a, self.b
        attraction = batch.edge_sum(Z, self.affinities, lambda s: torch.log1p(a * s**b))
        repulsion = batch.sampled_sum(
            Z, lambda s: torch.log1p(s**-b / a), self.n_samples, weights=self.degrees, max_force=self.max_force
        )
        weight = self.repulsion_weight * self.negative_sample_rate / (batch.n - 1)
        followed = (attraction + repulsion * weight) / batch.n
        if not self.shows_full_repulsion:
            return followed
        full = (attraction + repulsion * (self.negative_sample_rate / (batch.n - 1))) / batch.n
        return full.detach() + (followed - followed.detach())


@lru_cache
def similarity_curve(min_dist: float, spread: float) -> tuple[float, float]:
    """The `a` and `b` that best fit a similarity of 1 out to `min_dist`, and an exponential decay beyond."""
    from scipy.optimize import curve_fit

    distances = np.linspace(0, 3, 300)[1:]  # In units of spread, where the fit is well conditioned.
    wanted = np.exp(np.minimum(min_dist / spread - distances, 0))
    (a, b), _ = curve_fit(lambda d, a, b: 1 / (1 + a * d ** (2 * b)), distances, wanted)
    return float(a / spread ** (2 * b)), float(b)
