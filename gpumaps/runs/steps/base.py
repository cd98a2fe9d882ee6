"""What a step between a file and its method must do. To add one, subclass `Step` and list it in `sequence.STEPS`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias

from torch import dtype, nn

from gpumaps.config.schema import Config
from gpumaps.io import Dataset

Say: TypeAlias = Callable[[str], object]


class Step(ABC):
    """A fitted change to a `Dataset`'s features, which keeps its rows and their order.

    A dataclass of arrays, lists, numbers and texts needs only `name`, `fit` and `apply`.
    """

    name: ClassVar[str]
    """What run folders and messages call it."""
    describes_rows: ClassVar[bool] = False
    """Whether its values describe a row better than the file's, so that the report is to show them."""
    repeats_exactly: ClassVar[bool] = True
    """Whether a row gets the same bits whatever rows come with it. If not, a run's rows are read whole."""

    @classmethod
    @abstractmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: "Step | None") -> tuple[Self, Dataset]:
        """The step that `rows` teach, and those rows after it. `earlier` is what a checkpoint has kept."""

    @abstractmethod
    def apply(self, rows: Dataset, config: Config) -> Dataset:
        """New rows, or a chunk of them, after the step. `config` is that of the command."""

    def apply_again(self, rows: Dataset, config: Config, folder: Path) -> tuple[Self, Dataset]:
        """The step and its rows, for those of the run in `folder` and any added after them. It may cache them."""
        return self, self.apply(rows, config)

    @property
    def favors_own_rows(self) -> bool:
        """Whether new rows of the same kind come out unlike the fitted ones, as under words or axes chosen on those."""
        return False

    @property
    def columns(self) -> list[str]:
        """The carried columns that it reads."""
        return []

    def save(self) -> dict[str, Any]:
        """What `load` needs, as arrays and plain values. No other object can be stored."""
        return vars(self)

    @classmethod
    def load(cls, saved: dict[str, Any], folder: Path) -> Self:
        """The step of the run in `folder`."""
        return cls(**saved)

    def to_module(self, dtype: dtype) -> nn.Module:
        """The step on a tensor of rows, for export. A row that is not finite must stay so, unless it is filled."""
        raise NotImplementedError("it has no form as a torch module")
