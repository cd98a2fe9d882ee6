"""What the transformers share: checked arguments and columns, and a file that holds no code."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from gpumaps.io.safetensors_file import read_saved, write_saved
from gpumaps.io.sparse_output import SparseOutputMixin
from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arguments import check_arguments
from gpumaps.validation.arrays import Matrix, as_matrix
from gpumaps.validation.foreign import as_table, named_columns

_KIND, _VERSION = "transformer", 1


class Transformer(SparseOutputMixin, BaseEstimator):
    """The base of the transformers. All that a fit learns is in attributes that end in an underscore."""

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit`, and then `transform` the same rows."""
        return self.fit(X, y).transform(X)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted transformer to one safetensors file, for `load`."""
        write_saved(path, _KIND, _VERSION, self._state())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. No code in the file is run. `set_params` chooses another device than "auto"."""
        state = read_saved(path, _KIND, _VERSION)
        try:
            if state["class"] != cls.__name__:
                raise ValueError(f"{path} holds a {state['class']}, not a {cls.__name__}. Load it with that class.")
            return cls._from_state(state)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}). Copy it again.") from None

    def _state(self) -> dict[str, Any]:
        check_is_fitted(self)
        arguments = {name: value for name, value in self.get_params().items() if name != "device"}
        attributes = {name: value for name, value in vars(self).items() if name.endswith("_")}
        return {"class": type(self).__name__, "arguments": arguments, "attributes": attributes}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        transformer = cls(**state["arguments"])
        transformer.__dict__ |= {name: value for name, value in state["attributes"].items() if name.endswith("_")}
        return transformer

    @contextmanager
    def _working(self) -> Iterator[torch.device]:
        given = self.get_params().items()
        check_arguments(type(self), {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in given})
        with own_settings(), torch.no_grad():
            yield resolve_device(getattr(self, "device", "cpu"))

    @contextmanager
    def _fitting(self) -> Iterator[torch.device]:
        """A fit that fails changes nothing."""
        before = dict(vars(self))
        try:
            with self._working() as device:
                yield device
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, *, reset: bool, allow_nan: bool = False) -> Matrix:
        """Checked rows, whose columns are noted by a fit and compared with those afterwards."""
        if not reset:
            check_is_fitted(self)
        matrix = as_matrix(table := as_table(X), allow_nan=allow_nan)
        named = named_columns(X, table)
        validate_data(self, matrix if named is None else named, reset=reset, skip_check_array=True)
        return matrix

    def _names_in(self, given: Any) -> np.ndarray:
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None) if given is None else given
        if names is not None and len(names) != self.n_features_in_:
            raise ValueError(f"input_features should have length equal to the {self.n_features_in_} fitted columns.")
        return np.array([f"x{place}" for place in range(self.n_features_in_)] if names is None else names, dtype=object)
