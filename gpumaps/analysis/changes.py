"""Whether new rows differ from old ones, and where.

Half of the old rows are cut into regions by k-means. The other half and the new rows had no say in those, so if nothing
has changed they fall into the regions alike, and lie as far from their centres.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.special import xlogy
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import pairwise_distances_argmin_min

from gpumaps.analysis.results import SIGNIFICANT, Drift
from gpumaps.neighbors.index import kind_of_input
from gpumaps.neighbors.metrics import Metric, distance_unit, in_unit, standard_metric
from gpumaps.out_of_sample.novelty.centres import as_points
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arrays import Matrix, as_matrix, dense, row_blocks
from gpumaps.validation.foreign import column_names
from gpumaps.validation.images import flat_rows
from gpumaps.validation.labels import are_continuous, encode

_N_REGIONS, _ROWS_A_REGION, _MOST_CHOOSING, _FEWEST_ROWS = 20, 10, 5000, 20
_FAR_SHARE = 0.01  # of the old rows, beyond which a row is in the region "new"
_N_DRAWS = 9999


def drift(
    X_before: Any, X_after: Any, *, labels: Any = None, metric: Metric = "euclidean", random_state: int | None = 0
) -> Drift:
    """Test whether new rows come from the same source as old ones, and say which regions grew, shrank or are new.

    Parameters
    ----------
    X_before : array, sparse matrix, DataFrame or tensor of shape (n_before, n_features)
        The old rows, scaled as for a map: at least 20.
    X_after : the same, of shape (n_after, n_features)
        The new rows, scaled in the same way. If the columns were chosen from the data, as words or variable genes are,
        choose them on both sets together. Columns chosen on the old rows alone make any new ones look different.
    labels : array of shape (n_before,), optional
        The old rows' classes. Each region is then named for its commonest.
    metric : str or callable
        Cosine, correlation, hellinger, jaccard, tanimoto, dice and haversine change how the rows are compared. Under
        any other, regions are by Euclidean distance. Precomputed distances and graphs are refused.
    random_state : int or None

    Returns
    -------
    Drift
    """
    if labels is not None and are_continuous(labels):
        raise ValueError("labels look like measurements, not classes. Bin them, or leave them out.")
    before, after = _read(X_before, X_after, metric := standard_metric(metric))
    rng, n_before = np.random.default_rng(random_state), before.shape[0]
    classes = None if labels is None else encode(labels, n_before, "labels")
    choosing, held_out = np.split(rng.permutation(n_before), [min(n_before // 2, _MOST_CHOOSING)])
    with own_settings():
        centres = _centres(as_points(before[choosing], metric), rng)
        (old, old_gaps), (new, new_gaps) = (_nearest(rows, centres, metric) for rows in (before, after))
    n_regions = len(centres)
    # Regions differ in width. Each counts one more row, of the mean gap, so that none has a width of 0.
    totals, sizes = (np.bincount(old[choosing], weights, n_regions) for weights in (old_gaps[choosing], None))
    widths = (totals + (old_gaps[choosing].mean() or 1)) / (sizes + 1)
    # Rounded, as a row's gap may differ in its last digits with the rows that it is measured with.
    old_gaps, new_gaps = (old_gaps / widths[old]).round(7), (new_gaps / widths[new]).round(7)
    tested = _unseen(new_gaps, old_gaps, choosing)
    farthest = np.quantile(old_gaps[held_out], 1 - _FAR_SHARE, method="higher")
    old[old_gaps > farthest], new[new_gaps > farthest] = n_regions, n_regions

    counts = np.stack([np.bincount(regions, minlength=n_regions + 1) for regions in (old[held_out], new[tested])])
    table = _table(counts, _region_names(old, n_regions, classes))
    method = "asymp" if len(tested) > 1 else "exact"
    by_gaps = stats.ks_2samp(*(gaps.round(4) for gaps in (old_gaps[held_out], new_gaps[tested])), method=method).pvalue
    # Three tests, for which Bonferroni's rule allows: all counts together, any one region, and the gaps.
    p_value = min(1.0, 3 * min(_chance_of_counts(counts, rng), table["p_value"].min(), by_gaps))
    return Drift(float(p_value), table, old, new)


def _read(X_before: Any, X_after: Any, metric: Any) -> tuple[Matrix, Matrix]:
    if not kind_of_input(metric).has_features:
        raise ValueError(f"drift compares rows by their features, and with metric={metric!r} they have none.")
    names = [column_names(X) for X in (X_before, X_after)]
    before, after = as_matrix(flat_rows(X_before), "X_before"), as_matrix(flat_rows(X_after), "X_after")
    if before.shape[1] != after.shape[1]:
        raise ValueError(f"X_before has {before.shape[1]} columns but X_after has {after.shape[1]}. Give the same.")
    if names[0] is not None and names[1] is not None and list(names[0]) != list(names[1]):
        raise ValueError("X_after has other columns than X_before, or another order. Give X_after[X_before.columns].")
    if before.shape[0] < _FEWEST_ROWS:
        raise ValueError(f"drift needs at least {_FEWEST_ROWS} old rows to compare with, not {before.shape[0]}.")
    unit = distance_unit(before, metric)
    return in_unit(before, unit), in_unit(after, unit)


def _centres(points: Matrix, rng: np.random.Generator) -> np.ndarray:
    if sparse.issparse(points):  # scikit-learn takes only 32-bit indices.
        points = sparse.csr_array((points.data, *sparse.safely_cast_index_arrays(points)), points.shape)
    count = int(np.clip(points.shape[0] // _ROWS_A_REGION, 2, _N_REGIONS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # There may be fewer distinct rows than regions.
        found = KMeans(count, n_init=1, random_state=int(rng.integers(1 << 31))).fit(points.astype(np.float64))
    return found.cluster_centers_[np.unique(found.labels_)]


def _nearest(X: Matrix, centres: np.ndarray, metric: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest centre, and its distance from that."""
    found, origin = [], centres.mean(axis=0)
    for part in row_blocks(X.shape[0], 1 + X.nnz // X.shape[0] if _stays_sparse(X, metric) else X.shape[1]):
        points = as_points(X[part], metric).astype(np.float64)
        # About an origin, a large offset loses no digits.
        pair = (points, centres) if _stays_sparse(X, metric) else (dense(points) - origin, centres - origin)
        found.append(pairwise_distances_argmin_min(*pair))
    homes, gaps = map(np.concatenate, zip(*found, strict=True))
    return homes, gaps


def _unseen(new_gaps: np.ndarray, old_gaps: np.ndarray, choosing: np.ndarray) -> np.ndarray:
    """The new rows, less one copy of each that chose the centres and so lies too near them. A gap identifies a row."""
    values, counts = np.unique(old_gaps, return_counts=True)
    chosen = np.intersect1d(values[counts == 1], old_gaps[choosing])
    unseen = np.delete(np.arange(len(new_gaps)), np.intersect1d(new_gaps, chosen, return_indices=True)[1])
    return unseen if len(unseen) else np.arange(len(new_gaps))


def _stays_sparse(X: Matrix, metric: Any) -> bool:
    return sparse.issparse(X) and metric != "correlation"


def _chance_of_counts(counts: np.ndarray, rng: np.random.Generator) -> float:
    """The G-test, by dealing the rows out afresh, as regions may be too small for its usual approximation."""
    totals = counts.sum(axis=0)
    dealt = np.vstack([counts[1], rng.multivariate_hypergeometric(totals, counts[1].sum(), _N_DRAWS)])
    statistics = (xlogy(dealt, dealt) + xlogy(totals - dealt, totals - dealt)).sum(axis=1)
    return float(np.mean(statistics >= statistics[0] - 1e-9))


def _table(counts: np.ndarray, names: list[str]) -> pd.DataFrame:
    """The regions, the surest change first. Each has Fisher's exact test, adjusted as by Benjamini and Hochberg."""
    chances = [stats.fisher_exact([region, counts.sum(axis=1) - region]).pvalue for region in counts.T]
    adjusted, (before, after) = stats.false_discovery_control(chances), counts / counts.sum(axis=1, keepdims=True)
    changes = np.where(after < before, "shrank", ["grew"] * (len(names) - 1) + ["new"])
    table = pd.DataFrame({"region": np.arange(len(names)), "name": names, "before": before, "after": after})
    table = table.assign(change=np.where(adjusted < SIGNIFICANT, changes, "same"), p_value=adjusted)
    return table.iloc[np.argsort(chances, kind="stable")].reset_index(drop=True)


def _region_names(regions: np.ndarray, n_regions: int, classes: tuple[np.ndarray, list[Any]] | None) -> list[str]:
    names = [f"Region {region}" for region in range(n_regions)]
    for region in range(n_regions if classes else 0):
        assert classes is not None
        if len(codes := classes[0][(regions == region) & (classes[0] >= 0)]):
            names[region] = str(classes[1][np.bincount(codes).argmax()])
    return [*names, "Unlike the old rows"]
