"""Parquet, Arrow and Feather, whose columns state their own types."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpumaps.io.dataset import as_text
from gpumaps.io.extras import import_extra
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.table import Block, Table
from gpumaps.validation.names import distinct

_BATCH_BYTES = 1 << 26
_SPARK_VECTOR = ["type", "size", "indices", "values"]


def open_parquet(path: Path, options: ReadOptions) -> Table:
    """A Parquet file."""
    parquet = _arrow(".parquet")

    def batches(n_rows: int) -> Iterator[Any]:
        # With a buffer, a row group is not held whole. It may be all of the file.
        with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            n_bytes = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
            yield from file.iter_batches(min(n_rows, 1 + _BATCH_BYTES * file.metadata.num_rows // max(n_bytes, 1)))

    return _table(parquet.read_schema(path), batches, options)


def open_arrow(path: Path, options: ReadOptions) -> Table:
    """A Feather file, or Arrow's own file or stream, in which Hugging Face keeps a data set."""
    arrow, start = _arrow(), _first_bytes(path)

    def stored() -> Iterator[Any]:
        """The schema, and then the batches."""
        with arrow.memory_map(str(path)) as source:
            if start == b"FEA1":
                yield (whole := _arrow(".feather").read_table(source)).schema
                yield from whole.to_batches()
            elif start == b"ARRO":
                yield (file := arrow.ipc.open_file(source)).schema
                yield from map(file.get_batch, range(file.num_record_batches))
            else:
                yield (stream := arrow.ipc.open_stream(source)).schema
                yield from stream

    def batches(n_rows: int) -> Iterator[Any]:
        next(remaining := stored())
        return (batch.slice(row, n_rows) for batch in remaining for row in range(0, batch.num_rows, n_rows))

    return _table(next(stored()), batches, options)


def count_rows(path: Path) -> int:
    """The rows that a Parquet or Arrow file says it has; 0 for any other file."""
    if kind := {b"PAR1": "parquet", b"ARRO": "arrow"}.get(_first_bytes(path)):
        with suppress(ValueError, OSError):  # Reading it will tell what is wrong.
            return _arrow(".dataset").dataset(path, format=kind).count_rows()
    return 0


def _arrow(module: str = "") -> Any:
    return import_extra(f"pyarrow{module}", "parquet")


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _table(schema: Any, batches: Callable[[int], Iterator[Any]], options: ReadOptions) -> Table:
    pandas, is_recent = schema.pandas_metadata or {}, options.rules > 2
    carried = [name for name in pandas.get("index_columns", []) if isinstance(name, str)]
    # pandas keeps two things only in its metadata: that numbers are categories, and an index of consecutive ids.
    columns = pandas.get("columns", []) if is_recent else []
    carried += [column["field_name"] for column in columns if column["pandas_type"] == "categorical"]
    ranges = [index for index in pandas.get("index_columns", []) if is_recent and isinstance(index, dict)]
    ranges = [index for index in ranges if index["name"] is not None]

    def leaves(arrays: Any) -> list[tuple[str, Any]]:
        pairs = list(zip(schema.names, arrays, strict=True))
        return [leaf for pair in pairs for leaf in _leaves(*pair)] if is_recent else pairs

    def blocks(n_rows: int) -> Iterator[Block]:
        done = 0
        for batch in batches(n_rows):
            places = np.arange(done, done := done + batch.num_rows)
            ids = [index["start"] + index["step"] * places for index in ranges]
            yield None, [*ids, *(_values(column, is_recent) for _, column in leaves(batch.columns))]

    empty = leaves(_arrow().nulls(0, kind) for kind in schema.types)
    are_carried = [True] * len(ranges) + [name in carried or not _is_numeric(column.type) for name, column in empty]
    names = [*(str(index["name"]) for index in ranges), *(name for name, _ in empty)]
    names = distinct(re.sub(r"^__index_level_\d+__$", "index", name) for name in names)
    return Table(names, blocks, never_features=frozenset(np.flatnonzero(are_carried).tolist()))


def _leaves(name: str, column: Any) -> Iterator[tuple[str, Any]]:
    """A column, or each field of a struct. Hugging Face keeps whole images in a field called bytes."""
    kinds = _arrow().types
    if kinds.is_nested(getattr(column.type, "storage_type", column.type)):
        column = getattr(column, "storage", column)
    if _is_list(column) and _is_list(column.values) and _is_numeric(column.type.value_type.value_type):
        yield name, _without_batch_axis(column)
    elif not kinds.is_struct(column.type):
        yield name, column
    elif (fields := [field.name for field in column.type]) == _SPARK_VECTOR:
        yield name, _from_spark(column)
    else:
        for field, values in zip(fields, column.flatten(), strict=True):
            yield from () if field == "bytes" else _leaves(f"{name}.{field}", values)


def _is_list(column: Any) -> bool:
    return hasattr(column, "value_lengths") and not hasattr(column, "keys")


def _without_batch_axis(column: Any) -> Any:
    """A model that was given one text at a time answers with a list of one vector."""
    return column.flatten() if column.value_lengths().unique().to_pylist() == [1] else column


def _from_spark(column: Any) -> Any:
    """Spark ML's vectors, each of which may be dense or sparse, as lists."""

    def dense(vector: Any) -> Any:
        if vector["indices"] is None:
            return vector["values"]
        values = np.zeros(vector["size"])
        values[vector["indices"]] = vector["values"]
        return values

    *_, indices, values = column.flatten()
    if indices.null_count == len(column):
        return values
    return _arrow().array([vector and dense(vector) for vector in column.to_pylist()], values.type)


def _is_numeric(kind: Any) -> bool:
    kinds = _arrow().types
    return any(test(kind) for test in (kinds.is_integer, kinds.is_floating, kinds.is_decimal, kinds.is_boolean))


def _values(column: Any, takes_vectors: bool) -> np.ndarray:
    if _is_numeric(column.type) and (_arrow().types.is_floating(column.type) or not column.null_count):
        array = column.to_numpy(zero_copy_only=False)
        if array.dtype != object:
            return array
    is_list = takes_vectors and _is_list(column) and _is_numeric(column.type.value_type)
    if is_list and len(lengths := column.value_lengths().drop_null().unique()) == 1 and lengths[0].as_py() > 1:
        numbers = column.flatten().to_numpy(zero_copy_only=False).reshape(-1, lengths[0].as_py())
        numbers = numbers.astype(np.float64) if numbers.dtype == object else numbers
        if not column.null_count:
            return numbers
        matrix = np.full((len(column), numbers.shape[1]), np.nan, np.result_type(numbers, np.float32))
        matrix[column.is_valid().to_numpy(zero_copy_only=False)] = numbers
        return matrix
    return as_text(column.to_pylist())
