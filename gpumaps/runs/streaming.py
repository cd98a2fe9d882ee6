"""Runs whose rows need not fit in memory: an encoder's map is drawn of a sample, and it is trained on them all."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from torch.utils.data import DataLoader, IterableDataset

from gpumaps.config.method import default_arguments
from gpumaps.config.schema import Config, Source
from gpumaps.io import Dataset, read_chunks
from gpumaps.io.folders import list_files
from gpumaps.io.joining import join
from gpumaps.io.naming import naming
from gpumaps.io.options import ReadOptions
from gpumaps.runs.pairs import is_of_pairs
from gpumaps.runs.steps import Prepared, Steps
from gpumaps.runs.steps.sequence import wanted_steps
from gpumaps.training.streams import MAP_ROWS, Stream, StreamSample
from gpumaps.validation.arrays import sample_rows


def chunks_of(source: Source) -> Iterator[Dataset]:
    """A source's rows, a part at a time."""
    return read_chunks(str(source.path), **source.model_dump(include=set(ReadOptions.model_fields)))


def selected_chunks(source: Source, steps: Steps) -> Iterator[Dataset]:
    """Those of its rows and columns that a run's steps take."""
    return (rows for chunk in chunks_of(source) if (rows := steps.select(chunk, source)).X.shape[0])


def read_sample(source: Source, config: Config) -> tuple[Dataset, int] | None:
    """A random sample that the run's seed fixes, and the rows in all; or None if the source is to be read whole."""
    arguments = config.method.arguments
    if source.name or source.transpose or is_of_pairs(config) or not _has_encoder(config):
        return None
    if not all(step.repeats_exactly for step in wanted_steps(source)):
        return None
    with naming(path := Path(str(source.path))):
        listing = list_files(path, source.rules)
    if listing.are_images or (listing.is_one_file and arguments.get("max_map_rows") is None):
        return None
    n_rows = 0
    for chunk in chunks_of(source):  # A faulty shard is met here, before any training.
        if sparse.issparse(chunk.X):
            return None
        n_rows += len(chunk.X)
    if n_rows <= (bound := arguments.get("max_map_rows") or MAP_ROWS):
        return None
    numbers = sample_rows(n_rows, bound, np.random.default_rng(config.seed)) + 1

    def drawn(chunk: Dataset) -> Dataset:
        first, last = chunk.row_numbers[[0, -1]]
        return chunk.take(numbers[slice(*np.searchsorted(numbers, [first, last + 1]))] - first)

    parts = (part for part in map(drawn, chunks_of(source)) if len(part.X))
    return replace(join(parts, lambda first: bound), rows=numbers), n_rows


def placed_chunks(
    model: Any, sources: Sequence[Source], steps: Steps, config: Config
) -> Iterator[tuple[Dataset, np.ndarray]]:
    """Every row of a run's sources with its point, a chunk at a time. Rows are numbered on from source to source."""
    vars(model := copy(model)).pop("feature_names_in_", None)  # `steps` has matched them.
    done = 0
    for source in sources:
        before = done
        for rows in selected_chunks(source, steps):
            done = before + rows.row_numbers[-1]
            yield replace(rows, rows=before + rows.row_numbers), model.transform(steps.apply(rows, config).X)


def as_stream(prepared: Prepared, config: Config, rows: np.ndarray, y: np.ndarray | None) -> StreamSample:
    """What the estimator is given in place of the sample's `rows` and their labels `y`."""
    data, classes = prepared.data, None
    if y is not None and y.dtype.kind != "f":
        classes = dict(zip(data.carried[str(data.label_column)], y.tolist(), strict=True))
    shards = _Shards(config, prepared.steps, rows.shape[1:], rows.dtype, classes)
    stream = Stream(DataLoader(shards, batch_size=None, collate_fn=tuple), None if y is None else "stream")
    labels = None if y is None else y.astype(object)
    return StreamSample(stream, int(prepared.n_streamed or 0), data.row_numbers - 1, rows, labels)


@dataclass
class _Shards(IterableDataset):
    """A run's rows after its steps, in chunks with their labels. `classes` numbers those as the sample does."""

    config: Config
    steps: Steps
    row_shape: tuple[int, ...]
    dtype: Any
    classes: dict[str, int] | None

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        for rows in selected_chunks(self.config.data, self.steps):
            X = np.asarray(self.steps.apply(rows, self.config).X, self.dtype).reshape(-1, *self.row_shape)
            if self.classes is None:
                yield X, rows.labels if self.config.data.supervised else None
            else:
                yield X, np.array([self.classes.get(text, -1) for text in rows.carried[str(rows.label_column)]])


def _has_encoder(config: Config) -> bool:
    return (default_arguments(config.method.name) | config.method.arguments).get("encoder") is not None
