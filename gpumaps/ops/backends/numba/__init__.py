"""The Numba back end."""

from gpumaps.ops.backends.numba.barnes_hut import tree_field
from gpumaps.ops.backends.numba.edges import edge_field
from gpumaps.ops.backends.numba.mesh import gather, spread
from gpumaps.ops.backends.numba.optimizer_steps import adam_step, momentum_step
from gpumaps.ops.backends.numba.pairs import exact_field, ring_field
from gpumaps.ops.backends.numba.stress import stress_field
from gpumaps.ops.backends.numba.triplets import triplet_field

__all__ = [
    "adam_step",
    "edge_field",
    "exact_field",
    "gather",
    "momentum_step",
    "ring_field",
    "spread",
    "stress_field",
    "tree_field",
    "triplet_field",
]
