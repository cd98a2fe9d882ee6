"""Asking for neighbourhoods that small data, or a row unlike all others, may not have."""

import math
import warnings

from torch import Tensor

from gpumaps.graph import Data, Neighbors
from gpumaps.graph.affinities import perplexity_weights

_RIM = 1.1


def perplexity_neighbors(data: Data, perplexity: float) -> tuple[Neighbors, float]:
    """The neighbours that a perplexity needs, and that perplexity, lowered if there are too few rows."""
    most = _most_perplexity(data.n)
    if perplexity > most:
        data.warn_of_few_rows("perplexity", perplexity, most)
        perplexity = most
    return data.neighbors(math.ceil(3 * perplexity), at_least=math.floor(perplexity) + 1), perplexity


def perplexity_links(neighbors: Neighbors, perplexity: float, n: int) -> Tensor:
    """A new row's weights to `n` rows. It has no part in shaping the map, so only its few nearest rows need count."""
    return perplexity_weights(neighbors.distances, min(perplexity, _most_perplexity(n), max(neighbors.k / 2, 1)))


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


def _most_perplexity(n: int) -> float:
    return max((n - 1) / 3, 1.0)
