"""What `explain`, `cluster` and `drift` return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

SIGNIFICANT = 0.05
"""The p-value under which a drift is reported."""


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
        A name to show: its label, its texts' phrases if it was found on the map, or what a language model gave.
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
        With ``texts=``, up to ten words that mark the group's texts, strongest first. Each is in a fifth of them.
    quotes : list of str
        With ``texts=``, up to three different texts of its most typical rows, each cut to one short line.
    agreement : float
        Its rows' overlap (Jaccard, 0 to 1) with the best match on the other side of `Explanation.agreement`.
    confounder : str or None
        With ``covariates=``, the column that tells the group from the rows next to it, and so may be all that it shows.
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
    confounder: str | None = field(default=None, repr=False)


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

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, with its ``size`` and those of its attributes that fit in a cell."""
        columns = "label name size supported separation confounder agreement keywords rule summary"
        rows = [
            vars(group)
            | {
                "size": len(group.indices),
                "keywords": ", ".join(group.keywords),
                "rule": group.rule and str(group.rule),
            }
            for group in self.groups
        ]
        return pd.DataFrame(rows, columns=columns.split())


@dataclass(eq=False)
class Clustering:
    """Nested clusters, as `cluster` finds them.

    Attributes
    ----------
    labels : array of int of shape (n_rows, n_levels)
        Each row's cluster at each level, coarsest first. Each level nests in the one before.
    table : DataFrame
        A row for each cluster: its ``level``, its number ``cluster`` there, its ``parent`` in the level before or -1,
        its ``size``, its ``name`` and its ``stability``. That is its Jaccard overlap with its best match when half of
        the rows are clustered again; from 0.8 a cluster is stable.
    """

    labels: np.ndarray = field(repr=False)
    table: pd.DataFrame

    def names(self, level: int) -> pd.Series:
        """The name of each row's cluster at one level, to give to ``explain(groups=)`` or to colour a map by."""
        if not -(n_levels := self.labels.shape[1]) <= level < n_levels:
            raise ValueError(f"level must be from 0 to {n_levels - 1}, as there are {n_levels} level(s); got {level}.")
        names = self.table["name"][self.table["level"] == level % n_levels]
        return pd.Series(pd.Categorical.from_codes(self.labels[:, level], names), name="cluster")


@dataclass(eq=False)
class Drift:
    """How new rows differ from old ones, as `drift` finds it. ``str(drift)`` gives a line for each change.

    Attributes
    ----------
    p_value : float
        At most the chance of so large a difference between two samples of independent rows from one source.
    table : DataFrame
        A row for each region, the surest change first: its number ``region``, its ``name``, its shares of the rows
        ``before`` and ``after``, its ``change`` ("grew", "shrank", "new" or "same") and that change's ``p_value``,
        adjusted for the number of regions. The region of the highest number has the rows that are far from all others.
    regions_before, regions_after : arrays of int
        The region of each old and of each new row.
    """

    p_value: float
    table: pd.DataFrame = field(repr=False)
    regions_before: np.ndarray = field(repr=False)
    regions_after: np.ndarray = field(repr=False)

    def __str__(self) -> str:
        chance = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"
        if self.p_value >= SIGNIFICANT:
            return f"The new rows show no clear difference from the old ({chance})."
        lines = [
            f"{row.name} (region {row.region}): {row.change}, from {row.before:.1%} of the rows to {row.after:.1%}."
            for row in self.table[self.table["change"] != "same"].itertuples()
        ]
        return "\n".join([f"The new rows differ from the old ({chance}).", *(lines or ["No one region stands out."])])
