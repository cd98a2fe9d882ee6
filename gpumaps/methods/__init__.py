"""The estimators: each a short recipe over the one trainer."""

from gpumaps.methods.base import METHODS, Estimator
from gpumaps.methods.map import Map
from gpumaps.methods.mapit import MAPIT
from gpumaps.methods.pca import PCA
from gpumaps.methods.recipe import Recipe
from gpumaps.methods.tsne import TSNE
from gpumaps.methods.umap import UMAP

__all__ = ["MAPIT", "METHODS", "PCA", "TSNE", "UMAP", "Estimator", "Map", "Recipe"]
