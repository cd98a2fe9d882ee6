"""What a run finds in its rows: the tables rows.csv and clusters.csv."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis.clusters import find_clusters
from gpumaps.analysis.confounders import Covariates, find_confounder, read_covariates
from gpumaps.analysis.description.feature_table import FeatureTable, read_features
from gpumaps.analysis.description.names import members_of
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.neighborhoods import Neighborhoods
from gpumaps.analysis.results import Clustering
from gpumaps.analysis.support import SUPPORTED_FROM, separations
from gpumaps.analysis.suspect_rows import score_rows
from gpumaps.io.cell_text import spreadsheet_safe
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.runs.steps import Prepared
from gpumaps.runs.terms import naming_terms, other_columns, row_identities

ROWS, CLUSTERS = "rows.csv", "clusters.csv"
_N_JUDGED, _JUDGED_COLUMNS = (10, 40), 8000  # The wider the rows, the more a verdict costs.


@dataclass(frozen=True)
class Findings:
    """A line for each row of the map, and one for each cluster."""

    rows: pd.DataFrame
    clusters: pd.DataFrame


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
    clusters = clusters.join(_verdicts(ExactIndex(X, metric), found, covariates, seed))
    if "label" in rows:
        clusters = clusters.join(_commonest_labels(found, rows["label"]))
    scores = score_rows(near, Z, rows.get("label"))
    scores["duplicate_of"] = pd.array(rows["row"]).take(scores["duplicate_of"].fillna(-1).to_numpy(), allow_fill=True)
    return Findings(pd.concat([rows, pd.DataFrame(found.labels).add_prefix("cluster_"), scores], axis=1), clusters)


def _verdicts(index: ExactIndex, found: Clustering, covariates: Covariates, seed: int | None) -> pd.DataFrame:
    """Whether the stablest clusters are supported, and any confounder. To judge all could cost more than the fit."""
    table, rng = found.table, np.random.default_rng(seed)
    verdicts = pd.DataFrame({"supported": False, "separation": np.nan}, table.index)
    if covariates:
        verdicts["confounder"] = None
    # A cluster that is the whole of its parent has the same first row and size, and takes the same verdict.
    firsts = np.concatenate([np.unique(labels, return_index=True)[1] for labels in found.labels.T])
    originals = table.assign(place=table.index).groupby([firsts, "size"])["place"].transform("first")
    count = np.clip(_JUDGED_COLUMNS // index.row_size, *_N_JUDGED)
    chosen = table[(originals == table.index) & (table["size"] < index.n)].nlargest(count, "stability").sort_index()
    for level, part in chosen.groupby("level"):
        labels, clusters = found.labels[:, level], part["cluster"].to_numpy()
        verdicts.loc[part.index, "separation"] = separations(index, labels, clusters, rng, n_samples=1)
        if covariates:
            verdicts.loc[part.index, "confounder"] = [find_confounder(index, labels, c, covariates) for c in clusters]
    verdicts["supported"] = verdicts["separation"].astype("Float64") >= SUPPORTED_FROM
    return verdicts.loc[originals].set_axis(table.index)


def _commonest_labels(found: Clustering, labels: pd.Series) -> pd.DataFrame:
    """Each cluster's commonest ``label``, and its share of the cluster's labelled rows."""
    codes, classes = pd.factorize(labels)
    members = (rows for level in found.labels.T for rows in members_of(level))
    counts = (np.bincount(codes[rows] + 1, minlength=len(classes) + 1)[1:] for rows in members)
    best = [(classes[own.argmax()], own.max() / own.sum()) if own.any() else (None, np.nan) for own in counts]
    return pd.DataFrame(best, columns=["label", "label_share"])


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whose texts may be the user's, and whose fractions need no more than four digits."""
    texts = table.select_dtypes(exclude=["number", "boolean"])
    safe = table.assign(**{name: column.map(spreadsheet_safe, na_action="ignore") for name, column in texts.items()})
    # Only this line end makes the writer quote a lone carriage return in a cell.
    end = "\r\n" if any("\r" in "".join(column.dropna()) for _, column in texts.items()) else "\n"
    safe.to_csv(path, index=False, float_format="%.4g", errors="backslashreplace", lineterminator=end)
