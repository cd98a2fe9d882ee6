"""The steps that fill gaps with a constant and standardise columns."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from gpumaps.config.schema import Config
from gpumaps.io import Dataset
from gpumaps.io.preprocessing import adjusted, center_and_scale, fill_values
from gpumaps.runs.steps.base import Say, Step


class Scaling(Step):
    """A step whose fields are arguments of `adjusted`. Every machine gets the same bits from it."""

    def apply(self, rows: Dataset, config: Config | None = None) -> Dataset:
        return adjusted(rows, **vars(self))

    def to_module(self, dtype: torch.dtype) -> nn.Module:
        return Adjust(dtype, **vars(self))


@dataclass(frozen=True)
class Fill(Scaling):
    """Puts each column's mean or median in its gaps."""

    name, describes_rows = "fill", True
    fill: list[float]

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        step = cls(fill_values(rows, config.data.missing))
        return step, step.apply(rows)


@dataclass(frozen=True)
class Standardize(Scaling):
    """Gives each column variance 1, and mean 0 unless the rows are sparse."""

    name = "standardize"
    center: list[float] | None
    scale: list[float]

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        step = cls(**center_and_scale(rows.X))
        return step, step.apply(rows)


class Adjust(nn.Module):
    """`adjusted`, on tensors."""

    fill: Tensor | None
    center: Tensor | None
    scale: Tensor | None

    def __init__(self, dtype: torch.dtype, fill: Any = None, center: Any = None, scale: Any = None) -> None:
        super().__init__()
        for name, values in {"fill": fill, "center": center, "scale": scale}.items():
            self.register_buffer(name, None if values is None else torch.tensor(values, dtype=dtype, device="cpu"))

    def forward(self, rows: Tensor) -> Tensor:
        rows = rows if self.fill is None else torch.where(rows.isnan(), self.fill, rows)
        rows = rows if self.center is None else rows - self.center
        return rows if self.scale is None else rows / self.scale
