"""What is trained: the points themselves, or a network from rows to points; and where the points may lie."""

from gpumaps.models.constraints import Constraint
from gpumaps.models.coordinates import Coordinates

__all__ = ["Constraint", "Coordinates"]
