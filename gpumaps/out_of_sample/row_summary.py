"""What a model that keeps no rows knows of them: enough to make up rows like them, and to tell what is novel."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import sparse
from sklearn.metrics import pairwise_distances

from gpumaps.linalg.principal_axes import rough_axes
from gpumaps.out_of_sample.novelty.baseline import MOST_GAPS, Baseline
from gpumaps.out_of_sample.novelty.centres import FEWEST_MEMBERS, Groups, group_means, most_centres
from gpumaps.validation.arrays import dense, sample_rows

_MOST_AXES, _SPREAD_ROWS, _SPREAD_VALUES = 64, 4096, 1 << 22
_FEWEST_STAND_INS, _MOST_STAND_INS, _STAND_IN_VALUES = 1000, 20_000, 1 << 24


@dataclass(frozen=True, eq=False)
class RowSummary:
    """The rows as a mixture of Gaussians that share one covariance. A saved model holds these fields by name.

    Attributes
    ----------
    means, counts : arrays
        The mean of each of novelty's groups, and how many rows it stands for.
    axes, deviations : arrays
        How rows spread round their means: along a few axes, as long as that spread, and besides in each column.
    limits : pair of floats
        About the lowest and the highest value in any column.
    is_whole : bool
        Whether all values are whole numbers.
    """

    means: np.ndarray
    counts: np.ndarray
    axes: np.ndarray
    deviations: np.ndarray
    limits: tuple[float, float]
    is_whole: bool

    @classmethod
    def of(cls, groups: Groups, n_rows: int, rng: np.random.Generator) -> Self:
        """The summary of `n_rows` rows, some of which are in these `groups`."""
        members, homes = groups.members, groups.homes
        means, (n, d) = group_means(members, homes), members.shape
        chosen = sample_rows(n, min(_SPREAD_ROWS, max(_SPREAD_VALUES // d, 2 * FEWEST_MEMBERS)), rng)
        rows = dense(members[chosen])
        rest = rows - means[homes[chosen]]
        unit = float(np.abs(rest).max()) or 1.0  # Float32 holds any rows in this unit.
        rest = (rest / unit).astype(np.float32)
        # As each mean is of several rows, so is each axis.
        axes = rough_axes(torch.from_numpy(rest), min(_MOST_AXES, d, len(rest) // FEWEST_MEMBERS), rng)[1].numpy()
        scores = rest @ axes
        deviations = (rest - scores @ axes.T).std(axis=0) * unit
        limits, counts = (float(rows.min()), float(rows.max())), np.bincount(homes) * (n_rows / n)
        return cls(means, counts, (axes * scores.std(axis=0) * unit).T, deviations, limits, not (rows % 1).any())

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Rows that stand in for the summarised ones: about as many, within bounds."""
        width = self.means.shape[1]
        most = min(_MOST_STAND_INS, max(_STAND_IN_VALUES // width, 2 * len(self.means)))
        n = int(min(max(self.counts.sum(), _FEWEST_STAND_INS), most))
        rows = self.means[np.searchsorted(self.counts.cumsum() / self.counts.sum(), (np.arange(n) + 0.5) / n)]
        rows += rng.standard_normal((n, len(self.axes)), np.float32) @ self.axes
        rows += rng.standard_normal((n, width), np.float32) * self.deviations
        return (rows.round() if self.is_whole else rows).clip(*self.limits)


def joined(
    old: tuple[Baseline, RowSummary], new: tuple[Baseline, RowSummary], rng: np.random.Generator
) -> tuple[Baseline, RowSummary]:
    """The baseline and the summary of two sets of rows together, of bounded size however many sets have been joined."""
    (before, first), (after, second) = old, new
    assert before.centres is not None and after.centres is not None
    centres, means = np.vstack([before.centres, after.centres]), np.vstack([first.means, second.means])
    counts = np.concatenate([first.counts, second.counts])
    homes = _nearest_pairs_merged(centres, len(centres) - 2 * most_centres(means.shape[1]))
    totals = np.bincount(homes, counts)
    shares = sparse.csr_array(((counts / totals[homes]).astype(means.dtype), (homes, np.arange(len(homes)))))

    share = second.counts.sum() / counts.sum()
    n_gaps = min(len(before.gaps) / (1 - share), len(after.gaps) / share, MOST_GAPS)
    n_new = math.ceil(share * n_gaps)
    gaps = [rng.permutation(before.gaps)[: math.ceil(n_gaps) - n_new], rng.permutation(after.gaps)[:n_new]]

    # What merging takes from the spread of the means is added to the spread round them.
    merged, is_paired = shares @ means, np.bincount(homes)[homes] > 1
    taken = ((means - merged[homes]) * np.sqrt(counts / counts.sum())[:, None])[is_paired]
    axes = np.vstack([first.axes * math.sqrt(1 - share), second.axes * math.sqrt(share), taken])
    _, lengths, directions = np.linalg.svd(axes, full_matrices=False)
    axes, dropped = np.split((lengths[:, None] * directions).astype(first.axes.dtype), [_MOST_AXES])
    variances = (1 - share) * first.deviations**2 + share * second.deviations**2 + (dropped**2).sum(axis=0)
    limits = min(first.limits[0], second.limits[0]), max(first.limits[1], second.limits[1])
    summary = RowSummary(merged, totals, axes, np.sqrt(variances), limits, first.is_whole and second.is_whole)
    return replace(before, gaps=np.concatenate(gaps), centres=shares @ centres), summary


def _nearest_pairs_merged(centres: np.ndarray, n_pairs: int) -> np.ndarray:
    """A number for each centre, which the two of each of the nearest pairs share. None is in two pairs."""
    homes, is_free = np.arange(len(centres)), np.ones(len(centres), bool)
    if n_pairs <= 0:
        return homes
    pairs = np.array(np.triu_indices(len(centres), 1))
    for i, j in pairs.T[np.argsort(pairwise_distances(centres - centres.mean(axis=0))[*pairs], kind="stable")]:
        if is_free[i] and is_free[j]:
            homes[j], is_free[[i, j]], n_pairs = i, False, n_pairs - 1
            if not n_pairs:
                break
    return np.unique(homes, return_inverse=True)[1]
