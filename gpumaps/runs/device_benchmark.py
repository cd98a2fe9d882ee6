"""The same three fits on every device: how long each stage takes, and whether the devices agree."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from gpumaps.analysis import evaluate
from gpumaps.graph import Neighbors, nearest_neighbors
from gpumaps.methods import TSNE, UMAP

_ROWS, _COLUMNS, _NEW_ROWS = 30_000, 50, 1000
_FITS: dict[str, tuple[Any, dict[str, Any]]] = {
    "UMAP": (UMAP, {}),
    "t-SNE": (TSNE, {}),
    "encoder": (UMAP, {"encoder": "mlp"}),
}
# Devices round differently, so their maps differ as those of two seeds do, and only the quality can be compared.
_RECALL_TOLERANCE, _FEWEST_SHARED_NEIGHBORS = 0.03, 0.9


def benchmark(devices: Sequence[torch.device], n_rows: int = _ROWS) -> Iterator[str]:
    """The lines of a report, each as soon as it is known. The first device is the one to agree with."""
    X, new = np.split(_made_up_rows(n_rows + _NEW_ROWS), [n_rows])
    yield f"Benchmark on {n_rows:,} made-up rows of {_COLUMNS} columns. Times are in seconds."
    yield "  first use: a short run that compiles the kernels, and counts in no other time"
    yield "  set-up:    graph, start and 10 steps; for the encoder, its non-parametric embedding and warm start too"
    yield "  recall:    the share of each row's true neighbours that the search found, or that the map keeps"
    reference: tuple[Neighbors, dict[str, float]] | None = None
    for device in devices:
        yield ""
        yield f"{device!s:<10}{'first use':>10}{'set-up':>10}{'steps':>10}{'transform':>10}{'recall':>10}"
        try:
            start = time.perf_counter()
            _search(X, device)
            compiled = time.perf_counter()
            neighbors = _search(X, device)
            yield _line("search", [compiled - start, time.perf_counter() - compiled, None, None], neighbors.recall)
            recalls = {}
            for name, (method, arguments) in _FITS.items():
                model = method(device=device, random_state=0, verbose=False, **arguments)
                seconds = _timed_stages(model, X, new, neighbors)
                recalls[name] = evaluate(X, model.embedding_)["recall"]
                yield _line(name, seconds, recalls[name])
        except Exception as error:  # Whatever goes wrong on a card is what the report is for.
            yield f"  FAILED: {type(error).__name__}: {error}"
            continue
        if reference is None:
            reference, first = (neighbors, recalls), device
        else:
            yield f"  {_agreement(first, *reference, neighbors, recalls)}"
    if len(devices) == 1:
        yield "  There is no GPU to compare with."


def _made_up_rows(n: int) -> np.ndarray:
    """Ten curved sheets, with a little noise."""
    rng = np.random.default_rng(0)
    sheets, places = rng.integers(10, size=n), rng.standard_normal((n, 2))
    directions, phases = rng.standard_normal((10, 2, _COLUMNS)), rng.uniform(0, 2 * np.pi, (10, _COLUMNS))
    rows = np.sin(0.5 * np.einsum("ni,nij->nj", places, directions[sheets]) + phases[sheets])
    return (rows + 0.01 * rng.standard_normal(rows.shape)).astype(np.float32)


def _search(X: np.ndarray, device: torch.device) -> Neighbors:
    """The copy to the host waits for the device, as every timed stage does at its end."""
    return nearest_neighbors(X, device=device, verbose=False).to("cpu")


def _timed_stages(model: Any, X: np.ndarray, new: np.ndarray, neighbors: Neighbors) -> list[float | None]:
    marks, readings = [time.perf_counter()], []
    model.set_params(max_iter=20).fit(X, neighbors=neighbors).transform(new[:10])
    marks.append(time.perf_counter())
    model.set_params(max_iter=None, callbacks=[lambda trainer: readings.append(time.perf_counter())])
    model.fit(X, neighbors=neighbors)
    marks += [readings[0], time.perf_counter()]
    model.transform(new)
    return np.diff([*marks, time.perf_counter()]).tolist()


def _line(name: str, seconds: list[float | None], recall: float | None) -> str:
    cells = ["" if part is None else f"{part:.2f}" for part in seconds] + ["" if recall is None else f"{recall:.3f}"]
    return f"  {name:<8}" + "".join(f"{cell:>10}" for cell in cells)


def _agreement(
    device: torch.device,
    wanted: Neighbors,
    wanted_recalls: dict[str, float],
    found: Neighbors,
    recalls: dict[str, float],
) -> str:
    both = torch.cat([wanted.indices, found.indices], dim=1).sort().values
    shared = int((both.diff() == 0).sum()) / found.indices.numel()
    gaps = {name: abs(recalls[name] - wanted_recalls[name]) for name in recalls}
    apart = ["search"] * (shared < _FEWEST_SHARED_NEIGHBORS)
    apart += [name for name, gap in gaps.items() if not gap <= _RECALL_TOLERANCE]
    verdict = f"DIFFERS from {device} in {', '.join(apart)}" if apart else f"Agrees with {device}"
    return f"{verdict}: {shared:.1%} of the neighbours are the same, and recalls are within {max(gaps.values()):.3f}."
