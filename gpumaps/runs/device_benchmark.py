"""The same fits on every device: how long each stage takes, how busy the device was, and whether the devices agree."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.profiler import ProfilerActivity, profile

from gpumaps.analysis import evaluate
from gpumaps.graph import Neighbors
from gpumaps.methods import MAPIT, TSNE, UMAP
from gpumaps.neighbors.index import Index
from gpumaps.runtime.checkpointing import Checkpointer
from gpumaps.runtime.settings import thread_count
from gpumaps.training import Trainer

FITS: dict[str, tuple[Any, dict[str, Any]]] = {
    "UMAP": (UMAP, {}),
    "t-SNE": (TSNE, {}),
    "MAP IT": (MAPIT, {}),
    "encoder": (UMAP, {"encoder": "mlp"}),
}
LEGEND = """Times are in seconds.
  first use: a short run that compiles the kernels, and counts in no other time
  set-up:    checking the rows, the graph and the start
  recall:    the share of each row's true neighbours that the map keeps
  busy:      the share of a stage in which a card ran kernels or copies, from a second run under the profiler;
             on the CPU, the share of its threads' time that was used"""
# Devices round differently, so their maps differ as those of two seeds do, and only the quality can be compared.
RECALL_TOLERANCE = 0.03

_ROWS, _COLUMNS, _NEW_ROWS = 30_000, 50, 1000
_FEWEST_SHARED_NEIGHBORS = 0.9
_STEPS_IN_A_PROFILE = 500  # The profiler's buffer is bounded, and drops what does not fit.


@dataclass(frozen=True)
class _Result:
    """What two devices must agree on."""

    device: torch.device
    neighbors: Neighbors
    recall: float


def benchmark(devices: Sequence[torch.device], n_rows: int = _ROWS, names: Iterable[str] = FITS) -> Iterator[str]:
    """The lines of a report, each as soon as it is known. The first device is the one to agree with."""
    X, new = np.split(made_up_rows(n_rows + _NEW_ROWS), [n_rows])
    for name in names:
        results: list[_Result] = []
        for device in devices:
            yield f"{name} on {device}, {n_rows:,} made-up rows of {_COLUMNS} columns"
            try:
                yield from _measure(name, device, X, new, results)
            except Exception as error:  # Whatever goes wrong on a card is what the report is for.
                yield f"  FAILED: {type(error).__name__}: {error}"
        for other in results[1:]:
            yield _agreement(results[0], other)
        yield ""


def made_up_rows(n: int) -> np.ndarray:
    """Ten curved sheets, with a little noise."""
    rng = np.random.default_rng(0)
    sheets, places = rng.integers(10, size=n), rng.standard_normal((n, 2))
    directions, phases = rng.standard_normal((10, 2, _COLUMNS)), rng.uniform(0, 2 * np.pi, (10, _COLUMNS))
    rows = np.sin(0.5 * np.einsum("ni,nij->nj", places, directions[sheets]) + phases[sheets])
    return (rows + 0.01 * rng.standard_normal(rows.shape)).astype(np.float32)


def _measure(name: str, device: torch.device, X: np.ndarray, new: np.ndarray, results: list[_Result]) -> Iterator[str]:
    method, arguments = FITS[name]
    model, start = method(device=device, random_state=0, verbose=False, **arguments), time.perf_counter()
    # A card searches large data by other kernels than small.
    model.set_params(max_iter=20).fit(X[:_ROWS] if device.type == "cpu" else X).transform(new[:10])
    yield _line("first use", time.perf_counter() - start)
    timed = _Stages(device, lambda: (time.perf_counter(), time.process_time() / thread_count()))
    timed.follow(model.set_params(max_iter=None), X, new)
    for stage, (seconds, _) in timed.totals.items():
        yield _line(stage, seconds)
    yield _line("all stages", sum(seconds for seconds, _ in timed.totals.values()))
    results.append(_Result(device, timed.neighbors.to("cpu"), evaluate(X, model.embedding_)["recall"]))
    yield f"  recall {results[-1].recall:.3f}; the search found {timed.neighbors.recall:.1%} of the true neighbours"
    busy = timed
    if device.type == "cuda":
        with closing(_profiled_seconds(device)) as readings:
            (busy := _Stages(device, readings.__next__)).follow(model, X, new)
    if device.type != "mps":
        shares = (f"{stage} {min(busy.totals[stage][-1] / total[0], 1):.0%}" for stage, total in timed.totals.items())
        yield f"  busy: {', '.join(shares)}"


class _Stages(Checkpointer):
    """Adds up, for each stage of a fit, how far the clocks that `read` gives have moved."""

    def __init__(self, device: torch.device, read: Callable[[], Any]) -> None:
        self.device, self.read = device, read
        self.totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(1))

    def follow(self, model: Any, X: np.ndarray, new: np.ndarray) -> None:
        model._checkpointer, self._last = self, np.array(self.read())
        model.fit(X)
        self._end_of("finish")
        model.transform(new)
        self._end_of("transform")

    def search(self, index: Index, k: int) -> Neighbors:
        self._end_of("set-up")
        self.neighbors = index.neighbors(k)
        self._end_of("search")
        return self.neighbors

    def begin(self, trainer: Trainer) -> None:
        self._end_of("set-up")

    def after_step(self, trainer: Trainer) -> None:
        if trainer.step % _STEPS_IN_A_PROFILE == 0:
            self.end(trainer)

    def end(self, trainer: Trainer) -> None:
        self._end_of(f"{trainer.stage} steps")

    def _end_of(self, stage: str) -> None:
        torch.zeros(1, device=self.device).item()  # Waits for the device.
        now = np.array(self.read())
        self.totals[stage], self._last = self.totals[stage] + now - self._last, now


def _profiled_seconds(device: torch.device) -> Generator[float]:
    """Yields, whenever it is asked, the seconds so far in which torch's profiler saw `device` at work."""
    kind, total = device.type.upper(), 0.0
    while True:
        profiler: Any = profile(activities=[getattr(ProfilerActivity, kind)])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Profiler clears events")
            profiler.start()
        try:
            yield total
        finally:
            profiler.stop()
        # The raw events, as making the usual table of them takes longer than the fit.
        events = profiler.profiler.kineto_results.events()
        spans = [(e.start_ns(), e.start_ns() + e.duration_ns()) for e in events if e.device_type().name == kind]
        total += _covered(spans) / 1e9


def _covered(spans: list[tuple[int, int]]) -> int:
    """The length of the union of intervals."""
    length = reach = 0
    for start, end in sorted(spans):
        length, reach = length + max(end - max(start, reach), 0), max(reach, end)
    return length


def _line(stage: str, seconds: float) -> str:
    return f"  {stage:<18}{seconds:>8.2f}"


def _agreement(wanted: _Result, found: _Result) -> str:
    both = torch.cat([wanted.neighbors.indices, found.neighbors.indices], dim=1).sort().values
    shared, gap = int((both.diff() == 0).sum()) / found.neighbors.indices.numel(), abs(found.recall - wanted.recall)
    verdict = "agrees with" if shared >= _FEWEST_SHARED_NEIGHBORS and gap <= RECALL_TOLERANCE else "DIFFERS from"
    figures = f"{shared:.1%} of the neighbours are the same, and recall is within {gap:.3f}"
    return f"{found.device} {verdict} {wanted.device}: {figures}."
