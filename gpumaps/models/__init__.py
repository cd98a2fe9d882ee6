"""What is trained: free coordinates, or a network from rows to points."""

from gpumaps.models.coordinates import Coordinates
from gpumaps.models.encoders import Encoder
from gpumaps.models.projection import Projection

__all__ = ["Coordinates", "Encoder", "Projection"]
