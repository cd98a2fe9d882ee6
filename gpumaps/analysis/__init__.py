"""Reading a map: how far to trust it, what its groups are, which rows are suspect, and whether new rows differ."""

from typing import TYPE_CHECKING

from gpumaps.analysis.quality import evaluate, evaluate_points
from gpumaps.runtime.lazy_imports import on_first_use

if TYPE_CHECKING:
    from gpumaps.analysis.changes import drift
    from gpumaps.analysis.clusters import cluster
    from gpumaps.analysis.explanation import explain
    from gpumaps.analysis.naming import ChatEndpoint
    from gpumaps.analysis.results import Clustering, Drift, Explanation, Group, Rule
    from gpumaps.analysis.shown_features import feature_scores
    from gpumaps.analysis.suspect_rows import inspect_rows

__all__ = [
    "ChatEndpoint",
    "Clustering",
    "Drift",
    "Explanation",
    "Group",
    "Rule",
    "cluster",
    "drift",
    "evaluate",
    "evaluate_points",
    "explain",
    "feature_scores",
    "inspect_rows",
]

# Imported on first use, so that `evaluate` does not wait for pandas.
__getattr__ = on_first_use(
    __name__,
    {
        "analysis.changes": "drift",
        "analysis.clusters": "cluster",
        "analysis.explanation": "explain",
        "analysis.naming": "ChatEndpoint",
        "analysis.results": "Clustering Drift Explanation Group Rule",
        "analysis.shown_features": "feature_scores",
        "analysis.suspect_rows": "inspect_rows",
    },
)
