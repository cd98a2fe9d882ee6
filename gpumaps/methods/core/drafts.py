"""Fitting an estimator through a private copy of it, its *draft*."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from sklearn.utils.validation import check_is_fitted

# This thread's drafts, by the id of their estimator.
_drafts: ContextVar[Mapping[int, Any]] = ContextVar("drafts", default=MappingProxyType({}))


class Drafted:
    """While it is being fitted, that thread's callbacks read and write its draft. Other threads see no change."""

    if not TYPE_CHECKING:  # A type checker would take these to allow any attribute.

        def __getattribute__(self, name: str) -> Any:
            return object.__getattribute__(_drafts.get().get(id(self), self), name)

        def __setattr__(self, name: str, value: Any) -> None:
            object.__setattr__(_drafts.get().get(id(self), self), name, value)


@contextmanager
def standing_in(draft: Drafted, estimator: Drafted) -> Iterator[None]:
    """A block in which `draft` stands in for `estimator`, in this thread."""
    token = _drafts.set({**_drafts.get(), id(estimator): draft})
    try:
        yield
    finally:
        _drafts.reset(token)


class WorkedOut:
    """A fitted attribute that is worked out whenever it is read, unless the estimator has one of its name."""

    def __init__(self, work_out: Callable[[Any], Any]) -> None:
        self.work_out = work_out

    def __get__(self, estimator: Any, owner: type) -> Any:
        if estimator is None:
            return self
        check_is_fitted(estimator)
        return self.work_out(estimator)
