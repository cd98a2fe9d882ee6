"""Which features a report carries, and a summary of those that it has no room for row by row.

The rows are cut into cells that are close on the map, with each cell's mean and spread: a lasso then errs only in the
cells it cuts, where a sample of rows would be noisy throughout.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpumaps.analysis.description.effects import against_the_rest
from gpumaps.validation.arrays import Matrix, dense, row_blocks

_BUDGET_BYTES = 16_000_000
_FEWEST_FEATURES, _MOST_FEATURES = 1000, 5000
_MOST_CELLS = 60_000
_N_REGIONS = 64
_CACHED_VALUES = 1 << 18


@dataclass(frozen=True)
class FeatureSummary:
    """A feature's value is ``centers + scales * mean``, and its standard deviation ``scales * spread``.

    `means` and `spreads` are int8 codes c that stand for ``c * |c| / 127**2``, which is finest near the centre, where
    most values lie.
    """

    cell_of_row: np.ndarray
    centers: np.ndarray
    scales: np.ndarray
    means: np.ndarray
    spreads: np.ndarray


def choose_features(X: Matrix, points: np.ndarray, wanted: Sequence[int]) -> list[int]:
    """The columns to carry: the `wanted` ones first, and then, of wide data, those that vary most over the map."""
    n_rows, n_columns = X.shape
    n_kept = int(np.clip(_BUDGET_BYTES // (4 * n_rows), _FEWEST_FEATURES, _MOST_FEATURES))
    others = np.arange(n_columns)
    if n_columns > n_kept:
        interest = _variation_over_map(sparse.csc_array(X) if sparse.issparse(X) else X, points)
        others = np.argsort(-interest, kind="stable")
    return list(dict.fromkeys([*wanted, *others.tolist()]))[:n_kept]


def summarize_features(
    X: Matrix, columns: np.ndarray, points: np.ndarray, classes: Sequence[np.ndarray]
) -> FeatureSummary:
    """Summarise the `columns` of `X`, which are in rising order. Where they can, cells do not mix `classes`."""
    n_rows, n_cells = X.shape[0], _BUDGET_BYTES // (2 * len(columns))
    cell_of_row = _cut_into_cells(points, n_rows if n_cells >= n_rows else min(n_cells, _MOST_CELLS), classes)
    centers, means, spreads = _cell_moments(X, columns, cell_of_row)
    largest = np.maximum.reduce([means.max(axis=0), -means.min(axis=0), spreads.max(axis=0)])
    scales = np.where(largest > 0, largest, 1)
    return FeatureSummary(cell_of_row, centers, scales, _codes(means, scales), _codes(spreads, scales))


def _cell_moments(X: Matrix, columns: np.ndarray, cell_of_row: np.ndarray) -> tuple[np.ndarray, ...]:
    """A centre for each of `columns`, and each cell's mean about it and standard deviation."""
    n_rows, counts = len(cell_of_row), np.bincount(cell_of_row)
    order, ends = np.argsort(cell_of_row, kind="stable"), np.append(0, np.cumsum(counts))

    def read(rows: np.ndarray) -> np.ndarray:
        return dense(X[rows] if len(columns) == X.shape[1] else X[rows][:, columns])

    centers = np.median(read(np.arange(0, n_rows, 1 + n_rows // 200)), axis=0).astype(np.float64)
    means, spreads = np.empty((2, len(counts), len(columns)))
    for part in row_blocks(len(counts), len(columns) * n_rows // len(counts), _CACHED_VALUES):
        rows = order[ends[part.start] : ends[part.stop]]
        sums, squares = _cell_sums(read(rows) - centers, cell_of_row[rows] - part.start)
        means[part] = mean = sums / counts[part, None]
        spreads[part] = np.sqrt(np.maximum(squares / counts[part, None] - mean**2, 0))
    return centers, means, spreads


def _codes(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    codes = np.empty(values.shape, np.int8)
    for part in row_blocks(len(values), len(scales), _CACHED_VALUES):
        codes[part] = np.rint(np.copysign(np.sqrt(abs(values[part]) * (127**2 / scales)), values[part]))
    return codes


def _cell_sums(block: Matrix, cell_of_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    members = sparse.csr_array((np.ones(len(cell_of_row)), (cell_of_row, np.arange(len(cell_of_row)))))
    return dense(members @ block), dense(members @ (block * block))


def _variation_over_map(X: Matrix, points: np.ndarray) -> np.ndarray:
    """Each column's largest effect size in any region of the map."""
    n_rows, n_columns = X.shape
    regions = _cut_into_cells(points, int(np.clip(n_rows // 20, 2, _N_REGIONS)), ())
    sizes = np.bincount(regions)[:, None]
    largest = np.empty(n_columns)
    for part in row_blocks(n_columns, _N_REGIONS + X.nnz // n_columns if sparse.issparse(X) else n_rows):
        block = X[:, part].astype(np.float64)
        sums, squares = _cell_sums(block if sparse.issparse(X) else block - block[0], regions)
        largest[part] = abs(against_the_rest(sums, squares, sizes, n_rows)[0]).max(axis=0)
    return largest


def _cut_into_cells(points: np.ndarray, n_cells: int, classes: Sequence[np.ndarray]) -> np.ndarray:
    """Number the rows into at most `n_cells` compact cells of about one size."""
    n_rows = len(points)
    if n_cells >= n_rows:
        return np.arange(n_rows)
    strata = np.zeros(n_rows, dtype=np.int64)
    for codes in classes:
        kinds, finer = np.unique(strata * (codes.max() + 2) + codes + 1, return_inverse=True)
        if len(kinds) <= n_cells // 10:
            strata = finer
    rows, sizes = np.argsort(strata, kind="stable"), np.bincount(strata)
    shares = 1 + (n_cells - len(sizes)) * sizes // n_rows
    # Each round halves every part that is to hold several cells, across its longest side.
    while (shares := np.minimum(shares, sizes)).max() > 1:
        spots, starts, part = points[rows], np.cumsum(sizes) - sizes, np.arange(len(sizes)).repeat(sizes)
        low = np.minimum.reduceat(spots, starts)
        spans = np.maximum.reduceat(spots, starts) - low
        along = (spots - low[part])[np.arange(n_rows), spans.argmax(axis=1)[part]]
        rows = rows[np.argsort(part + 0.5 * along / np.maximum(spans.max(axis=1), 1e-300)[part])]
        cuts = sizes * (shares // 2) // shares
        sizes = np.column_stack([cuts, sizes - cuts]).ravel()
        shares = np.column_stack([shares // 2, shares - shares // 2]).ravel()
        sizes, shares = sizes[sizes > 0], shares[sizes > 0]
    cell_of_row = np.empty(n_rows, dtype=np.int64)
    cell_of_row[rows] = np.arange(len(sizes)).repeat(sizes)
    return cell_of_row
