"""Each CPU kernel's part of a step, beside the least that it could take."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from ahead import reduced
from probes import seconds
from race import Settings, print_row

import gpumaps

_BACKEND = "gpumaps.ops.backends.numba."
_Call = tuple[float, str, float, int]  # When it began, the kernel, its seconds and the bytes of its arrays.


def kernels(X: Any, labels: Any, settings: Settings) -> None:
    """The least is the time in which torch reads as many bytes as the kernel's arrays hold."""
    X = reduced(X)
    print("\n### Kernels\n")
    print_row(["method", "kernel", "calls a step", "a step", "its arrays", "least"], header=True)
    for kind in (gpumaps.UMAP, gpumaps.TSNE):
        kind(random_state=0, device="cpu", verbose=False).fit(X)  # Loads the kernels.
        fits = [_second_half(kind, X) for _ in range(settings.repeats)]
        for name, (calls, _, size) in fits[0].items():
            spent = median(fit[name][1] for fit in fits)
            least = calls * seconds(torch.ones(int(size / calls) // 4).sum, 50) if calls else 0
            floor = [f"{size / 1e6:.1f} MB", f"{1e3 * least:.2f} ms"] if calls else ["", ""]
            print_row([kind.__name__, name, f"{calls:.0f}" if calls else "", f"{1e3 * spent:.2f} ms", *floor])


def _second_half(kind: Any, X: Any) -> dict[str, np.ndarray]:
    """Each kernel's calls, seconds and bytes in a mean step of a fit's second half."""
    marks: list[tuple[int, float]] = []
    with _noting_calls() as calls:
        note = [lambda trainer: marks.append((trainer.step, time.perf_counter()))]
        kind(random_state=0, device="cpu", verbose=False, callbacks=note).fit(X)
    (first, start), (last, end) = marks[len(marks) // 2], marks[-1]
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for began, name, spent, size in calls:
        if start <= began <= end:
            totals[name] += 1, spent, size
    totals["Python and torch"][1] = end - start - sum(total[1] for total in totals.values())
    return {name: total / (last - first) for name, total in totals.items()}


@contextmanager
def _noting_calls() -> Iterator[list[_Call]]:
    calls: list[_Call] = []

    def noting(name: str, launch: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            start, result = time.perf_counter(), launch(*arguments)
            calls.append((start, name, time.perf_counter() - start, _bytes(arguments)))
            return result

        return run

    with ExitStack() as stack:
        for module in [module for name, module in sys.modules.items() if name.startswith(_BACKEND)]:
            for name, value in list(vars(module).items()):
                if getattr(getattr(value, "__code__", None), "co_name", None) == "launch":
                    label = f"{module.__name__.removeprefix(_BACKEND)}.{name}"
                    stack.enter_context(patch.object(module, name, noting(label, value)))
        yield calls


def _bytes(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_bytes, {id(part): part for part in value}.values()))
    return value.nbytes if isinstance(value, np.ndarray) else 0
