"""A call keeps to the cores that it may use, and shares them with other work without changing a bit."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from gpumaps.runtime import cores
from gpumaps.runtime.row_iteration import in_threads
from gpumaps.runtime.settings import own_settings

needs_gnu_openmp = pytest.mark.skipif(not cores._gnu_openmp(), reason="needs GNU OpenMP on Linux")


def threads():
    return {torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")}


@pytest.fixture
def two_of_eight_cores(monkeypatch):
    """Four threads, on a machine of eight cores with a quota of two."""
    monkeypatch.setattr(cores, "cpu_quota", lambda: 2)
    monkeypatch.setattr(cores, "_allowed_cores", lambda: 8)
    before = torch.get_num_threads()
    with threadpool_limits(4):
        torch.set_num_threads(4)
        yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(("n_jobs", "wanted"), [(None, 2), (-1, 2), (-2, 1), (-9, 1), (3, 3)])
def test_a_call_keeps_to_the_quota_unless_told_a_number(two_of_eight_cores, n_jobs, wanted):
    with own_settings(n_jobs):
        assert threads() == {wanted}
        with own_settings():
            assert threads() == {wanted}
    assert threads() == {4}


def test_calls_that_overlap_leave_the_pools_as_they_were(two_of_eight_cores):
    entered, first_has_left = threading.Event(), threading.Event()

    def second():
        with own_settings():
            entered.set()
            assert first_has_left.wait(60)
            return torch.get_num_threads()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == 4
        with own_settings():
            seen = pool.submit(second)
            assert entered.wait(60)
        first_has_left.set()
    assert seen.result() == 2 and threads() == {4}
    assert "gpumaps-cores" not in [thread.name for thread in threading.enumerate()]


@needs_gnu_openmp
def test_a_call_keeps_to_its_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert cores.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


class Script:
    """In place of the watcher's event and of what it sees: notes each wait, and ends when the looks run out."""

    def __init__(self, monkeypatch, looks):
        self.looks, self.spells, self.teams = list(looks), [], []
        monkeypatch.setattr(cores, "_is_crowded", lambda done: self.looks.pop(0))
        monkeypatch.setattr(cores, "_in_thread", lambda work: self.teams.append(work) or self.teams.pop)

    def is_set(self):
        return not self.looks

    def wait(self, seconds):
        self.spells.append(seconds if self.teams else 0)


@pytest.mark.parametrize(("has_room", "spells"), [(True, [0, 0.25, 1, 4, 4, 0, 0.25]), (False, [0])])
def test_threads_sleep_for_longer_spells_while_the_crowd_stays(monkeypatch, has_room, spells):
    monkeypatch.setattr(cores, "_has_room_for_threads", lambda: has_room)
    script = Script(monkeypatch, [False, True, True, True, True, False, True])
    cores._watch(script)
    assert script.spells == [0, *spells] and not script.teams


def test_a_call_goes_on_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert not cores._has_room_for_threads.__wrapped__()
    with own_settings(2):
        assert torch.get_num_threads() == 2
        assert list(in_threads(abs, [-1, -2, -3])) == [1, 2, 3]


def test_ctrl_c_as_the_watcher_starts_leaves_no_thread(monkeypatch):
    def interrupted(thread):
        start(thread)
        started.append(thread)
        raise KeyboardInterrupt

    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cores._in_thread(threading.Event.wait)
    started[0].join(60)
    assert not started[0].is_alive()


def test_a_brief_call_is_not_watched(monkeypatch):
    looks = []
    monkeypatch.setattr(cores, "_BRIEF", 60)
    monkeypatch.setattr(cores, "_is_crowded", looks.append)
    cores._in_thread(cores._watch)()
    assert not looks


@needs_gnu_openmp
def test_a_program_that_can_open_no_file_is_not_taken_for_crowded(monkeypatch):
    def refuse(path):
        raise OSError("Too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", refuse)
        assert not cores._is_crowded(threading.Event())


@needs_gnu_openmp
@pytest.mark.parametrize("name", ["OMP_WAIT_POLICY", "GOMP_SPINCOUNT"])
def test_a_users_own_wait_policy_stands(monkeypatch, name):
    monkeypatch.setenv(name, "any")
    with own_settings(2):
        assert "gpumaps-cores" not in [thread.name for thread in threading.enumerate()]


# Two threads on one core crowd each other, whatever else the machine is doing.
CROWDED = """
import os, resource, threading, numpy, torch, gpumaps
X, long = numpy.random.default_rng(0).random((2000, 5), numpy.float32), torch.ones(1 << 17)
def sleeps_a_barrier():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw
    for _ in range(100):
        long.mul_(1)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw - before) / 100
def crowd(trainer):
    for task in team:
        os.sched_setaffinity(task, [min(allowed)])
    if trainer.step == 10:
        print(any(sleeps_a_barrier() > 0.9 for _ in range(20)))
def fit(*callbacks):
    return gpumaps.TSNE(max_iter=30, random_state=0, callbacks=callbacks).fit_transform(X)
os.environ["GOMP_SPINCOUNT"] = "unwatched"
alone, allowed, team = fit(), os.sched_getaffinity(0), list(map(int, os.listdir("/proc/self/task")))
del os.environ["GOMP_SPINCOUNT"]
print(numpy.array_equal(fit(crowd), alone))
print(any(sleeps_a_barrier() < 0.5 for _ in range(20)), threading.active_count())
"""


@needs_gnu_openmp
@pytest.mark.skipif(cores.usable_cores() < 2, reason="needs two cores")
def test_crowded_threads_sleep_until_the_fit_ends_and_give_the_same_bits():
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    environment |= dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS"], "2")
    printed = subprocess.check_output([sys.executable, "-c", CROWDED], env=environment, text=True)
    assert printed.split() == ["True", "True", "True", "1"]
