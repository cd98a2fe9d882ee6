"""Each group's features against those of the rest, for all groups in one pass over the data."""

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.analysis.description.effects import against_the_rest, strongest_first
from gpumaps.analysis.description.feature_table import FeatureTable
from gpumaps.validation.arrays import Matrix, dense, row_blocks

_SAMPLED_VALUES = 3_000_000
_FEWEST_SAMPLED = 200


class Contrast:
    """The `features`, split by `membership`: each row's group, or -1 for none.

    Means and effects use every row. What needs sorting uses `sample`: up to a quota of rows from each
    group, weighted by how many rows each stands for.
    """

    def __init__(self, features: FeatureTable, membership: np.ndarray, rng: np.random.Generator) -> None:
        self.features, self.X = features, features.values
        self._names = pd.Index(features.names, name="feature")
        self.n_groups = int(membership.max()) + 1
        # Rows in no group make one more stratum, the last, which index -1 reaches as well.
        self.strata = np.where(membership < 0, self.n_groups, membership)
        self.sizes = np.bincount(self.strata, minlength=self.n_groups + 1)
        self.members = np.split(np.argsort(self.strata, kind="stable"), np.cumsum(self.sizes)[:-1])
        self._measure_moments()
        self._draw_sample(rng)
        self.auc = self._areas_under_curves()

    def table(self, group: int) -> pd.DataFrame:
        """The features of `group`, strongest first."""
        effect = self.effects[group]
        columns = {
            "effect": effect,
            "direction": np.array(["lower", "same", "higher"])[np.sign(effect).astype(int) + 1],
            "mean": self.means[group],
            "rest_mean": self.rest_means[group],
            "auc": self.auc[group],
        }
        table = pd.DataFrame(columns, index=self._names)
        return table.iloc[strongest_first(effect, self.features.zero_is_absent)]

    def _measure_moments(self) -> None:
        origin, sums, squares = sums_by_group(self.X, self.members)
        self.effects, mean, rest_mean = against_the_rest(sums, squares, self.sizes[:-1, None], len(self.strata))
        self.means, self.rest_means = mean + origin, rest_mean + origin

    def _draw_sample(self, rng: np.random.Generator) -> None:
        n_rows, n_columns = self.X.shape
        budget = _SAMPLED_VALUES // max(n_columns, 1)
        quota = n_rows if n_rows <= budget else max(_FEWEST_SAMPLED, budget // int(np.count_nonzero(self.sizes)))
        self.sampled_rows = np.sort(np.concatenate([rng.permutation(rows)[:quota] for rows in self.members]))
        self.sampled_strata = self.strata[self.sampled_rows]
        self.weights = np.maximum(self.sizes / quota, 1)[self.sampled_strata]
        self.sample = self.X[self.sampled_rows]
        if sparse.issparse(self.sample):
            self.sample = self.sample.tocsc()

    def _areas_under_curves(self) -> np.ndarray:
        """The chance that a group's row exceeds one of the rest, from its mean rank (Mann and Whitney)."""
        n_sampled, n_columns = self.sample.shape
        rank_sums = np.empty((len(self.sizes), n_columns))
        by_stratum = sparse.csr_array(
            (self.weights, (self.sampled_strata, np.arange(n_sampled))), shape=(len(self.sizes), n_sampled)
        )
        if sparse.issparse(self.sample):
            of_zero, above_zero = _sparse_mid_ranks(self.sample, self.weights)
            rank_sums[:] = np.outer(by_stratum.sum(axis=1), of_zero) + dense(by_stratum @ above_zero)
        else:
            for part in row_blocks(n_columns, n_sampled, 1 << 17):
                rank_sums[:, part] = by_stratum @ _mid_ranks(self.sample[:, part].T.copy(), self.weights).T
        sizes = self.sizes[:-1, None]
        return np.clip((rank_sums[:-1] / sizes - sizes / 2) / (len(self.strata) - sizes), 0, 1)


def sums_by_group(X: Matrix, members: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An origin, and each group's sums and sums of squares about it, in which a large offset loses no digits."""
    return _sparse_sums(X, members) if sparse.issparse(X) else _dense_sums(X, members)


def _dense_sums(X: Matrix, members: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_rows, n_columns = X.shape
    origin = np.median(X[:: 1 + n_rows // 64], axis=0).astype(np.float64)
    sums, squares = np.zeros((2, len(members), n_columns))
    for stratum, rows in enumerate(members):
        for part in row_blocks(len(rows), n_columns, 1 << 16):
            block = X[rows[part]] - origin
            sums[stratum] += block.sum(axis=0)
            squares[stratum] += np.einsum("ij,ij->j", block, block)
    return origin, sums, squares


def _sparse_sums(X: Matrix, members: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_rows, n_columns = X.shape
    always_stored = np.bincount(X.indices, minlength=n_columns) == n_rows
    origin = np.where(always_stored, dense(X[:1])[0], 0).astype(np.float64)
    sums, squares = np.zeros((2, len(members), n_columns))
    for stratum, rows in enumerate(members):
        block = X[rows]
        values = block.data - origin[block.indices]
        sums[stratum] = np.bincount(block.indices, values, n_columns)
        squares[stratum] = np.bincount(block.indices, values**2, n_columns)
    return origin, sums, squares


def _mid_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each value, the weight of the lower values in its row and half that of the equal ones."""
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, 1)
    starts_run = np.ones(values.shape, dtype=bool)
    starts_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(starts_run)
    ends = np.append(starts[1:], values.size)
    up_to = np.cumsum(weights[order], axis=1).ravel()
    middles = (up_to[starts] - weights[order.ravel()[starts]] + up_to[ends - 1]) / 2
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, middles.repeat(ends - starts).reshape(values.shape), 1)
    return ranks


def _sparse_mid_ranks(values: sparse.csc_array, weights: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
    """The same down columns, sorting only what is stored: the rank of zero, and how far each value's is above it."""
    n_columns, total = values.shape[1], weights.sum()
    columns, stored = np.arange(n_columns).repeat(np.diff(values.indptr)), weights[values.indices]
    # One more entry in each column stands for all its zeros.
    mass = np.append(stored, total - np.bincount(columns, stored, n_columns))
    levels, level = np.unique(np.append(values.data, np.zeros(n_columns)), return_inverse=True)
    runs, run = np.unique(np.append(columns, np.arange(n_columns)) * len(levels) + level, return_inverse=True)
    run_mass = np.bincount(run, mass)
    ranks = (np.cumsum(run_mass) - run_mass / 2 - total * (runs // len(levels)))[run]
    of_zero = ranks[values.nnz :]
    above_zero = ranks[: values.nnz] - of_zero[columns]
    return of_zero, sparse.csc_array((above_zero, values.indices, values.indptr), shape=values.shape)
