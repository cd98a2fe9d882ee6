"""The arithmetic of Harmony (Korsunsky and others, 2019) and, for new batches, of Symphony (Kang and others, 2021).

Rows are centred, and sorted by *group*: the rows that share a batch in every column of batches. A `design` has a row
for each group, with a 1 for each of its batches. The work for all rows is on their device, and the small sums by batch
are solved on the host.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from gpumaps.runtime.device_rows import pick_rows
from gpumaps.validation.arrays import row_blocks, sample_rows

Blocks: TypeAlias = list[tuple[int, slice]]
"""Runs of rows, each with the group that they are of."""

_SHARPNESS = 20.0  # 2 / σ, for Harmony's σ of 0.1.
_RIDGE, _LEAST_RIDGE, _NEW_BATCH_RIDGE = 0.2, 1e-3, 1.0
_SMOOTHING = 0.1
_ROWS_A_CENTRE, _K_MEANS_STEPS = 50, 10
_MOST_SWEEPS, _SETTLED_PENALTY, _SETTLED_ROWS = 20, 0.2, 0.03
_NEW_BATCH_ROUNDS = 3


class Round(NamedTuple):
    """What takes a row of a fitted batch through one round, whatever rows come with it."""

    centres: np.ndarray
    """Of shape (n_clusters, d), at unit length."""
    log_penalties: np.ndarray
    """Of shape (n_batches, n_clusters): how much more a batch's rows are drawn to each cluster."""
    effects: np.ndarray
    """Of shape (n_batches, n_clusters, d)."""


def blocks_of(sizes: np.ndarray, device: torch.device) -> Blocks:
    """Runs that stay in a CPU's cache, or that keep a GPU busy."""
    most, starts = 2048 if device.type == "cpu" else 1 << 18, np.cumsum(sizes) - sizes
    return [
        (group, slice(start + part.start, start + part.stop))
        for group, (start, size) in enumerate(zip(starts.tolist(), sizes.tolist(), strict=True))
        for part in row_blocks(size, 1, most)
    ]


def first_centres(X: Tensor, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Spherical k-means of a sample."""
    from sklearn.cluster import kmeans_plusplus  # Slow to import, and every run loads this file.

    sample = normalize(pick_rows(X, sample_rows(len(X), _ROWS_A_CENTRE * n_clusters, rng)))
    seeds = kmeans_plusplus(_on_host(sample), n_clusters, random_state=int(rng.integers(2**31)))[0]
    centres, clusters = _like(X, seeds), torch.arange(n_clusters, device=X.device)
    for _ in range(_K_MEANS_STEPS):
        members = clusters[:, None] == (sample @ centres.T).argmax(dim=1)
        centres = normalize(members.to(X.dtype) @ sample + 1e-6 * centres)  # An empty cluster stays where it is.
    return centres.cpu().numpy()


def fit_rounds(
    X: Tensor, blocks: Blocks, design: np.ndarray, centres: np.ndarray, diversity: float, max_iter: int
) -> tuple[list[Round], Tensor, np.ndarray]:
    """The rounds, the corrected rows, and each batch's summed memberships of each cluster."""
    corrected, closeness = X.clone(), X.new_empty((len(X), len(centres)))
    log_penalties, rounds, size = np.zeros((design.shape[1], len(centres))), [], X.norm()
    for _ in range(max_iter):
        on_device = _like(X, centres)
        for _, rows in blocks:
            closeness[rows] = _closeness(corrected[rows], on_device)
        log_penalties = _settle_penalties(closeness, blocks, design, log_penalties, diversity)
        penalties = _like(X, np.exp(design @ log_penalties))
        totals, sums = X.new_zeros(penalties.shape), X.new_zeros((*penalties.shape, X.shape[1]))
        for group, rows in blocks:
            memberships = _to_shares(closeness[rows].mul_(penalties[group]))
            totals[group] += memberships.sum(dim=0)
            sums[group] += memberships.T @ X[rows]
        intercepts, effects = _regress(design, _on_host(totals), _on_host(sums))
        rounds.append(Round(*(part.astype(np.float32, order="C") for part in (centres, log_penalties, effects))))
        shifts, moved = _like(X, np.tensordot(design, effects, 1)), X.new_zeros(())
        for group, rows in blocks:
            placed = torch.addmm(X[rows], closeness[rows], shifts[group], alpha=-1)
            moved += (placed - corrected[rows]).square_().sum()
            corrected[rows] = placed
        centres = _unit(intercepts)
        if moved.sqrt() <= _SETTLED_ROWS * size:
            break
    return rounds, corrected, design.T @ _on_host(totals)


def replay(X: Tensor, blocks: Blocks, design: np.ndarray, rounds: list[Round]) -> Tensor:
    """Rows of fitted batches, corrected as the fit's own were."""
    corrected = X.clone()
    for centres, log_penalties, effects in rounds:
        on_device, penalties = _like(X, centres), _like(X, np.exp(design @ log_penalties))
        shifts = _like(X, np.tensordot(design, effects, 1))
        for group, rows in blocks:
            memberships = _to_shares(_closeness(corrected[rows], on_device).mul_(penalties[group]))
            corrected[rows] = torch.addmm(X[rows], memberships, shifts[group], alpha=-1)
    return corrected


def cluster_means(X: Tensor, centres: np.ndarray) -> np.ndarray:
    """The mean of the rows about each centre."""
    totals, sums = _moments(X, X, _like(X, centres))
    return (sums / totals[:, None]).cpu().numpy()


def place_new_batch(X: Tensor, centres: np.ndarray, means: np.ndarray) -> Tensor:
    """One batch's rows, less how far they lie from the reference's `means` in each cluster."""
    corrected, on_device, reference = X.clone(), _like(X, centres), _like(X, means)
    for _ in range(_NEW_BATCH_ROUNDS):
        totals, sums = _moments(X, corrected, on_device)
        effects = (sums - totals[:, None] * reference) / (totals[:, None] + _NEW_BATCH_RIDGE)
        for _, rows in blocks_of(np.array([len(X)]), X.device):
            corrected[rows] = X[rows] - _to_shares(_closeness(corrected[rows], on_device)) @ effects
    return corrected


def _moments(X: Tensor, corrected: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Each cluster's sum of memberships, which go by the `corrected` rows, and its sum of `X` under those."""
    totals, sums = X.new_zeros(len(centres)), torch.zeros_like(centres)
    for _, rows in blocks_of(np.array([len(X)]), X.device):
        memberships = _to_shares(_closeness(corrected[rows], centres))
        totals += memberships.sum(dim=0)
        sums += memberships.T @ X[rows]
    return totals, sums


def _settle_penalties(
    closeness: Tensor, blocks: Blocks, design: np.ndarray, log_penalties: np.ndarray, diversity: float
) -> np.ndarray:
    """The penalties ``((E + c) / (O + c)) ** diversity`` that agree with the memberships they lead to.

    The paper's `c` is 1, under which a large batch is drawn without bound to the clusters that it lacks. Here it grows
    with `E`, so that the pull is alike at every size.

    All rows move at once, which would oscillate at full steps. The paper moves random blocks of rows in turn. Short
    steps reach the same point, and leave a row's memberships a function of that row alone.
    """
    step = 2 / (2 + diversity * design[0].sum())
    for _ in range(_MOST_SWEEPS):
        penalties = _like(closeness, np.exp(design @ log_penalties))
        totals = torch.zeros_like(penalties)
        for group, rows in blocks:
            totals[group] += (closeness[rows] @ penalties[group]).reciprocal_() @ closeness[rows]
        observed, expected = _observed_and_expected(design, _on_host(totals * penalties))
        smoothing = 1 + _SMOOTHING * expected
        gaps = diversity * np.log((expected + smoothing) / (observed + smoothing)) - log_penalties
        log_penalties = log_penalties + step * gaps
        if np.abs(gaps).max() < _SETTLED_PENALTY:
            break
    return log_penalties


def _observed_and_expected(design: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each batch's part of each cluster, and what that would be if batches were spread evenly."""
    observed = design.T @ totals
    return observed, np.outer(observed.sum(axis=1) / totals.sum(), totals.sum(axis=0))


def _regress(design: np.ndarray, totals: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each cluster, the ridge regression of the rows on an intercept and their batches, from sums by group.

    The batches of one column share no row, so their block of the normal equations is diagonal. Eliminating the
    largest such block spares an atlas of a thousand samples a cubic cost.
    """
    terms = np.column_stack([np.ones(len(design)), design])
    ridges = np.maximum(_RIDGE * _observed_and_expected(design, totals)[1], _LEAST_RIDGE)
    ridges = np.vstack([np.full(totals.shape[1], 1e-9), ridges])
    # Each column of batches covers all groups once, so the running count of groups tells the columns apart.
    columns = (terms.sum(axis=0).cumsum() - 1).astype(int) // len(terms)
    is_wide = columns == np.bincount(columns).argmax()
    wide, others = terms[:, is_wide], terms[:, ~is_wide]
    solved, diagonal = np.tensordot(terms.T, sums, 1).swapaxes(0, 1), (wide.T @ totals + ridges[is_wide]).T
    for part in row_blocks(totals.shape[1], others.size):
        weighted = others.T * totals.T[part, None]
        cross = weighted @ wide
        reduced = weighted @ others - (cross / diagonal[part, None]) @ cross.swapaxes(1, 2)
        reduced += ridges[~is_wide].T[part, None] * np.eye(others.shape[1])
        alone = solved[part, is_wide] / diagonal[part, :, None]
        solved[part, ~is_wide] = rest = np.linalg.solve(reduced, solved[part, ~is_wide] - cross @ alone)
        solved[part, is_wide] = alone - cross.swapaxes(1, 2) @ rest / diagonal[part, :, None]
    return solved[:, 0], solved[:, 1:].swapaxes(0, 1)


def _closeness(rows: Tensor, centres: Tensor) -> Tensor:
    """In proportion to each row's memberships. The exponents lie within ±20, so nothing overflows."""
    return (normalize(rows) @ (_SHARPNESS * centres).T).exp_()


def _to_shares(weights: Tensor) -> Tensor:
    return weights.div_(weights.sum(dim=1, keepdim=True))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-30)


def _like(X: Tensor, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32)).to(X.device)


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
