"""Contenders that stay warm and fit in turns, so that a slow spell of the machine falls on both sides of a ratio."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median
from typing import Any, TypeAlias

from contenders import Contender
from race import Settings, python_of

Run: TypeAlias = dict[str, Any]
Runner: TypeAlias = Callable[[int], Run]

LONGEST_REPEATED = 60  # seconds


class WorkerError(RuntimeError):
    """A contender's process ended, as that of a peer that is not installed does."""


@contextmanager
def warm(contender: Contender, X: Any, settings: Settings, environment: Mapping[str, str] = {}) -> Iterator[Runner]:
    """A function from a seed to a fit's "map", "seconds", "cpu" and "peak", in a process that has warmed up."""
    command, pipe = [python_of(contender), str(Path(__file__).with_name("worker.py"))], subprocess.PIPE
    environment = {**os.environ, **contender.environment, **environment}
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, env=environment) as process,
    ):

        def ask(request: Any) -> Any:
            try:
                pickle.dump(request, process.stdin, protocol=5)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (EOFError, BrokenPipeError):
                log.seek(0)
                raise WorkerError(f"{contender.label} failed:\n{log.read().strip() or 'killed'}") from None

        try:
            ask((contender, X, settings.device))
            yield ask
        finally:
            process.kill()
            with suppress(BrokenPipeError):
                process.stdin.close()


def in_turns(runners: Sequence[Runner], repeats: int) -> list[list[Run]]:
    """Each runner's runs. One that takes over a minute runs once."""
    runs: list[list[Run]] = [[] for _ in runners]
    for seed in range(repeats):
        for runner, done in zip(runners, runs, strict=True):
            if not done or done[0]["seconds"] <= LONGEST_REPEATED:
                done.append(runner(seed))
    return runs


def middle(runs: Sequence[Run], key: str = "seconds") -> float:
    return median(run[key] for run in runs)


def ratios(runs: Sequence[Run], yardstick: Sequence[Run]) -> list[float]:
    """The ratio of times in each turn. A single run is set against the yardstick's runs before and after it."""
    if len(runs) == 1:
        return [runs[0]["seconds"] / middle(yardstick[:2])]
    return [run["seconds"] / other["seconds"] for run, other in zip(runs, yardstick, strict=False)]


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    """So many other processes compute throughout the block. They stop by themselves if this one is killed."""
    code = "import os\nparent = os.getppid()\nprint(flush=True)\nwhile os.getppid() == parent: sum(range(100_000))"
    processes = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in range(count)]
    try:
        for process in processes:
            process.stdout.readline()
        yield
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def check_out(revision: str, folder: str) -> None:
    """Put the package as a git revision had it into a folder."""
    archive = subprocess.run(
        ["git", "archive", revision, "gpumaps"], cwd=Path(__file__).parents[2], capture_output=True
    )
    if archive.returncode:
        raise SystemExit(f"--against {revision}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
