"""What a run finds in its rows: the tables rows.csv and clusters.csv."""

from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis.description.feature_table import FeatureTable, read_features
from gpumaps.analysis.description.names import members_of
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.findings import Findings, find
from gpumaps.analysis.neighborhoods import FittedLists, Neighborhoods
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.runs.steps import Prepared
from gpumaps.runs.terms import naming_terms, other_columns

ROWS, CLUSTERS = "rows.csv", "clusters.csv"


def findings_of(
    prepared: Prepared, estimator: Any, Z: np.ndarray, labels: Any, id_columns: list[str], seed: int | None
) -> Findings:
    """From one search for neighbours, or from the fit's own if it has kept that."""
    X, terms = prepared.data.X, naming_terms(prepared)
    metric: Any = getattr(estimator, "metric", "euclidean")
    lists = getattr(getattr(estimator, "_fit", None), "neighbor_lists", ())
    near, index = Neighborhoods(X, metric, estimator.device, FittedLists(lists)), ExactIndex(X, metric)
    if "texts" in terms:
        table, texts = FeatureTable.empty(near.n), Texts(terms["texts"], near.n)
    else:
        table, texts = read_features(X, index, terms.get("features"), terms.get("feature_names")), None
    covariates = other_columns(prepared, id_columns)
    return find(near, index, labels=labels, table=table, texts=texts, covariates=covariates, seed=seed, Z=Z)


def row_table(findings: Findings, identities: pd.DataFrame) -> pd.DataFrame:
    """The `row_identities`, and then each row's clusters and scores."""
    assert findings.clustering is not None
    scores = findings.suspects.drop(columns="label")
    originals = scores["duplicate_of"].fillna(-1).to_numpy()
    scores["duplicate_of"] = pd.array(identities["row"]).take(originals, allow_fill=True)
    return pd.concat([identities, pd.DataFrame(findings.clustering.labels).add_prefix("cluster_"), scores], axis=1)


def cluster_table(findings: Findings) -> pd.DataFrame:
    """With any classes, each cluster also has its commonest ``label``, and that one's share of its labelled rows."""
    assert findings.clustering is not None
    table, (codes, classes) = findings.clustering.table, pd.factorize(findings.suspects["label"])
    if not len(classes):
        return table
    members = (rows for level in findings.clustering.labels.T for rows in members_of(level))
    counts = (np.bincount(codes[rows] + 1, minlength=len(classes) + 1)[1:] for rows in members)
    best = [(classes[own.argmax()], own.max() / own.sum()) if own.any() else (None, np.nan) for own in counts]
    return table.join(pd.DataFrame(best, columns=["label", "label_share"]))
