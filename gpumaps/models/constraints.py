"""Where the points of a map may lie."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from gpumaps.linalg.small_factors import whitener
from gpumaps.validation.arguments import unknown_name


class Constraint:
    """A set of allowed maps, given by a projection onto it. This one allows all.

    Subclass it with a `project`. If that moves a point by what the others are, give it a `fit` and a `place` too, so
    that where a new row lands does not depend on the rows that come with it. Each fit works on a copy.

    Attributes
    ----------
    unit : float
        What the trained points are divided by to give the map. A `fit` that sets it lets a loss train at its own scale.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpumaps import UMAP
    >>> from gpumaps.models import Constraint
    >>> class Strip(Constraint):
    ...     def project(self, Z):
    ...         return Z.clamp(Z.new_tensor([-50, 0]), Z.new_tensor([50, 2]))
    >>> Z = UMAP(constraint=Strip(), max_iter=50, random_state=0).fit_transform(load_iris().data)
    >>> print(Z[:, 1].min(), Z[:, 1].max())
    0.0 2.0
    """

    unit = 1.0

    def start(self, Z: Tensor) -> Tensor:
        """The allowed map from which training starts, given the method's own start."""
        return self.project(Z)

    def project(self, Z: Tensor) -> Tensor:
        """An allowed map near the points `Z`, best the nearest. They may be of any number of rows and on any device.

        It follows every step. Under an encoder it is the last layer, and must be differentiable.
        """
        return Z

    def fit(self, Z: Tensor) -> None:
        """Note what `place` and `unit` need to know of the trained points. Loading a model calls it again."""

    def place(self, points: Tensor) -> Tensor:
        """Allowed places for points beside the trained ones, each whatever the others are."""
        return self.project(points)

    def __call__(self, points: Tensor) -> Tensor:
        """Points at the scale of training, as the finished map has them."""
        return self.place(points) if self.unit == 1 else self.place(points) / self.unit


class Sphere(Constraint):
    """All points are equally far from the origin. The loss chooses how far, and the map is given at a radius of 1."""

    def project(self, Z: Tensor) -> Tensor:
        return _directions(Z) * Z.norm(dim=1).mean()

    def fit(self, Z: Tensor) -> None:
        self.unit = float(Z.norm(dim=1).mean()) or 1.0

    def place(self, points: Tensor) -> Tensor:
        return _directions(points) * self.unit


class Standardized(Constraint):
    """The axes are centred, uncorrelated and equally wide. The loss chooses how wide; the map has variances of 1."""

    def project(self, Z: Tensor) -> Tensor:
        mean, matrix, _ = _whitening(Z)
        return (Z - mean) @ matrix

    def fit(self, Z: Tensor) -> None:
        mean, matrix, deviation = _whitening(Z.cpu().double())
        self._mean, self._matrix, self.unit = mean.float(), matrix.float(), float(deviation)

    def place(self, points: Tensor) -> Tensor:
        return (points - self._mean.to(points)) @ self._matrix.to(points)


class AsFitted(Constraint):
    """Holds each point by itself to a `fitted` constraint, so that adding rows to a map does not move the others."""

    def __init__(self, fitted: Constraint) -> None:
        self.fitted = fitted

    def project(self, Z: Tensor) -> Tensor:
        return self.fitted.place(Z)


_NAMED = {"sphere": Sphere, "standardized": Standardized}


def as_constraint(constraint: Any) -> Constraint:
    """A new constraint from an estimator's argument."""
    if isinstance(constraint, Constraint | None):
        return Constraint() if constraint is None else deepcopy(constraint)
    if not isinstance(constraint, str):
        raise TypeError(
            f"constraint must be 'sphere', 'standardized' or a gpumaps.models.Constraint(); got {constraint!r}."
        )
    if constraint not in _NAMED:
        raise ValueError(unknown_name("constraint", constraint, _NAMED))
    return _NAMED[constraint]()


def check_constraint(argument: Any, n_components: int, pinned: Any) -> None:
    """Refuse a `constraint` that cannot hold. A user's own is tried on a few points."""
    constraint = as_constraint(argument)
    if argument is not None and pinned is not None:
        raise ValueError("A constraint would move pinned rows. Leave out either pinned or constraint.")
    if isinstance(constraint, Sphere) and n_components < 2:
        raise ValueError("A sphere needs n_components=2 for a circle, or 3 for a globe.")
    if not isinstance(argument, Constraint):
        return
    name, shape = type(constraint).__name__, (n_components + 10, n_components)
    trial = torch.randn(shape, dtype=torch.float32, device="cpu", generator=torch.Generator().manual_seed(0))
    if not isinstance(allowed := constraint.project(trial.clone()), Tensor) or allowed.shape != shape:
        raise TypeError(f"{name}.project must return a tensor of the shape that it is given.")
    constraint.fit(allowed)
    if not torch.allclose(constraint.place(trial[:1].clone()), constraint.place(trial)[:1], rtol=1e-3, atol=1e-4):
        raise ValueError(
            f"{name} moves a point by what the others are, so a new row's place would depend on the rows that come "
            "with it. Give it a fit(Z) that notes what it needs of the map, and a place(points) that applies that."
        )


def _directions(points: Tensor) -> Tensor:
    """Unit vectors. A point at the origin has no direction, and is given one."""
    points = points + 1e-15 * (points == 0).all(dim=1, keepdim=True)
    return points / points.norm(dim=1, keepdim=True)


def _whitening(Z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the matrix that makes the centred axes uncorrelated and of one deviation, and that deviation."""
    centred = Z - (mean := Z.mean(dim=0))
    covariance = centred.T @ centred / len(Z)
    matrix, deviation = whitener(covariance).T, covariance.diagonal().mean().sqrt().clamp(min=1e-15)
    # The whitener's ridge would else shrink the map a little in every step.
    variances = (matrix * (covariance @ matrix)).sum(dim=0).clamp(min=1e-6)
    return mean, matrix * (deviation / variances.sqrt()), deviation
