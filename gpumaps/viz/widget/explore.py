"""`explore`, which can be imported without the widget's libraries."""

from typing import TYPE_CHECKING, Any

from gpumaps.io.extras import import_extra
from gpumaps.validation.arguments import check_count
from gpumaps.viz.html_report.page import build_page
from gpumaps.viz.widget.selection_maps import SelectionMapper

if TYPE_CHECKING:
    from gpumaps.viz.widget.explorer import Explorer


def explore(
    X: Any, Z: Any, labels: Any = None, *, height: int = 700, estimator: Any = None, **options: Any
) -> "Explorer":
    """Show a map's report in a notebook, as a widget whose selection and tags Python can read and set.

    It needs the extra ``widget``, and writes no file.

    Parameters
    ----------
    X, Z, labels, **options
        As for `report`, such as `images`, `texts` and `metadata`.
    height : int, default 700
        In pixels.
    estimator : estimator, optional
        What maps a selection again; each fit is of a copy. By default `UMAP`, under the report's `metric`.

    Returns
    -------
    Explorer
        A widget. Its `selection` holds the selected rows' positions, which `explain` takes as they are.

    Examples
    --------
    >>> view = gpumaps.explore(X, Z, labels)  # doctest: +SKIP
    >>> view  # Lasso some points, then run the next line in another cell.  # doctest: +SKIP
    >>> print(gpumaps.explain(X, Z, view.selection))  # doctest: +SKIP
    """
    import_extra("anywidget", "widget", "gpumaps.explore")
    from gpumaps.viz.widget.explorer import Explorer

    check_count(height, "height")
    if estimator is not None and not hasattr(estimator, "fit_transform"):
        raise TypeError(f"estimator must have fit_transform, as gpumaps.TSNE() has; got {type(estimator).__name__}.")
    page = build_page(X, Z, labels, is_widget=True, **options)
    return Explorer(page, SelectionMapper(X, options.get("metric", "euclidean"), estimator), labels, height)
