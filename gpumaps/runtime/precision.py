"""Full float32 precision, whatever the caller's program has allowed torch.

Distances come from products of long rows, and with the 10 bits of TF32 or float16 the nearest rows are lost in the
rounding. The default dtype is not touched, as other threads rely on it: every tensor of ours names its own.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock
from typing import Any

import torch


class SharedSetting:
    """A setting of the whole process, which the first thread to enter makes and the last to leave undoes."""

    def __init__(self, make: Callable[[], Callable[[], None]]) -> None:
        self._make, self._users, self._lock = make, 0, Lock()
        if hasattr(os, "register_at_fork"):  # A child must not inherit the lock while another thread has it.
            release = self._lock.release
            os.register_at_fork(before=self._lock.acquire, after_in_parent=release, after_in_child=release)

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._make()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


@contextmanager
def full_precision() -> Iterator[None]:
    """A block without TF32, bfloat16 products or autocast, after which the caller's settings are back."""
    with _NO_TF32, ExitStack() as stack:
        for kind in ("cpu", "cuda", "mps"):
            if kind == "cpu" or torch.is_autocast_enabled(kind):
                # Only the outermost autocast clears its cache, so `mixed_precision` would train on stale weights.
                stack.enter_context(torch.autocast(kind, enabled=False, cache_enabled=False))
        yield


def _forbid_tf32() -> Callable[[], None]:
    """Turn off torch's old flags and its new ones, and return what puts both back.

    Reading an old flag raises while a new one disagrees with it, so the two must agree within the block.
    """
    flags = {operation: operation.fp32_precision for operation in _operations_with_a_flag()}
    for operation in flags:
        operation.fp32_precision = "ieee"
    with _old_flags_allowed():
        products = torch.get_float32_matmul_precision()
        try:
            convolutions = torch.backends.cudnn.allow_tf32
        except RuntimeError:  # It disagrees with "ieee".
            convolutions = True
    _set_flags("highest", False, dict.fromkeys(flags, "ieee"))
    return lambda: _set_flags(products, convolutions, flags)


def _set_flags(products: str, convolutions: bool, flags: dict[Any, str]) -> None:
    with _old_flags_allowed():  # First, as they overwrite the new ones.
        torch.set_float32_matmul_precision(products)
        torch.backends.cudnn.allow_tf32 = convolutions
    for operation, precision in flags.items():
        operation.fp32_precision = "none"  # So it goes on following torch.backends.fp32_precision, if it can.
        if operation.fp32_precision != precision:
            operation.fp32_precision = precision


def _operations_with_a_flag() -> list[Any]:
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):  # Before torch 2.9.
        return []
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    return [backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]


@contextmanager
def _old_flags_allowed() -> Iterator[None]:
    with ExitStack() as stack:
        if torch.__version__.startswith("2.9."):  # Only there does their use warn.
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Please use the new API settings")
        yield


_NO_TF32 = SharedSetting(_forbid_tf32)
