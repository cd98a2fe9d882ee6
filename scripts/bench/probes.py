"""Measurements that are not races between estimators."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import datasets
import numpy as np
import torch
from contenders import UMAP_LEARN, ours
from race import Settings, print_row, python_of

import gpumaps
from gpumaps import ops
from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.training import Trainer, whole_batches


def seconds(function: Callable[[], Any], repeats: int = 3, warm_up: bool = True) -> float:
    """The median time, by default after one call to warm up."""
    times = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return median(times[warm_up:])


def startup(X: Any, labels: Any, settings: Settings) -> None:
    """A whole process that maps the digits, with an empty cache of compiled kernels and then again."""
    print("\n### A whole process that maps the digits\n")
    print_row(["", "first process", "second process"], header=True)
    floor = "import torch, sklearn.datasets as d; d.load_digits()"
    commands, firsts = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for contender in [ours("UMAP"), *[UMAP_LEARN] * settings.with_peers]:
            module = contender.path.split(".")[0]
            code = f"import {module}, sklearn.datasets as d; {module}.UMAP().fit_transform(d.load_digits().data)"
            caches = [f"{folder}/{module}{run}" for run in range(settings.repeats if contender.is_ours else 1)]
            first = median(_process_seconds(python_of(contender), code, cache) for cache in caches)
            commands[contender.label], firsts[contender.label] = (python_of(contender), code, caches[0]), first
        commands["only importing torch and loading the digits"] = (sys.executable, floor, folder)
        # In turns, so that a slow spell of the machine falls on all alike.
        rounds = [[_process_seconds(*command) for command in commands.values()] for _ in range(settings.repeats)]
    for label, second in zip(commands, np.median(rounds, axis=0), strict=True):
        print_row([label, f"{firsts[label]:.1f} s" if label in firsts else "", f"{second:.1f} s"])


def _process_seconds(python: str, code: str, cache: str) -> float:
    start = time.perf_counter()
    subprocess.run([python, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, capture_output=True)
    return time.perf_counter() - start


def reading(X: Any, labels: Any, settings: Settings) -> None:
    """What it costs to score, explain and explore a map, beside making it: of the data, and of a million rows."""
    _read_a_map("Reading a map", X, labels, settings, settings.repeats)
    n_rows = settings.rows or 1_000_000
    _read_a_map(f"Reading a map of {n_rows:,} clustered rows", *datasets.clustered(n_rows), settings, repeats=1)


def several_maps(X: Any, labels: Any, settings: Settings) -> None:
    """What ten maps cost in a report, beside one. They lead from the first principal axes to UMAP."""
    from report_check import seconds_to_open

    X = gpumaps.PCA(n_components=min(50, X.shape[1]), device=settings.device).fit_transform(X)
    Z = gpumaps.UMAP(random_state=0, device=settings.device, verbose=False).fit_transform(X)
    start = X[:, :2] * Z.std() / X[:, :2].std()
    ten = {f"step {step}": start + step / 9 * (Z - start) for step in range(10)}
    print("\n### Several maps in one report\n")
    print_row(["maps", "size", "time to write", "time to open"], header=True)
    with tempfile.TemporaryDirectory() as folder:
        for count, maps in (1, Z), (10, ten):
            path = Path(folder, f"{count}.html")
            writing = seconds(partial(gpumaps.report, X, maps, path, labels), 1, warm_up=count == 1)
            opening = seconds_to_open(path, settings.repeats)
            print_row([str(count), f"{path.stat().st_size / 1e6:.1f} MB", f"{writing:.1f} s", f"{opening:.2f} s"])


def _read_a_map(title: str, X: Any, labels: Any, settings: Settings, repeats: int) -> None:
    from report_check import measure

    def print_seconds(name: str, function: Callable[[], Any]) -> float:
        taken = seconds(function, repeats, warm_up=repeats > 1)
        print_row([name, f"{taken:.2f} s"])
        return taken

    model = gpumaps.UMAP(random_state=0, device=settings.device, verbose=False)
    print(f"\n### {title}\n")
    print_row(["", "result"], header=True)
    fit = print_seconds("UMAP fit", lambda: model.fit(X))
    Z = model.embedding_
    print_seconds("evaluate", lambda: gpumaps.evaluate(X, Z, labels))
    print_seconds("explain", lambda: gpumaps.explain(X, Z))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        writing = print_seconds("report", lambda: gpumaps.report(X, Z, path, labels))
        found = {"share_of_fit": writing / fit} | measure(X, Z, path)
    for name, figure in found.items():
        print_row([f"report: {name}", f"{figure:.3g}" if isinstance(figure, float) else str(figure)])


def stages(X: Any, labels: Any, settings: Settings) -> None:
    """Each stage of a fit, this machine's limits, and a user's own function in the edge sum."""
    device = torch.device(settings.device)
    print("\n### Stages\n")
    print_row(["", "neighbours", "recall", "affinities", "edges", "start", "steps", "a step"], header=True)
    for kind in (gpumaps.UMAP, gpumaps.TSNE, gpumaps.MAPIT):
        print_row([kind.__name__, *_stages_of(kind(random_state=0), Data(X, device=device))])

    square, long = np.ones((3000, 3000), np.float32), torch.ones(1 << 27)
    edges = fuzzy_affinities(Data(X, device=device).neighbors(14))
    Z = torch.tensor(gpumaps.UMAP(random_state=0, verbose=False).fit_transform(X), device=device, requires_grad=True)

    def edge_time(f: Callable[[torch.Tensor], torch.Tensor]) -> str:
        return f"{1e3 * seconds(lambda: ops.edge_sum(Z, edges, f).backward(), 200):.2f} ms"

    print()
    print_row(["", "result"], header=True)
    print_row(["float32 matrix product on the CPU", f"{54 / seconds(lambda: square @ square):.0f} GFLOP/s"])
    print_row(["reading memory on the CPU", f"{4 * len(long) / 1e9 / seconds(long.sum):.0f} GB/s"])
    print_row(["edge sum and gradient, UMAP's f", edge_time(lambda s: torch.log1p(1.577 * s**0.895))])
    print_row(["edge sum and gradient, a user's f", edge_time(lambda s: torch.atan(s) + 0.1 * (1 + s).sqrt())])


def _stages_of(model: Any, data: Data) -> list[str]:
    loss = model.make_loss()
    loss.prepare(data)
    known = data.known_neighbors
    search = seconds(lambda: Data(data.X, device=data.device).neighbors(known.k))
    affinities, start = seconds(lambda: loss.prepare(data)), seconds(lambda: model.make_start(data))
    points, plan = model.make_start(data), model.make_plan(data)
    steps = seconds(lambda: Trainer(gpumaps.models.Coordinates(points), loss, plan, whole_batches(data)).run(), 1)
    edges = len(loss.affinities.indices)
    cells = [f"{search:.2f} s", f"{known.recall:.3f}", f"{affinities:.2f} s", f"{edges / 1e6:.1f} M", f"{start:.2f} s"]
    return [*cells, f"{plan.steps} in {steps:.2f} s", f"{1e3 * steps / plan.steps:.1f} ms"]
