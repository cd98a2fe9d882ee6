"""Where the points of a map may lie."""

from torch import Tensor


class Constraint:
    """A set of allowed maps, given by a projection onto it. This one allows all."""

    def start(self, Z: Tensor) -> Tensor:
        """The allowed map from which training starts, given the method's own start."""
        return self.project(Z)

    def project(self, Z: Tensor) -> Tensor:
        """The allowed map that is nearest to `Z`. It is taken after every step."""
        return Z

    def place(self, points: Tensor) -> Tensor:
        """Allowed places for points, each whatever the others are."""
        return self.project(points)
