"""What is trained: the points themselves, or a network from rows to points."""

from gpumaps.models.coordinates import Coordinates

__all__ = ["Coordinates"]
