"""Refusing at once what cannot fit in memory."""

from pathlib import Path

import psutil
import torch


class TooLargeError(ValueError):
    """A request that needs more memory than there is."""


def free_memory(device: torch.device | str = "cpu") -> int:
    """The bytes that this process could still get on `device`."""
    if torch.device(device).type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(0, min(psutil.virtual_memory().available, *_room_under_limits()))


def require_memory(n_bytes: float, what: str, cure: str, device: torch.device | str = "cpu") -> None:
    """Raise a `TooLargeError` if `what` needs more than is free. `cure` says what would fit."""
    if n_bytes > 1 << 26 and n_bytes > (free := free_memory(device)):
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB is free on {device}. {cure}"
        )


def _room_under_limits() -> list[int]:
    """What `ulimit` and a container's limit leave."""
    room, process = [1 << 62], psutil.Process()
    if hasattr(psutil, "RLIMIT_AS"):
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(most - taken)
    try:
        room.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss)
    except (OSError, ValueError):
        return room
    return room
