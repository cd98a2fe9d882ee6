"""The steps of `data.normalize` that change each value by itself."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from gpumaps.config.schema import Config
from gpumaps.io import Dataset
from gpumaps.runs.steps.base import Say, Step
from gpumaps.validation.arrays import Matrix

_MASS_COFACTOR, _FLOW_COFACTOR = 5.0, 150.0
_JUDGED_ROWS = 10_000


@dataclass(frozen=True)
class Compress(Step):
    """Takes ``arcsinh(x / cofactor)``, or without a cofactor ``log(1 + x)``. Zeros and gaps stay as they are."""

    name, describes_rows = "compress", True
    cofactor: float | None

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        cofactor = config.data.cofactor
        if config.data.normalize == "arcsinh" and cofactor is None:
            # A mass cytometer counts ions, and mostly finds none. A flow cytometer's noise is hundreds wide.
            sample = rows.X[:: max(1, rows.X.shape[0] // _JUDGED_ROWS)]
            is_mass = (np.abs(_values(sample)) > 1).sum() < 0.9 * np.prod(sample.shape)
            cofactor, kind = (_MASS_COFACTOR, "mass") if is_mass else (_FLOW_COFACTOR, "flow")
            say(f"Took arcsinh(x / {cofactor:g}), as is usual in {kind} cytometry (see data.cofactor).")
        step = cls(cofactor)
        return step, step.apply(rows, config)

    def apply(self, rows: Dataset, config: Config | None = None) -> Dataset:
        values = _values(X := rows.X.copy() if sparse.issparse(rows.X) else np.array(rows.X))
        if self.cofactor is not None:
            np.arcsinh(values / self.cofactor, out=values)
        elif (values < 0).any():
            row, column = (places[0] for places in (X < 0).nonzero())
            raise ValueError(
                f"The value at {rows.place(row, column)} is negative, and data.normalize=log1p takes none. Use arcsinh."
            )
        else:
            np.log1p(values, out=values)
        return replace(rows, X=X)

    def to_module(self, dtype: torch.dtype) -> nn.Module:
        return _Compressing(self.cofactor)


class _Compressing(nn.Module):
    def __init__(self, cofactor: float | None) -> None:
        super().__init__()
        self.cofactor = cofactor

    def forward(self, rows: Tensor) -> Tensor:
        if self.cofactor is None:  # Infinity marks a row as refused, where NaN would be filled by a later step.
            return rows.log1p().masked_fill(rows < 0, torch.inf)
        return (rows / self.cofactor).asinh()


def _values(X: Matrix) -> Any:
    return X.data if sparse.issparse(X) else X
