"""Loss modules: maths in torch, over the sums that a batch offers."""

from gpumaps.losses.base import Loss, WeightedSum
from gpumaps.losses.batch import Batch
from gpumaps.losses.cauchy_schwarz import CauchySchwarz
from gpumaps.losses.fuzzy_cross_entropy import FuzzyCrossEntropy
from gpumaps.losses.kl_divergence import KLDivergence
from gpumaps.losses.reconstruction import ELBO, Reconstruction
from gpumaps.losses.variance import Variance

__all__ = [
    "ELBO",
    "Batch",
    "CauchySchwarz",
    "FuzzyCrossEntropy",
    "KLDivergence",
    "Loss",
    "Reconstruction",
    "Variance",
    "WeightedSum",
]
