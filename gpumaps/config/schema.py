"""The keys of a config, and `key=value` overrides."""

import os
import reprlib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from gpumaps.config.views import View
from gpumaps.config.yaml_text import from_yaml
from gpumaps.io.naming import naming
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import decoded_lines, find_encoding
from gpumaps.validation.names import suggestion

_MOST_BYTES = 1 << 20
_PLAN_VERSION = 3  # `runs.checkpoints.defaults_of` says what each stands for.
# The values of these keys are taken from the command line as typed, not as YAML.
_VERBATIM = {
    "output",
    *(f"data.{key}" for key in ("path", "labels", "key", "delimiter", "decimal", "text", "pretrained", "prompt")),
}


def _as_path(value: Any) -> Path:
    if isinstance(value, bool) or not isinstance(value, str | int | os.PathLike) or value == "":
        raise ValueError("must be a path")
    return Path(os.path.expanduser(str(value)))  # noqa: PTH111 (Path.expanduser raises on "~$book.xlsx")


def _as_image_shape(value: Any) -> Any:
    is_list = isinstance(value, list | tuple) and all(type(side) is int and side > 0 for side in value)
    if not (is_list and (len(value) == 2 or (len(value) == 3 and value[0] in (1, 3)))):
        raise ValueError("must be [height, width], or [channels, height, width] with 1 or 3 channels")
    return value


UserPath = Annotated[Path, BeforeValidator(_as_path)]


class Source(ReadOptions):
    """Where the rows come from, and what is done to them before the fit."""

    name: str | None = None
    path: UserPath | None = None
    standardize: bool = False
    supervised: bool = False
    pretrained: Annotated[str, Field(min_length=1)] | None = None
    prompt: str | None = None
    image_shape: Annotated[list[int], BeforeValidator(_as_image_shape)] | None = None
    normalize: Literal["counts", "log1p", "arcsinh"] | None = None
    n_genes: Annotated[int, Field(ge=1, strict=True)] | None = None
    cofactor: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    views: Annotated[dict[str, View], Field(min_length=1)] | None = None

    @property
    def is_encoded(self) -> bool:
        """Whether the method sees features made from categories, texts or images, and not the file's numbers."""
        return (self.text, self.categorical, self.pretrained) != (None, None, None)

    @model_validator(mode="after")
    def _has_source(self) -> Self:
        if self.name is None and self.path is None:
            raise ValueError("needs a path (a file) or a name (such as digits)")
        if self.prompt is not None and (self.text is None or self.pretrained is None):
            raise ValueError("has a prompt, which needs both text and pretrained. Set those, or leave prompt out")
        for key, way in {"n_genes": "counts", "cofactor": "arcsinh"}.items():
            if getattr(self, key) is not None and self.normalize != way:
                raise ValueError(f"has {key}, which needs normalize={way}. Set that, or leave {key} out")
        return self


class Method(BaseModel):
    """A method's name, or the import path of the user's own. Every other key is an argument of its estimator."""

    model_config = ConfigDict(extra="allow", frozen=True)

    name: str

    @property
    def arguments(self) -> dict[str, Any]:
        """The other keys, as they were written."""
        return dict(self.model_extra or {})


class Config(BaseModel):
    """Everything that decides a run."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    data: Source
    method: Method
    device: str = "auto"
    backend: str = "auto"
    seed: Annotated[int, Field(ge=0, lt=2**32, strict=True)] = 0
    plan_version: Annotated[int, Field(ge=1, le=_PLAN_VERSION, strict=True)] = _PLAN_VERSION
    checkpoint_every: Annotated[int, Field(ge=1, strict=True)] | None = None
    logger: Literal["tensorboard"] | None = None
    output: UserPath


def load_config(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Config:
    """Read a YAML file, apply `key=value` overrides, and check the result."""
    path = Path(path)
    with naming(path):
        if path.is_dir() or path.stat().st_size > _MOST_BYTES:
            raise ValueError("A config is a YAML file of under 1 MB. To map a file of data, use gpumaps embed.")
        text = "".join(decoded_lines(path, find_encoding(path)))
    values = from_yaml(text, str(path))
    if not isinstance(values, dict):
        raise ValueError(f"{path} must have the keys data and method. To map a file of data, use gpumaps embed.")
    is_of_a_run = path.name == "config.yaml" and path.with_name("preprocessing.json").is_file()
    if is_of_a_run and isinstance(values.get("data"), dict):
        # A run's config that lacks these keys was made under the first version of each.
        values = {"plan_version": 1} | values | {"data": {"rules": 1} | values["data"]}
    return make_config({"output": Path("runs", path.stem)} | values, overrides)


def make_config(values: Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    """Apply `key=value` overrides to a copy of `values`, and check the result."""
    tree = _spelled_out(deepcopy(dict(values)))
    given: set[str] = set()
    for override in overrides:
        given.add(_override(tree, override))
        tree = _spelled_out(tree)
    if isinstance(data := tree.get("data"), dict):
        # A new source replaces the old one, but a folder may say where Fashion-MNIST is.
        if "data.name" in given and "data.path" not in given and data.get("name"):
            data.pop("path", None)
        if "data.path" in given and "data.name" not in given and _is_file(data.get("path")):
            data.pop("name", None)
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        # A misspelt key is also a missing one; the spelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise ValueError(_explain(first)) from None


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and value != "" and not _as_path(value).is_dir()


def _spelled_out(tree: dict[str, Any]) -> dict[str, Any]:
    """`method: umap` is short for `method: {name: umap}`, and the user's own may be given as its `class`."""
    method = {"name": tree["method"]} if isinstance(tree.get("method"), str) else tree.get("method")
    if not isinstance(method, dict):
        return tree
    return tree | {"method": {"name" if key == "class" else key: value for key, value in method.items()}}


def _override(tree: dict[str, Any], override: str) -> str:
    key, equals, text = override.partition("=")
    key = key.strip()
    if not equals or not all(key.split(".")):
        cure = (
            " For several files, name their folder, or a pattern in quotation marks."
            if os.path.lexists(override)
            else ""
        )
        raise ValueError(f"An override is written key=value, such as method.n_components=3, not {override!r}.{cure}")
    set_key(tree, key, text if key in _VERBATIM and text != "null" else from_yaml(text, f"The value of {key}"))
    return key


def set_key(tree: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, in copies of the sections on its way. An encoder's or a loss's bare name opens into keys."""
    *sections, last = key.split(".")
    for section in sections:
        inner = tree.get(section)
        if isinstance(inner, str) and section in ("encoder", "decoder", "optimizer", "loss"):
            inner = {inner: None} if section == "loss" else {"name": inner}
        if isinstance(inner, list | str) and sections[:2] == ["data", "views"] and section == sections[-1]:
            inner = {"columns": inner}
        if isinstance(inner, list):  # A number chooses one of a plan's phases.
            tree[section] = inner = list(inner)
            return _set_in_list(inner, key.partition(f"{section}.")[2], value, key)
        if not isinstance(inner, dict | None):
            raise ValueError(f"{key} cannot be set, because {section} is a single value.")
        tree[section] = tree = dict(inner or {})  # an alias may share it with another key
    tree[last] = value


def _set_in_list(items: list[Any], rest: str, value: Any, key: str) -> None:
    by_place = dict(zip(map(str, range(len(items))), items, strict=True))
    if rest.partition(".")[0] not in by_place:
        raise ValueError(f"{key} cannot be set: an item of a list goes by its number, from 0 to {len(items) - 1}.")
    set_key(by_place, rest, value)
    items[:] = by_place.values()


def _explain(fault: Any) -> str:
    *section, last = map(str, fault["loc"])
    key = ".".join([*section, last])
    if fault["type"] == "extra_forbidden":
        top, data = list(Config.model_fields), list((View if "views" in section else Source).model_fields)
        if not section and last in data:
            return f"Unknown key {key!r}. Did you mean 'data.{last}'?"
        if last in top:
            return f"Unknown key {key!r}. {last} belongs at the top level."
        hint = suggestion(last, data if section else top)
        if not section and not hint.endswith("?"):
            hint += f" An argument of the method is written method.{last}."
        return f"Unknown key {key!r}. {hint}"
    if fault["type"] == "missing":
        return f"The config needs the key {key}."
    found = reprlib.repr(fault["input"])
    if fault["type"] == "model_type":
        return f"{key} must hold keys, such as {key}.name, not {found}."
    rule = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return f"{key} {rule}." if isinstance(fault["input"], dict) else f"{key} {rule}, not {found}."
