"""The rows' texts and words, in a bounded size."""

from typing import Any

import numpy as np

from gpumaps.analysis.description.effects import SMALL_EFFECT
from gpumaps.analysis.description.texts import ENDING, FEWEST_SHARING, LEAST_SHARE, Texts, shortened
from gpumaps.viz.html_report.packing import pack, pack_texts

_MOST_CHARACTERS = 24_000_000
_SHORTEST_CUT = 160
_MOST_OCCURRENCES = 3_000_000


def stored_texts(documents: Texts, shuffled: np.ndarray, notes: list[str]) -> dict[str, Any]:
    """The texts to show and search. The longest are cut, and if that is not enough the first of `shuffled` stay."""
    texts, length = cut_to_fit(documents.texts, _MOST_CHARACTERS)
    rows = _first_that_fit(shuffled, np.fromiter(map(len, texts), np.int64), _MOST_CHARACTERS)
    if length:
        notes.append(f"Long texts are cut to {length:,} characters. Search and download see no more of them.")
    if len(rows) < len(texts):
        notes.append(
            f"The page holds the texts of a random {len(rows):,} of the {len(texts):,} rows. "
            "Search and download see only those texts."
        )
    return {"rows": pack(rows, "i4"), "texts": pack_texts([texts[row] for row in rows])}


def stored_words(documents: Texts, shuffled: np.ndarray, notes: list[str]) -> dict[str, Any]:
    """Which words each whole text has, from which the page takes a selection's keywords as `explain` does."""
    counts = np.diff(documents.occurs.indptr)
    with_words = shuffled[counts[shuffled] > 0]
    rows = _first_that_fit(with_words, counts, _MOST_OCCURRENCES)
    if len(rows) < len(with_words):
        notes.append(f"A selection's keywords come from its share of {len(rows):,} random texts.")
    occurs = documents.occurs[rows]
    shared = np.flatnonzero(occurs.sum(axis=0) >= FEWEST_SHARING)
    occurs = occurs[:, shared]
    return {
        "rows": pack(rows, "i4"),
        "names": pack_texts([documents.words[column] for column in shared]),
        "starts": pack(occurs.indptr, "i4"),
        "found": pack(occurs.indices, "i4"),
        "fewestSharing": FEWEST_SHARING,
        "leastShare": LEAST_SHARE,
        "ending": ENDING,
        "smallEffect": SMALL_EFFECT,
    }


def cut_to_fit(texts: list[str], most: int) -> tuple[list[str], int | None]:
    """The texts cut to one length, so that they come to `most` characters if they can; that length, if any was cut."""
    lengths = np.sort(np.fromiter(map(len, texts), np.int64))
    if lengths.sum() <= most or lengths[-1] <= _SHORTEST_CUT:
        return texts, None
    # What each of the longer texts may have, once the shorter ones are whole.
    shares = (most - (np.cumsum(lengths) - lengths)) // np.arange(len(lengths), 0, -1)
    length = max(int(shares[np.argmax(shares < lengths)]), _SHORTEST_CUT)
    return [shortened(text, length) for text in texts], length


def _first_that_fit(rows: np.ndarray, sizes: np.ndarray, most: int) -> np.ndarray:
    return np.sort(rows[np.cumsum(sizes[rows]) <= most])
