"""Figures, the HTML report and its notebook widget."""

from typing import TYPE_CHECKING

from gpumaps.runtime.lazy_imports import on_first_use

if TYPE_CHECKING:
    from gpumaps.viz.figures.model_charts import plot_biplot, plot_loadings, plot_loss, plot_scree
    from gpumaps.viz.figures.pictures import plot_decoder_grid, plot_images, plot_words
    from gpumaps.viz.figures.quality_charts import plot_neighbors, plot_shepard
    from gpumaps.viz.figures.scatter import plot, plot_maps, save_plot
    from gpumaps.viz.figures.score_charts import plot_scores
    from gpumaps.viz.html_report.page import report
    from gpumaps.viz.widget.explore import explore

__all__ = [
    "explore",
    "plot",
    "plot_biplot",
    "plot_decoder_grid",
    "plot_images",
    "plot_loadings",
    "plot_loss",
    "plot_maps",
    "plot_neighbors",
    "plot_scores",
    "plot_scree",
    "plot_shepard",
    "plot_words",
    "report",
    "save_plot",
]

# Imported on first use, so that a plot does not wait for torch, nor a report for matplotlib.
__getattr__ = on_first_use(
    __name__,
    {
        "viz.figures.model_charts": "plot_biplot plot_loadings plot_loss plot_scree",
        "viz.figures.pictures": "plot_decoder_grid plot_images plot_words",
        "viz.figures.quality_charts": "plot_neighbors plot_shepard",
        "viz.figures.scatter": "plot plot_maps save_plot",
        "viz.figures.score_charts": "plot_scores",
        "viz.html_report.page": "report",
        "viz.widget.explore": "explore",
    },
)
