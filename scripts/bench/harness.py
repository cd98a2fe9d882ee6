"""A race: contenders stay warm in processes of their own and take turns, so a slow spell falls on all alike."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any, TypeAlias

from contenders import Contender
from jobs import Run

import gpumaps
from gpumaps.viz import save_plot

Row: TypeAlias = dict[str, Any]
Judge: TypeAlias = Callable[[Run], Mapping[str, float]]

LONGEST_REPEATED = 25  # seconds


@dataclass(frozen=True)
class Settings:
    """The command line's choices. `earlier` is a folder with another revision of the package, which races too."""

    data: str = "fashion_mnist"
    labels: str | None = None
    rows: int | None = None
    files: Path | None = None
    device: str = "cpu"
    repeats: int = 3
    with_peers: bool = True
    skipped: Sequence[str] = ()
    earlier: Path | None = None
    out: Path = Path("runs/benchmark")
    is_strict: bool = False

    @property
    def data_name(self) -> str:
        return "Fashion-MNIST" if self.data == "fashion_mnist" else Path(self.data).name

    def leave_out(self, what: str, why: str) -> None:
        """Go on without something, unless the results are to be recorded."""
        if self.is_strict:
            raise SystemExit(f"The recorded results need {what}: {why}")
        print(f"Left out {what}: {why}", file=sys.stderr)


def python_of(contender: Contender) -> str:
    return sys.executable if contender.is_ours else str(Path(os.environ["PEERS_ENVIRONMENT"], "bin", "python"))


class WorkerError(RuntimeError):
    """A contender's process ended, as that of a peer that is not installed does."""


class _Worker:
    """A contender's process, which ends with `stack`."""

    def __init__(self, contender: Contender, stack: ExitStack) -> None:
        self.contender, self.runs = contender, []
        self._log = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        command, pipe = [python_of(contender), Path(__file__).with_name("worker.py")], subprocess.PIPE
        environment = os.environ | contender.environment
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self._log, env=environment)
        stack.callback(self._stop)

    def send(self, request: Any) -> None:
        with suppress(BrokenPipeError):  # `receive` says why.
            pickle.dump(request, self._process.stdin, protocol=5)
            self._process.stdin.flush()

    def receive(self) -> Any:
        try:
            return pickle.load(self._process.stdout)
        except EOFError:
            self._process.wait()
            self._log.seek(0)
            raise WorkerError(self._log.read().strip() or "it was killed") from None

    def _stop(self) -> None:
        self._process.kill()
        with suppress(BrokenPipeError):
            self._process.stdin.close()
        self._process.wait()


def race(
    title: str,
    contenders: Sequence[Contender],
    X: Any,
    y: Any,
    judge: Judge,
    settings: Settings,
    n_first: int | None = None,
) -> Iterator[Row]:
    """A row for each contender, with the medians of its time and of what `judge` says of its runs.

    Each one's map is drawn into the output folder.
    """
    print(f"{title} ...", file=sys.stderr, flush=True)
    task = (X, y, n_first or X.shape[0], settings.device)
    for label, runs in _take_turns(list(_entrants(contenders, settings)), task, settings).items():
        seconds, verdicts = median(run["seconds"] for run in runs), [judge(run) for run in runs]
        scores = {name: float(median(verdict[name] for verdict in verdicts)) for name in verdicts[0]}
        yield {"group": title, "name": label, "seconds": seconds, **scores}
        if (Z := runs[0].get("map")) is not None:
            name = re.sub(r"\W+", "-", f"{title} {label}").lower()
            save_plot(Z, settings.out / f"{name}.png", None if y is None else y[: len(Z)], title=label)


def with_ratios(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows of a race, each with its time over the first one's."""
    yardstick = None
    for row in rows:
        yardstick = yardstick or row["seconds"]
        yield {key: row[key] for key in ("group", "name", "seconds")} | {"ratio": row["seconds"] / yardstick} | row


def _entrants(contenders: Sequence[Contender], settings: Settings) -> Iterator[Contender]:
    for contender in contenders:
        if contender.label not in settings.skipped and (contender.is_ours or settings.with_peers):
            yield contender
            if contender.is_ours and settings.earlier:
                label = f"{contender.label}, at {settings.earlier.name}"
                yield replace(contender, label=label, environment={"PYTHONPATH": str(settings.earlier)})


def _take_turns(contenders: Sequence[Contender], task: tuple[Any, ...], settings: Settings) -> dict[str, list[Run]]:
    with ExitStack() as stack:
        workers = [_Worker(contender, stack) for contender in contenders]

        def hear(worker: _Worker) -> None:
            try:
                if run := worker.receive():
                    worker.runs.append(run)
            except WorkerError as error:
                settings.leave_out(worker.contender.label, str(error).splitlines()[-1])
                workers.remove(worker)

        # They warm up side by side, as that is not timed.
        for worker in workers:
            worker.send((worker.contender, *task))
        for worker in list(workers):
            hear(worker)
        for seed in range(settings.repeats):
            for worker in list(workers):
                if not worker.runs or worker.runs[0]["seconds"] <= LONGEST_REPEATED:
                    worker.send(seed)
                    hear(worker)
        return {worker.contender.label: worker.runs for worker in workers}


def scores(X: Any, labels: Any, *names: str, **options: Any) -> Judge:
    """A judge that gives these scores of `evaluate` for the map, where they exist; "peak" is the process's memory."""

    def judge(run: Run) -> dict[str, float]:
        found = {**gpumaps.evaluate(X, run["map"], labels, **options), "peak": run["peak"]}
        return {name: found[name] for name in names if name in found}

    return judge
