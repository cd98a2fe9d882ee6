"""The choices that a user can make about how a file is read."""

import codecs
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, NonNegativeInt, field_validator


class ReadOptions(BaseModel):
    """How to read a file. These are keys of a config's `data` section; None means "find out"."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, frozen=True)

    labels: str | None = None
    id: list[str] = []
    columns: list[str] | None = None
    exclude: list[str] = []
    key: str | None = None
    header: bool | None = None
    skip_rows: NonNegativeInt | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @field_validator("id", "columns", "exclude", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int | float) else value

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
