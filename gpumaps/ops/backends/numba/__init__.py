"""The Numba back end."""

from gpumaps.ops.backends.numba.barnes_hut import sum_by_tree
from gpumaps.ops.backends.numba.convolution import convolve
from gpumaps.ops.backends.numba.edges import sum_edges
from gpumaps.ops.backends.numba.mesh import gather, spread
from gpumaps.ops.backends.numba.optimizer_steps import adam_step, momentum_step
from gpumaps.ops.backends.numba.pairs import sum_exact, sum_ring
from gpumaps.ops.backends.numba.stress import sum_stress
from gpumaps.ops.backends.numba.triplets import sum_triplets

__all__ = [
    "adam_step",
    "convolve",
    "gather",
    "momentum_step",
    "spread",
    "sum_by_tree",
    "sum_edges",
    "sum_exact",
    "sum_ring",
    "sum_stress",
    "sum_triplets",
]
