"""What each group on a map is, and whether it is real."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpumaps.analysis.agreement import agreement, cluster_data
from gpumaps.analysis.confounders import find_confounder, read_covariates
from gpumaps.analysis.description.decision_rules import find_rule
from gpumaps.analysis.description.effects import marks
from gpumaps.analysis.description.feature_table import read_features
from gpumaps.analysis.description.features import Contrast
from gpumaps.analysis.description.names import name_by_texts
from gpumaps.analysis.description.texts import FEWEST_SHARING, Texts, one_line, shortened
from gpumaps.analysis.description.typical import most_typical_first
from gpumaps.analysis.description.views import view_sentences
from gpumaps.analysis.groups import from_labels, from_selection
from gpumaps.analysis.map_groups import from_map
from gpumaps.analysis.naming import name_groups
from gpumaps.analysis.results import Explanation, Group
from gpumaps.analysis.support import ENOUGH_ROWS, SUPPORTED_FROM, separations
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.neighbors.index import kind_of_input
from gpumaps.neighbors.metrics import Metric
from gpumaps.validation.arguments import check_count
from gpumaps.validation.arrays import as_map

_N_TYPICAL = 5
_N_MARKS, _N_SUMMARY_KEYWORDS, _LONGEST_SUMMARY_QUOTE = 3, 5, 100


def explain(
    X: Any,
    Z: Any,
    selection: Any = None,
    *,
    groups: Any = None,
    feature_names: Sequence[str] | None = None,
    metric: Metric = "euclidean",
    min_group_size: int | None = None,
    namer: Callable[[str], str] | None = None,
    random_state: int | None = 0,
    features: Any = None,
    texts: Any = None,
    covariates: Any = None,
) -> Explanation:
    """Say what sets each group of rows apart, and whether the data bear the group out.

    With neither `selection` nor `groups`, the groups are found on the map, by HDBSCAN. One that is merely most
    of a clumpy map, as with documents, is cut into its dense regions.

    Parameters
    ----------
    X : array, sparse matrix, DataFrame or tensor of shape (n_rows, n_features)
        The data, scaled as it was to make the map. It decides which groups are supported and which rows are typical.
    Z : array of shape (n_rows, n_components)
        The map, from any library.
    selection : boolean mask or array of row positions, optional
        One group, to be compared with all other rows.
    groups : array of shape (n_rows,), optional
        Each row's class, or its cluster at one level of `cluster`; None or NaN for a row in none. So is -1, unless the
        labels are just -1 and 1 or include lower numbers.
    feature_names : sequence of str, optional
        The names of the columns of `features`, or without those of `X`. By default a DataFrame's columns,
        or ``x0``, ``x1``, ...
    metric : str or callable
        The distance between rows of `X`, as for `evaluate`. ``"precomputed"`` needs `features` or `texts`.
    min_group_size : int, optional
        About the smallest group to find on the map. By default 1% of the rows, and at least 15; down to 5 on
        maps of under 150 rows.
    namer : callable, optional
        A language model as a function from prompt to text, such as a `ChatEndpoint`. It is sent feature
        names, group statistics and keywords, never rows or texts.
    random_state : int or None
        The seed of the samples.
    features : array, sparse matrix or DataFrame of shape (n_rows, n_columns), optional
        A second table, of numbers or categories, by which to describe the groups in place of `X`.
        Each category becomes a feature of 0 or 1, such as ``species=setosa``. Missing numbers are an error.
    texts : sequence of str of length n_rows, optional
        Each row's text, or None. Gives the groups `keywords` and `quotes`, and names to those found on the map.
    covariates : DataFrame or dict of columns, optional
        What should not shape the map, such as a batch, the depth or the share of gaps. Gives the groups a `confounder`.

    Returns
    -------
    Explanation
        Its groups are in order of size if found on the map, and of label if given.
    """
    _check_arguments(selection, groups, min_group_size, namer)
    if not kind_of_input(metric).has_features and features is None and texts is None:
        raise ValueError("Distances or edges alone cannot describe a group. Give the rows' features= or texts= too.")
    index = ExactIndex(X, metric)
    Z = as_map(Z, index.n)
    table = read_features(X, index, features, feature_names)
    documents = texts if isinstance(texts, Texts | None) else Texts(texts, index.n)
    columns = {} if covariates is None else read_covariates(covariates, index.n)
    is_noise = documents is not None and table.is_numbered  # A network's vectors, which say nothing beside the words.
    rng = np.random.default_rng(random_state)
    labels: list[Any]
    if selection is not None:
        membership, labels, titles = from_selection(selection, len(Z)), ["selection"], ["Selection"]
    elif groups is not None:
        membership, labels = from_labels(groups, len(Z))
        titles = [str(label) for label in labels]
    else:
        membership = from_map(Z, index, min_group_size, rng)
        labels = list(range(membership.max() + 1))
        taken: set[frozenset[str]] = set()
        members = (np.flatnonzero(membership == label) for label in labels)
        names = (name_by_texts(documents, rows, taken) if documents else "" for rows in members)
        titles = [name or f"Group {label}" for label, name in enumerate(names)]
    if not labels:
        return Explanation([], membership)

    contrast = Contrast(table, membership, rng)
    explained = []
    for place, separation in enumerate(separations(index, membership, np.arange(len(labels)), rng).tolist()):
        rows = contrast.members[place]
        central = most_typical_first(index, rows, rng)
        group = Group(
            label=labels[place],
            name=titles[place],
            indices=rows,
            features=contrast.table(place),
            typical=central[:_N_TYPICAL],
            rule=find_rule(contrast, place),
            supported=separation >= SUPPORTED_FROM,
            separation=separation,
            summary="",
            keywords=documents.keywords(rows) if documents else [],
            quotes=documents.quotes(central) if documents else [],
            confounder=find_confounder(index, membership, place, columns) if columns else None,
        )
        group.summary = _summary(group, contrast, place, with_features=not is_noise)
        explained.append(group)
    overall = np.nan
    if selection is None:
        others = cluster_data(index, membership, rng) if groups is None else from_map(Z, index, None, rng)
        if groups is not None and others.max() < 0:  # The map is one cloud.
            others[:] = 0
        overall, overlaps = agreement(membership, others)
        for group, overlap in zip(explained, overlaps.tolist(), strict=True):
            group.agreement = overlap
    if namer is not None:
        withheld = {table.names[column] for column in np.flatnonzero(is_noise | (table.n_present < FEWEST_SHARING))}
        name_groups(explained, len(Z), namer, withheld)
    return Explanation(explained, membership, overall)


def _check_arguments(selection: Any, groups: Any, min_size: Any, namer: Any) -> None:
    if sum(given is not None for given in (selection, groups, min_size)) > 1:
        raise ValueError("Give only one of selection, groups and min_group_size: each decides the groups.")
    check_count(2 if min_size is None else min_size, "min_group_size", least=2)
    if namer is not None and not callable(namer):
        raise TypeError("namer must be a function from prompt to text, such as ChatEndpoint(url, model).")


def _summary(group: Group, contrast: Contrast, place: int, with_features: bool) -> str:
    """What marks `group`, which is at `place` in `contrast`, and whether it is real."""
    size, n_rows, rule = len(group.indices), len(contrast.strata), group.rule if with_features else None
    opening = f"{size:,} row{'' if size == 1 else 's'} ({100 * size / n_rows:.3g}%)"
    marked = ", ".join(_marks(contrast, place, group.keywords)) if with_features else ""
    if group.keywords:
        opening += f" about {', '.join(group.keywords[:_N_SUMMARY_KEYWORDS])}" + (f"; with {marked}" if marked else "")
    elif contrast.features.names and with_features:
        opening += f" with {marked or 'no feature that stands out'}"
    sentences = [f"{opening}.", *view_sentences(contrast.features.names, contrast.effects[place])]
    if group.quotes:
        sentences.append(f"Typical: “{shortened(group.quotes[0], _LONGEST_SUMMARY_QUOTE)}”.")
    if rule and min(rule.precision, rule.recall) >= 0.5:
        sentences.append(f"Rule: {rule} (precision {rule.precision:.0%}, recall {rule.recall:.0%}).")
    if np.isnan(group.separation):
        sentences.append("Too few distances are known to tell whether the data set them apart.")
    elif not group.supported and min(size, n_rows - size) < ENOUGH_ROWS:
        sentences.append("Too few rows to tell whether the data set them apart.")
    else:
        sentences.append("The data set them apart." if group.supported else "The data show no clear gap around them.")
    if group.confounder is not None:
        sentences.append(f"They differ from the rows next to them in {group.confounder}, which may be the only cause.")
    return one_line(" ".join(sentences))


def _marks(contrast: Contrast, place: int, keywords: list[str]) -> list[str]:
    """The strongest features in words, but for those that only repeat a keyword."""
    table, effects = contrast.features, contrast.effects[place]
    return [
        f"{table.names[column]} in {contrast.means[place, column]:.0%}"
        if table.is_category[column]
        else f"{'higher' if effects[column] > 0 else 'lower'} {table.names[column]}"
        for column in marks(effects, table.zero_is_absent)[:_N_MARKS]
        if table.names[column] not in keywords
    ]
