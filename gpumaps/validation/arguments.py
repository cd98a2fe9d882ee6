"""Checking arguments against their type annotations."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import is_dataclass
from functools import cache
from numbers import Integral
from typing import Annotated, Any, TypeAlias, get_type_hints

import numpy as np
from pydantic import ConfigDict, Field, PlainValidator, TypeAdapter, ValidationError

from gpumaps.validation.names import suggestion

Count: TypeAlias = Annotated[int, Field(ge=1)]
Steps: TypeAlias = Annotated[int, Field(ge=0)]
Finite: TypeAlias = Annotated[float, Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Tail: TypeAlias = Annotated[float, Field(ge=0, lt=1)]

_STRICT = ConfigDict(strict=True, arbitrary_types_allowed=True)
_PERPLEXITY: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(ge=1, allow_inf_nan=False)], config=_STRICT)


def _each_a_perplexity(value: Any) -> None:
    for each in value if isinstance(value, list | tuple) and value else [value]:
        _PERPLEXITY.validate_python(each.item() if isinstance(each, np.generic) else each)


Perplexities: TypeAlias = Annotated[float | Sequence[float], PlainValidator(_each_a_perplexity)]


def check_arguments(owner: Any, values: Mapping[str, Any]) -> None:
    """Raise a ValueError or TypeError naming the first of `values` that breaks `owner`'s annotation of it."""
    for name, adapter in _adapters(owner).items():
        if name not in values:
            continue
        value = values[name].item() if isinstance(values[name], np.generic) else values[name]
        try:
            adapter.validate_python(value)
        except ValidationError as error:
            faults = error.errors()
            wishes = dict.fromkeys(
                fault["msg"].removeprefix("Input should be ").removeprefix("Value error, ") for fault in faults
            )
            mistyped = all(fault["type"].endswith("_type") or fault["type"] == "is_instance_of" for fault in faults)
            shown = repr(value) if len(repr(value)) <= 60 else f"a {type(value).__name__}"
            message = f"{owner.__name__}: {name} must be {', or '.join(wishes)}; got {shown}."
            raise (TypeError if mistyped else ValueError)(message) from None


def unknown_name(kind: str, name: Any, known: Iterable[str]) -> str:
    """A message that `name` is no such `kind` of thing, with the nearest that is."""
    return f"Unknown {kind} {name!r}. {suggestion(str(name), known)}"


@cache
def _adapters(owner: Any) -> dict[str, TypeAdapter[Any]]:
    plain_class = isinstance(owner, type) and not is_dataclass(owner)
    hints = get_type_hints(vars(owner)["__init__"] if plain_class else owner, include_extras=True)
    names = inspect.signature(owner).parameters
    return {
        name: TypeAdapter(hint, config=_STRICT) for name, hint in hints.items() if name in names and hint is not Any
    }


def check_count(value: Any, name: str, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` up."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
