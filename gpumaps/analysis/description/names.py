"""Names for groups of rows, from their words or features. A name is true of its rows, and no sibling has it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from gpumaps.analysis.description.effects import NAMING_EFFECT, against_the_rest, marks
from gpumaps.analysis.description.feature_table import FeatureTable
from gpumaps.analysis.description.features import sums_by_group
from gpumaps.analysis.description.phrases import in_reading_order
from gpumaps.analysis.description.texts import LEAST_SHARE, Texts, one_line
from gpumaps.validation.arrays import dense

_USUAL_TERMS, _MOST_TERMS, _ENOUGH_WORDS = 2, 4, 3
_NEARLY_AS_COMMON = 0.6
_MOST_NUMBERED_FEATURES = 20  # Among more, such as pixels, nobody knows one by its number.


def name_levels(labels: np.ndarray, table: FeatureTable, texts: Texts | None) -> Iterator[list[str]]:
    """The clusters' names at each level of nested `labels`. Texts come before features."""
    is_mute = not table.names or (table.is_numbered and (texts or len(table.names) > _MOST_NUMBERED_FEATURES))
    by_features = None if is_mute else _FeatureTerms(table, labels[:, -1])
    above, above_names = [np.arange(len(labels))], [""]
    taken: set[frozenset[str]] = set()
    for level, column in enumerate(labels.T):
        members = members_of(column)
        parents = [labels[rows[0], level - 1] if level else 0 for rows in members]
        # A cluster that is the whole of its parent keeps that name, unless it is only a number.
        is_whole = [len(rows) == len(above[parent]) for rows, parent in zip(members, parents, strict=True)]
        names = [above_names[parent] if whole else "" for parent, whole in zip(parents, is_whole, strict=True)]
        for place in np.argsort([-len(rows) for rows in members], kind="stable"):
            if not is_whole[place]:
                rows, family = members[place], above[parents[place]]
                names[place] = name_by_texts(texts, rows, taken, family) if texts else ""
                if by_features and not names[place]:
                    terms = list(islice(by_features.terms(rows, family), _MOST_TERMS))
                    names[place] = _claim(_untaken(terms, _USUAL_TERMS, taken), taken)
        yield [name or f"Cluster {level}.{place}" for place, name in enumerate(names)]
        above, above_names = members, names


def name_by_texts(texts: Texts, rows: np.ndarray, taken: set[frozenset[str]], family: np.ndarray | None = None) -> str:
    """A name that was not `taken`, and now is. Empty if no word marks the rows."""
    if not (found := list(islice(texts.phrases(rows, family), _MOST_TERMS))):
        return ""
    phrases, counts = zip(*found, strict=True)
    # A much rarer second word would name a part for the whole, as "chess" does in "chess, game".
    is_enough = len(phrases[0].split()) >= _ENOUGH_WORDS or counts[:2][-1] < _NEARLY_AS_COMMON * counts[0]
    chosen = _untaken(list(phrases), 1 if is_enough else _USUAL_TERMS, taken)
    return _claim(in_reading_order(chosen, [texts.texts[row] for row in rows]), taken)


def members_of(labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each label."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _untaken(terms: list[str], usual: int, taken: set[frozenset[str]]) -> list[str]:
    """The `usual` number of the first terms; or more, or just one, if that makes a new name."""
    choices = [terms[:count] for count in (*range(usual, _MOST_TERMS + 1), 1)]
    return next((choice for choice in choices if _key(", ".join(choice)) not in taken), choices[0])


def _claim(terms: list[str], taken: set[frozenset[str]]) -> str:
    name, number = ", ".join(terms), 1
    while terms and _key(name) in taken:
        name = f"{', '.join(terms)} ({(number := number + 1)})"
    taken.add(_key(name))
    return name


def _key(name: str) -> frozenset[str]:
    """The same terms in another order or letter case make the same name."""
    return frozenset(name.casefold().split(", "))


class _FeatureTerms:
    """The features that mark any union of the `finest` clusters, from one pass over the table."""

    def __init__(self, table: FeatureTable, finest: np.ndarray) -> None:
        self.table, self.finest = table, finest
        _, self.sums, self.squares = sums_by_group(table.values, members_of(finest))
        self._known: dict[tuple[int, int], np.ndarray] = {}
        self._everyone = np.arange(len(finest))

    def terms(self, rows: np.ndarray, family: np.ndarray) -> Iterator[str]:
        """What sets `rows` apart from the rest of their `family`. What also marks them among all rows comes first."""
        within, overall, table = self._effects(rows, family), self._effects(rows, self._everyone), self.table
        effects = (np.abs(within) >= NAMING_EFFECT) * (within + overall * (within * overall > 0))
        for column in marks(effects, table.zero_is_absent)[: 2 * _MOST_TERMS]:
            name = one_line(table.names[column])
            if effects[column] < 0:
                yield f"less often {name}" if table.is_category[column] else f"lower {name}"
            elif not table.zero_is_absent[column]:
                yield f"higher {name}"
            elif np.mean(dense(table.values[np.ix_(rows, [column])]) != 0) >= LEAST_SHARE:
                yield name

    def _effects(self, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
        # A family is summed once for all its members. Among nested clusters, its first row and its size identify it.
        if (family := (int(among[0]), len(among))) not in self._known:
            self._known[family] = self._totals(among)
        own = self._totals(rows)
        sums, squares = np.stack([own, self._known[family] - own], axis=1)
        return against_the_rest(sums, squares, np.array([[len(rows)]]), len(among))[0][0]

    def _totals(self, rows: np.ndarray) -> np.ndarray:
        clusters = np.unique(self.finest[rows])
        return np.stack([part[clusters].sum(axis=0) for part in (self.sums, self.squares)])
