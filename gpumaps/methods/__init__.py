"""The estimators: each a short recipe over the one trainer."""

from importlib import import_module
from pkgutil import iter_modules

from gpumaps.methods.autoencoder import VAE, Autoencoder
from gpumaps.methods.base import METHODS, Estimator
from gpumaps.methods.map import Map
from gpumaps.methods.mapit import MAPIT
from gpumaps.methods.pca import PCA
from gpumaps.methods.recipe import Recipe
from gpumaps.methods.saving import load
from gpumaps.methods.tsne import TSNE
from gpumaps.methods.umap import UMAP

__all__ = ["MAPIT", "METHODS", "PCA", "TSNE", "UMAP", "VAE", "Autoencoder", "Estimator", "Map", "Recipe", "load"]

# Any file in this folder that defines an estimator adds it to METHODS, and so to configs and the command line.
for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
