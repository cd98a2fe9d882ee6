"""The Triton back end."""

from gpumaps.ops.cuda.mesh import gather, spread
from gpumaps.ops.cuda.pairs import edge_field, exact_field, ring_field

__all__ = ["edge_field", "exact_field", "gather", "ring_field", "spread"]
