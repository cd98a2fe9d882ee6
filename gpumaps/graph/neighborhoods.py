"""The neighbourhoods and graphs that a method's arguments ask for, as far as the input has them."""

import math
import warnings

import numpy as np
from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.affinities import fuzzy_affinities, perplexity_affinities, perplexity_weights
from gpumaps.linalg.graph_eigenvectors import random_walk
from gpumaps.neighbors.graph_index import shuffled_edges
from gpumaps.ops import Edges
from gpumaps.validation.arguments import Perplexities

_RIM = 1.1


def fuzzy_graph(data: Data, n_neighbors: int) -> Edges:
    """UMAP's graph of neighbourhoods of this size, counting the row itself; or the caller's own graph."""
    if (given := data.index.affinities()) is not None:
        return shuffled_edges(given, symmetric=True).to(data.device)
    return fuzzy_affinities(nearest_rows(data, n_neighbors, counting_itself=True))


def conditional_probabilities(data: Data, perplexity: Perplexities) -> Edges:
    """SNE's graph, whose rows sum to 1. In the caller's own graph, they are each node's shares of its weight."""
    if (given := data.index.affinities()) is not None:
        return shuffled_edges(random_walk(given), symmetric=False).to(data.device)
    neighbors, perplexity = _perplexity_neighbors(data, perplexity)
    return Edges.from_rows(neighbors.indices, perplexity_weights(neighbors.distances, perplexity))


def joint_probabilities(data: Data, perplexity: Perplexities, tail: float = 0.0) -> Edges:
    """t-SNE's graph: the mean of those in the two directions, scaled to a sum of 1."""
    if (given := data.index.affinities()) is not None:
        shares = random_walk(given)
        return shuffled_edges((shares + shares.T) / (2 * shares.sum()), symmetric=True).to(data.device)
    return perplexity_affinities(*_perplexity_neighbors(data, perplexity), tail)


def new_row_weights(neighbors: Neighbors, perplexity: Perplexities, n: int) -> Tensor:
    """A new row's weights to `n` rows. It has no part in shaping the map, so only its few nearest rows need count."""
    lowest = float(np.min(perplexity))
    return perplexity_weights(neighbors.distances, min(lowest, _most_perplexity(n), max(neighbors.k / 2, 1)))


def nearest_rows(data: Data, n_neighbors: int, counting_itself: bool = False) -> Neighbors:
    """The neighbours that an `n_neighbors` argument asks for, or all there are."""
    most = data.n - 1 + counting_itself
    if n_neighbors > most:
        data.warn_of_few_rows("n_neighbors", n_neighbors, most)
    return data.neighbors(n_neighbors - counting_itself)


def with_isolated_rows_drawn_in(Z: Tensor, data: Data) -> Tensor:
    """The map with any rows that have no neighbours no farther out than its rim, as repulsion drives them off."""
    if (isolated := data.isolated_rows()) is None:
        return Z
    rows = "rows" if data.whole is data else "distinct rows"
    warnings.warn(
        f"{int(isolated.sum()):,} of {len(Z):,} {rows} share nothing with any other, "
        "and so have no neighbours. Where they lie on the map, mostly round its edge, means nothing.",
        stacklevel=2,
    )
    centre = Z[~isolated].mean(dim=0)
    radii = (Z - centre).norm(dim=1)
    shrink = (_RIM * radii[~isolated].max() / radii.clamp(min=1e-30)).clamp(max=1)
    return Z.where(~isolated[:, None], centre + (Z - centre) * shrink[:, None])


def _perplexity_neighbors(data: Data, perplexity: Perplexities) -> tuple[Neighbors, list[float]]:
    """The neighbours that the perplexities need, and those, lowered if there are too few rows."""
    most, wanted = _most_perplexity(data.n), np.atleast_1d(perplexity).tolist()
    if max(wanted) > most:
        data.warn_of_few_rows("perplexity", max(wanted), most)
    used = [min(each, most) for each in wanted]
    return data.neighbors(math.ceil(3 * max(used)), at_least=math.floor(max(used)) + 1), used


def _most_perplexity(n: int) -> float:
    return max((n - 1) / 3, 1.0)
