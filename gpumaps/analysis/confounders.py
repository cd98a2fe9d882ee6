"""Which column, such as a batch or a depth, accounts for an island: one that tells it from the island next to it."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpumaps.neighbors.exact import ExactIndex
from gpumaps.validation.columns import as_column, as_texts, holds_numbers

_N_INSIDE, _N_OUTSIDE, _N_NEAREST, _N_VOTERS = 100, 3000, 5, 15
_WIDEST_GAP = 1.5  # to the group beyond the nearest, as a multiple of the gap to that
_LEAST_ACCURACY = 0.85  # on each side
_MOST_CHANCE = 1e-6  # low, as every threshold of every column is tried for every group

Covariates: TypeAlias = dict[str, list[np.ndarray]]


def read_covariates(covariates: Any, n_rows: int) -> Covariates:
    """Each column as the numbers of its categories, of which a gap is one, and as its own values if it has numbers."""
    if hasattr(covariates, "to_pandas"):
        covariates = covariates.to_pandas()
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        covariates = covariates.to_frame()
    if not isinstance(covariates, pd.DataFrame | Mapping):
        raise TypeError("covariates must be a DataFrame or a dict of named columns, such as {'batch': batches}.")
    found = {}
    for name, values in covariates.items():
        column = as_column(values, n_rows, f"covariates[{name!r}]")
        if column.dtype.kind in "mM":
            column = column.rank()
        if holds_numbers(column):
            numbers = column.to_numpy(float, na_value=np.nan)
            found[str(name)] = [pd.factorize(numbers)[0], numbers]
        else:
            found[str(name)] = [pd.factorize(pd.Series(as_texts(column)))[0]]
    return found


def find_confounder(index: ExactIndex, membership: np.ndarray, group: int, covariates: Covariates) -> str | None:
    """The covariate that best tells a `group` from the rows next to it, if any does so well."""
    rng = np.random.default_rng(0)  # Its own, so that covariates change nothing else in an explanation.
    inside = rng.permutation(np.flatnonzero(membership == group))[:_N_INSIDE]
    beside, gap = _rows_beside(index, membership, inside, rng)
    if not len(beside):
        return None
    if (found := _best_covariate(covariates, inside, beside)) is not None or (other := membership[beside[0]]) < 0:
        return found
    # One batch's island may itself be in two parts. Those are each other's nearest, so look past the other.
    if np.isnan(gap) or membership[_rows_beside(index, membership, beside, rng)[0][0]] != group:
        return None
    beyond, wider_gap = _rows_beside(index, np.where(membership == other, group, membership), inside, rng)
    return _best_covariate(covariates, inside, beyond) if wider_gap < _WIDEST_GAP * gap else None


def _rows_beside(
    index: ExactIndex, membership: np.ndarray, inside: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Some rows of the nearest other group, or the nearest rows if those are in none; and how far off they begin.

    A whole group is fairer than its nearest rows, which may be nearest to everything: cells of little depth are.
    """
    is_outside = membership != membership[inside[0]]
    if not index.knows_all_distances:  # The rows that its edges lead to, of whichever groups.
        return np.intersect1d(index.X[inside].indices, np.flatnonzero(is_outside)), np.nan
    outside = rng.permutation(np.flatnonzero(is_outside))[:_N_OUTSIDE]
    if not len(outside):
        return outside, np.nan
    nearness = np.sort(index.table(outside, inside), axis=1)[:, :_N_NEAREST].mean(axis=1)
    outside, gap = outside[np.argsort(nearness, kind="stable")], float(np.sort(nearness)[:_N_VOTERS].mean())
    nearest = np.bincount(membership[outside[:_N_VOTERS]] + 1).argmax() - 1
    members = outside[membership[outside] == nearest]
    return members[: max(len(inside), _N_VOTERS)] if nearest < 0 else rng.permutation(members)[:_N_INSIDE], gap


def _best_covariate(covariates: Covariates, inside: np.ndarray, beside: np.ndarray) -> str | None:
    rows, is_inside = np.append(inside, beside), np.arange(len(inside) + len(beside)) < len(inside)
    best, most = None, 0.0
    for name, (codes, *numbers) in covariates.items():
        scores = [sign * values[rows] for values in numbers for sign in (1, -1)]
        scores.append(_lean_of_category(codes[rows], is_inside))
        if (accuracy := max(_accuracy(score, is_inside) for score in scores)) > most:
            best, most = name, accuracy
    return best if most >= _LEAST_ACCURACY else None


def _lean_of_category(codes: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """How far the other rows of each row's category lean to the inside. Without the row itself, an id tells nothing."""
    codes = np.unique(codes, return_inverse=True)[1]
    ours, theirs = ((np.bincount(codes, side)[codes] - side) / side.sum() for side in (is_inside, ~is_inside))
    return np.sign(ours - theirs)


def _accuracy(scores: np.ndarray, is_inside: np.ndarray) -> float:
    """The share that the best threshold gets right on its worse side, or 0 if that may be chance. NaN is wrong."""
    from scipy.stats import hypergeom

    ours, theirs = (np.sort(side[~np.isnan(side)]) for side in (scores[is_inside], scores[~is_inside]))
    if not len(ours):
        return 0.0
    n, n_inside = len(scores), is_inside.sum()
    caught, spared = len(ours) - ours.searchsorted(ours), theirs.searchsorted(ours)
    accuracies = np.minimum(caught / n_inside, spared / (n - n_inside))
    best = accuracies.argmax()
    chance = hypergeom.sf(caught[best] - 1, n, n_inside, caught[best] + n - n_inside - spared[best])
    return float(accuracies[best]) if chance < _MOST_CHANCE else 0.0
