"""Reading a torch Dataset, IterableDataset or DataLoader a chunk at a time, and drawing a bounded sample of it."""

import math
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, RandomSampler

from gpumaps.runtime.devices import borrowed_generators
from gpumaps.runtime.memory import require_memory
from gpumaps.runtime.progress import progress
from gpumaps.validation.labels import label_array

MAP_ROWS = 200_000
"""The bound on a stream's sample, unless `max_map_rows` gives another."""

_CHUNK_ROWS, _CHUNK_VALUES = 4096, 1 << 21
_INDEXED_AT_ONCE = 1024

Choice = Callable[[np.ndarray], np.ndarray]


class Chunk(NamedTuple):
    """Some rows of a stream, their `numbers` in it, and their `labels` as objects, which are None without any."""

    numbers: np.ndarray
    rows: np.ndarray
    labels: np.ndarray


def is_stream(X: Any) -> bool:
    """Whether `X` is read in chunks, and not as an array."""
    return isinstance(X, Dataset | DataLoader | StreamSample)


class Stream:
    """The rows of a `source`, checked. A Dataset's items are rows, and a DataLoader's are batches of rows.

    An item may be a tuple that starts with that. Its second part is the label if `y` is "stream"; otherwise `y` is
    None, or has a label for each row.
    """

    def __init__(self, source: Any, y: Any = None) -> None:
        self.source, self.is_indexed = source, not isinstance(source, IterableDataset | DataLoader)
        if self.is_indexed and not hasattr(source, "__len__"):
            raise TypeError("A Dataset must have __len__ and __getitem__, or else be an IterableDataset.")
        self.reads_labels = isinstance(y, str)
        if self.reads_labels and y != "stream":
            raise ValueError(f"y must hold a label for each row, or be 'stream' for the stream's own; got {y!r}.")
        self.y = None if y is None or self.reads_labels else label_array(y).reshape(-1)
        if self.y is not None and isinstance(getattr(source, "sampler", None), RandomSampler):
            raise ValueError("The DataLoader shuffles, so y does not follow its rows. Yield the labels: y='stream'.")
        self.n_rows: int | None = None  # Known after one whole pass.
        self.row_shape: tuple[int, ...] | None = None

    def chunks(self, seed: int = 0, wanted: Choice | None = None) -> Generator[Chunk, None, None]:
        """One pass, in order. `wanted` gives a mask of the rows to keep, from their numbers.

        The source may draw from torch's generator, which is seeded for each chunk and put back after it.
        """
        rng = np.random.default_rng(seed)
        with closing(self._pieces(wanted)) as pieces:
            for _ in progress(count(), "reading"):
                with borrowed_generators(torch.device("cpu")) as seed_torch, naming_worker_faults():
                    seed_torch(int(rng.integers(2**62)))
                    chunk = _next_chunk(pieces)
                if chunk is None:
                    return
                for row in chunk.numbers[~np.isfinite(chunk.rows).reshape(len(chunk.rows), -1).all(axis=1)][:1]:
                    raise ValueError(f"Row {row} of the stream contains NaN or infinity. Drop it or fill the value in.")
                yield chunk

    def _pieces(self, wanted: Choice | None) -> Generator[Chunk, None, None]:
        """The wanted rows of each item, copied, as the source may use its memory again."""
        end = 0
        for first, item in self._items(wanted):
            rows, labels = self._read(item, first := end if first is None else first)
            numbers = np.arange(first, end := first + len(rows))
            kept = np.ones(len(rows), bool) if wanted is None or self.is_indexed else wanted(numbers)
            if kept.any():
                yield Chunk(numbers[kept], rows[kept], labels[kept])
        self._check_length(len(self.source) if self.is_indexed else end)

    def _items(self, wanted: Choice | None) -> Iterator[tuple[int | None, Any]]:
        if not self.is_indexed:
            yield from ((None, item) for item in self.source)
            return
        for first in range(0, n := len(self.source), _INDEXED_AT_ONCE):
            numbers = np.arange(first, min(first + _INDEXED_AT_ONCE, n))
            for row in (numbers if wanted is None else numbers[wanted(numbers)]).tolist():
                yield row, self.source[row]

    def _read(self, item: Any, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the labels of an item that starts at row `first`."""
        is_tuple = isinstance(item, tuple | list) and len(item) > 0 and _is_a_part(item[0], isinstance(item, tuple))
        rows = _as_array(given := item[0] if is_tuple else item)
        if rows.dtype.kind not in "biuf" or not rows.ndim:
            raise TypeError(
                f"A stream must give tensors or arrays of numbers, or tuples that start with one; at row {first} it "
                f"gave a {type(given).__name__}."
            )
        is_loader = isinstance(self.source, DataLoader)
        if not is_loader or (rows.ndim == 1 and self.source.batch_sampler is None):
            rows = rows[None]
        self.row_shape = self.row_shape or rows.shape[1:]
        if rows.shape[1:] != self.row_shape:
            hint = "" if is_loader else " If the items are batches, pass DataLoader(dataset, batch_size=None)."
            raise ValueError(
                f"Row {first} of the stream has shape {rows.shape[1:]}, but the rows before it have {self.row_shape}. "
                f"Give all rows the same columns.{hint}"
            )
        if self.reads_labels:
            labels = _as_array(item[1] if is_tuple and len(item) > 1 else []).reshape(-1)
        else:
            labels = np.full(len(rows), None) if self.y is None else self.y[first : first + len(rows)]
        if len(labels) != len(rows):
            cure = "Yield (row, label)" if self.reads_labels else "Give y a label for each row"
            raise ValueError(f"The stream has no single label for each row from row {first} on. {cure}.")
        return rows, labels.astype(object)

    def _check_length(self, n: int) -> None:
        if self.n_rows not in (None, n):
            raise ValueError(
                f"The stream gave {self.n_rows:,} rows at first, and then {n:,}. It is read several times, so it must "
                "start again each time that it is iterated over."
            )
        if not n:
            raise ValueError("The stream is empty: it gave no rows. Check its files and its filters.")
        if self.y is not None and len(self.y) != n:
            raise ValueError(f"y has {len(self.y):,} labels, but the stream has {n:,} rows.")
        self.n_rows = n


@dataclass(frozen=True, eq=False)
class StreamSample:
    """Some of the `n_rows` rows of a `stream`, in its order. `fit` takes it in the stream's place, and samples no more.

    Attributes
    ----------
    numbers : array
        Which rows they are, counting from 0.
    rows : array
        In the stream's own shape and type.
    labels : array of objects, or None
    """

    stream: Stream
    n_rows: int
    numbers: np.ndarray
    rows: np.ndarray
    labels: np.ndarray | None

    @property
    def is_whole(self) -> bool:
        """Whether the stream has no other rows."""
        return len(self.numbers) == self.n_rows


def sample_stream(X: Any, max_rows: float | None = None, seed: int = 0, y: Any = None) -> StreamSample:
    """A uniform sample of up to `max_rows` rows, in one pass. It is the one that a fit with this seed draws.

    Which rows it has depends only on the seed, the bound and the stream's length.
    """
    if isinstance(X, StreamSample):
        return X
    stream, size = Stream(X, y), MAP_ROWS if max_rows is None else max_rows

    def slots(numbers: np.ndarray) -> np.ndarray:
        """As in reservoir sampling, row i takes a random one of i + 1 slots, of which only `size` exist."""
        return np.where(numbers < size, numbers, (uniform_draws(numbers, seed) * (numbers + 1)).astype(np.int64))

    held: list[np.ndarray] = []
    for chunk in stream.chunks(seed, lambda numbers: slots(numbers) < size):
        places = slots(chunk.numbers)
        held = _with_room(held or [part[:0] for part in chunk], chunk, int(places.max()) + 1, size)
        for column, part in zip(held, chunk, strict=True):
            column[places] = part
    assert stream.n_rows is not None
    order = np.argsort(held[0][: int(min(size, stream.n_rows))])
    numbers, rows, labels = (column[order] for column in held)
    return StreamSample(stream, stream.n_rows, numbers, rows, None if y is None else labels)


def uniform_draws(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A draw from [0, 1) for each number, whatever others come with it. This is the SplitMix64 generator."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    bits = start + numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) * 2.0**-53


def over_chunks(X: Any, row_shape: tuple[int, ...], compute: Callable[[Tensor], Tensor]) -> Tensor:
    """What `compute` gives for each chunk of a stream whose rows are like the fitted ones, joined on the host."""
    # One buffer, as small results kept between large temporaries can stop the allocator from ever reusing those.
    results = bytearray()
    for chunk in Stream(X).chunks():
        shape = chunk.rows.shape[1:]
        if shape != row_shape and (math.prod(shape) != math.prod(row_shape) or min(len(shape), len(row_shape)) > 1):
            raise ValueError(f"The stream's items have shape {shape}, but the fitted rows had {row_shape}.")
        part = compute(torch.from_numpy(chunk.rows)).detach().cpu()
        results += part.numpy().tobytes()
    return torch.frombuffer(results, dtype=part.dtype).view(-1, *part.shape[1:])


@contextmanager
def naming_worker_faults() -> Iterator[None]:
    """Say plainly what became of a DataLoader's worker. Torch may report its death in the midst of any other work."""
    try:
        yield
    except ValueError as error:
        if not str(error).startswith("Caught ValueError in DataLoader worker"):
            raise
        raise ValueError(str(error).rpartition("\nValueError: ")[2].strip()) from error
    except RuntimeError as error:
        if not re.match(r"DataLoader worker \(pid", str(error)):
            raise
        raise ChildProcessError(
            f"A worker of the DataLoader died, perhaps for lack of memory or of shared memory. With num_workers=0 the "
            f"fault shows itself. Torch says: {str(error).strip()}"
        ) from error


def _next_chunk(pieces: Iterator[Chunk]) -> Chunk | None:
    held, n_rows = [], 0
    for piece in pieces:
        held.append(piece)
        n_rows += len(piece.rows)
        if n_rows >= _CHUNK_ROWS or n_rows * piece.rows[0].size >= _CHUNK_VALUES:
            break
    return Chunk(*map(np.concatenate, zip(*held, strict=True))) if held else None


def _with_room(held: list[np.ndarray], chunk: Chunk, needed: int, most: float) -> list[np.ndarray]:
    """The sample's columns, with `needed` slots and in types that hold the chunk's values."""
    dtypes = [np.result_type(column, part) for column, part in zip(held, chunk, strict=True)]
    if needed <= len(held[0]) and dtypes[1] == held[1].dtype:
        return held
    n = int(min(max(needed, 2 * len(held[0])), most))
    cure = "Give the method an encoder." if math.isinf(most) else "Lower max_map_rows."
    require_memory(n * chunk.rows[0].nbytes, f"A sample of {n:,} rows of the stream", cure)
    grown = [np.empty((n, *column.shape[1:]), dtype) for column, dtype in zip(held, dtypes, strict=True)]
    for new, old in zip(grown, held, strict=True):
        new[: len(old)] = old
    return grown


def _is_a_part(first: Any, is_tuple: bool) -> bool:
    """Whether a sequence that starts with `first` holds a row and more. Otherwise it is a row itself."""
    return getattr(first, "ndim", 0) > 0 or (is_tuple and isinstance(first, list))


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().to_dense().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return values.toarray() if hasattr(values, "toarray") else np.asarray(values)
