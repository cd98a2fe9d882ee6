"""How strongly each feature sets some rows apart from the rest."""

import numpy as np

LARGEST_EFFECT = 100.0
"""The effect of a feature that has one value in the selection and another in the rest."""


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


def strongest_first(effects: np.ndarray) -> np.ndarray:
    """The columns in order of effect size."""
    return np.argsort(-np.abs(effects), kind="stable")
