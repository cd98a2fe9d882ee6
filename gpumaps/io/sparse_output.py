"""Transformers whose sparse results stay sparse under `set_output`, where scikit-learn would raise an error."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from scipy import sparse
from sklearn.base import TransformerMixin


class SparseOutputMixin(TransformerMixin):
    """Makes the frame that `set_output` asks for only of a dense result."""

    def __init_subclass__(cls, **options: Any) -> None:
        own = {name: vars(cls)[name] for name in ("transform", "fit_transform") if name in vars(cls)}
        super().__init_subclass__(**options)
        for name, method in own.items():  # In place of the wrappers that scikit-learn has just made.
            setattr(cls, name, _framed_if_dense(method))


class _Framing(TransformerMixin):
    """Its method is wrapped by scikit-learn, and so makes a frame as any transformer given for `self` would."""

    def transform(self, X: Any, rows: Any) -> Any:
        return rows


def _framed_if_dense(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def framed(self: Any, X: Any, *given: Any, **options: Any) -> Any:
        rows = method(self, X, *given, **options)
        return rows if sparse.issparse(rows) else _Framing.transform(self, X, rows)

    return framed
