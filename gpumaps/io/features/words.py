"""The words of a text, for a map's features and for a group's keywords alike."""

import re
import unicodedata
from functools import cache
from itertools import pairwise

_LONGEST_WORD = 40
# Scripts that put no spaces between words: Thai and Lao, Myanmar, Khmer, kana, Han.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30fa\u30fc-\u30ff\u3400-\u9fff\U00020000-\U0003ffff"


def split_words(text: str) -> list[str]:
    """Words and numbers of two or more characters, in lower case, without English stop words.

    Where a script has no spaces, pairs of letters stand in for words. Stored vocabularies depend on these rules, so
    a change needs a new version of ``table_features.json``.
    """
    spaced, unspaced, letter, stop_words = _rules()
    text = unicodedata.normalize("NFKC", text).lower().replace("\u00ad", "")  # A soft hyphen only allows a line break.
    words = spaced.findall(unspaced.sub(" ", text))
    for run in unspaced.findall(text):
        letters = letter.findall(run)
        words += letters if len(letters) == 1 else map("".join, pairwise(letters))
    return [word for word in words if len(word) <= _LONGEST_WORD and word not in stop_words]


@cache
def _rules() -> tuple[re.Pattern[str], re.Pattern[str], re.Pattern[str], frozenset[str]]:
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

    # \w leaves out combining marks, and so would cut Hindi or Tamil words at their vowels.
    marks = "".join(chr(code) for code in range(0x300, 0xFE00) if unicodedata.category(chr(code))[0] == "M")
    # Persian and Sinhala have joiners within words, and a number such as 2,000 is one word.
    inner = r"[\u200c\u200d](?=\w)|(?<=\d)[.,](?=\d)"
    spaced = re.compile(rf"[^\W_](?:[\w{marks}]+|{inner})+")
    return spaced, re.compile(f"[{_UNSPACED}]+"), re.compile(rf"\w[{marks}]*"), ENGLISH_STOP_WORDS
