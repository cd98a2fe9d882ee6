"""A row's gap as its mean distance to the nearest fitted rows."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpumaps.graph import Data
from gpumaps.graph.duplicates import are_many, find_duplicates, without_duplicates
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.metrics import in_unit
from gpumaps.neighbors.precomputed import checked_distances, precomputed_neighbors
from gpumaps.out_of_sample.novelty.baseline import MOST_GAPS, Baseline, with_empty_rows_farthest
from gpumaps.validation.arrays import Matrix, row_blocks, sample_rows

_N_NEAREST = 5
_MOST_GAPS_BY_A_FUNCTION = 512
# Of a typical distance. A caller's formula may leave this much between equal rows.
_ROUNDING = 1e-6


def distinct_rows(data: Data) -> Index:
    """The rows to search. Duplicates would give each other a gap of 0, beside which every new row looks novel."""
    firsts = find_duplicates(data.matrix)
    return without_duplicates(data, firsts if firsts is not None and are_many(firsts) else None).index


def searched_baseline(index: Index, rng: np.random.Generator) -> Baseline:
    """From a sample of the rows, which are searched for just as new ones are."""
    rows = sample_rows(index.n, _MOST_GAPS_BY_A_FUNCTION if callable(index.metric) else MOST_GAPS, rng)
    return Baseline(searched_gaps(index, index.X[rows], are_fitted=True))


def searched_gaps(index: Index, X: Matrix, are_fitted: bool = False) -> np.ndarray:
    """The gaps of rows to those of `index`. The nearest of a fitted row is itself, and is passed over."""
    k = min(_N_NEAREST + 1, index.n)
    blocks = row_blocks(X.shape[0], index.n if callable(index.metric) else 1, 1 << 17)
    distances = torch.cat([index.neighbors(k, X[rows]).distances.cpu() for rows in blocks])
    gaps = _mean_of_known(distances[:, 1:] if are_fitted else distances[:, :-1])
    return with_empty_rows_farthest(gaps, X, index.metric)


def given_baseline(index: Index, rng: np.random.Generator) -> Baseline:
    """From the fitted rows' precomputed distances, less those of 0. A duplicate is left out."""
    if index.is_graph:
        return Baseline(obstacle="graph")
    rows = sample_rows(index.n, MOST_GAPS, rng)
    block = in_unit(index.X[rows], index.unit)
    values = block.data if sparse.issparse(block) else block.reshape(-1)
    some = values[:: 1 + len(values) // 10_000]
    places = np.flatnonzero(values <= _ROUNDING * np.median(some[some > 0] if (some > 0).any() else 0))
    values[places] = np.inf
    if sparse.issparse(block):
        owners, columns = np.searchsorted(block.indptr, places, side="right") - 1, block.indices[places]
    else:
        block, (owners, columns) = values.reshape(block.shape), np.divmod(places, block.shape[1])
    gaps = _mean_of_known(precomputed_neighbors(block, _N_NEAREST, rows).distances)
    gaps = np.delete(gaps, owners[columns < rows[owners]])
    return Baseline(gaps) if np.isfinite(gaps).any() else Baseline(obstacle="few rows")


def given_gaps(D: Matrix) -> np.ndarray:
    """The gaps of new rows, from their precomputed distances to the fitted ones."""
    return _mean_of_known(precomputed_neighbors(checked_distances(D, D.shape[1]), _N_NEAREST, None).distances)


def _mean_of_known(distances: Tensor) -> np.ndarray:
    """Infinite for a row without any."""
    known = distances.double().nan_to_num(posinf=torch.nan)
    return known.nanmean(dim=1).nan_to_num(nan=torch.inf).numpy()
