"""What the estimators with other libraries' arguments share."""

from copy import copy
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpumaps.neighbors.index import kind_of_input
from gpumaps.validation.arguments import check_arguments


class Adapter(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Fits the gpumaps estimator that its arguments describe, and keeps it as `estimator_`."""

    _is_adapter: ClassVar[bool] = True  # For the packages below, which cannot import this one.

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> Any:
        """`fit`, and return a copy of `embedding_`."""
        embedding = self.fit(X, y, **options).embedding_
        return embedding.copy() if hasattr(embedding, "copy") else embedding.clone()

    def transform(self, X: Any) -> Any:
        """Place new rows on the fitted map."""
        check_is_fitted(self)
        return self.estimator_.transform(X)

    def novelty(self, X: Any) -> Any:
        """How unlike the fitted rows each row is, from 0 to 1."""
        check_is_fitted(self)
        return self.estimator_.novelty(X)

    def _checked(self, owner: type) -> Self:
        """A copy whose whole numbers are integers, as a row of a table of settings holds them all as floats."""
        given = copy(self)
        for name, value in self.get_params(deep=False).items():
            if isinstance(value, float | np.floating) and float(value).is_integer():
                setattr(given, name, int(value))
        check_arguments(owner, vars(given))
        return given

    def _fit(self, estimator: Any, X: Any, y: Any = None, neighbors: Any = None) -> Self:
        self.estimator_ = estimator.set_output(transform="default").fit(X, y, neighbors=neighbors)
        self.__dict__.pop("feature_names_in_", None)
        for name in vars(estimator).keys() & {"embedding_", "n_features_in_", "feature_names_in_", "n_iter_"}:
            setattr(self, name, getattr(estimator, name))
        self._n_features_out = estimator.embedding_.shape[1]
        return self

    def _refuse_unless(self, **allowed: tuple[Any, ...]) -> None:
        """Refuse an argument that would change the map in a way that we cannot, unless it has one of these values."""
        for name, values in allowed.items():
            if getattr(self, name) not in values:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} would change the map, and gpumaps does not have it. "
                    f"Leave {name} at {values[0]!r}."
                )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = not kind_of_input(self.metric).has_features
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def with_options(metric: Any, options: dict[str, Any] | None) -> Any:
    """Our `metric` argument, from a metric and its keyword arguments."""
    if not options:
        return metric
    return partial(metric, **options) if callable(metric) else {"name": metric, **options}
