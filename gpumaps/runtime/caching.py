"""Keeping the result of costly work, which a cached property would pass off as a mere attribute."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


def computed_once(method: Callable[[Any], T], lock: AbstractContextManager[Any] | None = None) -> Callable[[Any], T]:
    """Keep what a method without arguments returns, in the attribute ``_cached_<name>``.

    Under a `lock`, only one thread computes it. A result that is ready is given without waiting for the lock.
    """
    name = f"_cached_{method.__name__}"

    @wraps(method)
    def cached(self: Any) -> T:
        if name not in vars(self):
            with lock or nullcontext():
                if name not in vars(self):
                    vars(self)[name] = method(self)
        return vars(self)[name]

    return cached


def without_cached(owner: object) -> dict[str, Any]:
    """An object's attributes, less the results that its `computed_once` methods keep."""
    return {name: value for name, value in vars(owner).items() if not name.startswith("_cached_")}
