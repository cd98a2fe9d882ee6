"""How strongly each feature sets some rows apart from the rest."""

import numpy as np

LARGEST_EFFECT = 100.0
"""The effect of a feature that has one value in the selection and another in the rest."""

SMALL_EFFECT = 0.2
"""A feature or word with less effect is not said to mark a group."""

NAMING_EFFECT = 0.5
"""One with less does not name a group, as "library" would half of all groups of software."""


def effect_sizes(
    mean: np.ndarray, variance: np.ndarray, rest_mean: np.ndarray, rest_variance: np.ndarray
) -> np.ndarray:
    """The signed difference of means, in standard deviations. Features rank by its size, ties by column.

    Variances divide by the number of rows. The two sides count equally however many rows each has, so a
    feature that is nearly constant, and non-zero in a few selected rows, scores low. Units do not
    matter. A feature that is constant everywhere has effect 0.
    """
    gap = mean - rest_mean
    spread = np.sqrt((variance + rest_variance) / 2 + (gap / LARGEST_EFFECT) ** 2)
    return np.divide(gap, spread, out=np.zeros_like(spread), where=spread > 0)


def against_the_rest(
    sums: np.ndarray, squares: np.ndarray, sizes: np.ndarray, n_rows: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's effect sizes, its means and those of all other rows, from the groups' sums and sums of squares.

    `sizes` is a column. Any sums beyond its length are of rows in no group.
    """
    inside, rest_sizes = slice(len(sizes)), n_rows - sizes
    mean, rest_mean = sums[inside] / sizes, (sums.sum(axis=0) - sums[inside]) / rest_sizes
    variance = np.maximum(squares[inside] / sizes - mean**2, 0)
    rest_variance = np.maximum((squares.sum(axis=0) - squares[inside]) / rest_sizes - rest_mean**2, 0)
    return effect_sizes(mean, variance, rest_mean, rest_variance), mean, rest_mean


def strongest_first(effects: np.ndarray, zero_is_absent: np.ndarray) -> np.ndarray:
    """The columns in order of effect size, but with what the rows lack after all that they have."""
    return np.lexsort((-np.abs(effects), (zero_is_absent & (effects < 0)) | (effects == 0)))


def marks(effects: np.ndarray, zero_is_absent: np.ndarray) -> np.ndarray:
    """The columns that stand out, strongest first. What the rows lack counts only if nothing else stands out."""
    order = strongest_first(effects, zero_is_absent)
    order = order[np.abs(effects[order]) >= SMALL_EFFECT]
    present = order[~zero_is_absent[order] | (effects[order] > 0)]
    return present if len(present) else order
