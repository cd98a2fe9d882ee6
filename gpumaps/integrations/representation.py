"""The rows by which an AnnData's cells are compared, chosen as scanpy chooses them."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpumaps.methods import PCA, Recipe
from gpumaps.neighbors.index import kind_of_input
from gpumaps.neighbors.metrics import OF_OVERLAP, standard_metric
from gpumaps.preprocessing import BatchCorrection
from gpumaps.preprocessing.counts import are_raw_counts
from gpumaps.validation.arrays import as_matrix
from gpumaps.validation.names import suggestion

_N_AXES, _MOST_AXES_OF_A_MAP = 50, 3
# These read the values themselves, and mean nothing on principal axes.
_NOT_FOR_AXES = (*OF_OVERLAP, "hamming", "hellinger", "haversine")


@dataclass(frozen=True)
class Representation:
    """The `rows` to map, scanpy's `words` for where they came from, and the `entries` to store so that they are there.

    An entry goes by its attribute of the AnnData and its key. `genes` marks the columns of X, if the rows are those.
    """

    rows: Any
    words: dict[str, Any]
    entries: dict[tuple[str, str], Any] = field(default_factory=dict)
    genes: np.ndarray | None = None

    def __str__(self) -> str:
        name, n_pcs = self.words["use_rep"], self.words.get("n_pcs")
        return "X" if name == "X" else f"obsm[{name!r}]" + (f", {n_pcs} axes" if n_pcs else "")


def takes_axes(estimator: Any) -> bool:
    """Whether it compares cells by a metric that means something on principal axes."""
    metric = standard_metric(estimator.metric) if isinstance(estimator, Recipe) else None
    return metric not in (None, *_NOT_FOR_AXES) and kind_of_input(metric).has_features


def represent(adata: Any, use_rep: str | None, n_pcs: int | None, estimator: Any) -> Representation:
    """What `use_rep` names, or else the principal axes if the estimator takes those; at most `n_pcs` of them."""
    if use_rep is None and n_pcs != 0:
        if not isinstance(estimator, Recipe) and n_pcs is None:  # It finds axes itself.
            return _variable_genes(adata)
        if takes_axes(estimator) or n_pcs:
            if "X_pca" in adata.obsm and not _is_a_pca_map(adata):
                use_rep = "X_pca"
            elif adata.n_vars > (n_pcs or _N_AXES):
                return _principal_axes(adata, n_pcs or _N_AXES, estimator)
    if use_rep in (None, "X"):
        if takes_axes(estimator):
            _warn_of_counts(as_matrix(adata))
        return Representation(adata, {"use_rep": "X"}, genes=np.ones(adata.n_vars, bool))
    if use_rep not in adata.obsm:
        raise ValueError(f"use_rep: there is no {use_rep!r} in obsm. {suggestion(str(use_rep), ['X', *adata.obsm])}")
    if not n_pcs:
        return Representation(adata.obsm[use_rep], {"use_rep": use_rep})
    if n_pcs > (rows := as_matrix(adata.obsm[use_rep], use_rep)).shape[1]:
        raise ValueError(f"n_pcs={n_pcs}, but obsm[{use_rep!r}] has {rows.shape[1]} columns. Lower it, or make more.")
    return Representation(rows[:, :n_pcs], {"use_rep": use_rep, "n_pcs": n_pcs})


def corrected(given: Representation, batches: Any, estimator: Any) -> Representation:
    """The rows without the differences between `batches`, as a new entry of ``obsm``."""
    if isinstance(estimator, Recipe) and not takes_axes(estimator):
        raise ValueError(f"metric={estimator.metric!r} means nothing on corrected rows. Leave out it or batch_key.")
    n_axes = _N_AXES if given.words["use_rep"] == "X" else None
    correction = BatchCorrection(n_components=n_axes, device=estimator.device, random_state=estimator._seed())
    rows = correction.set_output(transform="default").fit_transform(given.rows, batch=batches)
    key = f"{given.words['use_rep']}_corrected"
    return Representation(rows, {"use_rep": key}, given.entries | {("obsm", key): rows})


def entries_of_axes(model: PCA, genes: np.ndarray) -> dict[tuple[str, str], Any]:
    """What ``scanpy.pp.pca`` stores beside ``X_pca``, for axes among these `genes`."""
    loadings = np.zeros((len(genes), len(model.components_)))
    loadings[genes] = model.components_.T
    is_masked = not genes.all()
    params = {"zero_center": True, "use_highly_variable": is_masked} | (
        {"mask_var": "highly_variable"} if is_masked else {}
    )
    record = {
        "params": params,
        "variance": model.explained_variance_,
        "variance_ratio": model.explained_variance_ratio_,
    }
    return {("varm", "PCs"): loadings, ("uns", "pca"): record}


def _is_a_pca_map(adata: Any) -> bool:
    """Whether ``X_pca`` is a picture that `embed_anndata` drew, with too few axes to stand for the cells."""
    is_ours = "n_components" in adata.uns.get("pca", {}).get("params", {})
    return is_ours and adata.obsm["X_pca"].shape[1] <= _MOST_AXES_OF_A_MAP


def _variable_genes(adata: Any) -> Representation:
    genes = np.asarray(adata.var.get("highly_variable", np.ones(adata.n_vars)), dtype=bool)
    if not genes.any():
        raise ValueError("var['highly_variable'] marks no gene. Choose the genes again, or delete that column.")
    _warn_of_counts(X := as_matrix(adata))
    return Representation(X if genes.all() else X[:, genes], {"use_rep": "X"}, genes=genes)


def _principal_axes(adata: Any, n_axes: int, estimator: Any) -> Representation:
    chosen = _variable_genes(adata)
    shared = {name: getattr(estimator, name) for name in ("device", "random_state", "n_jobs", "verbose")}
    model = PCA(min(n_axes, *chosen.rows.shape), **shared)
    rows = np.asarray(model.fit_transform(chosen.rows))
    key = "X_pca_axes" if "X_pca" in adata.obsm else "X_pca"
    found = Representation(rows, {"use_rep": key, "n_pcs": rows.shape[1]}, {("obsm", key): rows})
    assert chosen.genes is not None
    return replace(found, entries=found.entries | entries_of_axes(model, chosen.genes)) if key == "X_pca" else found


def _warn_of_counts(X: Any) -> None:
    if are_raw_counts(X):
        warnings.warn(
            "X looks like raw counts, so the map will mostly show each cell's depth and a few large genes. Run "
            "scanpy.pp.normalize_total and scanpy.pp.log1p first, or use gpumaps.preprocessing.NormalizeCounts.",
            stacklevel=2,
        )
