"""The steps of scripts/check-card that are not tests. The status is 1 if a line reports a fault."""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch

from gpumaps.runtime.devices import resolve_device

FAULTS = ("FAILED", "DIFFERS", "NOT USABLE")
ROWS, NEW_ROWS = 2000, 500  # Enough for the mesh, which small maps do not use.


def name(device: str) -> Iterator[str]:
    import pytest  # noqa: F401

    import gpumaps.runs  # noqa: F401

    chosen = resolve_device(device)
    yield torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else str(chosen)


def doctor() -> Iterator[str]:
    from gpumaps.runs.device_benchmark import LEGEND
    from gpumaps.runs.doctor import diagnose

    for line in diagnose():  # KeOps is optional, and often lacks its toolkit.
        yield line.replace("FAILED", "is left out") if line.split()[:1] == ["keops"] else line
    yield f"\n{LEGEND}"


def methods(device: str) -> Iterator[str]:
    """Every method on the CPU and on the device: the recall of its map, and of new rows placed on that."""
    from gpumaps import evaluate
    from gpumaps.methods.core.registry import METHODS
    from gpumaps.runs.device_benchmark import RECALL_TOLERANCE, made_up_rows

    X, new = np.split(made_up_rows(ROWS + NEW_ROWS), [ROWS])
    warnings.filterwarnings("ignore", "The neighbour graph has")

    def recalls(kind: type, where: str) -> np.ndarray:
        options = {"loss": "kl_divergence"} if kind.__name__ == "Map" else {}
        model = kind(device=where, random_state=0, max_iter=300 if kind.encoder else None, **options).fit(X)
        return np.array([evaluate(X, model.embedding_)["recall"], evaluate(new, model.transform(new))["recall"]])

    yield f"Recall on {ROWS:,} made-up rows, and on {NEW_ROWS} placed ones."
    for kind in sorted(METHODS.values(), key=lambda kind: kind.__name__):
        try:
            wanted, start = recalls(kind, "cpu"), time.perf_counter()
            found = recalls(kind, device)
            verdict = "agrees" if np.abs(found - wanted).max() <= RECALL_TOLERANCE else "DIFFERS"
            figures = "cpu {:.3f} {:.3f}, {} {:.3f} {:.3f}".format(*wanted, device, *found)
            yield f"  {kind.__name__:<19} {figures}: {verdict}, in {time.perf_counter() - start:.1f} s"
        except Exception as error:
            yield f"  {kind.__name__:<19} FAILED: {type(error).__name__}: {error}"


def timing(fit: str, rows: str, *devices: str) -> Iterator[str]:
    from gpumaps.runs.device_benchmark import benchmark

    return benchmark([resolve_device(device) for device in devices], int(rows), [fit])


if __name__ == "__main__":
    has_fault = False
    for line in {"name": name, "doctor": doctor, "methods": methods, "time": timing}[sys.argv[1]](*sys.argv[2:]):
        print(line)
        has_fault |= any(word in line for word in FAULTS)
    sys.exit(has_fault)
