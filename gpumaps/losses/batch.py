"""The batch: which rows a loss's points are, and how sums over the whole data are had from them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps import ops
from gpumaps.graph.target_distances import TargetDistances, edge_error
from gpumaps.ops import Edges, Ring
from gpumaps.ops.all_pairs.gaussian import log_gaussian_sums
from gpumaps.ops.all_pairs.summation import AllPairsMethod
from gpumaps.ops.lookup_table import PairFunction
from gpumaps.ops.stress import stress_sum
from gpumaps.ops.sums import triplet_sum
from gpumaps.ops.triplets import Triplets


class Batch:
    """All `n` rows, in order: the batch of a map whose points are trained directly, without an encoder.

    Each sum below runs over the *whole data*. A smaller batch answers with an unbiased estimate, so a loss
    written in these sums trains coordinates and encoders alike. In such a mini-batch, `Z` starts with the
    *sampled rows*, which are drawn uniformly, and goes on with some of their neighbours in the graph. In the full
    batch, every row is a sampled row.

    Parameters
    ----------
    n : int
    seed : int or sequence of int
        Decides every random draw of this batch.
    inputs : tensor, optional
        What the model is given to make `Z` from.
    order : callable, optional
        Returns the permutation of the rows that negative sampling uses, so that batches can share one.
    """

    def __init__(
        self, n: int, seed: Any = 0, inputs: Tensor | None = None, order: Callable[[], Tensor] | None = None
    ) -> None:
        self.n, self.inputs = n, inputs
        self._seed, self._order = seed, order

    @cached_property
    def rng(self) -> np.random.Generator:
        """The source of any randomness that a loss needs in this step."""
        return np.random.default_rng(self._seed)

    def through(self, model: Callable[..., Tensor]) -> Tensor:
        """`Z`, as the model gives it for this batch."""
        return model(self.inputs)

    def edge_sum(
        self,
        Z: Tensor,
        edges: Edges,
        f: Callable[..., Tensor],
        *,
        per_row: bool = False,
        one_sided: bool = False,
        charges: Tensor | None = None,
        max_force: float | None = None,
        with_weights: bool = False,
    ) -> Tensor:
        """`gpumaps.ops.edge_sum` over `edges`, which must be an attribute of the loss.

        With `one_sided`, an edge pulls only on the row it starts from. `per_row` gives one sum for each sampled row.
        `charges` has an entry for each of the `n` rows. `with_weights` sums ``f(s, w)`` in place of ``w f(s)``; a
        mini-batch draws edges by weight, and so leaves out any of weight 0.
        """
        options: dict[str, Any] = {"charges": charges, "max_force": max_force, "with_weights": with_weights}
        return ops.edge_sum(Z, edges, f, per_row=per_row, sources=Z.detach() if one_sided else None, **options)

    def sampled_sum(
        self,
        Z: Tensor,
        f: PairFunction,
        n_samples: int = 16,
        *,
        weights: Tensor | None = None,
        max_force: float | None = None,
    ) -> Tensor:
        """`gpumaps.ops.sampled_sum` over `n_samples` negative samples for each row. `weights` has `n` entries."""
        return ops.sampled_sum(Z, self._draw_ring(Z, n_samples), f, weights=weights, max_force=max_force)

    def all_pairs_sum(
        self,
        Z: Tensor,
        f: PairFunction,
        *,
        per_row: bool = False,
        method: AllPairsMethod = "auto",
        spacing: float = 0.5,
    ) -> Tensor:
        """`gpumaps.ops.all_pairs_sum`. `per_row` gives one sum for each sampled row."""
        return ops.all_pairs_sum(Z, f, per_row=per_row, method=method, spacing=spacing)

    def log_gaussian_sums(self, Z: Tensor, *, method: AllPairsMethod = "auto") -> Tensor:
        """``log Σ_j exp(-s_ij)`` for each sampled row, accurate however far out it lies.

        A smaller batch gives the logarithm of an unbiased estimate, which is too low on average.
        """
        return log_gaussian_sums(Z, method=method)

    def triplet_sum(self, Z: Tensor, triplets: Triplets, f: PairFunction) -> Tensor:
        """`gpumaps.ops.triplet_sum` over `triplets`, which must be an attribute of the loss."""
        return triplet_sum(Z, triplets, f)

    def mean_stress(self, Z: Tensor, targets: TargetDistances) -> Tensor:
        """The mean over all pairs of ``w (δ - d)²``, from each row's pairs with some of the landmarks."""
        if targets.graph is not None:
            return self._mean_stress_of_edges(Z, targets)
        window = targets.windows[self.rng.integers(len(targets.windows))]
        sources = Z.index_select(0, targets.landmarks_on_device[window])
        total = stress_sum(Z, sources, *targets.to_landmarks(Z), window.start)
        return self._pairs_once(total / (targets.n_pairs * len(sources) / self.n))

    def row_sum(self, values: Tensor) -> Tensor:
        """The sum over all rows of something given for the sampled rows."""
        return values.sum(dim=0)

    def own(self, points: Tensor) -> Tensor:
        """The sampled rows of `Z`, or of `inputs`."""
        return points

    def pick(self, per_row: Tensor) -> Tensor:
        """The sampled rows' entries of a tensor that has one for each of the `n` rows."""
        return per_row

    def remember(self, per_row: Tensor, values: Tensor) -> None:
        """Write the sampled rows' `values` into a tensor that has an entry for each of the `n` rows."""
        with torch.no_grad():
            per_row.copy_(values)

    def _draw_ring(self, Z: Tensor, n_samples: int) -> Ring:
        return Ring.draw(len(Z), n_samples, self.rng, Z.device, self._order() if self._order else None)

    def _mean_stress_of_edges(self, Z: Tensor, targets: TargetDistances) -> Tensor:
        assert targets.edges is not None
        return self.edge_sum(Z, targets.edges, edge_error) / (2 * targets.n_pairs)

    @staticmethod
    def _pairs_once(twice: Tensor) -> Tensor:
        """A stress sum meets each pair twice but moves only one end, so its gradient is right and its value double."""
        return twice - twice.detach() / 2
