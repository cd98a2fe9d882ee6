"""All that a run's tables and a report say about the data, from one search for neighbours."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from gpumaps.analysis.clusters import find_clusters
from gpumaps.analysis.confounders import read_covariates
from gpumaps.analysis.description.feature_table import FeatureTable
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.neighborhoods import Neighborhoods
from gpumaps.analysis.results import Clustering
from gpumaps.analysis.suspect_rows import score_rows
from gpumaps.analysis.verdicts import judge_clusters
from gpumaps.neighbors.exact import ExactIndex


@dataclass(frozen=True)
class Findings:
    """The search, the table of `inspect_rows` with the rows' own ``label``, and the clusters with their verdicts."""

    near: Neighborhoods
    suspects: pd.DataFrame
    clustering: Clustering | None


def find(
    near: Neighborhoods,
    index: ExactIndex,
    *,
    labels: Any,
    table: FeatureTable,
    texts: Texts | None,
    covariates: Any,
    seed: int | None,
    Z: Any = None,
    with_clusters: bool = True,
) -> Findings:
    """Score the rows, cluster them, and judge the clusters by the exact distances of `index`."""
    suspects = score_rows(near, Z, labels).assign(label=labels)
    if not with_clusters:
        return Findings(near, suspects, None)
    found = find_clusters(near, table, texts, seed)
    verdicts = judge_clusters(index, found, read_covariates(covariates, near.n), seed)
    return Findings(near, suspects, Clustering(found.labels, found.table.join(verdicts)))
