"""Which of the clusters that `cluster` has found are supported."""

import numpy as np
import pandas as pd

from gpumaps.analysis.confounders import Covariates, find_confounder
from gpumaps.analysis.results import Clustering
from gpumaps.analysis.support import SUPPORTED_FROM, separations
from gpumaps.neighbors.exact import ExactIndex

_N_JUDGED, _JUDGED_COLUMNS = (10, 40), 8000  # The wider the rows, the more a verdict costs.


def judge_clusters(index: ExactIndex, found: Clustering, covariates: Covariates, seed: int | None) -> pd.DataFrame:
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
