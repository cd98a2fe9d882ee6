"""The typical size of the differences between rows, which a few extreme values do not change."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.validation.arrays import Matrix, dense, is_tensor, row_blocks

_SAMPLED_ROWS, _SAMPLED_VALUES = 256, 1 << 22
_ORDINARY, _FAR_OUT = 1e9, 1e12
_CURE = "If it marks missing data, drop such rows or fill the values in"
SINGLE_DIGITS = 32
"""Float32 holds lengths from ``10**-SINGLE_DIGITS`` to ``10**SINGLE_DIGITS``, with room for their sums."""


def spaced_sample(X: Matrix) -> Matrix:
    """A few hundred evenly spaced rows, less those that equal the next or the last, as rows of no data do."""
    count = _SAMPLED_ROWS if sparse.issparse(X) else min(_SAMPLED_ROWS, max(16, _SAMPLED_VALUES // X.shape[1]))
    sample = X[:: max(1, X.shape[0] // count)]
    differs = np.pad(_half_steps(sample) != 0, 1, constant_values=True)
    kept = np.flatnonzero(differs[1:] & differs[:-1])
    return sample[kept] if 1 < len(kept) < sample.shape[0] else sample


def typical_spread(X: Matrix) -> float:
    """By how much two rows differ in their most different column; 1 if all rows are equal."""
    halves = _half_steps(spaced_sample(X))
    if not (halves >= 1 / _ORDINARY).any():  # The few rows that differ more may have been passed over.
        halves = np.append(halves, _half_ranges(X))
    return 2 * min(typical_size(halves), 8e307) if halves.any() else 1.0


def typical_size(lengths: np.ndarray) -> float:
    """The lower quartile of the finite lengths above 0, as extreme values may be half of all; 1 if there are none.

    If that is tiny, it is the longest that is not extreme. Probabilities may differ by 1e-40, and yet by 1.
    """
    lengths = lengths[(lengths > 0) & (lengths < np.inf)]
    size = float(np.quantile(lengths, 0.25, method="lower")) if len(lengths) else 1.0
    return size if size >= 1 / _ORDINARY else float(lengths[lengths <= _ORDINARY].max())


def unit_for(size: Any, digits: float) -> Any:
    """1 for a size of 0 or within ``10**±digits``, else a power of two near it, by which division is exact."""
    unsafe = (size > 0) & ((size < 10.0**-digits) | (size > 10.0**digits))
    return 2.0 ** np.floor(np.log2(np.where(unsafe, size, 1))).clip(-1022, 1023)


def column_ranges(X: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each column, in float64."""
    if sparse.issparse(X):
        return X.min(axis=0).toarray().ravel().astype(float), X.max(axis=0).toarray().ravel().astype(float)
    if is_tensor(X):
        return X.amin(dim=0).cpu().numpy().astype(float), X.amax(dim=0).cpu().numpy().astype(float)
    low, high = np.full(X.shape[1], np.inf), np.full(X.shape[1], -np.inf)
    for rows in row_blocks(len(X), X.shape[1], 1 << 17):
        low, high = np.minimum(low, X[rows].min(axis=0)), np.maximum(high, X[rows].max(axis=0))
    return low, high


def warn_of_extreme_value(X: Matrix, largest: float | None = None) -> None:
    """Warn of a value so far from the rest that it can only be a marker. None is larger in size than `largest`."""
    largest = max(float(X.max()), -float(X.min())) if largest is None else largest
    if largest > _ORDINARY and largest > (limit := _FAR_OUT * typical_spread(X)) and _half_ranges(X).max() > limit:
        warnings.warn(f"{_extreme_value(X)} That is extremely far from the other values. {_CURE}.", stacklevel=3)


def too_large(X: Matrix, what: str) -> ValueError:
    """The error for `what`, which the most extreme value of `X` would overflow."""
    return ValueError(f"{_extreme_value(X)} That is too large for {what}. {_CURE}; if not, rescale X.")


def out_of_range(size: float, what: str) -> ValueError:
    """The error for `what`, which works in the data's own units, where float32 cannot hold rows so far apart."""
    return ValueError(
        f"The rows of X are about {size:.0e} apart, which is too {'large' if size > 1 else 'small'} for {what}. "
        f"Rescale X, as by X / {size:.0e}."
    )


def _half_steps(rows: Matrix) -> np.ndarray:
    """Half the largest difference from each row to the next, on the host. The whole could overflow."""
    steps = abs(rows[1:] / 2 - rows[:-1] / 2)
    if is_tensor(rows):
        return steps.amax(dim=1).cpu().numpy()
    return steps.max(axis=1).toarray().ravel() if sparse.issparse(rows) and steps.shape[0] else dense(steps).max(axis=1)


def _half_ranges(X: Matrix) -> np.ndarray:
    low, high = column_ranges(X)
    return high / 2 - low / 2


def _extreme_value(X: Matrix) -> str:
    column = int(np.nan_to_num(_half_ranges(X)).argmax())
    values = X[:, [column]].toarray()[:, 0] if sparse.issparse(X) else X[:, column]
    row = int(abs(values).argmax())
    return f"X has {float(values[row]):.6g} at row {row}, column {column}, counting from 0."
