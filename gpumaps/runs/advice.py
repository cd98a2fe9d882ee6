"""What a run tells its user about settings. Each piece of advice is given only under the metrics that it suits."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.config.schema import Source
from gpumaps.io import Dataset
from gpumaps.io.edges import END_NAMES
from gpumaps.io.features.pretrained import MULTILINGUAL, SUGGESTED
from gpumaps.io.preprocessing import columns_with_gaps, warn_of_swamping
from gpumaps.io.reading import kind_of
from gpumaps.neighbors.metrics import standard_metric
from gpumaps.neighbors.minkowski import Minkowski
from gpumaps.preprocessing.counts import are_raw_counts
from gpumaps.runs.steps import Prepared, Say
from gpumaps.runs.steps.features import lack_words, spare_categories
from gpumaps.validation.names import listed

_OF_QUANTITIES = ("euclidean", "sqeuclidean", "manhattan", "chebyshev", "cosine", "correlation")
_BLIND_TO_DEPTH = ("cosine", "correlation")
_NEEDS = {
    "jaccard": "asks only which values are 0",
    "dice": "asks only which values are 0",
    "tanimoto": "needs bits or counts",
    "hellinger": "needs counts or shares",
    "haversine": "needs latitude and longitude in radians",
    "hamming": "asks only which values are equal",
}
_FEW_WITHOUT_WORDS = 0.1


def advise(source: Source, prepared: Prepared, estimators: Sequence[Any], say: Say) -> None:
    """Warn of settings that spoil the rows for any of the `estimators`, and name those that suit them all."""
    metrics = [standard_metric(getattr(estimator, "metric", "euclidean")) for estimator in estimators]
    for metric in filter(metrics.__contains__, _NEEDS):
        for harm in _harms(source, prepared, metric):
            warnings.warn(f"method.metric={metric} {_NEEDS[metric]}, but {harm}.", stacklevel=2)
    # Only quantities may be scaled, or give way to a network's vectors.
    are_quantities = all(metric in _OF_QUANTITIES or isinstance(metric, Minkowski) for metric in metrics)
    if are_quantities:
        for hint in _hints(source, prepared):
            say(hint)
        scale_themselves = all(getattr(estimator, "standardize", False) for estimator in estimators)
        are_raw = not (source.normalize or source.is_encoded or prepared.rows.row_shape)
        if are_raw and not set(_BLIND_TO_DEPTH).issuperset(metrics) and are_raw_counts(prepared.rows.X):
            warnings.warn(
                "The values look like raw counts, so the map will mostly show each row's depth and a few large "
                "columns. Set data.normalize=counts.",
                stacklevel=2,
            )
        elif not (source.standardize or source.is_encoded or source.normalize or source.views or scale_themselves):
            warn_of_swamping(prepared.rows if source.batch else prepared.data)
    wordless = lack_words(prepared.data)
    if wordless.mean() > _FEW_WITHOUT_WORDS:
        cure = " For very short texts, use --pretrained." if are_quantities else ""
        warnings.warn(
            f"{wordless.sum():,} of {len(wordless):,} texts share no word with any other, so their texts cannot place "
            f"them.{cure}",
            stacklevel=2,
        )


def _harms(source: Source, prepared: Prepared, metric: str) -> Iterator[str]:
    """How the settings take from the rows what a metric of `_NEEDS` goes by, each with its cure."""
    X, table = prepared.rows.X, prepared.steps.features.table
    # Equal values stay equal when they are scaled. Sparse rows are not centred, and so keep their zeros and signs.
    if metric != "hamming":
        if source.standardize and not source.is_encoded and (metric == "haversine" or not sparse.issparse(X)):
            yield "data.standardize shifts and scales the columns, which ruins that. Remove it"
        if table is not None and table.numeric_:
            yield (
                f"beside texts or categories the numbers in {listed(table.numeric_)} are standardised, which ruins "
                "that. Leave them out with 'data.columns=[]'"
            )
    if source.pretrained is not None:
        yield "a network's vectors are not of that kind. Remove the metric, which leaves cosine"
    if source.batch:
        yield "data.batch moves every row, which ruins that. Remove it"
    if source.views and metric != "hamming":
        yield "data.views shifts and scales the columns, which ruins that. Remove it"
    is_discrete = metric in ("jaccard", "dice", "hamming")
    if is_discrete and source.missing in ("mean", "neighbors") and columns_with_gaps(X):
        yield f"data.missing={source.missing} fills gaps with a value that no row has. Set it to median or drop"


def _hints(source: Source, prepared: Prepared) -> Iterator[str]:
    """What other keys would make of this file."""
    path = None if source.name else source.path
    kind = path and not source.edges and kind_of(path, source)
    has_columns = kind == "table" and prepared.rows.feature_names is not None
    if has_columns and _names_pairs(prepared.rows):
        cure = "Distances need" if not prepared.rows.X.diagonal().any() else "Distances, such as 1 - similarity, need"
        yield f"Its rows and columns have the same names, and it is symmetric. {cure} method.metric=precomputed."
    names = [name.lower() for name in (*prepared.rows.carried, *(prepared.rows.feature_names or ()))]
    if has_columns and any(set(pair) <= set(names) for pair in END_NAMES):
        yield "If its rows are the edges of a graph, set data.edges=true to map the nodes."
    if source.missing in ("mean", "median") and columns_with_gaps(prepared.rows.X):
        yield f"The {source.missing} can draw the rows with gaps as clusters. data.missing=neighbors does not."
    if kind == "table" and source.normalize is None and str(path).lower().endswith(".fcs"):
        yield "Cytometry is usually mapped with data.normalize=arcsinh."
    if has_columns and source.categorical is None and (names := spare_categories(source, prepared.data)):
        yield f"data.categorical=auto would add the categories in {listed(names)}."
    if source.pretrained is None and source.text is not None:
        yield (
            f"A network's vectors often map texts better: add --pretrained {SUGGESTED['texts']} for English, "
            f"or {MULTILINGUAL} for other languages."
        )
    elif source.pretrained is None and kind == "images":
        yield f"A network's vectors often map images better: add --pretrained {SUGGESTED['images']}."


def _names_pairs(rows: Dataset) -> bool:
    are_alike = any(list(values[: rows.X.shape[1] + 1]) == rows.feature_names for values in rows.carried.values())
    return are_alike and np.allclose(rows.X, rows.X.T, equal_nan=True)
