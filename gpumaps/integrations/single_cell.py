"""Maps of an AnnData, stored where scanpy looks for them."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from gpumaps.config.method import find_method
from gpumaps.integrations.representation import Representation, corrected, entries_of_axes, represent, takes_axes
from gpumaps.integrations.scanpy_graph import StoredGraph, graph_entries, has_room
from gpumaps.methods import PCA, UMAP, DiffusionMap, LaplacianEigenmaps, Recipe
from gpumaps.methods.core.estimator import Estimator
from gpumaps.validation.arguments import check_count
from gpumaps.validation.foreign import is_instance
from gpumaps.validation.names import find_all, suggestion

# These match the weights of a few neighbours, which is what scanpy stores. t-SNE needs several times as many.
_DRAW_GRAPHS = (UMAP, LaplacianEigenmaps, DiffusionMap)
_OF_THE_SEARCH = ("n_neighbors", "metric", "bandwidth")
_NEED_ROWS = ("encoder", "global_weight", "density_weight")


def embed_anndata(
    adata: Any,
    method: Any = "umap",
    use_rep: str | None = None,
    key_added: str | None = None,
    *,
    copy: bool = False,
    n_pcs: int | None = None,
    batch_key: str | Sequence[str] | None = None,
    neighbors_key: str = "neighbors",
    overwrite_neighbors: bool = False,
    **arguments: Any,
) -> Any:
    """Map the cells of an AnnData, as scanpy's tools do, so that ``scanpy.pl.umap`` can draw them.

    UMAP, `LaplacianEigenmaps` and `DiffusionMap` draw the graph that ``scanpy.pp.neighbors`` stored, and other methods
    take the representation that it was made from. `use_rep`, `n_pcs`, `batch_key`, `n_neighbors` or `metric` asks for
    a new search. Where there is no graph, one is stored, so that Leiden and PAGA can follow. A line says what was
    done, unless ``verbose=False``.

    Parameters
    ----------
    adata : AnnData
    method : str or estimator
        A method's name, such as "tsne", or an estimator, which is cloned.
    use_rep : str, optional
        "X" or a key of ``obsm``. By default that of the stored graph, else ``obsm["X_pca"]``, else 50 principal axes of
        the genes that ``var["highly_variable"]`` marks, which are stored there; or `X` if it has no more columns.
        `PCA` and `SparsePCA` take those genes, and the metrics jaccard, tanimoto, dice, hamming, hellinger, haversine
        and precomputed take `X`.
    key_added : str, optional
        The key of the map in ``obsm`` and of its arguments in ``uns``. By default "X_umap" and "umap". A diffusion map
        is also stored as "X_diffmap". A PCA map that would shrink "X_pca" goes to "X_pca_map".
    copy : bool
        Write to a copy of `adata`, and return that. The copy of a backed one is in memory.
    n_pcs : int, optional
        How many of the representation's columns to take. 0 takes `X`.
    batch_key : str or sequence of str, optional
        Columns of ``obs``, for which `gpumaps.preprocessing.BatchCorrection` corrects the representation. The result
        is stored beside it, as "X_pca_corrected".
    neighbors_key : str
        The graph's key in ``uns``.
    overwrite_neighbors : bool
        Search again, and replace the stored graph.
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
    check_count(n_pcs or 0, "n_pcs", least=0)
    if copy:  # Before the fit, which a failure here would cost.
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    elif adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot take a map. Pass copy=True, or adata.to_memory().")

    batches, graph = _batches(adata, batch_key), StoredGraph.find(adata, neighbors_key)
    searches = (use_rep, n_pcs, batch_key) != (None,) * 3 or overwrite_neighbors
    searches |= any(name in arguments or _is_set(estimator, name) for name in _OF_THE_SEARCH)
    if graph is None and neighbors_key != "neighbors" and not searches:
        names = [name for name, record in adata.uns.items() if isinstance(record, dict) and "distances_key" in record]
        raise ValueError(f"neighbors_key: there is no graph {neighbors_key!r}. {suggestion(neighbors_key, names)}")
    if graph is not None and not searches and _draws_graphs(estimator):
        if graph.is_thinned:
            warnings.warn(
                "Many cells have lost most of their neighbours in the stored graph, as when cells are removed after "
                "the search. Pass overwrite_neighbors=True to search again.",
                stacklevel=2,
            )
        source = Representation(graph.connectivities, {"neighbors_key": neighbors_key})
        estimator.set_params(metric="affinity")
        news = f"drew the graph in obsp[{graph.key!r}]"
    else:
        if graph is not None and use_rep is None and batches is None and takes_axes(estimator):
            use_rep, n_pcs = _made_from(graph, adata, n_pcs)
        source = represent(adata, use_rep, n_pcs, estimator)
        source = source if batches is None else corrected(source, batches, estimator)
        news = f"mapped {source}"
    Z = np.asarray(estimator.fit_transform(source.rows))

    entries = source.entries | _entries_of_map(adata, Z, estimator, source, key_added)
    if isinstance(estimator, Recipe) and estimator._kind_of_input.has_features:
        if overwrite_neighbors or has_room(adata, neighbors_key):
            matrices, record = graph_entries(neighbors_key, source.rows, estimator, source.words)
            entries |= {("obsp", key): part for key, part in matrices.items()} | {("uns", neighbors_key): record}
            news += f", and stored its graph as {neighbors_key!r}"
        elif batches is not None:
            warnings.warn(
                "The stored graph was made before this correction, and Leiden or another map would still use it. "
                "Pass overwrite_neighbors=True to replace it.",
                stacklevel=2,
            )
        else:
            news += f", and neither drew nor changed the stored graph {neighbors_key!r}"
    for (attribute, key), value in entries.items():
        getattr(adata, attribute)[key] = value
    if estimator.verbose is not False:
        sys.stderr.write(f"{type(estimator).__name__} {news}.\n")
    return adata if copy else None


def _batches(adata: Any, batch_key: str | Sequence[str] | None) -> Any:
    if batch_key is None:
        return None
    keys = [batch_key] if isinstance(batch_key, str) else batch_key
    return adata.obs.iloc[:, find_all(keys, list(map(str, adata.obs.columns)), "batch_key", "column of obs")]


def _is_set(estimator: Any, name: str) -> bool:
    return hasattr(estimator, name) and getattr(estimator, name) != getattr(type(estimator), name, None)


def _draws_graphs(estimator: Any) -> bool:
    return isinstance(estimator, _DRAW_GRAPHS) and not any(_is_set(estimator, name) for name in _NEED_ROWS)


def _made_from(graph: StoredGraph, adata: Any, n_pcs: int | None) -> tuple[str | None, int | None]:
    """The `use_rep` and `n_pcs` behind a graph. The caller's `n_pcs` goes first."""
    use_rep = graph.params.get("use_rep")
    if use_rep not in (None, "X", *adata.obsm):
        raise ValueError(f"The stored graph was made from {use_rep!r}, which is no longer in obsm. Give use_rep.")
    if "bbknn" in graph.params:
        warnings.warn(
            "The stored graph balances batches, but its representation, which is mapped in its place, does not. "
            "Give batch_key, or draw the graph with a plain 'umap'.",
            stacklevel=3,
        )
    n_pcs = graph.params.get("n_pcs") if n_pcs is None else n_pcs
    return None if n_pcs == 0 else use_rep, None if n_pcs is None else int(n_pcs)


def _entries_of_map(
    adata: Any, Z: np.ndarray, estimator: Any, source: Representation, key_added: str | None
) -> dict[tuple[str, str], Any]:
    """The map and its arguments, by attribute and key, with what scanpy's own tool would have stored beside them."""
    name = type(estimator).__name__.lower()
    # An .h5ad file holds plain values; anything else is kept as its description.
    given = {key: value for key, value in estimator.get_params(deep=False).items() if value is not None}
    params = {key: v if isinstance(v, str | int | float | np.number) else repr(v) for key, v in given.items()}
    entries: dict[tuple[str, str], Any] = {}
    if isinstance(estimator, UMAP):
        curve: Any = estimator.make_loss()
        params |= {"a": curve.a, "b": curve.b}
    elif key_added is None and isinstance(estimator, DiffusionMap):
        # scanpy keeps the unit eigenvectors of the symmetric form of the walk, with the steady state first.
        vectors = np.column_stack([np.ones(len(Z), Z.dtype), Z]) * np.sqrt(estimator.graph_.sum(axis=1))[:, None]
        entries["obsm", "X_diffmap"] = vectors / np.linalg.norm(vectors, axis=0).clip(min=1e-30)
        entries["uns", "diffmap_evals"] = np.append(1, 1 - estimator.eigenvalues_[0])
    elif key_added is None and name == "pca":
        axes = source.entries.get(("obsm", "X_pca"), adata.obsm.get("X_pca"))
        if axes is not None and axes.shape[1] > Z.shape[1]:
            name = "pca_map"
            message = f"The map is in obsm['X_pca_map'], so that X_pca keeps its {axes.shape[1]} axes."
            warnings.warn(message, stacklevel=3)
        elif source.genes is not None and isinstance(estimator, PCA):
            entries = entries_of_axes(estimator, source.genes)
    record = entries.get(("uns", name), {})
    record = record | {"params": record.get("params", {}) | params | source.words}
    return entries | {("obsm", key_added or f"X_{name}"): Z, ("uns", key_added or name): record}
