"""A short rule that picks out a group."""

import numpy as np

from gpumaps.analysis.effects import strongest_first
from gpumaps.analysis.features import Contrast
from gpumaps.analysis.results import Rule
from gpumaps.analysis.spaces import dense

_N_CANDIDATES = 20
_MOST_CONDITIONS = 3
_LEAST_GAIN = 0.02  # in F1, to be worth one more condition


def find_rule(contrast: Contrast, group: int, names: list[str]) -> Rule | None:
    """Add the condition that most raises F1 on the sample, while one does; then score on every row."""
    columns = strongest_first(contrast.effects[group])[:_N_CANDIDATES]
    values = dense(contrast.sample[:, columns]).T.astype(np.float64, order="C")
    weights, hits = contrast.weights, contrast.weights * (contrast.sampled_strata == group)
    size, n_rows = contrast.sizes[group], len(contrast.strata)
    f1, met, conditions = 2 * size / (size + n_rows), np.ones(n_rows, dtype=bool), []
    for _ in range(_MOST_CONDITIONS):
        live = met[contrast.sampled_rows]
        if live.sum() < 2:
            break
        best, place, sign, threshold = _best_cut(values[:, live], weights[live], hits[live], size)
        if best < f1 + _LEAST_GAIN:
            break
        column = dense(contrast.X[:, [columns[place]]])[:, 0].astype(np.float64)
        met &= column < threshold if sign == "<" else column > threshold
        conditions.append((names[columns[place]], sign, threshold))
        f1 = best
    if not conditions:
        return None
    caught = met[contrast.members[group]].sum()
    return Rule(tuple(conditions), precision=float(caught / max(met.sum(), 1)), recall=float(caught / size))


def _best_cut(
    values: np.ndarray, weights: np.ndarray, hits: np.ndarray, size: int
) -> tuple[float, int, str, float]:
    """The best F1 of one condition on one row of `values`, and that row, sign and threshold."""
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, 1)
    taken, caught = (np.cumsum(amounts[order], axis=1)[:, :-1] for amounts in (weights, hits))
    f1 = 2 * np.stack([caught / (taken + size), (hits.sum() - caught) / (weights.sum() - taken + size)], 1)
    f1 *= (ordered[:, 1:] > ordered[:, :-1])[:, None]
    # Rounded, so that the strongest feature wins a tie.
    place, side, cut = np.unravel_index(f1.round(9).argmax(), f1.shape)
    return f1[place, side, cut], int(place), "<>"[side], _round_between(*ordered[place, cut : cut + 2])


def _round_between(low: float, high: float) -> float:
    """The number with the fewest digits in the middle half of the interval."""
    middle = (low + high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(number for number in rounded if abs(number - middle) <= (high - low) / 4)
