"""A run's categories, texts and pretrained vectors: making them, keeping them, and making them again for new rows."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.config.schema import Source
from gpumaps.io import Dataset, Preprocessing, TableFeatures
from gpumaps.io.arrays import read_npy
from gpumaps.io.dataset import named_features
from gpumaps.io.features.categories import holds_categories
from gpumaps.io.features.pretrained import Pretrained
from gpumaps.io.reading import naming
from gpumaps.io.safetensors_file import checksum
from gpumaps.validation.names import find, find_all

FILES = TABLE, MODEL, VECTORS = "table_features.json", "pretrained.json", "pretrained_vectors.npy"


@dataclass(frozen=True)
class Features:
    """What makes the method's rows from a file's, once those are preprocessed. With no parts, it changes nothing."""

    table: TableFeatures | None = None
    model: Pretrained | None = None
    vectors: np.ndarray | None = None
    """The model's vectors for the rows of the fit."""

    @classmethod
    def fit(
        cls, source: Source, rows: Dataset, model: Pretrained | None, vectors: np.ndarray | None
    ) -> tuple[Self, Dataset]:
        """Learn from `rows`, whose `vectors` are by `model`, and give them as the method is to see them."""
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

    @classmethod
    def load(cls, folder: Path, source: Source) -> Self:
        """The features of the run in `folder`, whose data section is `source`."""
        table = model = None
        if source.text is not None or source.categorical is not None:
            with naming(folder / TABLE):
                table = TableFeatures.load(folder / TABLE).set_output(transform="default")
        if source.pretrained is not None:
            with naming(folder / MODEL):
                model = _read_model(folder)[0]
        return cls(table, model)

    def with_stored_vectors(self, folder: Path) -> Self:
        """With the `vectors` of the run in `folder`, if it has a model."""
        if self.model is None:
            return self
        with naming(folder / VECTORS):
            vectors = np.array(read_npy(folder / VECTORS)["X"])  # Windows cannot replace a file that is mapped.
            if _read_model(folder)[1] not in (None, checksum("", {"vectors": vectors})):
                raise ValueError(f"It is damaged: its content does not match the checksum in {MODEL}. Copy it again.")
        return replace(self, vectors=vectors)

    @property
    def columns(self) -> list[str]:
        """The carried columns that the features are made from."""
        if self.table is None:
            return [] if self.model is None else ["file"]
        return [*self.table.categories_, *filter(None, [self.table.text_])]

    @property
    def writers(self) -> dict[str, Callable[[Path], object]]:
        """What writes each of its files."""
        writers: dict[str, Callable[[Path], object]] = {} if self.table is None else {TABLE: self.table.save}
        if self.model is not None and (vectors := self.vectors) is not None:
            record = self.model.model_dump(exclude_none=True) | {"checksum": checksum("", {"vectors": vectors})}
            writers[MODEL] = lambda path: path.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
            writers[VECTORS] = lambda path: np.save(path, vectors)
        return writers

    def apply(self, rows: Dataset, vectors: np.ndarray | None) -> Dataset:
        """`rows`, whose `vectors` are by the run's model, as the method is to see them."""
        if self.table is None:
            return _with_features(rows, vectors)
        numbers = replace(rows, feature_names=self.table.numeric_)
        return _with_features(rows, self.table.transform(_frame(numbers), vectors=vectors), self.table)

    def lack_words(self, data: Dataset) -> np.ndarray:
        """Which of the rows that it has made have none of the map's words, if it has any."""
        if self.table is None or self.table.text_ is None or self.model is not None:
            return np.zeros(data.X.shape[0], dtype=bool)
        n_others = len(self.table.numeric_) + sum(map(len, self.table.categories_.values()))
        return np.diff(data.X[:, n_others:].indptr) == 0


@dataclass(frozen=True)
class Prepared:
    """A file's rows as they were read, what was done to them, and the `data` that the method sees."""

    raw: Dataset
    preprocessing: Preprocessing
    features: Features
    data: Dataset


def model_inputs(source: Source, rows: Dataset) -> list[str] | list[Path]:
    """What a pretrained model is given: the texts, or else the images' files."""
    if source.text is not None:
        return list(column(rows, source.text, "data.text"))
    assert rows.files is not None
    return list(map(Path, rows.files))


def column(rows: Dataset, name: str, option: str) -> np.ndarray:
    """A carried column, by its name in any letter case."""
    names = list(rows.carried)
    return rows.carried[names[find(name, names, option)]]


def spare_categories(source: Source, rows: Dataset) -> list[str]:
    """The carried columns that look like categories, and that no key has set aside."""
    aside = {name.strip().casefold() for name in (*source.id, *source.exclude, source.text, rows.label_column) if name}
    allowed = None if source.columns is None else {name.strip().casefold() for name in source.columns}
    return [
        name
        for name, values in rows.carried.items()
        if name.casefold() not in aside
        and (allowed is None or name.casefold() in allowed)
        and holds_categories(name, values)
    ]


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


def _with_features(rows: Dataset, X: np.ndarray | None, table: TableFeatures | None = None) -> Dataset:
    if X is None:
        return rows
    return replace(rows, X=X, feature_names=table and list(table.get_feature_names_out()), row_shape=None)
