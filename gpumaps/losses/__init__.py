"""Loss modules: maths in torch, over the sums that a batch offers."""

from gpumaps.losses.base import Loss, WeightedSum
from gpumaps.losses.batch import Batch
from gpumaps.losses.cauchy_schwarz import CauchySchwarz
from gpumaps.losses.contrastive import ContrastiveTriplet, InfoNCE
from gpumaps.losses.density import Density
from gpumaps.losses.fuzzy_cross_entropy import FuzzyCrossEntropy
from gpumaps.losses.gaussian_kl_divergence import GaussianKLDivergence
from gpumaps.losses.global_layout import GlobalLayout
from gpumaps.losses.kl_divergence import KLDivergence
from gpumaps.losses.pacmap_pairs import PaCMAPPairs
from gpumaps.losses.perplexity_cross_entropy import PerplexityCrossEntropy
from gpumaps.losses.reconstruction import ELBO, Reconstruction
from gpumaps.losses.spectral import Spectral
from gpumaps.losses.stress import Stress
from gpumaps.losses.trimap_triplets import TriMapTriplets
from gpumaps.losses.variance import Variance
from gpumaps.losses.within_batch import WithinBatch

__all__ = [
    "ELBO",
    "Batch",
    "CauchySchwarz",
    "ContrastiveTriplet",
    "Density",
    "FuzzyCrossEntropy",
    "GaussianKLDivergence",
    "GlobalLayout",
    "InfoNCE",
    "KLDivergence",
    "Loss",
    "PaCMAPPairs",
    "PerplexityCrossEntropy",
    "Reconstruction",
    "Spectral",
    "Stress",
    "TriMapTriplets",
    "Variance",
    "WeightedSum",
    "WithinBatch",
]
