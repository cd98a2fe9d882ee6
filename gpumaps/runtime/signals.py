"""Stopping in good order on Ctrl-C, and on the signals with which schedulers and terminals end a process."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stop:
    """Notes a request to stop, and raises KeyboardInterrupt for it unless it `can_wait`."""

    def __init__(self) -> None:
        self.is_requested = self.can_wait = False
        self.ending: int | None = None
        self._process = os.getpid()

    def __call__(self, number: int, frame: Any) -> None:
        if os.getpid() != self._process:  # A forked worker has nothing to save, and its pool waits for its end.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        is_repeated, self.is_requested = self.is_requested, True
        if number != signal.SIGINT:
            self.ending = number
            if is_repeated:  # SLURM signals every process of a job, and torchrun then signals its ranks again.
                return
        if is_repeated or not self.can_wait:
            raise KeyboardInterrupt


@contextmanager
def stopping_in_order() -> Iterator[Stop]:
    """A block that SIGTERM and SIGHUP unwind as Ctrl-C does, before they end the process as they would have.

    A signal that the caller's program handles or ignores is left to it.
    """
    if threading.current_thread() is not threading.main_thread():
        yield Stop()
        return
    defaults = {signal.SIGINT: signal.default_int_handler} | dict.fromkeys(_ENDING, signal.SIG_DFL)
    for outer in map(signal.getsignal, defaults):
        if isinstance(outer, Stop):
            yield outer
            return
    stop = Stop()
    try:
        with ExitStack() as undo:
            for number, default in defaults.items():
                if signal.getsignal(number) is default:
                    undo.callback(signal.signal, number, signal.signal(number, stop))
            yield stop
    finally:
        if stop.ending is not None:
            signal.raise_signal(stop.ending)
            raise SystemExit(128 + stop.ending)  # A container's first process is immune to its own signals.
