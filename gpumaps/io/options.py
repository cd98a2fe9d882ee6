"""The choices that a user can make about how a file is read."""

import codecs
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, NonNegativeInt, field_validator

Missing: TypeAlias = Literal["error", "drop", "mean", "median", "neighbors"]


class ReadOptions(BaseModel):
    """How to read a file. These are keys of a config's `data` section; None means "find out"."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, frozen=True)

    labels: str | None = None
    id: list[str] = []
    columns: list[str] | None = None
    exclude: list[str] = []
    key: str | None = None
    transpose: bool = False
    edges: bool = False
    header: bool | None = None
    skip_rows: NonNegativeInt | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    text: str | None = None
    categorical: Literal["auto"] | list[str] | None = None
    batch: list[str] | None = None
    missing: Missing = "error"
    rules: Literal[1, 2, 3] = 3
    """The edition of the rules by which a table is read and its texts are split. A run keeps its own.

    Edition 2 added accountants' negatives, rows of units and totals, running numbers, and the search for a sheet with
    a table. Edition 3 added columns of vectors, triangles, merged cells, pandas' metadata, Cell Ranger's side files,
    text formats known by their content, more kinds of images, and the present tokeniser.
    """

    @field_validator("id", "columns", "exclude", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int | float) else value

    @field_validator("batch", mode="before")
    @classmethod
    def _some_or_none(cls, value: Any) -> Any:
        return cls._one_or_many(value) or None

    @field_validator("categorical", mode="before")
    @classmethod
    def _auto_or_names(cls, value: Any) -> Any:
        if value is None or value == "auto":
            return value
        names = list(value) if isinstance(value, list | tuple) else [value]
        if any(isinstance(name, bool) or not isinstance(name, str | int | float) for name in names):
            raise ValueError("must be auto, or the names of columns")
        return names or None

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is None:
            return None
        value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
        if len(value) != 1 or value in '"\r\n':
            raise ValueError("must be one character, or tab or space")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        if value is None:
            return None
        try:
            "".encode(value)
        except LookupError:
            raise ValueError("must be a text encoding, such as utf-8, cp1252 or shift_jis") from None
        return codecs.lookup(value).name
