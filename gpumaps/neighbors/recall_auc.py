"""How well a map keeps neighbourhoods of every size: the area under Lee and Verleysen's curve R_NX."""

import numpy as np

from gpumaps.neighbors.exact import ExactIndex
from gpumaps.validation.ties import MOST_ROWS_OF_A_SMALL_MAP, nearest_as_drawn

_SMALLEST, _N_SIZES = 3, 12
_MOST_SCORED, _MOST_RANKED, _N_SEARCHED = 1000, 2000, 15


class RecallCurve:
    """Scores maps of the rows of an `index`, on a sample that the `seed` draws.

    The score is the mean of ``(recall@k - c) / (1 - c)``, with the recall ``c = k / (n - 1)`` of chance, over sizes `k`
    spaced geometrically from 3 to n / 4. Among many rows, the small sizes are searched for, the large ones are taken
    among a sample, and any between those are interpolated.
    """

    def __init__(self, index: ExactIndex, seed: int | None = 0, n_scored: int | None = None) -> None:
        self.n = n = index.n
        if n < 3:
            raise ValueError(f"A map needs at least 3 rows to be evaluated, but this one has {n}.")
        self._ranked = np.random.default_rng(seed).permutation(n)[:_MOST_RANKED]
        self._scored = self._ranked[: min(n_scored or n, _MOST_SCORED)]
        self._nearest = index.neighbors(self._scored, _N_SEARCHED) if n > _MOST_RANKED else None
        self._table = index.table(self._scored, self._ranked) if n <= MOST_ROWS_OF_A_SMALL_MAP else None
        self._ranking = self._nearest_ranked(index, 0)[:, : max(len(self._ranked) // 4, 1)].copy()

    def area(self, Z: np.ndarray | ExactIndex) -> float:
        """1 if the map keeps every neighbourhood, and about 0 if it is random."""
        on_map, n_others = Z if isinstance(Z, ExactIndex) else ExactIndex(Z), len(self._ranked) - 1
        k, drawn = self._ranking.shape[1], self._nearest_ranked(on_map, 1)
        ranking = self._ranking if self._table is None else nearest_as_drawn(self._table, drawn, k)
        places = np.full((len(self._scored), n_others + 1), k, np.int16)
        np.put_along_axis(places, drawn[:, :k], np.arange(k), axis=1)
        chances, gains = _curve(np.where(ranking < 0, k, np.take_along_axis(places, ranking, axis=1)), n_others)
        if self._nearest is not None:
            same = self._nearest[:, :, None] == on_map.neighbors(self._scored, _N_SEARCHED)[:, None]
            few, their_gains = _curve(np.where(same.any(axis=2), same.argmax(axis=2), _N_SEARCHED), self.n - 1)
            beyond = (chances > few[-1]) & (np.arange(1, k + 1) >= _SMALLEST)
            chances, gains = np.append(few, chances[beyond]), np.append(their_gains, gains[beyond])
        largest = max(self.n // 4, 1)
        sizes = np.geomspace(min(_SMALLEST, largest), largest, _N_SIZES).round()
        return float(np.interp(np.log(sizes / (self.n - 1)), np.log(chances), gains).mean())

    def _nearest_ranked(self, index: ExactIndex, side: int) -> np.ndarray:
        """The other ranked rows in order of distance from each scored one, by their places among those."""
        # Each side breaks ties in an order of its own, or a collapsed map would get credit for them.
        order = np.random.default_rng(side).permutation(len(self._ranked))
        table = index.table(self._scored, self._ranked[order])
        table[self._scored[:, None] == self._ranked[order]] = -np.inf
        return order[np.argsort(table, axis=1)[:, 1:]]


def _curve(places: np.ndarray, n_others: int) -> tuple[np.ndarray, np.ndarray]:
    """The recall of chance for each size, and the gain on it. `places` has the place on the map of each neighbour."""
    n, k = places.shape
    sizes, kept_from = np.arange(1, k + 1), np.maximum(places, np.arange(k))
    recalls, chances = np.bincount(kept_from.ravel(), minlength=k)[:k].cumsum() / (n * sizes), sizes / n_others
    return chances, (recalls - chances) / (1 - chances)
