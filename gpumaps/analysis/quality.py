"""How faithful a map is to its data."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpumaps.validation.arguments import check_count
from gpumaps.validation.arrays import as_map, row_blocks
from gpumaps.validation.labels import encode
from gpumaps.validation.ties import MOST_ROWS_OF_A_SMALL_MAP, ROUNDING, centred_ranks, nearest_as_drawn

if TYPE_CHECKING:
    from gpumaps.neighbors.exact import ExactIndex

N_SCORED = 2000
N_NEIGHBORS = 15
_N_PAIRS = 20_000
_NEAR_SHARE = 0.2
_MOST_ROWS_RANKED_EXACTLY = 5000
_N_RANKED_AGAINST = 2000
_MOST_TIED_EDGES = 1000
_WHY_NAN = {
    "spearman": "no two distances in the data differ",
    "density": "all rows are equally crowded in the data",
    "purity": "no row has a labelled neighbour and another row of its class",
    "accuracy": "no row has a labelled neighbour and another row of its class",
    "mixing": "no row has a classmate from another batch",
}

FAIR_SCORE, GOOD_SCORE = 0.5, 0.75
SUBJECTS = {"spearman": "The gaps between clusters", "density": "The sizes and densities of clusters"}
_VERDICTS = ("mean little", "follow the data only loosely", "mostly follow the data, though not to scale")


def evaluate(
    X: Any,
    Z: Any,
    labels: Any = None,
    *,
    metric: str | Mapping[str, Any] | Callable[[Any, Any], float] = "euclidean",
    map_metric: str | Mapping[str, Any] | Callable[[Any, Any], float] = "euclidean",
    n_neighbors: int | Sequence[int] | None = None,
    by_class: bool = False,
    sample_size: int | None = N_SCORED,
    random_state: int | None = 0,
    batch: Any = None,
) -> dict[str, float]:
    """Measure how faithful a map is to its data. The map may come from any library.

    ``spearman`` and ``stress`` use 20,000 random pairs. Above 5,000 rows, ranks beyond a neighbourhood are estimated
    from 2,000 rows. On a map of up to 200 rows, the measures allow for ties and for small classes, which even a perfect
    map cannot avoid.

    Parameters
    ----------
    X : array, sparse matrix, DataFrame or tensor of shape (n_rows, n_features)
        The data; images count as flat rows. With ``metric="precomputed"``, its distances or a sparse graph of
        neighbours' distances. With ``metric="affinity"``, a graph of weights, whose edges give the neighbours.
    Z : array of shape (n_rows, n_components)
        The map.
    labels : array of shape (n_rows,), optional
        A class for each row. Rows whose label is None, NaN or -1 are left out of purity and accuracy.
    metric : str or callable
        The distance between rows of `X`: any that `gpumaps.nearest_neighbors` takes.
    map_metric : str or callable
        That between rows of `Z`. To compare two sets of vectors, such as two networks' own, give "cosine" for both.
    n_neighbors : int or sequence of int, optional
        The size of a neighbourhood: by default 15, or a fifth of the rows if that is less. With several, the first
        gives the plain keys, and each also gives keys such as ``"recall@30"``.
    by_class : bool
        Add ``"recall[name]"`` and ``"purity[name]"`` for each class in the sample.
    sample_size : int or None
        How many rows to score; their neighbours are sought among all rows. None scores every row.
    random_state : int or None
        The seed of the sample.
    batch : array of shape (n_rows,), optional
        Each row's batch. Adds ``"mixing"``: the share of neighbours on the map that are from another batch, over the
        share among the rows of the same class, or without labels among all. 1 is an even mix, and 0 is none.

    Returns
    -------
    dict of str to float
        ``recall``, ``recall_auc`` (recall above chance, averaged over sizes from 3 to a quarter of the rows),
        ``trustworthiness``, ``continuity``, ``spearman``, ``density`` and, with labels, ``purity``
        and ``accuracy``, for which 1 is best; ``torn`` (the share of neighbours that land far apart) and
        ``stress``, for which 0 is best. A measure that needs distances which `X` does not hold is left out.
        On a map of up to 200 rows, one that has nothing to compare is NaN, with a warning that says why.
    """
    if by_class and labels is None:
        raise ValueError("by_class=True needs labels.")
    sample = _Sample(_indexed(X, metric), Z, labels, sample_size, random_state, map_metric)
    values = sample.measure(n_neighbors)
    scores = sample.scores(values)
    if sample.data.knows_all_distances:
        from gpumaps.neighbors.recall_auc import RecallCurve  # Torch is slow to import.

        scores["recall_auc"] = RecallCurve(sample.data, random_state, sample_size).area(sample.map)
    if batch is not None:
        scores |= sample.mixing(encode(batch, sample.n_rows, "batch")[0])
    for code, label in enumerate(sample.classes if by_class else ()):
        members = sample.codes[sample.rows] == code
        if members.any():
            scores |= sample.known({f"{name}[{label}]": _mean(values[name][members]) for name in ("recall", "purity")})
    for name, reason in _WHY_NAN.items():
        if np.isnan(scores.get(name, 0)):
            warnings.warn(f"{name} is NaN, as {reason}.", stacklevel=2)
    return scores


def evaluate_points(
    X: Any,
    Z: Any,
    labels: Any = None,
    *,
    metric: str | Mapping[str, Any] | Callable[[Any, Any], float] = "euclidean",
    map_metric: str | Mapping[str, Any] | Callable[[Any, Any], float] = "euclidean",
    n_neighbors: int | Sequence[int] | None = None,
    sample_size: int | None = None,
    random_state: int | None = 0,
) -> dict[str, np.ndarray]:
    """Measure how faithfully each row is placed. The arguments are those of `evaluate`.

    Every row is scored by default, in time that grows with the square of their number.

    Returns
    -------
    dict of str to array of shape (n_rows,)
        The measures of `evaluate` except ``spearman``, ``stress`` and ``density``; NaN for a row that was not scored.
    """
    sample = _Sample(_indexed(X, metric), Z, labels, sample_size, random_state, map_metric)
    return sample.by_row(sample.measure(n_neighbors))


@dataclass(frozen=True)
class Survey:
    """What `evaluate` and `evaluate_points` give, and the `neighbors` in the data of the `rows` scored."""

    scores: dict[str, float]
    point_scores: dict[str, np.ndarray]
    rows: np.ndarray
    neighbors: np.ndarray


def survey_map(
    index: "ExactIndex", Z: np.ndarray, labels: Any, n_points: int, known: tuple[np.ndarray, np.ndarray] | None = None
) -> Survey:
    """Score the map, and `n_points` of its rows, as the default arguments do, but with one search.

    That search is spared if some random rows, and the lists of their neighbours, are `known`.
    """
    sample = _Sample(index, Z, labels, n_points, random_state=0)
    if known is not None:
        sample.rows = known[0][:n_points]
    neighbors = sample.neighbors(N_NEIGHBORS) if known is None else known[1][:n_points].astype(np.int64)
    values = sample.measure(None, neighbors)
    return Survey(sample.scores(values, N_SCORED), sample.by_row(values), sample.rows, neighbors)


def finding(measure: str, score: float | None) -> str:
    """What a score in one of the `SUBJECTS` says of a map, as a sentence."""
    if score is None or np.isnan(score):
        return f"{SUBJECTS[measure]} were not compared with the data, and may mean little."
    verdict = _VERDICTS[int(score >= FAIR_SCORE) + int(score >= GOOD_SCORE)]
    return f"{SUBJECTS[measure]} {verdict} ({measure} {score:.2f})."


def _indexed(X: Any, metric: Any = "euclidean") -> "ExactIndex":
    from gpumaps.neighbors.exact import ExactIndex  # Torch is slow to import.

    return ExactIndex(X, metric)


class _Sample:
    """The rows and pairs of rows on which a map is judged.

    On a small map, pairs of a row with itself, ties, far rows and small classes weigh so much that a perfect map would
    score badly and a random one well. Each measure allows for that where the map `is_small`.
    """

    def __init__(
        self,
        data: "ExactIndex",
        Z: Any,
        labels: Any,
        size: int | None,
        random_state: int | None,
        map_metric: Any = "euclidean",
    ) -> None:
        check_count(1 if size is None else size, "sample_size")
        self.data = data
        self.n_rows = n = data.n
        self.map = _indexed(as_map(Z, n)) if map_metric == "euclidean" else _indexed(Z, map_metric)
        if self.map.n != n:
            raise ValueError(f"X has {n} rows but Z has {self.map.n}. Give the map made from these rows.")
        if not self.map.knows_all_distances:
            raise ValueError("Z must give all distances, which a graph does not. Pass the graph as X.")
        if n < 3:
            raise ValueError(f"A map needs at least 3 rows to be evaluated, but this one has {n}.")
        self.codes: np.ndarray
        self.codes, self.classes = (np.full(n, -1), []) if labels is None else encode(labels, n, "labels")
        self.has_labels = labels is not None

        rng = np.random.default_rng(random_state)
        shuffled = rng.permutation(n)
        self.rows = shuffled[:size]
        self.ranked_against = np.arange(n) if n <= _MOST_ROWS_RANKED_EXACTLY else shuffled[-_N_RANKED_AGAINST:]
        self.is_small = n <= MOST_ROWS_OF_A_SMALL_MAP
        self.rounding = ROUNDING if self.is_small else 0.0
        self.pairs = np.array(np.triu_indices(n, 1)) if self.is_small else rng.integers(n, size=(2, _N_PAIRS))
        self.map_distances = self.map.pairs(*self.pairs)

    def neighbors(self, k: int) -> np.ndarray:
        """Each sampled row's nearest in the data, or -1. On a small map or in a graph, the map breaks ties."""
        k = min(k, self.n_rows - 2)
        if not self.data.knows_all_distances:
            return self._graph_neighbors(k)
        if not self.is_small:
            return self.data.neighbors(self.rows, k)
        table = self.data.table(self.rows, np.arange(self.n_rows))
        return nearest_as_drawn(table, self._drawn_nearest(self.n_rows - 1), k)

    def measure(self, n_neighbors: Any, in_data: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Each neighbourhood measure, for each sampled row. Its neighbours `in_data` are sought unless given."""
        within_class = self.is_small and n_neighbors is None
        if n_neighbors is None:
            n_neighbors = min(N_NEIGHBORS, max(int(_NEAR_SHARE * self.n_rows), 1))
        several = np.ndim(n_neighbors) > 0
        sizes = list(n_neighbors) if several else [n_neighbors]
        for size in sizes or [n_neighbors]:
            check_count(size, "n_neighbors")
        most = min(max(sizes), self.n_rows - 2)
        self.sizes = {"": sizes[0]} | {f"@{k}": k for k in sizes if several}
        in_data = self.neighbors(most) if in_data is None else in_data[:, :most]
        in_map = self._drawn_nearest(most)
        self.in_data, self.in_map = in_data, in_map
        map_ranks = self._ranks(self.map, in_data, in_map)
        data_ranks = self._ranks(self.data, in_map, in_data)
        too_far = self.map.pairs(self.rows[:, None], in_data) > np.quantile(self.map_distances, _NEAR_SHARE)

        def at(k: int) -> dict[str, np.ndarray]:
            known = in_data[:, :k] >= 0
            # A row with fewer known neighbours is compared with as many in the map.
            kept = map_ranks[:, :k] <= known.sum(axis=1, keepdims=True)
            values = {"recall": _share(kept, known)}
            if self.data.knows_all_distances:
                values["trustworthiness"] = self._rank_score(data_ranks[:, :k], np.ones_like(known))
            values["continuity"] = self._rank_score(map_ranks[:, :k], known)
            values["torn"] = _share(too_far[:, :k] & ~(kept & self.is_small), known)
            return values | (self._label_scores(in_map[:, :k], within_class) if self.has_labels else {})

        return {name + suffix: value for suffix, k in self.sizes.items() for name, value in at(k).items()}

    def by_row(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The `values` that `measure` gave, with NaN for the rows outside the sample."""
        scores = {name: np.full(self.n_rows, np.nan) for name in values}
        for name, score in scores.items():
            score[self.rows] = values[name]
        return scores

    def scores(self, values: dict[str, np.ndarray], n_first: int | None = None) -> dict[str, float]:
        """The whole map's scores, from the `values` that `measure` gave for the first rows of the sample."""
        means = {name: _mean(value[:n_first]) for name, value in values.items()}
        return self.known(means | self._distance_scores() | self._density_scores(n_first))

    def mixing(self, batches: np.ndarray) -> dict[str, float]:
        """At each size that was measured. Rows without a batch are left out, and unlabelled ones are a class."""
        classes, has_batch = self.codes + 1, batches >= 0
        pairs = np.unique(classes * (batches.max() + 2) + batches, return_inverse=True)[1]
        rows, in_map = self.rows[has_batch[self.rows]], self.in_map[has_batch[self.rows]]
        alike, classmates = (np.bincount(kinds, has_batch)[kinds[rows]] for kinds in (pairs, classes))
        ideal = _mean(1 - alike / classmates)
        others, known = batches[in_map] != batches[rows, None], has_batch[in_map]
        return {
            f"mixing{suffix}": _mean(_share(others[:, :k], known[:, :k])) / ideal if ideal else np.nan
            for suffix, k in self.sizes.items()
        }

    def known(self, scores: dict[str, float]) -> dict[str, float]:
        """The scores that were measured, and on a small map those that had nothing to compare."""
        kept = tuple(_WHY_NAN) if self.is_small else ()
        return {name: score for name, score in scores.items() if not np.isnan(score) or name.startswith(kept)}

    def _drawn_nearest(self, k: int) -> np.ndarray:
        # A search for fewer rows may break ties in another way.
        return self.map.neighbors(self.rows, self.n_rows - 1 if self.is_small else k)[:, :k]

    def _graph_neighbors(self, k: int) -> np.ndarray:
        """Of a hub's many equal edges, any are as good as any others."""
        lists = self.data.neighbors(self.rows, max(k, min(int(np.diff(self.data.X.indptr).max()), _MOST_TIED_EDGES)))
        known, rows = lists >= 0, np.broadcast_to(self.rows[:, None], lists.shape)
        lengths = np.full((2, *lists.shape), np.inf)
        if known.any():
            lengths[:, known] = self.map.pairs(rows[known], lists[known]), self.data.pairs(rows[known], lists[known])
        return np.take_along_axis(lists, np.lexsort(lengths, axis=1)[:, :k], 1)

    def _distance_scores(self) -> dict[str, float]:
        """Rank correlation, and the stress of the map at its best scale."""
        if not self.data.knows_all_distances:
            return {}
        in_data = self.data.pairs(*self.pairs)
        measured = np.isfinite(in_data)
        in_data, in_map = in_data[measured], self.map_distances[measured]
        return {
            "spearman": self._rank_correlation(in_data, in_map),
            "stress": float(np.sqrt(1 - _cosine(in_data, in_map) ** 2)),
        }

    def _density_scores(self, n_first: int | None) -> dict[str, float]:
        """The rank correlation of a row's mean distance to its nearest in the data, and to its nearest on the map."""
        in_data, in_map = self.in_data[:n_first], self.in_map[:n_first]
        known, rows = in_data >= 0, np.broadcast_to(self.rows[:n_first, None], in_data.shape)
        lengths = np.zeros((2, *known.shape))
        if known.any():
            lengths[:, known] = self.data.pairs(rows[known], in_data[known]), self.map.pairs(rows[known], in_map[known])

        def at(k: int) -> float:
            radii = (_share(side[:, :k], known[:, :k])[known[:, 0]] for side in lengths)
            return self._rank_correlation(*radii)

        return {f"density{suffix}": at(k) for suffix, k in self.sizes.items()}

    def _rank_correlation(self, in_data: np.ndarray, in_map: np.ndarray) -> float:
        ranks = centred_ranks(in_data, self.rounding)
        if not ranks.any() and (self.is_small or not self.data.knows_all_distances):
            return np.nan
        return _cosine(ranks, centred_ranks(in_map, self.rounding))

    def _ranks(self, index: "ExactIndex", others: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """The place of `others` in each row's order of distance in `index`, whose head is `nearest`."""
        ranks = np.full(others.shape, np.inf)
        against, k = self.ranked_against, nearest.shape[1]
        for part in row_blocks(len(self.rows), max(len(against), k * k), 1 << 22):
            if index.knows_all_distances:
                ranks[part] = np.maximum(self._count_closer(index, self.rows[part], others[part]), k + 1)
            row, column, place = np.nonzero(others[part, :, None] == nearest[part, None, :])
            ranks[part][row, column] = place + 1
        return ranks

    def _count_closer(self, index: "ExactIndex", rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        against = self.ranked_against
        table = index.table(rows, against)
        exact = len(against) == self.n_rows
        lengths = np.take_along_axis(table, others, 1) if exact else index.pairs(rows[:, None], others)
        own = rows[:, None] == against
        table[own] = np.inf
        table.sort(axis=1)
        # Tied rows share their places, or a map collapsed to a point would rank every row first.
        closer = [
            (row.searchsorted(length, "left") + row.searchsorted(length, "right")) / 2
            for row, length in zip(table, lengths, strict=True)
        ]
        rows_each_stands_for = (self.n_rows - 1) / (len(against) - own.sum(axis=1, keepdims=True))
        return np.minimum(np.array(closer) * rows_each_stands_for + 0.5, self.n_rows - 1)

    def _rank_score(self, ranks: np.ndarray, known: np.ndarray) -> np.ndarray:
        """1, less how far `ranks` fall outside the neighbourhood as a share of the worst possible."""
        n, k = self.n_rows, np.maximum(known.sum(axis=1), 1)
        worst = np.where(k < n / 2, (2 * n - 3 * k - 1) / 2, (n - k) * (n - k - 1) / (2 * k))
        return np.maximum(1 - _share(np.maximum(ranks - k[:, None], 0), known) / worst, 0)

    def _label_scores(self, in_map: np.ndarray, within_class: bool) -> dict[str, np.ndarray]:
        own, theirs = self.codes[self.rows, None], self.codes[in_map]
        if within_class:  # No map can give a row more neighbours of its class than it has classmates.
            n_classmates = (own == self.codes).sum(axis=1, keepdims=True) - 1
            theirs = np.where(np.cumsum(theirs >= 0, axis=1) <= n_classmates, theirs, -1)
        known = (own >= 0) & (theirs >= 0)
        votes = sum((theirs == theirs[:, [place]]) & known for place in range(theirs.shape[1]))
        winner = np.take_along_axis(theirs, np.argmax(votes, axis=1, keepdims=True), 1)
        return {
            "purity": _share(theirs == own, known),
            "accuracy": _share(winner == own, known.any(axis=1, keepdims=True)),
        }


def _share(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (values * known).sum(axis=1) / known.sum(axis=1)


def _mean(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(values.mean()) if len(values) else np.nan


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    lengths = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.clip(a @ b / lengths, -1, 1)) if lengths else 0.0
