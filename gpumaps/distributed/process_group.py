"""Exchanges among several ranks, over torch.distributed. All are here but DistributedDataParallel's own."""

import secrets
import time
import warnings
from collections.abc import Callable
from datetime import timedelta
from itertools import pairwise
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from gpumaps.runtime.ranks import Ranks

T = TypeVar("T")

# How long a rank waits for one that is alive but silent. NCCL's own 10 minutes are too few for a large search.
PATIENCE = timedelta(minutes=30)
_BACKENDS = {"cpu": "gloo", "cuda": "nccl"}


def start_default_group() -> None:
    """Join the ranks that RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT describe."""
    store, rank, size = next(dist.rendezvous("env://", timeout=PATIENCE))
    store = dist.PrefixStore(_fresh_prefix(dist.PrefixStore("gpumaps", store), rank, size), store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=PATIENCE)


def _fresh_prefix(store: Any, rank: int, size: int) -> str:
    """A prefix for keys that all living ranks share, and no earlier ones have used.

    torchrun's store outlives a restart, with the dead ranks' addresses in it. Its count of restarts will not serve,
    as that can differ between machines. So each rank asks rank 0, under a name that no old answer has.
    """
    name = secrets.token_hex(8)
    if rank:
        store.set(f"question/{rank}", name)
        prefix = store.get(f"answer/{name}").decode()
        store.add(f"joined/{prefix}", 1)
        return prefix
    deadline = time.monotonic() + PATIENCE.total_seconds()
    while store.add(f"joined/{name}", 0) < size - 1:
        if time.monotonic() > deadline:
            raise ConnectionError(f"Not all of the {size} ranks have started. Check WORLD_SIZE and MASTER_ADDR.")
        for other in range(1, size):
            store.set(f"answer/{store.get(f'question/{other}').decode()}", name)
        time.sleep(0.02)
    return name


class ProcessGroup(Ranks):
    """The exchanges of `Ranks`, for `size` processes."""

    def __init__(self, rank: int, size: int, groups: dict[str, Any] | None) -> None:
        self.rank, self.size, self.groups = rank, size, groups
        self.has_warned = False

    def bounds(self, n: int) -> list[int]:
        """Where each rank's run of `n` rows starts, and then `n`."""
        return [rank * n // self.size for rank in range(self.size + 1)]

    def group(self, device_type: str) -> Any:
        """The process group that carries tensors of this kind of device."""
        if self.groups is None:
            raise RuntimeError("This graph was sharded among ranks, and cannot be read outside their use_ranks block.")
        if device_type not in self.groups:
            self.groups[device_type] = dist.new_group(backend=_BACKENDS[device_type], timeout=PATIENCE)
        return self.groups[device_type]

    def sum(self, tensor: Tensor) -> Tensor:
        total = tensor.detach().clone(memory_format=torch.contiguous_format)
        self._call(dist.all_reduce, total.device.type, total)
        return total

    def any(self, *flags: bool) -> list[bool]:
        return self.sum(torch.tensor(flags, dtype=torch.int32, device="cpu")).bool().tolist()

    def gather(self, own: Tensor, n: int | None = None, out: Tensor | None = None) -> Tensor:
        lengths = self.objects(len(own)) if n is None else [b - a for a, b in pairwise(self.bounds(n))]
        padded = own.new_zeros((max(lengths), *own.shape[1:]))  # gloo gathers only tensors of one size.
        padded[: len(own)] = own.detach()
        parts = [torch.empty_like(padded) for _ in lengths]
        self._call(dist.all_gather, own.device.type, parts, padded)
        return torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)], out=out)

    def deliver(self, items: Tensor, addressees: Tensor) -> Tensor:
        """Send each row of `items` to the rank that it is addressed to, and return those sent here."""
        sent = addressees.bincount(minlength=self.size).tolist()
        received = [counts[self.rank] for counts in self.objects(sent)]
        arrivals = items.new_empty((sum(received), *items.shape[1:]))
        departures = items[addressees.argsort(stable=True)]
        self._call(dist.all_to_all_single, items.device.type, arrivals, departures, received, sent)
        return arrivals

    def from_first(self, tensor: Tensor) -> Tensor:
        copy = tensor.detach().clone(memory_format=torch.contiguous_format)
        self._call(dist.broadcast, copy.device.type, copy, 0)
        return copy

    def objects(self, own: T) -> list[T]:
        everyone = [own] * self.size
        self._call(dist.all_gather_object, "cpu", everyone, own)
        return everyone

    def collect(self, own: T) -> list[T]:
        everyone = None if self.rank else [own] * self.size
        self._call(dist.gather_object, "cpu", own, everyone, 0)
        return everyone or []

    def on_first(self, work: Callable[[], T]) -> T:
        outcome: list[Any] = [None, None]
        if not self.rank:
            try:
                outcome[0] = work()
            except ValueError as error:
                outcome[1] = str(error)
        self._call(dist.broadcast_object_list, "cpu", outcome, 0)
        if outcome[1] is not None:
            raise ValueError(outcome[1])
        return outcome[0]

    def warn_unsharded(self) -> None:
        if not (self.rank or self.has_warned):
            warnings.warn(
                "This method, loss or start is not fully sharded: every rank holds its whole graph or repeats its "
                "work. The map is right, but more ranks will not make room for more rows.",
                stacklevel=2,
            )
        self.has_warned = True

    def _call(self, collective: Callable[..., Any], device_type: str, *arguments: Any) -> None:
        group = self.group(device_type)
        try:
            collective(*arguments, group=group)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise ConnectionError(f"Rank {self.rank} lost touch with another, which may have died: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "groups": None}
