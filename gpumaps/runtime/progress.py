"""Progress bars for long stages."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias

Verbose: TypeAlias = bool | int | Literal["auto"]

# A notebook stores a widget for every bar that was ever shown, so unasked bars wait to see if a stage is long.
_UNASKED_DELAY = 0.5
# In a service it may be None, closed, a broken pipe, or an object that can only be written to.
_FAULTS_OF_STDERR = (AttributeError, OSError, ValueError)

_delay: ContextVar[float | None] = ContextVar("progress_delay", default=None)


@contextmanager
def show_progress(verbose: Verbose) -> Iterator[None]:
    """Turn the bars on or off within a block; "auto" shows those of long stages, on a terminal or in a notebook."""
    delay = _UNASKED_DELAY if verbose == "auto" else 0.0
    if verbose == "auto":
        verbose = "ipykernel" in sys.modules or is_on_terminal()
    token = _delay.set(delay if verbose else None)
    try:
        yield
    finally:
        _delay.reset(token)


def progress(items: Iterable[Any], stage: str) -> Iterable[Any]:
    """Iterate over `items`, under a bar named `stage` if bars are on."""
    if (delay := _delay.get()) is None:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=stage, leave=False, dynamic_ncols=True, delay=delay, file=_Stderr())


def is_on_terminal() -> bool:
    """Whether stderr is a terminal."""
    with suppress(*_FAULTS_OF_STDERR):
        return sys.stderr.isatty()
    return False


class _Stderr:
    """Stderr, whose faults cost the bar and not the fit."""

    def write(self, text: str) -> None:
        with suppress(*_FAULTS_OF_STDERR):
            sys.stderr.write(text)

    def flush(self) -> None:
        with suppress(*_FAULTS_OF_STDERR):
            sys.stderr.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)
