"""A user's own classes in a config. A config may come from a stranger, so none is imported without trust."""

import inspect
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pkgutil import resolve_name
from typing import Any

from gpumaps.validation.names import listed

MARKS = ("class", "function")
_IMPORT_PATH = re.compile(r"[^\W\d]\w*([.:][^\W\d]\w*)+")


def is_import_path(name: Any) -> bool:
    """Whether a name is that of something in a module, as my_package.nets.Small is."""
    return isinstance(name, str) and _IMPORT_PATH.fullmatch(name) is not None


def import_paths(value: Any) -> Iterator[Any]:
    """All that `made` would import for a part of a config."""
    if isinstance(value, Mapping):
        yield from (value[mark] for mark in MARKS if mark in value)
    for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ():
        yield from import_paths(part)


def require_trust(paths: list[Any], trust_code: bool) -> None:
    """Refuse to go on towards importing `paths`, unless the user has said so."""
    for path in paths:
        if not is_import_path(path):
            raise ValueError(f"{path!r} is no import path. Write the module and the name, as in my_nets.Small.")
    if paths and not trust_code:
        raise ValueError(
            f"This would import and run {listed(list(dict.fromkeys(paths)), len(paths))}. "
            "If you trust that code and the config, add --trust-code (in Python, trust_code=True)."
        )


def imported(path: str) -> Any:
    """What a trusted path names. The working folder is searched last, so that it hides no installed package."""
    if (here := os.getcwd()) not in sys.path:  # noqa: PTH109
        sys.path.append(here)
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(
            f"Cannot import {path}: {error}. Install its module, or run the command in the folder that holds it."
        ) from error


def made(value: Any, *, called: bool = True) -> Any:
    """A trusted part of a config, with an object for each {class: path, ...} and each {function: path, ...}.

    A function, or a class that is not to be `called` yet, is only given its arguments.
    """
    if isinstance(value, list):
        return [made(part) for part in value]
    if not isinstance(value, Mapping):
        return value
    arguments = {key: made(part) for key, part in value.items() if key not in MARKS}
    if (path := value.get("class", value.get("function"))) is None:
        return arguments
    target, is_called = imported(path), called and "class" in value
    try:
        with suppress(ValueError):  # Compiled code may have no signature to check.
            signature = inspect.signature(target)
            (signature.bind if is_called else signature.bind_partial)(**arguments)
    except TypeError as error:
        raise ValueError(f"{path} cannot take these arguments: {error}.") from None
    return target(**arguments) if is_called else partial(target, **arguments) if arguments else target
