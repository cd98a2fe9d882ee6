"""Differentiable sums over pairs of map points: the only tuned code that a loss needs."""

from gpumaps.ops.backends import use_backend
from gpumaps.ops.edges import Edges
from gpumaps.ops.primitives import all_pairs_sum, edge_sum, sampled_sum
from gpumaps.ops.ring import Ring
from gpumaps.ops.triplets import Triplets, triplet_sum

__all__ = ["Edges", "Ring", "Triplets", "all_pairs_sum", "edge_sum", "sampled_sum", "triplet_sum", "use_backend"]
