"""Filling gaps from the nearest rows that have the values."""

from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.preprocessing.transformer import Transformer
from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arguments import Count, Steps
from gpumaps.validation.arrays import Matrix, dense, row_blocks, sample_rows

_CANDIDATES_A_NEIGHBOR = 8
_FEWEST_DONORS_A_COLUMN = 200


class FillMissing(Transformer):
    """Fill each gap with the mean of the nearest rows that have a value there (Troyanskaya and others, 2001).

    A column's mean makes rows with gaps alike, and so draws clusters of gaps. Neighbours do not. Two rows are compared
    by the columns that both have. A row that shares no column with any donor gets the columns' means.

    Parameters
    ----------
    n_neighbors : int
        How many donors fill a gap.
    standardize : bool
        Compare rows as if each column had a variance of 1, for columns in different units. Values keep their units.
    max_donors : int
        Donors are a sample of so many of the fitted rows, and a few more for columns that seldom have a value.
    device : str or torch.device
    random_state : int or None
        The seed of that sample.

    Attributes
    ----------
    donors_ : array of shape (n_donors, n_features)
        They are saved with the transformer.

    Examples
    --------
    >>> from numpy import nan
    >>> from gpumaps.preprocessing import FillMissing
    >>> FillMissing(n_neighbors=1).fit_transform([[1, 10], [8, 80], [7, nan]]).tolist()
    [[1.0, 10.0], [8.0, 80.0], [7.0, 80.0]]
    """

    def __init__(
        self,
        *,
        n_neighbors: Count = 5,
        standardize: bool = False,
        max_donors: Count = 5000,
        device: Any = "auto",
        random_state: Steps | None = 0,
    ) -> None:
        self.n_neighbors, self.standardize, self.max_donors = n_neighbors, standardize, max_donors
        self.device, self.random_state = device, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the donors.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (n, d)
            With NaN where a value is missing. Every column needs a value in some row.
        y : ignored

        Returns
        -------
        self
        """
        with self._fitting():
            X, rng = self._read(X, reset=True, allow_nan=True), np.random.default_rng(self.random_state)
            chosen = sample_rows(X.shape[0], self.max_donors, rng)
            counts = (~np.isnan(_dense_copy(X[chosen]))).sum(axis=0)
            fewest = min(_FEWEST_DONORS_A_COLUMN, self.max_donors)
            for column in np.flatnonzero(counts < min(fewest, len(chosen))):
                having = np.flatnonzero(~np.isnan(dense(X[:, [column]])[:, 0]))
                if not len(having):
                    name = repr(self.feature_names_in_[column]) if hasattr(self, "feature_names_in_") else column
                    raise ValueError(f"Column {name} has no values to fill its gaps from. Leave it out.")
                if np.isin(having, chosen).sum() < fewest:
                    chosen = np.union1d(chosen, having[sample_rows(len(having), fewest, rng)])
            self.donors_ = _dense_copy(X[chosen])
            self.mean_ = np.nanmean(self.donors_, axis=0, dtype=np.float64)
            spread = np.sqrt(np.nanmean((self.donors_ - self.mean_) ** 2, axis=0))
            self.range_ = low, high = np.nanmin(self.donors_, axis=0), np.nanmax(self.donors_, axis=0)
            spread = np.where(high > low, spread, 0)
            self.scale_ = np.where(self.standardize & (spread > 0), spread, spread.max() or 1)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Fill the gaps of some rows from the fit's donors. Their other values stay as they are.

        Parameters
        ----------
        X : array, data frame, sparse matrix or tensor of shape (m, d)

        Returns
        -------
        array of shape (m, d)
        """
        with self._working() as device:
            X = _dense_copy(self._read(X, reset=False, allow_nan=True))
            gappy = np.flatnonzero(np.isnan(X).any(axis=1))
            donors = _Donors(self._scaled(self.donors_, device), self.n_neighbors)
            for part in row_blocks(len(gappy), donors.values_a_row, 1 << (20 if device.type == "cpu" else 25)):
                rows = X[gappy[part]]
                guesses = donors.guesses(self._scaled(rows, device)).cpu().numpy() * self.scale_ + self.mean_
                # Rounding must not take a guess out of its column's range, as below 0 in one of counts.
                X[gappy[part]] = np.where(np.isnan(rows), guesses.clip(*self.range_), rows)
            return X

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns' own names."""
        return self._names_in(input_features)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _scaled(self, rows: np.ndarray, device: torch.device) -> Tensor:
        return torch.from_numpy(((rows - self.mean_) / self.scale_).astype(np.float32)).to(device)


class _Donors:
    """Centred rows with gaps, on a device, of which the `k` nearest fill a gap."""

    def __init__(self, rows: Tensor, k: int) -> None:
        self.has, self.values, self.k = (~rows.isnan()).float(), rows.nan_to_num(0), k
        self.terms = torch.cat([self.has, -2 * self.values, self.values.square()], dim=1)
        self.n_candidates = min(_CANDIDATES_A_NEIGHBOR * k, len(rows))
        self.values_a_row = max(len(rows), self.n_candidates * rows.shape[1])

    def guesses(self, rows: Tensor) -> Tensor:
        """A value for each gap of the rows. What stands in their other cells means nothing."""
        gaps, values = rows.isnan(), rows.nan_to_num(0)
        has = (~gaps).float()
        # The mean squared difference over the columns that both have, and infinity if there are none.
        distances = (torch.cat([values.square(), values, has], dim=1) @ self.terms.T).div_(has @ self.has.T)
        nearest, candidates = distances.nan_to_num_(torch.inf, torch.inf).topk(self.n_candidates, largest=False)
        # One short list serves most of a row's gaps: each takes the first donors on it that have its column.
        usable = (self.has[candidates] > 0) & nearest.isfinite()[:, :, None]
        taken = usable & (usable.cumsum(dim=1, dtype=torch.int32) <= self.k)
        counts = taken.sum(dim=1)
        guesses = (self.values[candidates] * taken).sum(dim=1) / counts.clamp(min=1)
        short_rows, short_columns = (gaps & (counts < self.k)).nonzero().T
        for part in row_blocks(len(short_rows), len(self.has), distances.numel()):
            i, j = short_rows[part], short_columns[part]
            among_having = distances[i].masked_fill_(self.has.T[j] == 0, torch.inf)
            nearest, chosen = among_having.topk(min(self.k, len(self.has)), largest=False)
            found = nearest.isfinite()
            guesses[i, j] = (self.values[chosen, j[:, None]] * found).sum(dim=1) / found.sum(dim=1).clamp(min=1)
        return guesses


def _dense_copy(X: Matrix) -> np.ndarray:
    require_memory(X.shape[0] * X.shape[1] * X.dtype.itemsize, "Filling the rows", "Fill them a part at a time.")
    return X.toarray() if sparse.issparse(X) else np.array(X, order="C")
