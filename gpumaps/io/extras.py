"""Importing what only some kinds of file need."""

from importlib import import_module
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ValueError(f'This kind of file needs {module}: pip install "gpumaps[{extra}]"') from error
