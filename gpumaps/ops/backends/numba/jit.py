"""Compiling and launching Numba kernels."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from threading import Lock
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from torch import Tensor

# Sums keep their order: a cached kernel has been optimised once more than a fresh one, and would reorder them
# differently. Nor may NaN be assumed away, as the trainer has to see one.
FAST_MATH = {"contract"}
_ONLY_PRANGE = dict.fromkeys(["comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"], False)
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_NOTHING = np.empty(0, np.float32)
FEWEST_FOR_THREADS, PART = 1 << 14, 1024
"""A light pass over fewer rows is over before threads could start. They take it in parts of this many."""

# Numba's fallback thread pool aborts the process if two threads enter it, and one kernel fills the cores anyway.
_launch_lock = Lock()
_launched_in: set[int] = set()


def _after_fork() -> None:
    """OpenMP's threads do not survive a fork: torch would wait for them for ever, and Numba would abort."""
    global _launch_lock
    _launch_lock = Lock()
    if _launched_in:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class _DispensableCache(FunctionCache):
    """Numba's cache, whose damaged files or full disk cost a compilation and not the fit."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling raises errors of every kind.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def serial(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at first use, and cache it on disk if there is somewhere to write."""
    kernel = numba.njit(**_OPTIONS | options)(function)
    with suppress(RuntimeError):
        kernel._cache = _DispensableCache(function)  # What cache=True does, with Numba's own class.
    return kernel


def threaded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `serial`, with `prange` loops spread over as many threads as torch uses."""
    compiled = serial(function, parallel=dict(_ONLY_PRANGE))
    # Not cached, as the cache does not tell it from the threaded one.
    without_threads = numba.njit(**_OPTIONS)(function)

    @wraps(function)
    def launch(*arguments: Any) -> Any:
        if not _launched_in:
            _avoid_a_second_openmp()
        _launched_in.add(os.getpid())
        if len(_launched_in) > 1:
            return without_threads(*arguments)
        wanted = torch.get_num_threads()
        with _launch_lock:
            before = numba.get_num_threads()
            if (count := min(wanted, numba.config.NUMBA_NUM_THREADS)) != before:  # type: ignore[attr-defined]
                numba.set_num_threads(count)
            try:
                return compiled(*arguments)
            finally:
                if count != before:
                    numba.set_num_threads(before)
                # Starting Numba's pool resets the thread count of an OpenMP that it shares with torch.
                if torch.get_num_threads() != wanted:
                    torch.set_num_threads(wanted)

    return launch


def in_parts(alone: Callable[..., Any], together: Callable[..., Any], n: int, *arguments: Any) -> None:
    """Run a `serial` kernel of ``(start, stop, *arguments)`` over `n` rows; if they are many, its `threaded` form."""
    (alone if n < FEWEST_FOR_THREADS else together)(0, n, *arguments)


def _avoid_a_second_openmp() -> None:
    """On macOS, Numba's OpenMP is another copy than torch's, and two in a process crash. The user's choice stands."""
    if sys.platform == "darwin" and "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
        numba.config.THREADING_LAYER_PRIORITY = ["tbb", "workqueue", "omp"]  # type: ignore[attr-defined]


def or_empty(tensor: Tensor | None) -> np.ndarray:
    """An optional vector as an array that is empty if absent, so that one compiled kernel serves both."""
    return _NOTHING if tensor is None else tensor.numpy()


def axes_of(points: Tensor) -> tuple[int, ...]:
    """A tuple as long as a point. Numba compiles for a tuple's length, which unrolls the loops over axes."""
    return (0,) * points.shape[1]


def empty_sums(points: Tensor) -> tuple[Tensor, Tensor]:
    """Room for a value and a gradient at each point."""
    return points.new_empty(len(points)), torch.empty_like(points)
