"""The phrase in which some texts mostly use a word: "development files" for "development"."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

_TOKEN = re.compile(r"\w+(?:[.'’]\w+)*(?:-(?:in|on|up|off|out)\b)?[+#]*")
_MOST_WORDS, _LONGEST_PHRASE = 4, 32
_N_READ, _REACH = 60, 60  # texts, and characters to each side of the word
_USUALLY = 0.6


def usual_phrases(word: str, texts: list[str], fewest: float) -> Iterator[str]:
    """The phrases round `word` that most and at least `fewest` of the `texts` have, longest first, and then the word.

    Each is as it is mostly spelled.
    """
    read = texts[:: 1 + len(texts) // _N_READ]
    spellings = Counter(phrase for text in read for phrase in _phrases_round(word, text))
    counts: Counter[str] = Counter()
    for phrase, count in spellings.items():
        counts[phrase.lower()] += count
    usual = [phrase for phrase, count in counts.most_common() if count >= _USUALLY * len(read)]
    for phrase in sorted(usual, key=lambda phrase: -len(_TOKEN.findall(phrase))):
        if phrase == word or sum(_use(phrase, text) is not None for text in texts) >= fewest:
            yield next(spelled for spelled, _ in spellings.most_common() if spelled.lower() == phrase)
    yield word


def in_reading_order(terms: list[str], texts: list[str]) -> list[str]:
    """The terms as the texts that have them all mostly order them: "high, performance"."""
    uses = ([_use(term, text) for term in terms] for text in texts[:: 1 + len(texts) // (4 * _N_READ)])
    orders = Counter(tuple(np.argsort([use.start() for use in found if use])) for found in uses if all(found))
    return [terms[place] for place in orders.most_common(1)[0][0]] if orders else terms


def _use(phrase: str, text: str) -> re.Match[str] | None:
    return re.search(rf"(?<!\w){re.escape(phrase)}(?!\w)", text, re.IGNORECASE)


def _phrases_round(word: str, text: str) -> list[str]:
    """The runs of words that hold the first use of `word`, cross no punctuation, and have no stop word at an end."""
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS  # Slow to import, and only texts need it.

    if (use := _use(word, text)) is None:
        return []
    tokens = list(_TOKEN.finditer(text, max(use.start() - _REACH, 0), use.end() + _REACH))
    place = next((place for place, token in enumerate(tokens) if token.end() > use.start()), len(tokens))
    phrases = []
    for first in range(max(place - _MOST_WORDS + 1, 0), place + 1):
        for last in range(place, min(first + _MOST_WORDS, len(tokens))):
            phrase = text[tokens[first].start() : tokens[last].end()]
            ends = {tokens[first][0].lower(), tokens[last][0].lower()}
            is_unbroken = set(_TOKEN.split(phrase)) <= {"", " ", "-", "/"}
            if is_unbroken and len(phrase) <= _LONGEST_PHRASE and ends.isdisjoint(ENGLISH_STOP_WORDS):
                phrases.append(phrase)
    return list(dict.fromkeys(phrases))
