"""Choosing a device, and the few operations whose best form depends on the device."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps.runtime.memory import is_out_of_memory
from gpumaps.runtime.settings import is_forked

ARGMAX_GROUP = 64


def resolve_device(device: Any) -> torch.device:
    """The device that an argument names; "auto" is CUDA if there is a card that torch can use."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() and _is_usable_else_warn(_current_card()) else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda', 'cuda:N' or 'mps', not {device!r}.") from None
    if chosen.type == "cuda":
        if (chosen.index or 0) >= torch.cuda.device_count():
            raise ValueError(
                f"device={str(device)!r} was asked for, but torch {torch.__version__} sees "
                f"{torch.cuda.device_count()} CUDA devices. Install a CUDA build of torch, or use device='cpu'."
            )
        index = _current_card() if chosen.index is None else chosen.index
        if fault := card_fault(index):
            raise ValueError(f"{fault} Or use device='cpu'.")
        return torch.device("cuda", index)
    if chosen.type == "mps":
        if is_forked():
            raise RuntimeError("An Apple GPU cannot be used in a forked process. Use the 'spawn' start method.")
        if not torch.backends.mps.is_available():
            raise ValueError("device='mps' was asked for, but torch sees no Apple GPU. Use device='cpu'.")
        return torch.device("mps", 0)  # As its tensors name it.
    return chosen


@cache
def card_fault(index: int) -> str | None:
    """Why torch cannot compute on a CUDA card that it sees, and the cure; None if it can."""
    try:
        _run_a_kernel(index)
    except RuntimeError as error:
        if "spawn" in str(error):  # Torch's own advice to a forked process.
            raise
        if is_out_of_memory(error):  # That may pass, and a fit explains it.
            return None
        reason = str(error).partition("\n")[0]
        if not any(sign in reason for sign in ("no kernel image", "invalid device function")):
            return f"Torch {torch.__version__} cannot use cuda:{index} ({reason}). Check the driver with nvidia-smi."
        major, minor = torch.cuda.get_device_capability(index)
        return (
            f"Torch {torch.__version__} has no kernels for cuda:{index}, which is sm_{major}{minor}; it was built for "
            f"{', '.join(torch.cuda.get_arch_list())}. Install a build for this card from pytorch.org."
        )
    return None


@cache
def _is_usable_else_warn(index: int) -> bool:
    if fault := card_fault(index):
        warnings.warn(f"{fault} Using the CPU.", RuntimeWarning, stacklevel=3)
    return not fault


def _current_card() -> int:
    """Without starting CUDA, which is left to `card_fault`."""
    return torch.cuda.current_device() if torch.cuda.is_initialized() else 0


def _run_a_kernel(index: int) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torch.cuda")  # It warns of such a card in several ways as it starts.
        torch.ones(1, device=torch.device("cuda", index)).add_(1).item()


def working_dtype(rows: Any, device: torch.device) -> torch.dtype:
    """The precision of an array, tensor or sparse matrix of floats, as far as `device` has it."""
    return torch.float32 if rows.dtype.itemsize == 4 or device.type == "mps" else torch.float64


def has_factorizations(device: torch.device) -> bool:
    """Whether every torch that we accept has Cholesky's and QR there."""
    return device.type in ("cpu", "cuda")


@contextmanager
def borrowed_generators(device: torch.device) -> Iterator[Callable[[int], None]]:
    """Yield a function that seeds torch's generators for the host and `device`, and put their states back after."""
    generators = [torch.default_generator]
    if device.type == "cuda":
        generators.append(torch.cuda.default_generators[device.index])
    states = [generator.get_state() for generator in generators]

    def seed(number: int) -> None:
        for generator in generators:
            generator.manual_seed(number)

    try:
        yield seed
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def upload(tensor: Tensor, device: torch.device, out: Tensor | None = None) -> Tensor:
    """A host tensor on `device`. On CUDA it goes through pinned memory, so the host does not wait for the copy."""
    is_pinned = device.type == "cuda" and tensor.device.type == "cpu"
    tensor = tensor.pin_memory() if is_pinned else tensor
    return tensor.to(device, non_blocking=is_pinned) if out is None else out.copy_(tensor, non_blocking=is_pinned)


def gram(rows: Tensor) -> Tensor:
    """``rows.T @ rows``. NumPy computes only one triangle of it, so is twice as quick as torch."""
    if rows.device.type != "cpu" or rows.shape[1] < 256:
        return rows.T @ rows
    array = rows.numpy()
    return torch.from_numpy(array.T @ array)


def median(values: Tensor, dim: int = 0) -> Tensor:
    """``values.median(dim).values``, which CUDA refuses under ``torch.use_deterministic_algorithms(True)``."""
    if values.device.type == "cpu":
        return values.median(dim).values
    ordered = values.sort(dim).values
    middle, last = ordered.select(dim, (values.shape[dim] - 1) // 2), ordered.select(dim, -1)
    return torch.where(last.isnan(), last, middle)  # NaN sorts last.


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """``values.kthvalue(k).values``, which `mps` lacks and CUDA's deterministic mode refuses."""
    return values.kthvalue(k).values if values.device.type == "cpu" else values.sort().values[..., k - 1]


def row_argmax(rows: Tensor) -> Tensor:
    """``rows.argmax(dim=1)``. On a CPU `amax` is twenty times as fast, so whole groups of columns are tried first."""
    if rows.device.type != "cpu" or rows.shape[1] % ARGMAX_GROUP:
        return rows.argmax(dim=1)
    groups = rows.unflatten(1, (-1, ARGMAX_GROUP))
    best = groups.amax(dim=2).argmax(dim=1)
    within = groups.gather(1, best[:, None, None].expand(-1, 1, ARGMAX_GROUP))[:, 0]
    return best * ARGMAX_GROUP + within.argmax(dim=1)


def running_sums(rows: Tensor) -> Tensor:
    """``rows.cumsum(dim=1)`` of short rows of floats, which CUDA may refuse in the same mode."""
    if rows.device.type == "cpu":
        return rows.cumsum(dim=1)
    return rows @ rows.new_ones((rows.shape[1], rows.shape[1])).triu_()


def share(array: np.ndarray) -> Tensor:
    """A tensor over an array's memory, which may be read-only and must not be written to."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
