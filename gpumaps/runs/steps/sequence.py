"""A run's ordered list of fitted steps, which lead from a file to the rows that its method sees.

The stored list has each step's ``name`` and, as its ``state``, what its `save` gave. It repeats the fingerprint of
``preprocessing.json``, which ties it to its run. That file repeats the fill values and scales, for `Preprocessing`.
"""

from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from gpumaps.config.schema import Config, Source
from gpumaps.io import Dataset, Preprocessing
from gpumaps.io.file_set import Writers
from gpumaps.io.naming import naming
from gpumaps.io.reading import read_versioned
from gpumaps.io.safetensors_file import read_saved, write_saved
from gpumaps.runs.pairs import new_nodes
from gpumaps.runs.steps.base import Step
from gpumaps.runs.steps.features import Features, column
from gpumaps.runs.steps.normalizing import Compress
from gpumaps.runs.steps.scaling import Fill, Scaling, Standardize
from gpumaps.runs.steps.transformers import Batches, Counts, NeighborFill, Views

STEPS: dict[type[Step], Callable[[Source], bool]] = {
    Counts: lambda source: source.normalize == "counts",
    Compress: lambda source: source.normalize in ("log1p", "arcsinh"),
    Fill: lambda source: source.missing in ("mean", "median"),
    NeighborFill: lambda source: source.missing == "neighbors",
    Standardize: lambda source: source.standardize and not source.is_encoded,
    Features: lambda source: source.is_encoded,
    Views: lambda source: source.views is not None,
    Batches: lambda source: source.batch is not None,
}
"""Each kind of step, in the order in which a new run takes them, and whether a config asks for it."""

LIST, PREPROCESSING = "steps.safetensors", "preprocessing.json"
_KIND, _VERSION = "steps", 1


@dataclass(frozen=True)
class Steps:
    """The `fitted` steps. Before them, the `selection` matches a file's columns and refuses or drops rows with gaps."""

    selection: Preprocessing
    fitted: tuple[Step, ...]

    @property
    def features(self) -> Features:
        """The step that encodes categories, texts or images, or an empty one."""
        return next((step for step in self.fitted if isinstance(step, Features)), Features())

    @property
    def batches(self) -> Batches | None:
        """The step that corrects for batches."""
        return next((step for step in self.fitted if isinstance(step, Batches)), None)

    @property
    def columns(self) -> list[str]:
        """The carried columns that the steps read."""
        return [name for step in self.fitted for name in step.columns]

    def select(self, raw: Dataset, source: Source) -> Dataset:
        """The rows and columns of a later file that the steps take. Its `source` says what to do about gaps."""
        with naming(path := Path(str(source.path))):
            raw = raw if self.batches is None else self.batches.with_batches(raw, path)
            raw = new_nodes(raw, self.selection.columns) if source.edges else raw
            return self.selection.model_copy(update={"missing": source.missing}).apply(raw)

    def apply(self, rows: Dataset, config: Config) -> Dataset:
        """New rows, once selected, as the method is to see them."""
        for step in self.fitted:
            rows = step.apply(rows, config)
        return rows

    def apply_again(self, rows: Dataset, config: Config, folder: Path) -> "Prepared":
        """The selected rows of the run in `folder`, followed by any that are being added."""
        data, fitted = rows, list(self.fitted)
        for place, step in enumerate(self.fitted):
            fitted[place], data = step.apply_again(data, config, folder)
        return Prepared(rows, replace(self, fitted=tuple(fitted)), data)

    @property
    def files(self) -> Writers:
        """What writes each of their files in a run folder."""
        entries = [{"name": step.name, "state": step.save()} for step in self.fitted]
        content = {"fingerprint": self.selection.fingerprint, "steps": entries}
        scalings = [step.save() for step in self.fitted if isinstance(step, Scaling)]
        whole = self.selection.model_copy(update=dict(ChainMap(*scalings))).model_dump_json(indent=2)
        return {
            LIST: lambda path: write_saved(path, _KIND, _VERSION, content),
            PREPROCESSING: lambda path: path.write_text(whole + "\n", encoding="utf-8"),
            **self.features.files,
        }

    @classmethod
    def load(cls, folder: Path, source: Source) -> Self:
        """The steps of the run in `folder`, whose data section is `source`."""
        with naming(folder / PREPROCESSING):
            stored = Preprocessing.model_validate(read_versioned(folder / PREPROCESSING))
        # Runs from before the list had only these three kinds.
        if not (folder / LIST).exists() and set(wanted_steps(source)) <= {Fill, Standardize, Features}:
            fitted = list(_steps_before_the_list(folder, source, stored))
        else:
            fitted = _read_list(folder / LIST, stored.fingerprint)
        return cls(stored.model_copy(update=dict.fromkeys(["fill", "center", "scale"])), tuple(fitted))


@dataclass(frozen=True)
class Prepared:
    """A map's `rows` in their file's own units, the steps, and the `data` that those make for the method."""

    rows: Dataset
    steps: Steps
    data: Dataset
    n_streamed: int | None = None
    """The rows in all, if these are only a sample of them."""

    @property
    def batches(self) -> np.ndarray | None:
        """A number for each row's combination of batches, if those were corrected for."""
        if (step := self.steps.batches) is None:
            return None
        columns = pd.DataFrame({name: column(self.rows, name, "data.batch") for name in step.columns})
        return columns.groupby(step.columns).ngroup().to_numpy()


def wanted_steps(source: Source) -> list[type[Step]]:
    """The kinds of step that a config asks for, in order."""
    return [kind for kind, is_wanted in STEPS.items() if is_wanted(source)]


def _read_list(path: Path, fingerprint: str | None) -> list[Step]:
    saved, kinds = read_saved(path, _KIND, _VERSION), {kind.name: kind for kind in STEPS}
    try:
        if saved["fingerprint"] != fingerprint:
            raise ValueError(
                f"{path} is of another run than {PREPROCESSING}. Restore the run's own files, or delete it if an "
                "earlier gpumaps has written this run over another."
            )
        if unknown := [entry["name"] for entry in saved["steps"] if entry["name"] not in kinds]:
            raise ValueError(f"{path} has the step {unknown[0]!r}, which this gpumaps does not know. Upgrade gpumaps.")
        return [kinds[entry["name"]].load(entry["state"], path.parent) for entry in saved["steps"]]
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Copy it again.") from None


def _steps_before_the_list(folder: Path, source: Source, stored: Preprocessing) -> Iterator[Step]:
    if stored.fill is not None:
        yield Fill(stored.fill)
    if stored.scale is not None:
        yield Standardize(stored.center, stored.scale)
    if source.is_encoded:
        has_table = source.text is not None or source.categorical is not None
        yield Features.load({"has_table": has_table, "has_model": source.pretrained is not None}, folder)
