"""Progress bars for long stages."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias

Verbose: TypeAlias = bool | int | Literal["auto"]

_shown: ContextVar[bool] = ContextVar("progress_shown", default=False)


@contextmanager
def show_progress(verbose: Verbose) -> Iterator[None]:
    """Turn the bars on or off within a block; "auto" shows them on a terminal or in a notebook."""
    if verbose == "auto":
        verbose = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    token = _shown.set(bool(verbose))
    try:
        yield
    finally:
        _shown.reset(token)


def progress(items: Iterable[Any], stage: str) -> Iterable[Any]:
    """Iterate over `items`, under a bar named `stage` if bars are on."""
    if not _shown.get():
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=stage, leave=False, dynamic_ncols=True)
