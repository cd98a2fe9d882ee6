"""Is a group real? Only if the data thin out between it and the rows around it.

Each row in or near the group gets a margin: its distance to the nearest rows outside the group, less its
distance to the nearest rows inside. A piece cut from one cloud has margins that run on across the cut,
however neat the cut is. A real group's margins form a heap of their own, with a valley below it.

A small group has too few rows to show a heap, so it gets a second test: far fewer pairs of mutual neighbours cross its
edge than cross a cut through its own middle. For a piece of a cloud, the edge is the longer of the two.
"""

import numpy as np

from gpumaps.neighbors.exact import ExactIndex
from gpumaps.validation.arrays import row_blocks

SUPPORTED_FROM = 0.5
"""The least separation of a supported group: its valley is at most half as dense as either side."""

ENOUGH_ROWS = 10
"""A smaller group cannot show a gap beyond chance."""

_N_INSIDE, _N_OUTSIDE, _N_CANDIDATES, _N_ANCHORS = 400, 800, 3200, 12
_N_SAMPLES = 3  # of a group that is too large to be taken whole, unless the first leaves no doubt
_BEYOND_DOUBT = 0.9
_N_NEAREST = 10
_LEAST_AGREEMENT = 0.8  # between the group and the rows above the valley
_STANDARD_ERRORS = 3.5  # by which the valley must be emptier than either side
_MOST_GAIN, _CHANCE_WIDTHS = 1.6, (1.5, 3)  # so many more in a narrow valley, and none in one that is this wide
# Each of those two caps the separation: at 0 this far below it, at a half on it, and at 1 this far above it.
_AGREEMENT_MARGIN, _ERRORS_MARGIN = 0.1, 2.0
_FEWEST_ROWS = 13  # no smaller heap stands that many standard errors above an empty valley
_MOST_SMALL, _N_MUTUAL, _CUT_STANDARD_ERRORS = 100, 15, 3.0
_LEAST_WIDTH = 0.05  # the variance across a group, over that along it


def separations(
    index: ExactIndex, membership: np.ndarray, groups: np.ndarray, rng: np.random.Generator, n_samples: int = _N_SAMPLES
) -> np.ndarray:
    """The depth of the valley around each of `groups`, from 0 (none) to 1 (empty); NaN if distances are lacking."""
    if not index.knows_all_distances:
        return np.full(len(groups), np.nan)
    found = _on_one_sample(index, membership, groups, rng)
    is_sampled = np.bincount(membership + 1)[groups + 1] > _N_INSIDE
    again = np.flatnonzero(is_sampled & (found > 0) & (found < _BEYOND_DOUBT))
    others = [_on_one_sample(index, membership, groups[again], rng) for _ in range(n_samples - 1)]
    found[again] = np.mean([found[again], *others], axis=0)
    return found


def _on_one_sample(
    index: ExactIndex, membership: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    shuffled = rng.permutation(index.n)
    membership = membership[shuffled]
    found = np.zeros(len(groups))
    for part in row_blocks(len(groups), _N_ANCHORS * index.n, 1 << 24):
        found[part] = _separations(index, shuffled, [membership == group for group in groups[part]])
    for place in np.flatnonzero([np.mean(membership == group) > 0.8 for group in groups]):
        # A sample thinned to suit so large a group holds little else, so look from the other side too.
        found[place] = max(found[place], *_separations(index, shuffled, [membership != groups[place]]))
    return found


def _separations(index: ExactIndex, shuffled: np.ndarray, masks: list[np.ndarray]) -> list[float]:
    # Inside and outside come from one stretch of the shuffle: thinned alike, their densities compare.
    members = [np.flatnonzero(mask)[: _N_INSIDE + 1] for mask in masks]
    stops = [places[-1] if len(places) > _N_INSIDE else len(shuffled) for places in members]
    anchors = np.concatenate([np.resize(places, _N_ANCHORS) for places in members])
    to_anchors = index.table(shuffled[anchors], shuffled[: max(stops)])
    to_groups = to_anchors.reshape(len(masks), _N_ANCHORS, -1).min(axis=1)
    found = []
    for mask, stop, to_group in zip(masks, stops, to_groups, strict=True):
        inside, outside = np.flatnonzero(mask[:stop]), np.flatnonzero(~mask[:stop])
        if min(len(inside), len(outside)) < ENOUGH_ROWS:
            found.append(0.0)
            continue
        outside = outside[np.argsort(to_group[outside], kind="stable")[:_N_CANDIDATES]]
        if len(outside) > _N_OUTSIDE:
            # A few anchors miss some of the rows at the group's edge, which would leave a valley by chance.
            to_members = index.table(shuffled[outside], shuffled[inside])
            nearness = np.partition(to_members, _N_NEAREST - 1, axis=1)[:, :_N_NEAREST].sum(axis=1)
            outside = outside[np.argsort(nearness, kind="stable")[:_N_OUTSIDE]]
        rows = shuffled[np.concatenate([inside, outside])]
        distances = index.table(rows, rows)
        with np.errstate(invalid="ignore"):  # a distance that was not measured is infinite
            margins, slopes = _margins(distances, len(inside))
        known = np.isfinite(margins)
        enough = min(known[: len(inside)].mean(), known[len(inside) :].mean()) >= _LEAST_AGREEMENT
        chance = _chance_gaps(distances[: len(inside)])
        depth = _valley_depth(margins[known], slopes[known], known[: len(inside)].sum(), *chance) if enough else np.nan
        found.append(max(depth, _thinness_of_edge(distances, len(inside))) if len(inside) <= _MOST_SMALL else depth)
    return found


def _chance_gaps(distances: np.ndarray) -> tuple[float, float]:
    """How many standard errors a cut gains by following chance gaps among some rows, and how wide those are.

    A clustering threads its cuts through them. They matter most in up to two dimensions, and not at all from eight.
    """
    nearest = np.sort(np.partition(distances, _N_NEAREST, axis=1)[:, : _N_NEAREST + 1], axis=1)
    inner, outer = nearest[(nearest[:, 1] > 0) & np.isfinite(nearest[:, -1])][:, [_N_NEAREST // 2, -1]].T
    if not len(inner):
        return 0.0, 1.0
    # In d dimensions, twice the neighbours lie within 2^(1/d) times the distance.
    return float(np.interp(np.log2(outer / inner).mean(), [1 / 8, 1 / 2], [0, _MOST_GAIN])), float(np.median(outer))


def _thinness_of_edge(distances: np.ndarray, n_inside: int) -> float:
    """1, less the mutual neighbours across the edge of the first `n_inside` rows over those across their middle."""
    distinct = np.flatnonzero((distances == 0).argmax(axis=1) == np.arange(len(distances)))  # Copies are no evidence.
    distances, n = distances[np.ix_(distinct, distinct)], int(np.count_nonzero(distinct < n_inside))
    if min(n, len(distinct) - n) < ENOUGH_ROWS or not np.isfinite(distances[:n, :n]).all():
        return 0.0
    centring = np.eye(n) - 1 / n
    variances, axes = np.linalg.eigh(-centring @ distances[:n, :n] ** 2 @ centring)
    if variances[-2] < _LEAST_WIDTH * variances[-1]:  # Along a line, one chance gap cuts every pair.
        return 0.0
    k = min(_N_MUTUAL, n - 1)
    radii = np.partition(distances, k, axis=1)[:, k]
    mutual, half = distances[:n] <= np.minimum(radii[:n, None], radii), axes[:, -1] > np.median(axes[:, -1])
    edge, middle = mutual[:, n:].sum(), max(mutual[half, :n][:, ~half].sum(), 1)
    evidence = ((middle - edge) / np.sqrt(middle + edge) - _CUT_STANDARD_ERRORS) / _CUT_STANDARD_ERRORS
    return float(min(1 - edge / middle, (1 + evidence) / 2))


def _margins(distances: np.ndarray, n_inside: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's margin, and how fast the margin changes there. The first `n_inside` rows are the group."""
    np.fill_diagonal(distances, np.inf)
    k = min(_N_NEAREST, n_inside // 3, (len(distances) - n_inside) // 3)
    inside, outside = (np.argpartition(side, k - 1, axis=1)[:, :k] for side in np.hsplit(distances, [n_inside]))
    np.fill_diagonal(distances, 0)
    nearest, signs = np.hstack([inside, outside + n_inside]), np.repeat([-1 / k, 1 / k], k)
    sides = np.take_along_axis(distances, nearest, 1)

    # The gradient is a signed sum of unit vectors towards those rows; the law of cosines gives its length.
    a, b, opposite = sides[:, :, None], sides[:, None, :], distances[nearest[:, :, None], nearest[:, None, :]]
    has_angle = (a * b > 0) & np.isfinite(opposite)
    cosines = np.divide(a**2 + b**2 - opposite**2, 2 * a * b, out=np.zeros_like(opposite), where=has_angle)
    return sides @ signs, np.sqrt(np.maximum(cosines.clip(-1, 1) @ signs @ signs, 0.01))


def _valley_depth(margins: np.ndarray, slopes: np.ndarray, n_inside: int, gain: float, gap: float) -> float:
    """Slide windows along the margins, and compare the emptiest with the fullest on each side of it.

    Margins change fastest at a group's edge, which spreads rows out there and would pass for a valley.
    Weighting each row by its slope undoes that.
    """
    inside, outside = map(np.sort, np.split(margins, [n_inside]))
    low, high = np.median(outside), np.median(inside)
    if high <= low or min(len(inside), len(outside)) < _FEWEST_ROWS:
        return 0.0
    order = np.argsort(margins)
    margins, places = margins[order], np.arange(len(margins))
    mass = np.append(0, np.cumsum(slopes[order]))
    at_edge = np.argsort(np.abs(margins))[:_N_NEAREST]
    row_mass = max(slopes[:n_inside].mean(), slopes[order][at_edge].mean())
    # In a window much narrower than the group's own heap, a gap is chance.
    narrowest = max(np.subtract(*np.quantile(inside, [0.75, 0.25])) / 2, (high - low) / 256)
    depth = 0.0
    for width in narrowest * 1.5 ** np.arange(15):
        starts = np.arange(low, high - width, width / 4)
        first, last = margins.searchsorted(starts), margins.searchsorted(starts + width)
        ending_at = mass[places + 1] - mass[margins.searchsorted(margins - width, "right")]
        starting_at = mass[margins.searchsorted(margins + width)] - mass[places]
        below = np.append(0, np.maximum.accumulate(ending_at))[first]
        above = np.append(np.maximum.accumulate(starting_at[::-1])[::-1], 0)[last]
        valley, peak = mass[last] - mass[first], np.minimum(below, above)

        middles = starts + width / 2
        caught, strays = (len(side) - side.searchsorted(middles) for side in (inside, outside))
        agreement = np.minimum(caught / np.maximum(len(inside), caught + strays), 1 - strays / len(outside))
        peak = np.maximum(peak, 1e-9)
        errors = (peak - valley) / np.sqrt((peak + valley) * row_mass)
        least_errors = _STANDARD_ERRORS + np.interp(width / gap, _CHANCE_WIDTHS, [gain, 0])
        # Caps, because with a pass or a fail one row could take a deep valley's separation to 0.
        evidence = np.minimum(
            (agreement - _LEAST_AGREEMENT) / _AGREEMENT_MARGIN, (errors - least_errors) / _ERRORS_MARGIN
        )
        depth = np.max(np.minimum(1 - valley / peak, (1 + evidence) / 2), initial=depth)
    return float(depth)
