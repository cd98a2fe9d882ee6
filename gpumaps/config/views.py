"""The value of `data.views`."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator


class View(BaseModel):
    """Some of a table's columns, by name or by a pattern with *. A bare list is short for ``{columns: list}``."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, frozen=True)

    columns: Annotated[list[str], Field(min_length=1)]
    weight: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 1.0
    metric: Literal["euclidean", "cosine"] = "euclidean"

    @model_validator(mode="before")
    @classmethod
    def _spelled_out(cls, value: Any) -> Any:
        value = value if isinstance(value, dict) else {"columns": value}
        return value | {"columns": [value["columns"]]} if isinstance(value.get("columns"), str | int) else value
