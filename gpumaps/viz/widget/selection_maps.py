"""Mapping a selection by itself, which shows what the map of all rows has no room for."""

from typing import Any

import numpy as np
from sklearn.base import clone

from gpumaps.analysis import evaluate
from gpumaps.methods import UMAP
from gpumaps.neighbors.index import kind_of_input
from gpumaps.neighbors.metrics import Metric
from gpumaps.runtime.device_rows import on_host
from gpumaps.validation.arrays import as_map, as_matrix
from gpumaps.viz.html_report.maps import packed_map

_FEWEST_ROWS = 10
_MOST_KEPT = 5


class SelectionMapper:
    """Fits copies of an `estimator` to some rows of `X`. `packed` has the latest maps, for the page."""

    def __init__(self, X: Any, metric: Metric, estimator: Any) -> None:
        self._X, self._metric, self._n_made = X, metric, 0
        self._estimator = UMAP(metric=metric, random_state=0, verbose=False) if estimator is None else estimator
        self.n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
        self.packed: list[dict[str, Any]] = []

    def add(self, rows: np.ndarray) -> np.ndarray:
        """Map the `rows`, and return their points."""
        if len(rows) < _FEWEST_ROWS:
            raise ValueError(
                f"A map needs at least {_FEWEST_ROWS} rows, and the selection has {len(rows)}. Select more."
            )
        X = self._take(rows)
        points = as_map(on_host(clone(self._estimator, safe=False).fit_transform(X)), len(rows))
        whole = np.full((self.n_rows, points.shape[1]), np.nan)
        whole[rows], self._n_made = points, self._n_made + 1
        name, scores = f"Selection {self._n_made} ({len(rows):,} rows)", evaluate(X, points, metric=self._metric)
        self.packed = [*self.packed, packed_map(name, whole, scores, type(self._estimator).__name__)][-_MOST_KEPT:]
        return points

    def _take(self, rows: np.ndarray) -> Any:
        if getattr(self._X, "ndim", 0) > 2:
            return as_matrix(self._X[rows].reshape(len(rows), -1))
        kind: Any = kind_of_input(self._metric)
        if kind.has_features:
            return as_matrix(self._X)[rows]
        X = self._X.tocsr() if hasattr(self._X, "tocsr") else np.asarray(on_host(self._X))
        return X[rows][:, rows]
