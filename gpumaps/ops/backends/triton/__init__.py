"""The Triton back end."""

from gpumaps.ops.backends.triton.distance_tables import difference_tables
from gpumaps.ops.backends.triton.edges import sum_drawn, sum_edges, sum_triplets
from gpumaps.ops.backends.triton.mesh import gather, lay_mesh, spread
from gpumaps.ops.backends.triton.optimizer_steps import adam_step, momentum_step
from gpumaps.ops.backends.triton.pairs import sum_exact, sum_ring, sum_stress

__all__ = [
    "adam_step",
    "difference_tables",
    "gather",
    "lay_mesh",
    "momentum_step",
    "spread",
    "sum_drawn",
    "sum_edges",
    "sum_exact",
    "sum_ring",
    "sum_stress",
    "sum_triplets",
]
