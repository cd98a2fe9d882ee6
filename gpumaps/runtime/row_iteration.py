"""Iterating on many rows: in blocks on several threads, or until each has settled."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

Step = Callable[..., tuple[Tensor, ...]]


def in_threads(work: Callable[[Any], Any], parts: Iterable[Any]) -> Iterator[Any]:
    """``map(work, parts)`` on torch's number of threads, for work in NumPy or Numba that lets go of the interpreter."""
    parts = list(parts)
    if (n_threads := min(torch.get_num_threads(), len(parts))) > 1:
        with ThreadPoolExecutor(n_threads) as pool:
            try:
                results = pool.map(work, parts)
            except RuntimeError:  # A limit on threads leaves no room for more. Work that was begun is done again.
                pool.shutdown(cancel_futures=True)
            else:
                yield from results
                return
    yield from map(work, parts)


def settle_rows(step: Step, rows: Tensor, values: Tensor, *state: Tensor, n_rounds: int) -> Tensor:
    """Each row's value after `n_rounds` of ``unsettled, values, *state = step(rows, values, *state)``.

    `step` must leave a settled row's value all but unchanged. The CPU drops such rows and stops when none is left.
    A GPU takes every row through every round, as the host would have to wait to learn which have settled.
    """
    if rows.device.type != "cpu":
        for _ in range(n_rounds):
            _, values, *rest = step(rows, values, *state)
            state = tuple(rest)
        return values
    values, active = values.clone(), torch.arange(len(rows), device="cpu")
    for _ in range(n_rounds):
        unsettled, values[active], *rest = step(rows, values[active], *state)
        if not len(kept := unsettled.nonzero()[:, 0]):
            break
        if len(kept) < len(active):
            active, rows, *rest = (part.index_select(0, kept) for part in (active, rows, *rest))
        state = tuple(rest)
    return values
