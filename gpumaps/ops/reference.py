"""The primitives in plain torch: any device, any precision, any function, differentiated by autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpumaps.ops.edges import Edges
from gpumaps.ops.gradients import Rule, require_memory_for_pairs
from gpumaps.ops.lookup_table import CHANGED_FUNCTION, SMALLEST, PairFunction, value_and_slope
from gpumaps.ops.negative_sampling import Ring, RingPositions
from gpumaps.ops.triplets import Triplets
from gpumaps.runtime.devices import upload
from gpumaps.runtime.memory import block_size
from gpumaps.validation.arrays import row_blocks

GAIN_RISE, GAIN_FALL, LEAST_GAIN = 0.2, 0.8, 0.01

NUDGE = 1e-17
"""Added to Adam's gradients. Where one stays zero, its averages would decay into denormal numbers, which are slow."""

TINY = 1e-36
"""Added to the squared distances of stress, so that coincident points give a finite value and no force."""

_BLOCK_SIZE = 1 << 24


def edge_rows(
    Z: Tensor, sources: Tensor, edges: Edges, f: PairFunction, charges: Tensor | None, max_force: float | None
) -> Tensor:
    """Each row's share of the edge sum."""
    # Unlike indexing, index_select adds its gradients up in a fixed order on the CPU.
    s = (Z.index_select(0, edges.rows) - sources.index_select(0, edges.indices)).square().sum(dim=1)
    if edges.scales is not None:
        s = s * edges.scales.to(s.dtype)
    try:
        terms = edges.weights.to(s.dtype) * of_squares(f, s, max_force)
    except RuntimeError as error:
        if "must match the size" not in str(error):
            raise
        raise ValueError(
            f"The pair function reads a tensor that does not fit the {len(s):,} edges that it is given ({error}). "
            "New rows, mini-batches and ranks have other edges than the whole graph. For a function of each edge's "
            "weight, write batch.edge_sum(Z, edges, lambda s, w: ..., with_weights=True)."
        ) from error
    if charges is not None:
        terms = terms * charges.index_select(0, edges.indices)
    return terms.new_zeros(edges.n_rows).index_add(0, edges.rows, terms)


def at_weights(f: Callable[..., Tensor], weights: Tensor) -> PairFunction:
    """``f(s, w)`` as a function of the squared lengths of the edges that have these weights."""
    return lambda s: f(s, weights.flatten().to(s.dtype, copy=True))


def sampled_total(Z: Tensor, ring: Ring, f: PairFunction, weights: Tensor | None, max_force: float | None) -> Tensor:
    """The sum over a ring's pairs, both ways round."""
    shifts = ring.shifts.tolist()
    permuted = Z.index_select(0, ring.order)
    partners = torch.stack([permuted.roll(shift, dims=0) for shift in shifts])
    terms = of_squares(f, (permuted - partners).square().sum(dim=2), max_force)
    if weights is None:
        return 2 * terms.sum()
    weights = weights.index_select(0, ring.order)
    return (terms * (weights + torch.stack([weights.roll(shift) for shift in shifts]))).sum()


def sampled_rows(
    Z: Tensor,
    everyone: Tensor,
    ring: Ring,
    own: RingPositions,
    f: PairFunction,
    weights: Tensor | None,
    max_force: float | None,
) -> Tensor:
    """The shares of `sampled_total` of the `own` rows, whose points are `Z`."""
    rows = ring.order.index_select(0, own.positions).long()
    ahead = own.positions[:, None] + upload(torch.from_numpy(ring.shifts_ahead), Z.device)
    partners, places = ring.order[ahead % len(everyone)].long(), rows - own.rows.start
    terms = of_squares(f, (Z.index_select(0, places)[:, None] - everyone[partners]).square().sum(dim=2), max_force)
    if weights is not None:
        terms = terms * ((weights[rows][:, None] + weights[partners]) / 2)
    return terms.new_zeros(len(Z)).index_add(0, places, terms.sum(dim=1))


def all_pairs_rows(Z: Tensor, sources: Tensor | None, f: PairFunction, charges: Tensor | None) -> Tensor:
    """Each row's share of the sum over all pairs, in memory that grows with the rows, not the pairs."""

    def block_rows(targets: Tensor, others: Tensor, start: int) -> Tensor:
        s = (targets[:, None] - others).square().sum(dim=2)
        if sources is None:
            own = torch.arange(start, start + len(targets), device=Z.device)
            itself = own[:, None] == torch.arange(len(others), device=Z.device)
            terms = of_squares(f, s.masked_fill(itself, 1.0), None).masked_fill(itself, 0.0)
        else:
            terms = of_squares(f, s, None)
        return (terms if charges is None else terms * charges).sum(dim=1)

    others = Z if sources is None else sources
    small = len(Z) * others.numel() <= _BLOCK_SIZE // 16  # Not worth asking the device what is free.
    blocks = list(row_blocks(len(Z), others.numel(), _BLOCK_SIZE if small else block_size(Z.device, _BLOCK_SIZE, 40)))
    if len(blocks) <= 1:
        return block_rows(Z, others, 0)
    return in_blocks(block_rows, [(Z[rows], others, rows.start) for rows in blocks], len(Z) * len(others))


def in_blocks(function: Callable[..., Tensor], blocks: list[tuple[Any, ...]], n_pairs: int) -> Tensor:
    """The results of `function` for each block's arguments, which begin with points, joined end to end.

    A first derivative holds one block's pairs at a time. A second one holds all `n_pairs`, so it checks the memory.
    """
    if len(blocks) == 1:
        return function(*blocks[0])
    points = blocks[0][0]
    joined = torch.hstack(
        [checkpoint(function, *block, use_reentrant=False, preserve_rng_state=False) for block in blocks]
    )
    if joined.requires_grad:
        joined.register_hook(lambda _: require_memory_for_pairs(n_pairs, points) if torch.is_grad_enabled() else None)
    return joined


def of_squares(f: PairFunction, s: Tensor, max_force: float | None) -> Tensor:
    """`f` of squared distances, as every sum takes it: finite at 0, and with a force below `max_force`."""
    s = s + (SMALLEST - s.detach()).clamp(min=0)
    if max_force is None:
        return f(s)
    values, slope = f(s.detach()), value_and_slope(f, s, max_force)[1]
    is_learnable = values.requires_grad

    def plain(moving: Tensor) -> Tensor:
        if is_learnable:
            raise RuntimeError(
                "There is no second derivative of a sum that has both max_force and a function f with learnable "
                "parameters. Pass max_force=None, or detach the parameters."
            )
        again = value_and_slope(f, s, max_force, create_graph=True)[1]
        if not torch.allclose(again, slope, atol=0, equal_nan=True):
            raise RuntimeError(CHANGED_FUNCTION)
        return moving * again

    # This adds zero, with the bounded slope as its derivative.
    return values + Rule(lambda s: [(s - s) * slope], lambda upstream, s: [upstream * slope], plain)(s)


def triplet_rows(Z: Tensor, sources: Tensor, triplets: Triplets, f: PairFunction) -> Tensor:
    """Each row's share of the triplet sum, in plain torch."""
    anchors = Z.index_select(0, triplets.rows)
    near, far = (
        1 + (anchors - sources.index_select(0, others)).square().sum(dim=1)
        for others in (triplets.indices, triplets.far)
    )
    terms = triplets.weights.to(Z.dtype) * f(near / far)
    return terms.new_zeros(triplets.n_rows).index_add(0, triplets.rows, terms)


def stress_total(Z: Tensor, sources: Tensor, targets: Tensor, weights: Tensor | None) -> Tensor:
    """The weighted sum of squared errors in the distances from `Z` to `sources`."""
    errors = (((Z[:, None] - sources).square().sum(dim=2) + TINY).sqrt() - targets).square()
    return (errors if weights is None else errors * weights).sum()


def momentum_step(
    points: Tensor,
    gradient: Tensor,
    velocity: Tensor,
    gains: Tensor | None,
    rate: float,
    momentum: float,
    max_step: float,
) -> None:
    """See `gpumaps.ops.optimizer_steps`."""
    if gains is not None:
        gains.copy_(torch.where(gradient * velocity < 0, gains + GAIN_RISE, (gains * GAIN_FALL).clamp(min=LEAST_GAIN)))
        gradient = gradient * gains
    velocity.mul_(momentum).sub_(gradient, alpha=rate)
    if max_step < torch.inf:
        velocity.mul_((max_step / velocity.norm(dim=1, keepdim=True)).clamp(max=1))
    points.add_(velocity)


def adam_steps(
    parameters: list[Tensor],
    gradients: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    rates: list[float],
    betas: tuple[float, float],
    eps: float,
) -> None:
    """See `gpumaps.ops.optimizer_steps`. On CUDA each of these operations serves all the tensors at once."""
    nudged = torch._foreach_add(gradients, NUDGE)
    torch._foreach_lerp_(means, nudged, 1 - betas[0])
    torch._foreach_mul_(squares, betas[1])
    torch._foreach_addcmul_(squares, nudged, nudged, 1 - betas[1])
    sizes = torch._foreach_sqrt(squares)
    torch._foreach_add_(sizes, eps)
    torch._foreach_addcdiv_(parameters, means, sizes, [-rate for rate in rates])
