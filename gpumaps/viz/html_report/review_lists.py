"""The rows that a reader should look at, the worst first, and the scores that say so as layers."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpumaps.viz.html_report.layers import Layer, quality_layer
from gpumaps.viz.html_report.packing import pack

Review: TypeAlias = tuple[list[Layer], list[dict[str, Any]]]

_WORST_SHARE, _FEWEST_WORST = 0.01, 10
_LEAST_DOUBT, _LEAST_OUTLIER, _LEAST_MISPLACED = 0.5, 1.25, 3.0


def review_rows(suspects: pd.DataFrame, codes: np.ndarray | None, neighbors: np.ndarray) -> Review:
    """Of the data, from `inspect_rows`'s table with the `label` that it was given. `codes` are the page's for those."""
    layers, lists = [], []
    if codes is not None and "label_doubt" in suspects:
        doubts = suspects["label_doubt"].to_numpy(float)
        code_of = pd.Series(codes, suspects["label"]).groupby(level=0).first()
        suggested = suspects["suggested_label"].map(code_of).fillna(-1).to_numpy(int)
        # A label is the more surely wrong, the more the neighbours agree on another.
        agreement = (np.append(codes, -1)[neighbors] == suggested[:, None]).mean(axis=1)
        rows = _highest_first(doubts + agreement, (doubts > _LEAST_DOUBT) & (suggested != codes) & (suggested >= 0))
        about = "Most of their nearest rows have another label."
        layers.append(quality_layer("label doubt", doubts))
        lists.append(_listed("Doubtful labels", about, rows, kind="labels", others=pack(suggested[rows], "i4")))
    originals = suspects["duplicate_of"].to_numpy(int, na_value=-1)
    rows = _highest_first(-originals, originals >= 0)
    about = "Each repeats, or nearly repeats, an earlier row."
    lists.append(_listed("Duplicates", about, rows, kind="duplicates", others=pack(originals[rows], "i4")))

    # A row that shares nothing with any other has no finite factor, and gets the highest that there is.
    factors = suspects["outlier"].to_numpy(float)
    layers.append(quality_layer("outlier", factors.clip(max=factors.max(where=np.isfinite(factors), initial=1))))
    about = "They lie farthest out from the rows around them in the data. An ordinary row scores 1."
    return layers, [*lists, _listed("Outliers", about, _worst(factors, _LEAST_OUTLIER), layer="outlier")]


def review_placing(misplaced: np.ndarray) -> Review:
    """Of one map."""
    about = "The map puts them farthest from their nearest rows in the data. An ordinary row scores 1."
    listed = _listed("Misplaced rows", about, _worst(misplaced, _LEAST_MISPLACED), layer="misplaced")
    return [quality_layer("misplaced", misplaced)], [listed]


def review_change(shares: np.ndarray, reach: np.ndarray, other: str) -> Review:
    """Between two maps, from `MapNeighbors.change_from`. The `other` is the name of the one that is not shown."""
    by_reach = np.argsort(-reach, kind="stable")
    rows = by_reach[_worst(shares[by_reach], 0)]
    about = f"Their neighbours differ most between this map and {other}. The score is the share that differs."
    layer = quality_layer("changed neighbours", shares, f"Neighbours changed from {other}")
    return [layer], [_listed("Changed neighbours", about, rows, layer=layer.name)]


def _listed(title: str, about: str, rows: np.ndarray, kind: str = "scores", **more: Any) -> dict[str, Any]:
    return {"kind": kind, "title": title, "about": about, "rows": pack(rows, "i4"), **more}


def _highest_first(scores: np.ndarray, is_listed: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(is_listed)
    return rows[np.argsort(-scores[rows], kind="stable")]


def _worst(scores: np.ndarray, least: float) -> np.ndarray:
    """These scores have no natural bound between good and bad, so the list is of a share of the rows."""
    return _highest_first(scores, scores > least)[: max(int(_WORST_SHARE * len(scores)), _FEWEST_WORST)]
