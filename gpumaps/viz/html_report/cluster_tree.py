"""The page's tree: the nested clusters of the data with a verdict on each, or the groups of an explanation."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis.clusters import STABLE_FROM
from gpumaps.analysis.confounders import find_confounder, read_covariates
from gpumaps.analysis.results import Clustering, Explanation, Group
from gpumaps.analysis.support import SUPPORTED_FROM, separations
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.viz.colors import Classes
from gpumaps.viz.html_report.packing import pack

N_TOP_FEATURES = 10
_N_TYPICAL, _N_LABELS, _LEAST_LABEL_SHARE = 6, 3, 0.15
_NUMBERED = re.compile(r"(Cluster|Group) [\d.]+")


def cluster_tree(
    found: Clustering,
    index: ExactIndex,
    lists: np.ndarray,
    points: np.ndarray,
    labels: Classes | None,
    metadata: dict[str, pd.Series],
) -> dict[str, Any]:
    """The clusters, with colours that suit the drawn `points`. `lists` has each row's neighbours."""
    # A cluster is shown by the rows that most others have as a neighbour.
    by_votes = np.argsort(-np.bincount(lists.ravel() + 1, minlength=index.n + 1)[1:], kind="stable")
    covariates = {} if "confounder" in found.table else read_covariates(metadata, index.n)
    levels: list[list[dict[str, Any]]] = []
    for codes, (level, table) in zip(found.labels.T, found.table.groupby("level"), strict=True):
        members = np.split(by_votes[np.argsort(codes[by_votes], kind="stable")], table["size"].cumsum()[:-1])
        colors = Classes(codes, table["name"].tolist()).colors(points)
        above = [levels[-1][row.parent] if level else None for row in table.itertuples()]
        is_new = np.array(
            [not parent or parent["size"] < size for parent, size in zip(above, table["size"], strict=True)]
        )
        # A cluster that is the whole of its parent has had its verdict.
        depths = separations(
            index, np.where(is_new, is_new.cumsum() - 1, -1)[codes], is_new.sum(), np.random.default_rng(0)
        )
        clusters = []
        for row, own, parent, place in zip(table.itertuples(), members, above, is_new.cumsum() - 1, strict=True):
            if parent and not is_new[row.cluster]:
                clusters.append(
                    parent | {"level": level, "code": row.cluster, "parent": row.parent, "color": colors[row.cluster]}
                )
                continue
            confounder = getattr(row, "confounder", None)
            if covariates and depths[place] >= SUPPORTED_FROM:
                confounder = find_confounder(index, codes, own, covariates)
            verdict = _verdict(depths[place], row.stability, confounder if isinstance(confounder, str) else None)
            about = {"about": _common_labels(labels, own), "typical": own[:_N_TYPICAL].tolist(), "verdict": verdict}
            clusters.append(_node(level, row.cluster, row.parent, row.name, row.size, colors) | about)
        levels.append(clusters)
    about = "Found in the data, not on the map. A cluster is supported if the data show a gap around it."
    return {"kind": "cluster", "about": about, "codes": pack(found.labels[:, -1], "i4"), "levels": levels}


def group_tree(explanation: Explanation, points: np.ndarray) -> dict[str, Any]:
    """An explanation's groups, as a tree of one level."""
    groups = explanation.groups
    colors = Classes(explanation.membership, [group.name for group in groups]).colors(points)
    level = [
        _node(0, code, -1, group.name, len(group.indices), colors) | _described(group)
        for code, group in enumerate(groups)
    ]
    about = (
        "A group is supported if the data, and not only the map, set it apart." if groups else "No groups were found."
    )
    if not np.isnan(explanation.agreement):
        about += (
            f" The map's groups and clusters in the data agree at {explanation.agreement:.2f}"
            " (adjusted Rand index: 1 is best, 0 is chance)."
        )
    return {
        "kind": "group",
        "about": about,
        "codes": pack(explanation.membership, "i4"),
        "levels": [level] if level else [],
    }


def _node(level: int, code: int, parent: int, name: str, size: int, colors: list[str]) -> dict[str, Any]:
    place = {"level": level, "code": code, "parent": parent}
    return place | {"name": name, "isNamed": not _NUMBERED.fullmatch(name), "size": size, "color": colors[code]}


def _verdict(separation: float, stability: float, confounder: str | None) -> dict[str, Any]:
    is_supported, is_stable = bool(separation >= SUPPORTED_FROM), stability >= STABLE_FROM
    gap = "The data set it apart." if is_supported else "The data show no clear gap around it."
    if np.isnan(separation):
        gap = "Too few distances are known to tell whether the data set it apart."
    text = f"{gap} It {'comes back' if is_stable else 'changes'} when half of the rows are clustered again (stability {stability:.2f})."
    if confounder is not None and is_supported:
        text += f" It differs from the rows next to it in {confounder}, which may be the only cause."
    return _badge(is_supported, confounder, "only stable" if is_stable else "not supported") | {"text": text}


def _badge(is_supported: bool, confounder: str | None, otherwise: str) -> dict[str, Any]:
    badge = otherwise if not is_supported else "supported" if confounder is None else f"differs in {confounder}"
    return {"badge": badge, "isSound": is_supported and confounder is None}


def _common_labels(labels: Classes | None, rows: np.ndarray) -> str:
    if labels is None:
        return ""
    shares = np.bincount(labels.codes[rows] + 1)[1:] / len(rows)
    common = np.argsort(-shares, kind="stable")[:_N_LABELS]
    return ", ".join(
        f"{labels.names[code][:60]} ({shares[code]:.0%})" for code in common if shares[code] >= _LEAST_LABEL_SHARE
    )


def _described(group: Group) -> dict[str, Any]:
    text = group.summary
    if not np.isnan(group.agreement):
        text += f" Its overlap with the best matching cluster is {group.agreement:.0%}."
    top = group.features.iloc[:N_TOP_FEATURES][["effect", "mean", "rest_mean"]]
    features = [
        {"name": str(name), "effect": float(effect), "mean": float(mean), "restMean": float(rest_mean)}
        for name, effect, mean, rest_mean in top.itertuples()
    ]
    return {
        "about": ", ".join(word for word in group.keywords[:5] if word not in group.name.lower()),
        "typical": group.typical.tolist(),
        "verdict": _badge(bool(group.supported), group.confounder, "not supported") | {"text": text},
        "described": {"keywords": group.keywords, "quotes": group.quotes, "features": features},
    }
