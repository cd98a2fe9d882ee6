"""Figures and the HTML report."""

from gpumaps.viz.maps import plot, plot_maps, save_plot

__all__ = ["plot", "plot_maps", "save_plot"]
