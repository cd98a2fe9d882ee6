"""Matching the names that a user types to the names that exist."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any
from unicodedata import normalize


def listed(names: Sequence[str], most: int = 8) -> str:
    """The names on one line, cut short if there are many."""
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggestion(name: str, valid: Iterable[str], most: int = 30) -> str:
    """A sentence that names the nearest of `valid`, or lists them if none is near."""
    by_fold = {_fold(choice): choice for choice in valid}
    for near in get_close_matches(_fold(name), by_fold, n=1):
        return f"Did you mean {by_fold[near]!r}?"
    return f"Choose from: {listed(list(by_fold.values()), most)}." if by_fold else "There are none."


def find_all(wanted: Iterable[str], names: Sequence[str], option: str, what: str = "column") -> list[int]:
    """The place of each wanted name: an exact match, or else the only match in any letter case."""
    exact = {name: place for place, name in enumerate(names)}
    folded: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        folded.setdefault(_fold(name), []).append(place)
    places, wanted = [], list(wanted)
    for name in wanted:
        matches = [exact[name]] if name in exact else folded.get(_fold(name), [])
        if not matches:
            others = [repr(other) for other in wanted if other != name and _fold(other) not in folded]
            also = f" Also missing: {listed(others, 20)}." if others else ""
            raise ValueError(f"{option}: there is no {what} {name!r}.{also} {suggestion(name, names, 12)}")
        if len(matches) > 1:
            rivals = listed([names[place] for place in matches])
            raise ValueError(f"{option}: {name!r} could be any of {rivals}. Type it exactly.")
        places.append(matches[0])
    return places


def find(name: str, names: Sequence[str], option: str, what: str = "column") -> int:
    """`find_all` for one name."""
    return find_all([name], names, option, what)[0]


def is_among(name: str, names: Iterable[str]) -> bool:
    """Whether it is one of `names` in any letter case."""
    return _fold(name) in map(_fold, names)


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with .1, .2, ... after repeats."""
    seen: dict[str, None] = {}
    for name in names:
        unique, repeat = name, 0
        while unique in seen:
            repeat += 1
            unique = f"{name}.{repeat}"
        seen[unique] = None
    return list(seen)


def _fold(name: str) -> str:
    return normalize("NFC", name).strip().casefold()


def name_features(given: Any, n_features: int) -> list[str]:
    """The `given` names as text, or x0, x1, ... where there are none."""
    names = [f"x{column}" for column in range(n_features)] if given is None else list(map(str, given))
    if isinstance(given, str) or len(names) != n_features:
        raise ValueError(f"feature_names must be a list of one name for each of the {n_features} columns of features.")
    return names
