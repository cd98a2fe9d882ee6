"""The page's tree: the nested clusters of the data with a verdict on each, or the groups of an explanation."""

import re
from typing import Any

import numpy as np

from gpumaps.analysis.clusters import STABLE_FROM
from gpumaps.analysis.description.names import members_of
from gpumaps.analysis.results import Clustering, Explanation, Group
from gpumaps.analysis.support import SUPPORTED_FROM
from gpumaps.viz.colors import Classes
from gpumaps.viz.html_report.packing import pack

N_TOP_FEATURES = 10
_N_TYPICAL, _N_LABELS, _LEAST_LABEL_SHARE = 6, 3, 0.15
_NUMBERED = re.compile(r"(Cluster|Group) [\d.]+")


def cluster_tree(found: Clustering, lists: np.ndarray, points: np.ndarray, labels: Classes | None) -> dict[str, Any]:
    """Clusters that have been judged, with colours that suit the drawn `points`. `lists` has each row's neighbours."""
    # A cluster is shown by the rows that most others have as a neighbour.
    votes, levels = np.bincount(lists.ravel() + 1, minlength=len(lists) + 1)[1:], []
    for codes, (level, table) in zip(found.labels.T, found.table.groupby("level"), strict=True):
        colors = Classes(codes, table["name"].tolist()).colors(points)
        levels.append(
            [
                _node(level, row.cluster, row.parent, row.name, row.size, colors)
                | {"about": _common_labels(labels, rows), "verdict": _verdict(row)}
                | {"typical": rows[np.argsort(-votes[rows], kind="stable")[:_N_TYPICAL]].tolist()}
                for row, rows in zip(table.itertuples(), members_of(codes), strict=True)
            ]
        )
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


def _verdict(row: Any) -> dict[str, Any]:
    """Of a row of the clusters' table. Only the stablest have been tested for a gap."""
    is_supported, is_stable = bool(row.separation >= SUPPORTED_FROM), row.stability >= STABLE_FROM
    gap = "The data set it apart." if is_supported else "The data show no clear gap around it."
    sentences = [
        "It was not tested for a gap, which gpumaps.explain can do." if np.isnan(row.separation) else gap,
        f"It {'comes back' if is_stable else 'changes'} when half of the rows are clustered again",
        f"(stability {row.stability:.2f}).",
    ]
    confounder = row.confounder if isinstance(getattr(row, "confounder", None), str) else None
    if confounder is not None:
        sentences.append(f"It differs from the rows next to it in {confounder}, which may be the only cause.")
    otherwise = "unstable" if not is_stable else "stable" if np.isnan(row.separation) else "stable, no gap"
    return _badge(is_supported, confounder, otherwise) | {"text": " ".join(sentences)}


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
