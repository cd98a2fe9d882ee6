"""The words that mark a group's texts, and texts to quote."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.analysis.description.effects import NAMING_EFFECT, SMALL_EFFECT, effect_sizes
from gpumaps.analysis.description.phrases import usual_phrases
from gpumaps.io.features.words import split_words
from gpumaps.validation.columns import as_column, as_texts

FEWEST_SHARING = 3
"""A word or feature that fewer rows have would tell of those rows, and not of their group."""

LEAST_SHARE = 0.2
"""A word describes a group only if at least this share of its texts have it."""

ENDING = r"(?<=...)(ies|es|(?<!s)s|e|y)$"
"""Without it, an English noun and its plural are the same word: "librar" for "library" and "libraries"."""

_N_KEYWORDS, _N_QUOTES, _MANY = 10, 3, 0.4
_LONGEST_QUOTE = 200
# Control codes, which a terminal would obey; marks that reverse the text after them; halves of characters.
_UNSHOWABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class Texts:
    """A text for each row, empty where it is missing, and a table of the `words` that `occurs` in each."""

    def __init__(self, texts: Any, n_rows: int) -> None:
        self.texts = as_texts(as_column(texts, n_rows, "texts"))
        self.words, self.occurs = _index_words(self.texts)
        self._has_words = np.diff(self.occurs.indptr) > 0
        self._totals = self.occurs.sum(axis=0)

    def keywords(self, rows: np.ndarray) -> list[str]:
        """The words that are in a larger share of these rows' texts than of the others', by effect size."""
        found: dict[str, str] = {}
        for column in self._marks(rows, None, SMALL_EFFECT):
            found.setdefault(_singular(self.words[column]), self.words[column])
        return list(found.values())[:_N_KEYWORDS]

    def phrases(self, rows: np.ndarray, family: np.ndarray | None = None) -> Iterator[tuple[str, int]]:
        """The keywords as the texts phrase them, with no word twice, and how many of the rows have each word.

        What marks the rows within their `family` comes first.
        """
        used: set[str] = set()
        occurs, fewest = self.occurs[rows].tocsc(), LEAST_SHARE * self._has_words[rows].sum()
        for column in self._marks(rows, family, NAMING_EFFECT):
            if _singular(word := self.words[column]) not in used:
                having = rows[occurs.indices[occurs.indptr[column] : occurs.indptr[column + 1]]]
                phrases = usual_phrases(word, [self.texts[row] for row in having], fewest)
                phrase = next((text for text in phrases if used.isdisjoint(map(_singular, split_words(text)))), word)
                used.update(map(_singular, [word, *split_words(phrase)]))
                yield phrase, len(having)

    def has_name(self, rows: np.ndarray) -> bool:
        """Whether the word that marks these rows best is in many of them, and not only in one part."""
        counts, n_texts = self._counts(rows)
        return bool((counts[self._marks(rows, None, NAMING_EFFECT)[:1]] >= _MANY * n_texts).any())

    def _marks(self, rows: np.ndarray, family: np.ndarray | None, least_effect: float) -> np.ndarray:
        """The columns of the words that are common in `rows` and rarer outside them, strongest first."""
        counts, n_inside = self._counts(rows)
        common = np.flatnonzero(counts >= max(FEWEST_SHARING, LEAST_SHARE * n_inside))
        share = counts[common] / max(n_inside, 1)

        def against(totals: np.ndarray, n_texts: int) -> np.ndarray:
            rest_share = (totals - counts)[common] / max(n_texts - n_inside, 1)
            return effect_sizes(share, share * (1 - share), rest_share, rest_share * (1 - rest_share))

        overall = against(self._totals, self._has_words.sum())
        within = overall if family is None or len(family) == len(self.texts) else against(*self._counts(family))
        order = np.lexsort((-(overall + within), within < least_effect))
        return common[order[np.maximum(overall, within)[order] >= least_effect]]

    def _counts(self, rows: np.ndarray) -> tuple[np.ndarray, int]:
        """How many of these rows have each word, and how many have any."""
        return np.bincount(self.occurs[rows].indices, minlength=len(self.words)), self._has_words[rows].sum()

    def quotes(self, rows: np.ndarray) -> list[str]:
        """The first few different texts of `rows`, each on one short line."""
        quotes: list[str] = []
        for row in rows:
            quote = shortened(one_line(self.texts[row]), _LONGEST_QUOTE)
            if quote and quote not in quotes:
                quotes.append(quote)
            if len(quotes) == _N_QUOTES:
                break
        return quotes


def one_line(text: str) -> str:
    """`text` with one space for each run of spaces, line breaks and control codes."""
    return " ".join(_UNSHOWABLE.sub(" ", text).split())


def shortened(text: str, length: int) -> str:
    """`text` in at most `length` characters."""
    return text if len(text) <= length else text[: length - 1].rstrip() + "…"


def _singular(word: str) -> str:
    return re.sub(ENDING, "", word)


def _index_words(texts: list[str]) -> tuple[list[str], sparse.csr_array]:
    """The words of the texts, and a table of which texts have which."""
    places: dict[str, int] = {}
    columns, ends = [], [0]
    for text in texts:
        columns += [places.setdefault(word, len(places)) for word in dict.fromkeys(split_words(text))]
        ends.append(len(columns))
    return list(places), sparse.csr_array((np.ones(len(columns), np.int32), columns, ends), (len(texts), len(places)))
