"""Compiling and launching Numba kernels."""

from collections.abc import Callable
from functools import wraps
from threading import Lock
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

# Reordering sums is allowed; assuming that there is no NaN is not, as the trainer has to see one.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_ONLY_PRANGE = dict.fromkeys(["comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"], False)
_NOTHING = np.empty(0, np.float32)

# Numba's fallback thread pool aborts the process if two threads enter it, and one kernel fills the cores anyway.
_launch_lock = Lock()


def serial(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at first use, and cache it on disk if there is somewhere to write."""
    options = {
        "nogil": True,
        "fastmath": FAST_MATH,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        **options,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def threaded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `serial`, with `prange` loops spread over as many threads as torch uses."""
    compiled = serial(function, parallel=dict(_ONLY_PRANGE))

    @wraps(function)
    def launch(*arguments: Any) -> Any:
        wanted = torch.get_num_threads()
        with _launch_lock:
            before = numba.get_num_threads()
            numba.set_num_threads(min(wanted, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
            try:
                return compiled(*arguments)
            finally:
                numba.set_num_threads(before)
                # Starting Numba's pool resets the thread count of an OpenMP that it shares with torch.
                if torch.get_num_threads() != wanted:
                    torch.set_num_threads(wanted)

    return launch


def or_empty(tensor: Tensor | None) -> np.ndarray:
    """An optional vector as an array that is empty if absent, so that one compiled kernel serves both."""
    return _NOTHING if tensor is None else tensor.numpy()


def axes_of(points: Tensor) -> tuple[int, ...]:
    """A tuple as long as a point. Numba compiles for a tuple's length, which unrolls the loops over axes."""
    return (0,) * points.shape[1]


def empty_field(points: Tensor) -> tuple[Tensor, Tensor]:
    """Room for a value and a gradient at each point."""
    return points.new_empty(len(points)), torch.empty_like(points)
