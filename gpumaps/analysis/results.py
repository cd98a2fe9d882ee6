"""What `explain` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Rule:
    """A few conditions on features that together pick out a group. ``str(rule)`` spells them out.

    Attributes
    ----------
    conditions : tuple of (feature, "<" or ">", threshold)
    precision : float
        The share of the rows meeting every condition that are in the group.
    recall : float
        The share of the group's rows that meet every condition.
    categories : frozenset of str
        The features among them that a row has (1) or lacks (0). They are spelled ``kind=b`` and ``not kind=b``.
    """

    conditions: tuple[tuple[str, str, float], ...]
    precision: float
    recall: float
    categories: frozenset[str] = field(default=frozenset(), repr=False, kw_only=True)

    def __str__(self) -> str:
        return " and ".join(
            (f"not {name}" if sign == "<" else name) if name in self.categories else f"{name} {sign} {threshold:.15g}"
            for name, sign, threshold in self.conditions
        )


@dataclass(eq=False)
class Group:
    """Some rows, and what sets them apart from the rest.

    Attributes
    ----------
    label : object
        The group's value in ``groups=``, its number if it was found on the map, or ``"selection"``.
    name : str
        A name to show: made from the label, or given by a language model.
    indices : array of int
        Its rows, by position, in rising order.
    features : DataFrame
        One row a feature, strongest first, with columns ``effect``, ``direction`` ("higher", "lower" or
        "same"), ``mean``, ``rest_mean`` and ``auc``. On sparse data, what the group lacks comes after what it has.
    typical : array of int
        Up to five rows nearest to the group's centre in the data, nearest first.
    rule : Rule or None
        None if no condition on a feature does better than taking every row.
    supported : bool
        Whether the data, and not only the map, set the group apart.
    separation : float
        The evidence for `supported`: from 0, where the data do not thin out between the group and the rows
        around it, to 1, where there is an empty gap that cannot be chance. NaN if too few distances are known to
        tell.
    summary : str
        One line that says all this, made without a language model.
    keywords : list of str
        With ``texts=``, up to ten words that mark the group's texts, strongest first.
    quotes : list of str
        With ``texts=``, up to three different texts of its most typical rows, each cut to one short line.
    agreement : float
        Its rows' overlap (Jaccard, 0 to 1) with the best match on the other side of `Explanation.agreement`.
    """

    label: Any
    name: str
    indices: np.ndarray = field(repr=False)
    features: pd.DataFrame = field(repr=False)
    typical: np.ndarray = field(repr=False)
    rule: Rule | None = field(repr=False)
    supported: bool
    separation: float = field(repr=False)
    summary: str
    keywords: list[str] = field(default_factory=list, repr=False)
    quotes: list[str] = field(default_factory=list, repr=False)
    agreement: float = field(default=np.nan, repr=False)


@dataclass(eq=False)
class Explanation:
    """The groups of a map. ``str(explanation)`` gives a line for each.

    Attributes
    ----------
    groups : list of Group
    membership : array of int of shape (n_rows,)
        Each row's place in `groups`, or -1 for a row in none.
    agreement : float
        The adjusted Rand index, 0 by chance and 1 at best, between the groups on the map and a clustering of the
        data: ``groups=``, or else spectral clustering. NaN for a selection, or where there is nothing to compare.
    """

    groups: list[Group]
    membership: np.ndarray = field(repr=False)
    agreement: float = np.nan

    def __str__(self) -> str:
        return "\n".join(f"{group.name}: {group.summary}" for group in self.groups) or "No groups were found."
