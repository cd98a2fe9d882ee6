"""The step that makes numbers of a run's categories, texts and images."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from gpumaps.config.schema import Config, Source
from gpumaps.io import Dataset, TableFeatures
from gpumaps.io.dataset import named_features
from gpumaps.io.features.categories import holds_categories
from gpumaps.io.features.pretrained import Inputs, Pretrained
from gpumaps.io.file_set import Writers
from gpumaps.io.formats.arrays import read_npy
from gpumaps.io.formats.images import find_range
from gpumaps.io.naming import naming
from gpumaps.io.safetensors_file import checksum
from gpumaps.runs.steps.base import Say, Step
from gpumaps.runs.steps.scaling import Adjust
from gpumaps.validation.names import find, find_all

FILES = TABLE, MODEL, VECTORS = "table_features.json", "pretrained.json", "pretrained_vectors.npy"


@dataclass(frozen=True)
class Features(Step):
    """Encodes a `table`'s categories and texts, with or without a pretrained `model`; or images, by a model alone."""

    name, repeats_exactly = "features", False
    table: TableFeatures | None = None
    model: Pretrained | None = None
    vectors: np.ndarray | None = None
    """The model's vectors for the rows of the map."""

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        source, model, vectors = config.data, None, None
        if source.pretrained is not None:
            if isinstance(earlier, Features):
                model, vectors = earlier.model, earlier.vectors
            if vectors is None or len(vectors) != rows.X.shape[0]:
                inputs: Inputs = "images" if source.text is None else "texts"
                items = _model_inputs(rows, source.text)
                say(f"Running {source.pretrained} on {len(items):,} {inputs} ...")
                model = Pretrained.find(source.pretrained, inputs, source.prompt)
                if inputs == "images" and source.rules > 2 and (span := find_range(map(Path, items))):
                    say(f"In images of more than 8 bits, {span[0]:g} is taken for black and {span[1]:g} for white.")
                    model = model.model_copy(update={"pixel_range": span})
                vectors = model.vectors(items, config.device)
        if source.text is None and source.categorical is None:
            return cls(None, model, vectors), _with_features(rows, vectors)
        names = list(rows.carried)
        text = None if source.text is None else names[find(source.text, names, "data.text")]
        if isinstance(source.categorical, list):
            categorical = [names[place] for place in find_all(source.categorical, names, "data.categorical")]
        else:
            categorical = spare_categories(source, rows) if source.categorical else []
        if not (text or categorical or rows.X.shape[1]):
            raise ValueError(
                "No column holds numbers or categories. Name some with data.categorical=[a, b], or texts with --text."
            )
        table = TableFeatures(categorical, text, model, numeric=named_features(rows))
        table.set_output(transform="default")  # Whatever the caller has set for all of scikit-learn.
        if source.rules < 3:  # A run that is resumed or repeated must find the words that it found before.
            table._version = 1
        X = table.fit_transform(_frame(rows), vectors=vectors)
        return cls(table, model, vectors), _with_features(rows, X, table)

    def apply(self, rows: Dataset, config: Config) -> Dataset:
        return self._encode(rows, self._run_model(rows, config))

    def apply_again(self, rows: Dataset, config: Config, folder: Path) -> tuple[Self, Dataset]:
        if self.model is None:
            return self, self._encode(rows, None)
        with naming(folder / VECTORS):
            vectors = np.array(read_npy(folder / VECTORS)["X"])  # Windows cannot replace a file that is mapped.
            if _read_model(folder)[1] not in (None, checksum("", {"vectors": vectors})):
                raise ValueError(f"It is damaged: its content does not match the checksum in {MODEL}. Copy it again.")
        if len(vectors) < rows.X.shape[0]:
            vectors = np.concatenate([vectors, self._run_model(rows.take(slice(len(vectors), None)), config)])
        return replace(self, vectors=vectors), self._encode(rows, vectors)

    @property
    def favors_own_rows(self) -> bool:
        return self.model is None and self.table is not None and self.table.text_ is not None

    @property
    def columns(self) -> list[str]:
        if self.table is None:
            return [] if self.model is None else ["file"]
        return [*self.table.categories_, *filter(None, [self.table.text_])]

    @property
    def files(self) -> Writers:
        """What writes each of its files."""
        writers: dict[str, Callable[[Path], object]] = {} if self.table is None else {TABLE: self.table.save}
        if self.model is not None and (vectors := self.vectors) is not None:
            record = self.model.model_dump(exclude_none=True) | {"checksum": checksum("", {"vectors": vectors})}
            writers[MODEL] = lambda path: path.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
            writers[VECTORS] = lambda path: np.save(path, vectors)
        return writers

    def save(self) -> dict[str, Any]:
        return {"has_table": self.table is not None, "has_model": self.model is not None}

    @classmethod
    def load(cls, saved: dict[str, Any], folder: Path) -> Self:
        table = model = None
        if saved["has_table"]:
            with naming(folder / TABLE):
                table = TableFeatures.load(folder / TABLE).set_output(transform="default")
        if saved["has_model"]:
            with naming(folder / MODEL):
                model = _read_model(folder)[0]
        return cls(table, model)

    def to_module(self, dtype: torch.dtype) -> torch.nn.Module:
        if self.table is None:
            raise NotImplementedError("it runs a pretrained network on images")
        if self.columns:
            raise NotImplementedError(f"it encodes the texts or categories in {', '.join(map(repr, self.columns))}")
        learned = self.table._learned  # It found only numbers, and standardises those.
        return Adjust(dtype, center=learned.center, scale=1 / np.array(learned.weights))

    def _run_model(self, rows: Dataset, config: Config) -> Any:
        if self.model is None:
            return None
        items = _model_inputs(rows, self.table and self.table.text_)
        return self.model.moved_to(config.data.pretrained).vectors(items, config.device)

    def _encode(self, rows: Dataset, vectors: np.ndarray | None) -> Dataset:
        if self.table is None:
            return _with_features(rows, vectors)
        numbers = replace(rows, feature_names=self.table.numeric_)
        return _with_features(rows, self.table.transform(_frame(numbers), vectors=vectors), self.table)


@dataclass(frozen=True)
class _WithWords(Dataset):
    """Rows whose features include words. Later steps may mix the features, but they pass on `is_wordless`."""

    is_wordless: Any = None


def lack_words(data: Dataset) -> np.ndarray:
    """Which rows have none of the map's words, if it has any."""
    return data.is_wordless if isinstance(data, _WithWords) else np.zeros(data.X.shape[0], dtype=bool)


def column(rows: Dataset, name: str, option: str) -> np.ndarray:
    """A carried column, by its name in any letter case."""
    names = list(rows.carried)
    return rows.carried[names[find(name, names, option)]]


def spare_categories(source: Source, rows: Dataset) -> list[str]:
    """The carried columns that look like categories, and that no key has set aside."""
    named = (*source.id, *source.exclude, *(source.batch or ()), source.text, source.images, rows.label_column)
    aside = {name.strip().casefold() for name in named if name}
    allowed = None if source.columns is None else {name.strip().casefold() for name in source.columns}
    return [
        name
        for name, values in rows.carried.items()
        if name.casefold() not in aside
        and (allowed is None or name.casefold() in allowed)
        and holds_categories(name, values)
    ]


def _model_inputs(rows: Dataset, text: str | None) -> list[str] | list[Path]:
    """What a pretrained model is given: a column of texts, or else the images' files."""
    if text is not None:
        return list(column(rows, text, "data.text"))
    assert rows.files is not None
    return list(map(Path, rows.files))


def _read_model(folder: Path) -> tuple[Pretrained, str | None]:
    """A run's model, and the checksum of its vectors if the run has one."""
    record = dict(json.loads((folder / MODEL).read_bytes()))
    stored = record.pop("checksum", None)
    return Pretrained.model_validate(record), stored


def _frame(rows: Dataset) -> pd.DataFrame:
    if sparse.issparse(rows.X):
        raise ValueError("Texts and categories cannot be joined to sparse data. Choose dense data with data.key.")
    numbers = pd.DataFrame(rows.X, columns=named_features(rows), copy=False)
    return pd.concat([numbers, pd.DataFrame(rows.carried, dtype=object)], axis=1)


def _with_features(rows: Dataset, X: Any, table: TableFeatures | None = None) -> Dataset:
    rows = replace(rows, X=X, feature_names=table and list(table.get_feature_names_out()), row_shape=None)
    if table is None or table.text_ is None or table.pretrained is not None:
        return rows
    n_others = len(table.numeric_) + sum(map(len, table.categories_.values()))
    return _WithWords(**vars(rows), is_wordless=np.diff(X[:, n_others:].indptr) == 0)
