"""Making raw counts comparable from row to row."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.preprocessing.transformer import Transformer
from gpumaps.validation.arguments import Count, Positive
from gpumaps.validation.arrays import Matrix, row_blocks

_N_BINS = 20
_FEWEST_GENES, _JUDGED_ROWS = 100, 200


class NormalizeCounts(Transformer):
    """Scale each row of counts to one depth, take ``log(1 + x)``, and keep the most variable genes.

    A gene's dispersion, its variance over its mean, is compared with that of genes of a like mean (Satija and others,
    2015), as scanpy does by default. Sparse rows stay sparse.

    Parameters
    ----------
    n_genes : int or None
        How many columns to keep. None keeps all.
    depth : float, optional
        The sum that each row is scaled to. By default it is the median of the fitted rows' sums.

    Attributes
    ----------
    depth_ : float
    genes_ : array of int
        The columns that are kept, in their order.

    Examples
    --------
    >>> from gpumaps.preprocessing import NormalizeCounts
    >>> NormalizeCounts(depth=4).fit_transform([[1, 3], [10, 30]]).round(2).tolist()
    [[0.69, 1.39], [0.69, 1.39]]
    """

    def __init__(self, *, n_genes: Count | None = 2000, depth: Positive | None = None) -> None:
        self.n_genes, self.depth = n_genes, depth

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the depth and the variable genes.

        Parameters
        ----------
        X : array, data frame, sparse matrix, tensor or AnnData of shape (n, d)
            Counts, with a row for each cell.
        y : ignored

        Returns
        -------
        self
        """
        with self._fitting():
            X = self._read(X, reset=True)
            depths = _depths(X)
            if not depths.any():
                raise ValueError("Every count is 0, so there is nothing to normalise. Check the file or the layer.")
            self.depth_ = float(self.depth or np.median(depths[depths > 0]))
            self.genes_ = np.arange(X.shape[1])
            if self.n_genes is not None and self.n_genes < X.shape[1]:
                scores = _dispersion_scores(X, self._factors(depths))
                self.genes_ = np.sort(np.argsort(-scores, kind="stable")[: self.n_genes])
        return self

    def transform(self, X: Any) -> Matrix:
        """Normalise rows, each by its sum over all genes. One without counts stays 0.

        Parameters
        ----------
        X : array, data frame, sparse matrix, tensor or AnnData of shape (m, d)

        Returns
        -------
        array of shape (m, n_genes), or a CSR array if `X` is sparse
        """
        X = self._read(X, reset=False)
        factors = self._factors(_depths(X)).astype(X.dtype)
        if sparse.issparse(X):
            kept = X[:, self.genes_]
            values = kept.data
            values *= factors.repeat(np.diff(kept.indptr))
        else:
            values = kept = np.asarray(X).take(self.genes_, axis=1)
            values *= factors[:, None]
        np.log1p(values, out=values)
        return kept

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the genes that are kept."""
        return self._names_in(input_features)[self.genes_]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags

    def _factors(self, depths: np.ndarray) -> np.ndarray:
        return self.depth_ / np.where(depths > 0, depths, 1)


def are_raw_counts(X: Matrix) -> bool:
    """Whether rows look like raw counts: wide, of whole numbers, often 0 and with a long tail, which pixels lack."""
    if X.shape[1] < _FEWEST_GENES:
        return False
    sample = X[:: max(1, X.shape[0] // _JUDGED_ROWS)]
    values = sample.data if sparse.issparse(sample) else sample
    values = values[values != 0]
    if not 0 < len(values) < 0.8 * np.prod(sample.shape) or values.min() < 0 or (values % 1 != 0).any():
        return False
    return bool(values.max() >= 10 * np.median(values))


def _depths(X: Matrix) -> np.ndarray:
    if (X.data if sparse.issparse(X) else X).min(initial=0) < 0:
        raise ValueError("Negative values in data: these are not counts, and may be scaled already. Give raw counts.")
    return np.concatenate([X[rows].astype(np.float64).sum(axis=1) for rows in _blocks(X)])


def _blocks(X: Matrix) -> list[slice]:
    return list(row_blocks(X.shape[0], X.size // X.shape[0], 1 << 19))  # A sparse matrix's size is what it stores.


def _dispersion_scores(X: Matrix, factors: np.ndarray) -> np.ndarray:
    """Each gene's log dispersion, in standard deviations from that of the genes in its bin of means."""
    (n, d), (sums, squares) = X.shape, np.zeros((2, X.shape[1]))
    for rows in _blocks(X):
        block = sparse.csr_array(X[rows])
        values = block.data * factors[rows].repeat(np.diff(block.indptr))
        sums += np.bincount(block.indices, values, d)
        squares += np.bincount(block.indices, values**2, d)
    means, spreads = sums / n, squares - sums**2 / n
    varies = spreads > 1e-12 * squares
    dispersions = pd.Series(np.log(spreads / np.where(varies, sums, 1), out=np.full(d, np.nan), where=varies))
    bins = dispersions.groupby(pd.cut(np.log1p(means), _N_BINS, labels=False))
    scores = (dispersions - bins.transform("mean")) / bins.transform("std")
    # A gene that is alone in its bin counts as one deviation above the mean.
    return np.where(varies, scores.fillna(1), -np.inf)
