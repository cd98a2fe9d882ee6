"""The KeOps back end: exact sums and exact neighbours in linear memory, on CUDA or the CPU."""

import os
from functools import cache
from threading import Lock
from typing import Any

import torch
from torch import Tensor

from gpumaps.ops.gradients import RowSums
from gpumaps.ops.lookup_table import Table
from gpumaps.runtime.devices import upload

# KeOps numbers rows in float32.
_MOST_ROWS = 16_000_000
_Q = "Inv(IntCst(1) + SqDist(x, y))"
# The value b q + c q², and its gradient in x. Abs(Sign(i - j)) leaves out a row's pair with itself.
_RATIONAL_SUMS = (
    f"(Abs(Sign(i - j)) * w * {_Q}) * Concat(b + c * {_Q}, (IntCst(-2) * {_Q} * (b + IntCst(2) * c * {_Q})) * (x - y))"
)

# KeOps keeps the pointers of a call on an object that all threads share.
_lock = Lock()


def sum_rational(targets: Tensor, sources: Tensor | None, table: Table, charges: Tensor | None) -> RowSums:
    """See `gpumaps.ops.backends.selection`. KeOps cannot index a table, so it serves only what has a closed form."""
    others, (n, d) = targets if sources is None else sources, targets.shape
    _check_rows(len(others))
    numbers = torch.arange(len(others), dtype=torch.float32, device=targets.device)[:, None]
    own = numbers if sources is None else targets.new_full((n, 1), -1)
    weights = torch.ones_like(numbers) if charges is None else charges[:, None]
    b, c = upload(torch.tensor(table.rational, dtype=torch.float32, device="cpu"), targets.device).split(1)
    aliases = (f"x=Vi({d})", f"y=Vj({d})", "i=Vi(1)", "j=Vj(1)", "w=Vj(1)", "b=Pm(1)", "c=Pm(1)")
    sums = _reduce(_reduction(_RATIONAL_SUMS, aliases, "Sum", None), targets, others, own, numbers, weights, b, c)
    return sums[:, 0].contiguous(), sums[:, 1:].contiguous()


def nearest_rows(points: Tensor, queries: Tensor, k: int, power: int) -> Tensor:
    """See `gpumaps.ops.backends.selection`."""
    _check_rows(len(points))
    aliases = (f"x=Vi({points.shape[1]})", f"y=Vj({points.shape[1]})")
    reduction = _reduction("Sum(Abs(x - y))" if power == 1 else "SqDist(x, y)", aliases, "ArgKMin", k)
    found = _reduce(reduction, queries, points).int()
    found[:, len(points) :] = -1  # KeOps pads with row 0.
    return found


def _reduce(reduction: Any, *arguments: Tensor) -> Tensor:
    device, contiguous = arguments[0].device, [argument.contiguous() for argument in arguments]
    with _lock:
        if device.type != "cuda":
            return reduction(*contiguous, backend="CPU")
        if not _keops().config.gpu_available:
            raise RuntimeError("KeOps finds no CUDA toolkit (it needs nvrtc and the CUDA headers; set CUDA_PATH)")
        with torch.cuda.device(device):
            # KeOps launches on the default stream, and then waits for the device.
            torch.cuda.default_stream().wait_stream(torch.cuda.current_stream())
            return reduction(*contiguous, backend="GPU_1D")


@cache
def _reduction(formula: str, aliases: tuple[str, ...], operation: str, k: int | None) -> Any:
    return _keops().torch.Genred(formula, list(aliases), reduction_op=operation, axis=1, opt_arg=k)


@cache
def _keops() -> Any:
    """KeOps prints unless these variables are 0 when it is imported. One that the user has set is left alone."""
    unset = [] if "PYKEOPS_VERBOSE" in os.environ else {"PYKEOPS_VERBOSE", "KEOPS_VERBOSE"} - os.environ.keys()
    os.environ.update(dict.fromkeys(unset, "0"))
    try:
        import pykeops.torch
    finally:
        for name in unset:
            del os.environ[name]
    return pykeops


def _check_rows(n: int) -> None:
    if n > _MOST_ROWS:
        raise ValueError(f"KeOps sums over at most {_MOST_ROWS:,} rows, not {n:,}. Use repulsion='mesh'.")
