"""Check gpumaps's kernels on a GPU, compare every method with the CPU, and time each stage of four fits.

Each step has a process of its own, as one fault on a card spoils all that follows in the same. The file is kept up
to date throughout. The status is 0 if every step passed. PYTHON names the interpreter.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from gpumaps.io.atomic import atomic_path
from gpumaps.runtime.cores import usable_cores

ROOT = Path(__file__).parents[2]
MEASURE = str(Path(__file__).with_name("measure.py"))
FITS = ("UMAP", "t-SNE", "MAP IT", "encoder")
TEST_FILES = ("kernels", "simulated_device", "steps graphs", "backends search_budgets doctor")
CHECKS_SHARE = 0.45  # Of the time, at most. The timings get whatever the checks leave.
MOST_ROWS_COMPARED = 100_000  # Beyond this the CPU would take the card's time.


@dataclass
class Step:
    """A run of Python, whose output goes to `log`."""

    name: str
    arguments: list[str]
    log: Path = field(init=False)
    process: subprocess.Popen | None = None
    verdict: str = "not run"

    def start(self, folder: str, environment: dict[str, str]) -> None:
        self.log, self.verdict, self.started = Path(folder, self.name), "running", time.monotonic()
        with self.log.open("w") as log:
            command = [sys.executable, "-u", "-X", "faulthandler", *self.arguments]
            self.process = subprocess.Popen(command, cwd=ROOT, env=environment, stdout=log, stderr=log)

    def look(self, is_late: bool) -> None:
        """Note the end of the process, which is brought about if it `is_late`."""
        if (status := self.process.poll()) is None and not is_late:
            return
        if status is None:
            with suppress(psutil.NoSuchProcess):
                for compiler in psutil.Process(self.process.pid).children(recursive=True):
                    compiler.kill()
            self.process.kill()
            self.process.wait()
        outcome = {0: "passed", None: "STOPPED"}.get(status, f"FAILED with status {status}")
        self.verdict = f"{outcome} after {time.monotonic() - self.started:.0f} s"
        print(self.headline, flush=True)

    @property
    def headline(self) -> str:
        return f"{self.name}: {self.verdict}"

    @property
    def section(self) -> str:
        return f"\n==== {self.name}\n{self.log.read_text(errors='replace')}" if self.process else ""


def checks(device: str) -> list[Step]:
    pytest = [
        "-m",
        "pytest",
        "--device",
        device,
        "-m",
        "on_device",
        "-q",
        "-rfEs",
        "--tb=short",
        "-p",
        "no:cacheprovider",
    ]
    steps = [Step("doctor", [MEASURE, "doctor"]), Step("every method", [MEASURE, "methods", device])]
    for names in TEST_FILES:
        steps.append(Step(f"tests of {names}", [*pytest, *(f"tests/devices/test_{name}.py" for name in names.split())]))
    return steps


def timings(device: str, sizes: list[int]) -> list[Step]:
    steps = []
    for rows in sizes:
        devices = dict.fromkeys(["cpu", device] if rows <= MOST_ROWS_COMPARED else [device])
        steps += [Step(f"{fit} on {rows:,} rows", [MEASURE, "time", fit, str(rows), *devices]) for fit in FITS]
    return steps


class Report:
    """Runs steps, and keeps a file of what they have said."""

    def __init__(self, path: Path, title: str, steps: list[Step], folder: str) -> None:
        self.path, self.title, self.steps, self.folder = path, title, steps, folder

    def run(self, steps: list[Step], deadline: float, at_once: int = 1) -> None:
        environment = dict(os.environ)
        if at_once > 1:
            environment["OMP_NUM_THREADS"] = str(max(usable_cores() // at_once, 1))
        waiting, running = list(steps), []
        try:
            while running or (waiting and time.monotonic() < deadline):
                while waiting and len(running) < at_once and time.monotonic() < deadline:
                    waiting[0].start(self.folder, environment)
                    running.append(waiting.pop(0))
                self.write()
                time.sleep(0.5)
                for step in running:
                    step.look(time.monotonic() > deadline)
                running = [step for step in running if step.verdict == "running"]
        finally:
            for step in running:
                step.look(is_late=True)
            self.write()

    def write(self) -> None:
        lines = [self.title, *(step.headline for step in self.steps)]
        with atomic_path(self.path) as temporary:
            temporary.write_text("\n".join(lines) + "\n" + "".join(step.section for step in self.steps), "utf-8")


def main() -> int:
    parser = argparse.ArgumentParser("scripts/check-card", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N or mps; cpu rehearses (default: cuda)")
    parser.add_argument("--out", type=Path, default=Path("card-report.txt"), help="(default: card-report.txt)")
    parser.add_argument("--minutes", type=float, default=9, help="the limit for all steps together (default: 9)")
    parser.add_argument(
        "--rows", type=int, nargs="+", help="the sizes to time (default: 70000 1000000; in a rehearsal, 70000 150000)"
    )
    options, started = parser.parse_args(), psutil.Process().create_time() - time.time() + time.monotonic()
    allowed = 60 * options.minutes - 5
    probe = subprocess.run([sys.executable, MEASURE, "name", options.device], capture_output=True, text=True)
    if probe.returncode:
        parser.error(probe.stderr.strip().splitlines()[-1])

    sizes = options.rows or [70_000, 150_000 if options.device == "cpu" else 1_000_000]
    first, later = checks(options.device), timings(options.device, sizes)
    title = f"scripts/check-card on {probe.stdout.strip()}, {usable_cores()} cores, {time.strftime('%Y-%m-%d')}"
    print(f"{title}. Writing {options.out} ...", flush=True)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        report = Report(options.out, title, first + later, folder)
        report.run(first, started + CHECKS_SHARE * allowed, at_once=min(usable_cores(), len(first)))
        for place, step in enumerate(later):
            # One that hangs leaves the others half of what remains.
            left = started + allowed - time.monotonic()
            report.run([step], time.monotonic() + (left if place == len(later) - 1 else left / 2))
    n_passed = sum(step.verdict.startswith("passed") for step in report.steps)
    print(f"{n_passed} of {len(report.steps)} steps passed. The report is {options.out}.")
    return n_passed < len(report.steps)


if __name__ == "__main__":
    sys.exit(main())
