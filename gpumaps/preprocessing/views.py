"""Several views of the same rows, as one matrix."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.preprocessing import normalize
from sklearn.utils.validation import check_is_fitted

from gpumaps.io.preprocessing import column_moments
from gpumaps.preprocessing.transformer import Transformer
from gpumaps.validation.arguments import NonNegative
from gpumaps.validation.arrays import Matrix, as_matrix, row_blocks
from gpumaps.validation.foreign import column_names
from gpumaps.validation.names import find_all, listed, name_features

ViewMetric: TypeAlias = Literal["euclidean", "cosine"]


class JoinViews(Transformer):
    """Join several views of the same rows, such as genes and proteins, so that each counts as much as its weight.

    Each view is centred, divided by the root of its total variance, and multiplied by its weight. Its units and its
    number of columns then do not matter. A sparse view is not centred, which changes no Euclidean distance.

    Parameters
    ----------
    weights : sequence, array or mapping of float, optional
        One for each view, or for some by name. The default is 1.
    metrics : {"euclidean", "cosine"}, or a sequence or mapping of those
        The rows of a cosine view are first scaled to unit length.

    Attributes
    ----------
    views_ : list of str
        The views' names: the keys of a mapping, or view1, view2, ...
    scales_ : list of float
        What each view is multiplied by.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpumaps.preprocessing import JoinViews
    >>> X, join = load_iris().data, JoinViews(weights={"petal": 2})
    >>> joined = join.fit_transform({"sepal": X[:, :2], "petal": 1000 * X[:, 2:]})
    >>> print(joined[:, :2].var(axis=0).sum().round(), joined[:, 2:].var(axis=0).sum().round())
    1.0 4.0
    """

    def __init__(
        self,
        weights: Sequence[NonNegative] | Mapping[str, NonNegative] | None = None,
        *,
        metrics: ViewMetric | Sequence[ViewMetric] | Mapping[str, ViewMetric] = "euclidean",
    ) -> None:
        self.weights, self.metrics = weights, metrics

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn each view's mean and scale.

        Parameters
        ----------
        X : list, or mapping from names, of views
            Each is an array, data frame, sparse matrix, tensor or AnnData, with the same rows in the same order.
        y : ignored

        Returns
        -------
        self
        """
        with self._fitting():
            given = _named(X)
            self.views_ = list(given)
            self.metrics_ = self._for_each_view(self.metrics, "metrics", "euclidean")
            weights = self._for_each_view(self.weights, "weights", 1.0)
            if not any(weights):
                raise ValueError("Every view has a weight of 0. Give one a weight above that.")
            self.columns_ = [_columns_of(view) for view in given.values()]
            self.means_: list[np.ndarray] = []
            self.scales_: list[float] = []
            for name, view, weight in zip(given, self._matrices(given), weights, strict=True):
                mean, spread = column_moments(view)
                if weight and not spread.any():
                    raise ValueError(f"The view {name!r} is the same in every row, so it has no scale. Leave it out.")
                self.means_.append(np.zeros_like(mean) if sparse.issparse(view) else mean)
                self.scales_.append(float(weight and weight / np.hypot.reduce(spread)))
        return self

    def transform(self, X: Any) -> Any:
        """Join the views of some rows.

        Parameters
        ----------
        X : list or mapping of views
            The fit's views: in their order, or under their names.

        Returns
        -------
        array with the columns of all views, or a CSR array if any view is sparse
        """
        check_is_fitted(self)
        views = self._matrices(given := self._matched(X))
        parts = list(zip(views, self.means_, self.scales_, strict=True))
        for name, (view, mean, _) in zip(self.views_, parts, strict=True):
            if view.shape[1] != len(mean):
                raise ValueError(f"The view {name!r} has {view.shape[1]} columns, but had {len(mean)} in the fit.")
        dtype = np.result_type(*(view.dtype for view in views))
        if any(map(sparse.issparse, views)):
            scaled = (sparse.csr_array((view - mean if mean.any() else view) * scale) for view, mean, scale in parts)
            return sparse.hstack(list(scaled), format="csr", dtype=dtype)
        joined = np.empty((len(views[0]), sum(map(len, self.means_))), dtype)
        for rows in row_blocks(len(joined), joined.shape[1], 1 << 17):
            joined[rows] = np.hstack([(view[rows] - mean) * scale for view, mean, scale in parts])
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if output == "pandas" and (named := _row_names(given)):  # scikit-learn would find no index in a list of views.
            return pd.DataFrame(joined, named[0][1], copy=False)
        return joined

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """``view__column`` for each column. From such names, `explain` says which view sets a group apart."""
        check_is_fitted(self)
        views = zip(self.views_, self.columns_, self.means_, strict=True)
        names = [f"{view}__{name}" for view, columns, mean in views for name in name_features(columns, len(mean))]
        return np.array(names, dtype=object)

    def _for_each_view(self, values: Any, argument: str, default: Any) -> list[Any]:
        if values is None or isinstance(values, str):
            return [values or default] * len(self.views_)
        if isinstance(values, Mapping):
            by_place = dict(zip(find_all(values, self.views_, argument, "view"), values.values(), strict=True))
            return [by_place.get(place, default) for place in range(len(self.views_))]
        if len(values) != len(self.views_):
            raise ValueError(f"{argument} has {len(values)} entries, but there are {len(self.views_)} views.")
        return values.tolist() if isinstance(values, np.ndarray) else list(values)

    def _matched(self, X: Any) -> dict[str, Any]:
        """New rows' views in the fit's order, if they are the fit's."""
        given = _named(X)
        if len(given) != len(self.views_):
            raise ValueError(f"X has {len(given)} view(s), but the fit had {listed(self.views_)}. Give each of those.")
        places = find_all(self.views_, list(given), "X", "view") if isinstance(X, Mapping) else range(len(given))
        views = dict(zip(self.views_, (list(given.values())[place] for place in places), strict=True))
        for (name, view), fitted in zip(views.items(), self.columns_, strict=True):
            if fitted and _columns_of(view) not in (None, fitted):
                raise ValueError(f"The view {name!r} must have the fit's columns, in their order: {listed(fitted)}.")
        return views

    def _matrices(self, given: dict[str, Any]) -> list[Matrix]:
        views = [as_matrix(view, f"the view {name!r}") for name, view in given.items()]
        if len({view.shape[0] for view in views}) > 1:
            lengths = [f"{name!r} has {view.shape[0]:,}" for name, view in zip(given, views, strict=True)]
            raise ValueError(f"Views must hold the same rows, but {listed(lengths)}. Keep the rows that all have.")
        _check_row_names(given)
        return [normalize(v) if metric == "cosine" else v for v, metric in zip(views, self.metrics_, strict=True)]


def _named(X: Any) -> dict[str, Any]:
    if not isinstance(X, Mapping | list | tuple) or not len(X):
        raise TypeError("X must be a list of views, such as [genes, proteins], or a mapping from their names to them.")
    names = map(str, X) if isinstance(X, Mapping) else (f"view{place + 1}" for place in range(len(X)))
    return dict(zip(names, X.values() if isinstance(X, Mapping) else X, strict=True))


def _columns_of(view: Any) -> list[str] | None:
    return None if (names := column_names(view)) is None else list(map(str, names))


def _row_names(views: dict[str, Any]) -> list[tuple[str, Any]]:
    """The views that have an index, each with that."""
    names = {name: getattr(view, "obs_names", getattr(view, "index", None)) for name, view in views.items()}
    return [(name, index) for name, index in names.items() if hasattr(index, "equals")]


def _check_row_names(views: dict[str, Any]) -> None:
    """Refuse frames that have the same rows in different orders, as they are joined by position."""
    named = _row_names(views)
    for name, index in named[1:]:
        if not index.equals(named[0][1]) and index.isin(named[0][1]).all():
            raise ValueError(f"The views {named[0][0]!r} and {name!r} have their rows in different orders. Align them.")
