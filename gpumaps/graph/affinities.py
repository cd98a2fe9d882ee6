"""Turning neighbour distances into edge weights."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpumaps.neighbors.neighbor_lists import Neighbors
from gpumaps.ops import Edges
from gpumaps.runtime.devices import running_sums
from gpumaps.runtime.memory import allocate, block_size
from gpumaps.runtime.progress import progress
from gpumaps.runtime.row_iteration import settle_rows
from gpumaps.validation.arguments import Perplexities
from gpumaps.validation.arrays import row_blocks

_LOG_RATE_BOUNDS = (-20.0, 30.0)
_TOLERANCE = 1e-4
# Most rows settle in 6 rounds, and those whose distances span many orders of magnitude in 20.
_ROUNDS = 24
# Beyond this a weight counts for nothing, and its exponential would be a slow denormal number.
_LARGEST_EXPONENT = 60.0
_BLOCK_PER_THREAD = 1 << 17


def perplexity_weights(distances: Tensor, perplexity: Perplexities, tail: float = 0.0) -> Tensor:
    """Gaussian weights that sum to 1 in each row, at the bandwidth that gives this perplexity, less their `tail`.

    Those of several perplexities are averaged.
    """

    def entropy(exponents: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        total, weighted = weights.sum(dim=1), weights.mul_(exponents)
        mean = weighted.sum(dim=1) / total
        return total.log() + mean, mean.square() - weighted.mul_(exponents).sum(dim=1) / total

    def at(squares: Tensor, perplexity: float) -> Tensor:
        weights = _calibrate(squares - squares[:, :1], entropy, math.log(perplexity))
        return weights.div_(weights.sum(dim=1, keepdim=True).clamp_(min=1))

    def weigh(relative: Tensor) -> Tensor:
        squares = relative.square_()
        first, *others = (at(squares, each) for each in np.atleast_1d(perplexity))
        return without_tail(sum(others, first) / (1 + len(others)) if others else first, tail)

    return _in_blocks(weigh, distances)


def fuzzy_weights(distances: Tensor) -> Tensor:
    """UMAP's weights: 1 out to the nearest distinct row, then decaying so as to sum to ``log2(k + 1)``."""

    def log_total(exponents: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        total = weights.sum(dim=1)
        return total.log(), -weights.mul_(exponents).sum(dim=1) / total

    def weigh(relative: Tensor) -> Tensor:
        nearest = relative.masked_fill(relative == 0, torch.inf).amin(dim=1, keepdim=True).nan_to_num(posinf=0)
        return _calibrate((relative - nearest).clamp_(min=0), log_total, math.log(math.log2(relative.shape[1] + 1)))

    return _in_blocks(weigh, distances)


def perplexity_affinities(neighbors: Neighbors, perplexity: Perplexities = 30.0, tail: float = 0.0) -> Edges:
    """t-SNE's joint probabilities ``(p(j|i) + p(i|j)) / 2n``, which sum to 1.

    Parameters
    ----------
    neighbors : Neighbors
        About three times the largest `perplexity` are needed.
    perplexity : float or list of float
        The affinities of several are averaged.
    tail : float
        Drop each row's lightest edges, up to this share of its weight.

    Returns
    -------
    Edges
    """
    weights = perplexity_weights(neighbors.last_distances(), perplexity, tail)
    return neighbors.symmetrize(weights.div_(2 * neighbors.total(weights)))


def fuzzy_affinities(neighbors: Neighbors) -> Edges:
    """UMAP's graph: the fuzzy union ``a + b - ab`` of the weights in the two directions.

    Parameters
    ----------
    neighbors : Neighbors
        One fewer than UMAP's ``n_neighbors``, which counts the row itself.

    Returns
    -------
    Edges
    """
    return neighbors.symmetrize(fuzzy_weights(neighbors.last_distances()), overlap=1.0)


def without_tail(weights: Tensor, tail: float) -> Tensor:
    """Rows of falling weights that sum to 1, less their last `tail` of weight, and summing to 1 again."""
    if not tail:
        return weights
    weights = weights * (running_sums(weights).sub_(weights) < 1 - tail)
    return weights.div_(weights.sum(dim=1, keepdim=True).clamp_(min=1e-30))


def _in_blocks(weigh: Callable[[Tensor], Tensor], distances: Tensor) -> Tensor:
    """The weights of distances over their row's largest, so that the data's units cannot overflow."""
    weights = allocate(distances.shape, distances.dtype, distances.device)
    size = block_size(distances.device, _BLOCK_PER_THREAD * torch.get_num_threads(), 16)
    for rows in progress(list(row_blocks(len(distances), distances.shape[1], size)), "affinities"):
        block = distances[rows]
        weights[rows] = weigh(block / block.nan_to_num(posinf=0).amax(dim=1, keepdim=True).clamp_(min=1e-37))
    return weights


def _calibrate(gaps: Tensor, measure: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], target: float) -> Tensor:
    """``exp(-rate * gaps)``, with each row's rate set by Newton's method, kept in a bracket, to meet `target`.

    `measure` gives a quantity that falls as the rate rises, and its derivative in the rate's logarithm.
    """

    def step(block: Tensor, now: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, ...]:
        exponents = (block * now.exp()[:, None]).clamp_(max=_LARGEST_EXPONENT)
        value, slope = measure(exponents, exponents.neg().exp_())
        excess = value - target
        too_flat, missed = excess > 0, excess.abs() > _TOLERANCE
        low, high = torch.where(too_flat, now, low), torch.where(too_flat, high, now)
        newton = now - (excess / slope).clamp(-3, 3)
        # Strictly inside, or the longest step could go to and fro between the bracket's ends for ever.
        ahead = torch.where((newton > low) & (newton < high), newton, (low + high) / 2)
        return missed & (high - low > 1e-5), ahead.where(missed, now), low, high

    gaps = gaps.nan_to_num_(nan=torch.inf, posinf=torch.inf)
    log_rate = (3 / gaps.nan_to_num(posinf=0).mean(dim=1)).log().clamp(*_LOG_RATE_BOUNDS)
    bracket = (torch.full_like(log_rate, bound) for bound in _LOG_RATE_BOUNDS)
    exponents = gaps * settle_rows(step, gaps, log_rate, *bracket, n_rounds=_ROUNDS).exp()[:, None]
    return exponents.clamp(max=_LARGEST_EXPONENT).neg_().exp_().mul_(exponents < _LARGEST_EXPONENT / 2)
