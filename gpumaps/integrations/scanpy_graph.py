"""The neighbour graph of an AnnData, read and written as ``scanpy.pp.neighbors`` keeps it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from gpumaps.graph import Neighbors, fuzzy_affinities, nearest_neighbors

_N_NEIGHBORS = 15  # As scanpy counts them, with the cell itself.
_FEW_THINNED = 0.1


@dataclass(frozen=True)
class StoredGraph:
    """A graph's weights, their `key` in ``obsp``, and the `params` of the search that found them."""

    key: str
    connectivities: Any
    params: dict[str, Any]

    @classmethod
    def find(cls, adata: Any, name: str) -> Self | None:
        """The graph that ``uns[name]`` describes, if there is one."""
        record = adata.uns.get(name, {})
        key = record.get("connectivities_key", _keys(name)["connectivities_key"])
        return cls(key, adata.obsp[key], dict(record.get("params", {}))) if key in adata.obsp else None

    @property
    def is_thinned(self) -> bool:
        """Whether many cells have lost most of their neighbours, as in a sample of the cells that were searched."""
        degrees = np.diff(sparse.csr_array(self.connectivities).indptr)
        return bool((2 * degrees < self.params.get("n_neighbors", 0) - 1).mean() > _FEW_THINNED)


def has_room(adata: Any, name: str) -> bool:
    """Whether a graph of this name would overwrite nothing."""
    return name not in adata.uns and not any(key in adata.obsp for key in _keys(name).values())


def graph_entries(
    name: str, rows: Any, estimator: Any, source: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entries of ``obsp``, and the record for ``uns[name]``, for the rows that `estimator` has fitted."""
    k = min(int(getattr(estimator, "n_neighbors", None) or _N_NEIGHBORS), rows.shape[0])
    found = _known_neighbors(estimator)
    if found is None or found.k < k - 1:
        shared = {option: getattr(estimator, option) for option in ("metric", "device", "verbose")}
        found = nearest_neighbors(rows, max(k - 1, 1), **shared)
    found = found.first(max(k - 1, 1))
    indices, lengths = found.indices.cpu().numpy(), found.distances.cpu().numpy()
    known, n = np.isfinite(lengths), len(indices)
    # Made from its parts, so that a distance of 0 between duplicates stays an edge.
    distances = sparse.csr_matrix((lengths[known], indices[known], np.append(0, known.sum(axis=1).cumsum())), (n, n))
    connectivities = sparse.csr_matrix(fuzzy_affinities(found).to_scipy(), copy=True)
    connectivities.eliminate_zeros()
    connectivities.sort_indices()
    metric = estimator.metric if isinstance(estimator.metric, str) else repr(estimator.metric)
    if source["use_rep"] == "X_pca":  # scanpy's ingest projects new cells on the axes only if these go unnamed.
        source = {"n_pcs": rows.shape[1]}
    keys, params = _keys(name), {"n_neighbors": k, "method": "umap", "metric": metric, "random_state": 0, **source}
    return {keys["distances_key"]: distances, keys["connectivities_key"]: connectivities}, keys | {"params": params}


def _known_neighbors(estimator: Any) -> Neighbors | None:
    """Those that the fit searched for, if it has kept them for every row."""
    if estimator.encoder is not None or estimator.twins_ is not None:
        return None
    return estimator._fit.data.known_neighbors


def _keys(name: str) -> dict[str, str]:
    prefix = "" if name == "neighbors" else f"{name}_"
    return {f"{part}_key": prefix + part for part in ("connectivities", "distances")}
