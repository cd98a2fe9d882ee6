"""What a run finds in its rows: the tables rows.csv and clusters.csv."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis.clusters import find_clusters
from gpumaps.analysis.confounders import read_covariates
from gpumaps.analysis.description.feature_table import FeatureTable, read_features
from gpumaps.analysis.description.names import members_of
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.neighborhoods import Neighborhoods
from gpumaps.analysis.results import Clustering
from gpumaps.analysis.suspect_rows import score_rows
from gpumaps.analysis.verdicts import judge_clusters
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.runs.steps import Prepared
from gpumaps.runs.terms import naming_terms, other_columns, row_identities

ROWS, CLUSTERS = "rows.csv", "clusters.csv"


@dataclass(frozen=True)
class Findings:
    """A line for each row of the map, and one for each cluster; and for the report, what those come from."""

    rows: pd.DataFrame
    clusters: pd.DataFrame
    near: Neighborhoods
    clustering: Clustering
    suspects: pd.DataFrame


def find(prepared: Prepared, estimator: Any, Z: np.ndarray, id_columns: list[str], seed: int | None) -> Findings:
    """Both tables, from one search for neighbours, or from the fit's own if it has kept that."""
    X = prepared.data.X
    metric: Any = getattr(estimator, "metric", "euclidean")
    known = getattr(getattr(estimator, "_fit", None), "neighbor_lists", ())
    near = Neighborhoods(X, metric, estimator.device, known=known)
    terms = naming_terms(prepared)
    if "texts" in terms:
        found = find_clusters(near, FeatureTable.empty(near.n), Texts(terms["texts"], near.n), seed)
    else:
        table = read_features(X, near.data.whole.index, terms.get("features"), terms.get("feature_names"))
        found = find_clusters(near, table, None, seed)
    rows, clusters = row_identities(prepared.data, prepared.steps, id_columns), found.table
    covariates = read_covariates(other_columns(prepared, id_columns), near.n)
    clusters = clusters.join(judge_clusters(ExactIndex(X, metric), found, covariates, seed))
    if "label" in rows:
        clusters = clusters.join(_commonest_labels(found, rows["label"]))
    scores = score_rows(near, Z, rows.get("label"))
    suspects = scores.assign(label=rows.get("label"))
    scores["duplicate_of"] = pd.array(rows["row"]).take(scores["duplicate_of"].fillna(-1).to_numpy(), allow_fill=True)
    rows = pd.concat([rows, pd.DataFrame(found.labels).add_prefix("cluster_"), scores], axis=1)
    return Findings(rows, clusters, near, Clustering(found.labels, clusters), suspects)


def _commonest_labels(found: Clustering, labels: pd.Series) -> pd.DataFrame:
    """Each cluster's commonest ``label``, and its share of the cluster's labelled rows."""
    codes, classes = pd.factorize(labels)
    members = (rows for level in found.labels.T for rows in members_of(level))
    counts = (np.bincount(codes[rows] + 1, minlength=len(classes) + 1)[1:] for rows in members)
    best = [(classes[own.argmax()], own.max() / own.sum()) if own.any() else (None, np.nan) for own in counts]
    return pd.DataFrame(best, columns=["label", "label_share"])
