"""The limits that Linux's control groups put on this process: a container's, a SLURM job's or a systemd service's."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

# By version: the file of the limit, and the lines of memory.stat that count what the kernel cannot drop.
_MEMORY = {1: ("memory.limit_in_bytes", ("total_rss", "total_shmem")), 2: ("memory.max", ("anon", "shmem"))}
_CPU = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The lowest CPU quota, in cores and rounded up."""
    quotas = []
    for folder, version in _groups("cpu", root):
        with suppress(OSError, ValueError):  # No quota is "max" in version 2, and -1 in version 1.
            quota, period = map(int, " ".join((folder / name).read_text() for name in _CPU[version]).split())
            if quota > 0 and period > 0:
                quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def memory_left(root: Path = Path("/")) -> list[int]:
    """The bytes that each memory limit leaves. A file's pages count as free, as they are dropped to make room."""
    room = []
    for folder, version in _groups("memory", root):
        limit, counted = _MEMORY[version]
        with suppress(OSError, ValueError):
            room.append(int((folder / limit).read_text()) - _memory_held(folder, counted))
    return room


def _memory_held(group: Path, counted: tuple[str, ...]) -> int:
    """What all of a group's processes hold, such as a job's other ranks, or else what this one does."""
    with suppress(OSError, ValueError, KeyError):
        lines = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int(lines[counted[0]]) + int(lines.get(counted[1], 0))
    own = psutil.Process().memory_info()
    return own.rss - getattr(own, "shared", 0)


def _groups(controller: str, root: Path) -> Iterator[tuple[Path, int]]:
    """The folder and the version of each of this process's groups, and of their parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            # In a container the group may have the host's name for it, and yet be mounted at the top.
            for folder in (Path(group), *Path(group).parents):
                yield mount / str(folder).lstrip("/"), 1 if controllers else 2
