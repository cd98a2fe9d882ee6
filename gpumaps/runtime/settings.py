"""The settings that our work runs under in the caller's process: precision, threads, and what a fork leaves of them."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from threading import get_ident

import torch
from threadpoolctl import ThreadpoolController, threadpool_limits

from gpumaps.runtime.cores import usable_cores, watch_for_crowding
from gpumaps.runtime.precision import SharedSetting, full_precision

_WATCHER = SharedSetting(watch_for_crowding)
_worked_in: set[int] = set()
_calling: set[int] = set()  # The threads that are in a call, whose `n_jobs` holds for the calls within it.


@contextmanager
def own_settings(n_jobs: int | None = None) -> Iterator[None]:
    """The block, or as a decorator the function, in which a public call computes.

    `n_jobs` is the CPU threads: None for torch's setting, but no more than the usable cores; -1 for all of those, -2
    for all but one.
    """
    _worked_in.add(os.getpid())
    if torch.are_deterministic_algorithms_enabled():
        # Older torch refuses every product on CUDA without it. It is read once, so it stays.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    with full_precision(), _threads(n_jobs):
        yield


def is_forked() -> bool:
    """Whether this process is a fork of one in which we had computed."""
    return bool(_worked_in - {os.getpid()})


def thread_count(n_jobs: int | None = None) -> int:
    """The CPU threads that `own_settings` would give a call."""
    if is_forked():  # OpenMP's threads do not survive a fork, and a second thread would be waited for for ever.
        return 1
    if n_jobs is not None:
        return int(n_jobs if n_jobs > 0 else max(1, usable_cores() + 1 + n_jobs))
    return torch.get_num_threads() if get_ident() in _calling else min(torch.get_num_threads(), usable_cores())


@contextmanager
def _threads(n_jobs: int | None) -> Iterator[None]:
    before, wanted = torch.get_num_threads(), thread_count(n_jobs)
    with ExitStack() as stack:
        if n_jobs is not None or is_forked():
            stack.enter_context(threadpool_limits(wanted, user_api=None if is_forked() else "blas"))
        elif wanted < before:
            stack.enter_context(_blas_of_at_most(wanted))
        if n_jobs is not None or wanted != before:
            torch.set_num_threads(wanted)
            stack.callback(torch.set_num_threads, before)
        if wanted > 1:
            stack.enter_context(_WATCHER)
        if get_ident() not in _calling:
            _calling.add(get_ident())
            stack.callback(_calling.discard, get_ident())
        yield


def _blas_of_at_most(threads: int) -> AbstractContextManager[object]:
    """It leaves alone a pool that another thread's call has lowered, and so cannot put back a lowered number."""
    pools = ThreadpoolController().select(user_api="blas")
    larger = [pool["filepath"] for pool in pools.info() if pool["num_threads"] > threads]
    return pools.select(filepath=larger).limit(limits=threads)


def _after_fork() -> None:
    """For what the child computes outside `own_settings`, as in unpickling a model."""
    if _worked_in:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
