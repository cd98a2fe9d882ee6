"""The CPU cores that this process may use, and sharing them with other work.

GNU OpenMP, which runs torch's threads and Numba's on Linux, has a thread spin for milliseconds while it waits for
another. That is quickest on cores of one's own. On shared cores it spins away the time that the other thread needs, at
each of a step's dozens of barriers. So a watcher has the threads sleep instead for as long as they queue for a core.
How they wait changes neither their number nor their parts of the work, and so no bit of a result.
"""

import ctypes
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Event, Thread, get_native_id
from typing import Any

from gpumaps.runtime.control_groups import cpu_quota

_LOOK = 0.04  # Seconds over which queueing is measured: several of the scheduler's turns.
_BRIEF = 0.01  # Seconds in which a call is not watched, so that a short one never waits for all threads to be read.
_CROWDED = 0.2  # The share of that time in a queue. A thread that shares its core with one other has a half.
_FIRST_SPELL, _LONGEST_SPELL = 0.25, 4.0  # Seconds of sleeping before spinning is tried again.


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if a container's quota pays for fewer."""
    return min(_allowed_cores(), cpu_quota() or sys.maxsize)


def watch_for_crowding() -> Callable[[], None]:
    """Have waiting threads sleep whenever the cores are crowded, until the function that this returns is called."""
    if not _gnu_openmp() or {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys():  # The user has chosen.
        return lambda: None
    try:
        return _in_thread(_watch)
    except RuntimeError:  # No more threads are allowed.
        return lambda: None


def _watch(done: Event) -> None:
    spell = 0.0
    done.wait(_BRIEF)
    while not done.is_set():
        start = time.perf_counter()
        if not _is_crowded(done):
            spell = 0.0
            done.wait(4 * (time.perf_counter() - start))
        elif _has_room_for_threads():
            # Sleepers queue as they wake even on an idle machine, so only spinning shows that the crowd has gone.
            spell = min(4 * spell or _FIRST_SPELL, _LONGEST_SPELL)
            with suppress(RuntimeError), _without_spinning():
                done.wait(spell)
        else:
            return


def _is_crowded(done: Event) -> bool:
    """Whether any thread of this process spends much of the next moment queueing for a core."""
    start, cpu = time.perf_counter(), time.thread_time()
    before = _seconds_queued()
    if done.wait(max(_LOOK, 20 * (time.thread_time() - cpu))):  # Hundreds of threads take long to read.
        return False
    longest = max((now - before.get(thread, 0) for thread, now in _seconds_queued().items()), default=0)
    return longest > _CROWDED * (time.perf_counter() - start)


def _seconds_queued() -> dict[str, float]:
    """How long each of this process's other threads has been ready to run but without a core."""
    # Python's own reading would hand the interpreter to and fro at every call, and hold up the fit each time.
    libc, text, queued = ctypes.PyDLL(None), ctypes.create_string_buffer(64), {}
    try:
        threads = os.listdir("/proc/self/task")  # noqa: PTH208
    except OSError:  # The program has as many files open as it may.
        return {}
    for thread in set(threads) - {str(get_native_id())}:
        if (file := libc.open(f"/proc/self/task/{thread}/schedstat".encode(), os.O_CLOEXEC)) >= 0:
            if libc.read(file, text, ctypes.c_size_t(len(text))) > 0:
                queued[thread] = int(text.raw.split()[1]) / 1e9
            libc.close(file)
    return queued


@contextmanager
def _without_spinning() -> Iterator[None]:
    """A block in which OpenMP's threads sleep as they wait.

    The wait policy is read only as the library loads, but it hardly spins while it has more threads than there are
    cores. So a thread holds a team of that many, all asleep, which ends when it does.
    """

    def hold_a_team(done: Event) -> None:
        openmp = _gnu_openmp()
        openmp.GOMP_parallel(openmp.omp_get_thread_num, None, _allowed_cores() + 1, 0)  # Any trifle will do as work.
        done.wait()

    stop = _in_thread(hold_a_team)
    try:
        yield
    finally:
        stop()


@cache
def _has_room_for_threads() -> bool:
    """Whether `ulimit` and the container leave room for that team twice over. OpenMP would abort for want of it."""
    stops = []
    try:
        for _ in range(2 * _allowed_cores()):
            stops.append(_in_thread(Event.wait))
    except RuntimeError:
        return False
    finally:
        for stop in stops:
            stop()
    return True


def _in_thread(work: Callable[[Event], object]) -> Callable[[], None]:
    """Start `work` on an event, and return what sets the event and waits for the end."""
    done = Event()
    thread = Thread(target=work, args=[done], name="gpumaps-cores", daemon=True)
    try:
        thread.start()
    except BaseException:  # Ctrl-C may come when the thread is running already.
        done.set()
        raise

    def stop() -> None:
        done.set()
        thread.join()

    return stop


def _allowed_cores() -> int:
    if openmp := _gnu_openmp():  # Under OMP_PROC_BIND, this thread's own affinity is one core.
        return openmp.omp_get_num_procs()
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _gnu_openmp() -> Any:
    """The OpenMP that torch has loaded for the whole process, if it is GNU's on Linux. Others yield as they spin."""
    import torch  # noqa: F401

    if sys.platform != "linux" or not Path("/proc/self/task").is_dir():
        return None
    loaded = ctypes.CDLL(None)
    return loaded if hasattr(loaded, "GOMP_parallel") and not hasattr(loaded, "kmp_set_blocktime") else None
