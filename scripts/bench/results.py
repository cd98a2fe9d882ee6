"""The file of recorded results, and the stamp that says what was measured where."""

import json
import platform
import subprocess
from datetime import date
from pathlib import Path
from typing import Any

import torch

import gpumaps
from gpumaps.io.atomic import atomic_path
from gpumaps.runtime.cores import usable_cores

ROOT = Path(__file__).parents[2]
FILE = ROOT / "docs/benchmarks.json"


def git(*arguments: str) -> bytes:
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr.decode().strip())
    return done.stdout


def stamp() -> dict[str, Any]:
    """The commit is the last that changed the package."""
    if git("status", "--porcelain", "gpumaps"):
        raise SystemExit("The package has changes that are not committed, so no commit could be named. Commit them.")
    return {
        "version": gpumaps.__version__,
        "commit": git("log", "-1", "--format=%h", "--", "gpumaps").decode().strip(),
        "cpu": _processor(),
        "cores": usable_cores(),
        "torch": torch.__version__,
    }


def _processor() -> str:
    """A virtual machine may give only a brand, so the numbers of the model and its widest instructions go with it."""
    info, instructions = Path("/proc/cpuinfo"), torch.backends.cpu.get_cpu_capability()
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    if "cpu family" not in fields:
        return f"{platform.processor() or platform.machine()} ({instructions})"
    return f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']}, {instructions})"


def load() -> dict[str, Any]:
    return json.loads(FILE.read_text("utf-8"))


def record(suite: str, rows: list[dict[str, Any]], stamp: dict[str, Any]) -> None:
    """Put a suite's rows in the file. Those of other suites stay only if they have the same stamp."""
    kept = load()["suites"] if FILE.exists() and load()["stamp"] == stamp else {}
    rounded = [{key: float(f"{x:.4g}") if isinstance(x, float) else x for key, x in row.items()} for row in rows]
    results = {"stamp": stamp, "date": date.today().isoformat(), "suites": kept | {suite: rounded}}
    with atomic_path(FILE) as temporary:
        temporary.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", "utf-8")
