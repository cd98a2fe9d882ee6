"""The words that mark a group's texts, and texts to quote."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.analysis.description.effects import SMALL_EFFECT, effect_sizes
from gpumaps.io.features.words import split_words
from gpumaps.validation.columns import as_column, as_texts

FEWEST_SHARING = 3
"""A word or feature that fewer rows have would tell of those rows, and not of their group."""

_N_KEYWORDS, _N_QUOTES = 10, 3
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
        counts = self.occurs[rows].sum(axis=0)
        shared = np.flatnonzero(counts >= FEWEST_SHARING)
        n_inside = self._has_words[rows].sum()
        share = counts[shared] / max(n_inside, 1)
        rest_share = (self._totals - counts)[shared] / max(self._has_words.sum() - n_inside, 1)
        effects = effect_sizes(share, share * (1 - share), rest_share, rest_share * (1 - rest_share))
        best = np.argsort(-effects, kind="stable")[:_N_KEYWORDS]
        return [self.words[shared[place]] for place in best if effects[place] >= SMALL_EFFECT]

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


def _index_words(texts: list[str]) -> tuple[list[str], sparse.csr_array]:
    """The words of the texts, and a table of which texts have which."""
    places: dict[str, int] = {}
    columns, ends = [], [0]
    for text in texts:
        columns += [places.setdefault(word, len(places)) for word in dict.fromkeys(split_words(text))]
        ends.append(len(columns))
    return list(places), sparse.csr_array((np.ones(len(columns), np.int32), columns, ends), (len(texts), len(places)))
