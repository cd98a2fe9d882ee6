"""New rows for a map of distances or of a graph, whose columns are its rows."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.config.method import metric_of
from gpumaps.config.schema import Config
from gpumaps.io import Dataset
from gpumaps.neighbors.index import kind_of_input
from gpumaps.validation.arrays import Matrix, dense
from gpumaps.validation.names import find_all


def is_of_pairs(config: Config) -> bool:
    """Whether a run maps distances or a graph."""
    return not kind_of_input(metric_of(config)).has_features


def with_both_triangles(distances: Dataset) -> Dataset:
    """A square matrix with nothing but zeros or NaN on one side of its diagonal, made symmetric."""
    D = distances.X
    if sparse.issparse(D) or D.shape[0] != D.shape[1]:
        return distances
    for lower in (D, D.T):
        if not any((np.abs(lower[row, row + 1 :]) > 0).any() for row in range(len(D))):
            half = np.tril(lower, -1)
            return replace(distances, X=half + half.T, notes=(*distances.notes, "Completed its distances by symmetry."))
    return distances


def new_nodes(graph: Dataset, known: list[str] | None) -> Dataset:
    """The nodes of a list of edges that are not `known`, with their edges to the known ones and then to each other."""
    if known is None:
        raise ValueError("The map's nodes have no names, so edges cannot refer to them. Give a matrix, as for the fit.")
    places = pd.Index(known).get_indexer(graph.feature_names)
    old, new = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
    if not len(new):
        raise ValueError("All of its nodes are on the map already.")
    if graph.X[old][:, old].nnz:
        warnings.warn("Edges between two nodes that are on the map already are left out.", stacklevel=2)
    places[new] = len(known) + np.arange(len(new))
    edges = graph.X[new].tocoo()
    X = sparse.csr_array((edges.data, (edges.row, places[edges.col])), (len(new), len(known) + len(new)))
    rows = graph.take(new)
    return replace(rows, X=X, feature_names=[*known, *rows.carried["node"]], rows=None)


def against_all(old: Dataset, new: Dataset) -> Dataset:
    """`new`, with a column for each row of `old` and then for each of its own."""
    n_old, n_new = old.X.shape[0], new.X.shape[0]
    if new.X.shape[1] != n_old + n_new:
        raise ValueError(
            f"To grow this map, each of the {n_new:,} new row(s) needs a column for each of the {n_old:,} old rows and "
            f"for each new one, but there are {new.X.shape[1]:,} columns."
        )
    if not (old.feature_names and new.feature_names):
        return new
    order = find_all(old.feature_names, new.feature_names, "The map's columns")
    others = np.setdiff1d(np.arange(n_old + n_new), order).tolist()
    names = [new.feature_names[place] for place in others]
    own = next((list(values) for values in new.carried.values() if set(values) == set(names)), names)
    order += [others[place] for place in find_all(own, names, "The new rows")]
    return replace(new, X=new.X[:, order], feature_names=[*old.feature_names, *own])


def bordered(old: Matrix, new: Matrix) -> Matrix:
    """The square matrix of all rows, from that of the old ones and from `against_all`."""
    side = new[:, : old.shape[0]].T
    if sparse.issparse(old):
        return sparse.vstack([sparse.hstack([old, sparse.csr_array(side)]), sparse.csr_array(new)], format="csr")
    return np.block([[old, dense(side)], [dense(new)]])
