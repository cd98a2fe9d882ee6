"""Sizing work to the memory there is, and saying what to change when it cannot fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil
import torch

from gpumaps.runtime.control_groups import memory_left

_LARGEST_BLOCK = 1 << 28
_CACHE_LINE = 64
# What torch, cuFFT, cuBLAS, Triton and KeOps say in the plain RuntimeErrors that they raise.
_SIGNS_OF_NO_MEMORY = ("out of memory", "out_of_memory", "can't allocate memory", "not enough memory", "alloc_failed")
_COSTLY_ARGUMENTS = ("batch_size", "n_neighbors", "perplexity", "n_landmarks", "n_inliers", "n_outliers", "n_negatives")
_COSTLY_OPTIONS = ("hidden", "channels")


class TooLargeError(ValueError):
    """A request that needs more memory than there is, `on_host` or on a GPU."""

    def __init__(self, message: str, on_host: bool = True) -> None:
        super().__init__(message)
        self.on_host = on_host


def free_memory(device: torch.device | str = "cpu") -> int:
    """The bytes that this process could still get on `device`."""
    if torch.device(device).type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if torch.device(device).type == "mps":
        return max(0, torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    return max(0, min(psutil.virtual_memory().available, *_room_under_ulimit(), *memory_left()))


def require_memory(n_bytes: float, what: str, cure: str, device: torch.device | str = "cpu") -> None:
    """Raise a `TooLargeError` if `what` needs more than is free. `cure` says what would fit."""
    if n_bytes > 1 << 26 and n_bytes > (free := free_memory(device)):
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB is free on {device}. "
            + cure,
            torch.device(device).type == "cpu",
        )


def block_size(device: torch.device, on_cpu: int, bytes_each: int) -> int:
    """The elements to work on at once: a size that suits the cache on a CPU, else a quarter of what is free."""
    if device.type == "cpu":
        return on_cpu
    return max(1, min(free_memory(device) // (4 * bytes_each), _LARGEST_BLOCK))


def allocate(
    shape: Sequence[int], dtype: torch.dtype = torch.float32, device: torch.device | str = "cpu"
) -> torch.Tensor:
    """`torch.empty` for a large tensor, which on the host begins with a cache line and comes from NumPy.

    NumPy asks for huge pages, which are far quicker to fill for the first time and to read at random.
    A SIMD vector that straddles two cache lines takes twice as long to read.
    """
    size = math.prod(shape) * dtype.itemsize
    if torch.device(device).type != "cpu" or not size:
        return torch.empty(shape, dtype=dtype, device=device)
    room = np.empty(size + _CACHE_LINE, np.uint8)
    return torch.from_numpy(room[-room.ctypes.data % _CACHE_LINE :][:size]).view(dtype).view(shape)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed, on the host or on a device."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _SIGNS_OF_NO_MEMORY)


@contextmanager
def explain_out_of_memory(arguments: Mapping[str, Any], device: torch.device | str = "cpu") -> Iterator[None]:
    """Turn a failed allocation within a block into a `TooLargeError` that names which `arguments` to lower."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        on_host = isinstance(error, MemoryError) or "CPUAllocator" in str(error) or torch.device(device).type == "cpu"
        raise TooLargeError(
            f"Out of memory on {'cpu' if on_host else device}. To need less, {_cures(arguments, on_host)}.", on_host
        ) from error


def _cures(arguments: Mapping[str, Any], on_host: bool) -> str:
    names = [name for name in _COSTLY_ARGUMENTS if arguments.get(name)]
    if "encoder" in arguments and arguments["encoder"] is None and "batch_size" in names:
        names.remove("batch_size")  # Free coordinates take every row in every step.
    if arguments.get("n_components", 2) > 2:
        names.append("n_components")
    cures = [*_network_cures(arguments), *(f"lower {name} (now {arguments[name]})" for name in names)]
    cures.append("fit a sample of the rows and transform the rest")
    return ", or ".join(cures if on_host else [*cures, "use device='cpu'"])


def _network_cures(arguments: Mapping[str, Any]) -> Iterator[str]:
    for role in ("encoder", "decoder"):
        network = arguments.get(role)
        if isinstance(network.get("module") if isinstance(network, Mapping) else network, torch.nn.Module):
            yield f"take a smaller {role}"
        elif isinstance(network, Mapping):
            yield from (f"lower the {role}'s {key} (now {network[key]})" for key in _COSTLY_OPTIONS if network.get(key))


def _room_under_ulimit() -> list[int]:
    room, process = [1 << 62], psutil.Process()
    if hasattr(psutil, "RLIMIT_AS"):
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(most - taken)
    return room
