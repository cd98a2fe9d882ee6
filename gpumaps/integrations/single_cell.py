"""Maps of an AnnData, stored where scanpy looks for them."""

from typing import Any

import numpy as np
from sklearn.base import clone

from gpumaps.config.method import find_method
from gpumaps.methods import PCA, Recipe
from gpumaps.methods.core.estimator import Estimator
from gpumaps.neighbors.index import kind_of_input
from gpumaps.neighbors.metrics import standard_metric
from gpumaps.validation.foreign import is_instance
from gpumaps.validation.names import suggestion

_N_AXES = 50
# These read the values themselves, and mean nothing on principal axes.
_NOT_FOR_AXES = ("jaccard", "hamming", "hellinger", "haversine")


def embed_anndata(
    adata: Any,
    method: Any = "umap",
    use_rep: str | None = None,
    key_added: str | None = None,
    *,
    copy: bool = False,
    **arguments: Any,
) -> Any:
    """Map the cells of an AnnData, as scanpy's tools do, so that ``scanpy.pl.umap`` can draw them.

    Parameters
    ----------
    adata : AnnData
    method : str or estimator
        A method's name, such as "tsne", or an estimator, which is cloned.
    use_rep : str, optional
        "X" or a key of ``obsm``. By default ``obsm["X_pca"]`` if there is one, else the leading 50 principal axes of
        `X` if it has more columns than that, else `X`. `PCA` and `SparsePCA` take `X`, and so do the metrics
        jaccard, hamming, hellinger, haversine and precomputed.
    key_added : str, optional
        The key of the map in ``obsm`` and of its arguments in ``uns``. By default "X_umap" and "umap".
    copy : bool
        Write to a copy of `adata`, and return that. The copy of a backed one is in memory.
    **arguments
        The method's. For a method given by name, `random_state` is 0 unless you set it.

    Returns
    -------
    AnnData or None
    """
    if not is_instance(adata, "anndata", "AnnData"):
        raise TypeError(f"adata must be an AnnData, not a {type(adata).__name__}. Give an array to fit.")
    if not isinstance(method, str | Estimator):
        raise TypeError(f"method must be a name or an estimator such as gpumaps.UMAP(), not {type(method)}.")
    estimator = find_method(method)[1](random_state=0) if isinstance(method, str) else clone(method)
    estimator.set_params(**arguments).check_params()
    if copy:  # Before the fit, which a failure here would cost.
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    elif adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot take a map. Pass copy=True, or adata.to_memory().")
    rows, source = _representation(adata, use_rep, estimator)
    Z, name = np.asarray(estimator.fit_transform(rows)), type(estimator).__name__.lower()

    adata.obsm[key_added or f"X_{name}"] = Z
    # An .h5ad file holds plain values; anything else is kept as its description.
    given = {key: value for key, value in estimator.get_params(deep=False).items() if value is not None}
    plain = {key: v if isinstance(v, str | int | float | np.number) else repr(v) for key, v in given.items()}
    adata.uns[key_added or name] = {"params": {**plain, **source}}
    return adata if copy else None


def _representation(adata: Any, use_rep: str | None, estimator: Any) -> tuple[Any, dict[str, Any]]:
    """The rows to map, and scanpy's words for where they came from."""
    metric = standard_metric(estimator.metric) if isinstance(estimator, Recipe) else None
    reduces = use_rep is None and metric not in (None, *_NOT_FOR_AXES) and kind_of_input(metric).has_features
    if reduces and "X_pca" in adata.obsm:
        use_rep = "X_pca"
    elif reduces and adata.n_vars > _N_AXES:
        shared = {name: getattr(estimator, name) for name in ("device", "random_state", "n_jobs", "verbose")}
        n_axes = min(_N_AXES, adata.n_obs)
        return PCA(n_axes, **shared).fit_transform(adata), {"use_rep": "X", "n_pcs": n_axes}
    if use_rep in (None, "X"):
        return adata, {"use_rep": "X"}
    if use_rep not in adata.obsm:
        raise ValueError(f"use_rep: there is no {use_rep!r} in obsm. {suggestion(str(use_rep), ['X', *adata.obsm])}")
    return adata.obsm[use_rep], {"use_rep": use_rep}
