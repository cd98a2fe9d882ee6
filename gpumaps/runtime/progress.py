"""Progress bars for long stages."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias

Verbose: TypeAlias = bool | int | Literal["auto"]

# A notebook stores a widget for every bar that was ever shown, so unasked bars wait to see if a stage is long.
_UNASKED_DELAY = 0.5

_delay: ContextVar[float | None] = ContextVar("progress_delay", default=None)


@contextmanager
def show_progress(verbose: Verbose) -> Iterator[None]:
    """Turn the bars on or off within a block; "auto" shows those of long stages, on a terminal or in a notebook."""
    delay = _UNASKED_DELAY if verbose == "auto" else 0.0
    if verbose == "auto":
        verbose = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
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

    return tqdm(items, desc=stage, leave=False, dynamic_ncols=True, delay=delay)
