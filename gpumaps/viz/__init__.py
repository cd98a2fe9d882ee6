"""Figures and the HTML report."""

from gpumaps.viz.maps import plot, plot_maps, save_plot
from gpumaps.viz.model_charts import plot_loadings, plot_loss, plot_scree
from gpumaps.viz.page import report
from gpumaps.viz.pictures import plot_decoder_grid, plot_images, plot_words
from gpumaps.viz.quality_charts import plot_neighbors, plot_shepard

__all__ = [
    "plot",
    "plot_decoder_grid",
    "plot_images",
    "plot_loadings",
    "plot_loss",
    "plot_maps",
    "plot_neighbors",
    "plot_scree",
    "plot_shepard",
    "plot_words",
    "report",
    "save_plot",
]
