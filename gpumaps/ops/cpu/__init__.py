"""The Numba back end."""

from gpumaps.ops.cpu.edges import edge_field
from gpumaps.ops.cpu.mesh import gather, spread
from gpumaps.ops.cpu.momentum import momentum_step
from gpumaps.ops.cpu.pairs import exact_field, ring_field
from gpumaps.ops.cpu.tree import tree_field
from gpumaps.ops.cpu.triplets import triplet_field

__all__ = [
    "edge_field",
    "exact_field",
    "gather",
    "momentum_step",
    "ring_field",
    "spread",
    "tree_field",
    "triplet_field",
]
