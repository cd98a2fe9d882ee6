"""The speeds that decide a switch: beside the closest peers, at a million rows, on a busy machine and at start-up."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, TypeAlias

import contenders as c
import datasets
import numpy as np
import pandas as pd
import torch
from contenders import ours
from race import Settings, print_row
from texts import short_texts
from turns import Run, Runner, WorkerError, busy_processes, check_out, in_turns, middle, ratios, warm

import gpumaps
from gpumaps.io import TableFeatures
from gpumaps.neighbors.exact import ExactIndex

Rows: TypeAlias = Iterator[list[str]]

_METHODS = ("UMAP", "TSNE", "MAPIT")
# A thread that waits by spinning would count as working.
_NO_SPINNING = {"OMP_WAIT_POLICY": "passive", "KMP_BLOCKTIME": "0", "OPENBLAS_THREAD_TIMEOUT": "4"}
_UNWATCHED = {"GOMP_SPINCOUNT": "300000"}  # OpenMP's default, which gpumaps leaves alone once it is named.


def ahead(X: Any, labels: Any, settings: Settings) -> None:
    print("\n### Ahead\n")
    print_row(["", "time", "against", "ratio", "its range", "recall", "against", "also"], header=True)
    for name in settings.parts or PARTS:
        start = time.perf_counter()
        for row in PARTS[name](X, settings):
            print_row(row)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)


def _row(
    title: str, runs: list[Run], yardstick: list[Run], recalls: Sequence[str] = ("", ""), also: str = ""
) -> list[str]:
    each = ratios(runs, yardstick)
    spread = f"{min(each):.2f} to {max(each):.2f}" if len(each) > 1 else "one run"
    return [title, f"{middle(runs):.2f} s", f"{middle(yardstick):.2f} s", f"{median(each):.2f}", spread, *recalls, also]


def _recall(X: Any, runs: list[Run], metric: str = "euclidean") -> str:
    return f"{gpumaps.evaluate(X, runs[0]['map'], metric=metric)['recall']:.3f}"


def _shape(X: Any) -> str:
    return f"{X.shape[0]:,} × {X.shape[1]:,}"


def reduced(X: Any) -> Any:
    """The rows on their first 50 principal axes, which is the shape that most users bring."""
    return gpumaps.PCA(50, random_state=0, verbose=False).fit_transform(X) if min(X.shape) > 50 else X


def _side_by_side(contenders: Sequence[c.Contender], X: Any, settings: Settings, reduce: bool = False) -> Rows:
    """Each contender's time over the first one's."""
    X, runners = reduced(X) if reduce else X, {}
    with ExitStack() as stack:
        for contender in (contenders[0], *filter(settings.admits, contenders[1:])):
            try:
                runners[contender.label] = stack.enter_context(warm(contender, X, settings))
            except WorkerError as error:
                if contender.is_ours:
                    raise
                print(f"{contender.label} left out: {str(error).splitlines()[-1]}", file=sys.stderr)
        results = dict(zip(runners, in_turns(list(runners.values()), settings.repeats), strict=True))
    first = contenders[0].label
    recalls = {label: _recall(X, runs) for label, runs in results.items()}
    for label in list(results)[1:] or [first]:
        yield _row(
            f"{label} over {first}, {_shape(X)}", results[label], results[first], (recalls[label], recalls[first])
        )


def _growth(method: str, X: Any, settings: Settings) -> Rows:
    n = settings.rows or 1_000_000
    small, large = datasets.flat_clusters(n // 10)[0], datasets.flat_clusters(n)[0]
    with warm(ours(method), small, settings) as fit_small, warm(ours(method), large, settings) as fit_large:
        few, many = in_turns([fit_small, fit_large], settings.repeats)
    recalls, peak = (_recall(large, many), _recall(small, few)), f"peak {many[0]['peak']:.2f} GB"
    yield _row(f"{method}, {len(large):,} rows over {len(small):,}", many, few, recalls, peak)


def _busy(X: Any, settings: Settings) -> Rows:
    def beside_others(fit: Runner, seed: int) -> Run:
        with busy_processes(2):
            return fit(seed)

    X = reduced(X)
    for method in ("UMAP", "TSNE"):
        with warm(ours(method), X, settings) as fit, warm(ours(method), X, settings, _UNWATCHED) as fit_unwatched:
            unwatched, alone, crowded = in_turns([fit_unwatched, fit, partial(beside_others, fit)], settings.repeats)
        is_same = all(np.array_equal(a["map"], b["map"]) for a, b in zip(alone, crowded, strict=False))
        title = f"{method} beside two busy processes over alone, {_shape(X)}"
        yield _row(title, crowded, alone, also="the same maps" if is_same else "THE MAPS DIFFER")
        yield _row(f"{method} alone over the same without the watch for crowding", alone, unwatched)


def _command(X: Any, settings: Settings) -> Rows:
    def process(command: list[Any], seed: int) -> Run:
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return {"seconds": time.perf_counter() - start}

    # An installed package has its bytecode, as torch does here.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    embed = [Path(sys.executable).with_name("gpumaps"), "embed", "iris", "--overwrite", f"device={settings.device}"]
    runners = [partial(process, [sys.executable, "-c", "import torch"]), partial(process, embed)]
    with tempfile.TemporaryDirectory() as folder:
        in_turns(runners, 1)  # Fills the caches.
        floor, whole = in_turns(runners, 2 * settings.repeats + 1)
    yield _row("`gpumaps embed iris` over importing torch", whole, floor)


def _search(metric: str) -> c.Contender:
    return ours("nearest_neighbors", n_neighbors=14, metric=metric)


def _search_recall(X: Any, runs: list[Run], metric: str) -> str:
    """On other rows than those by which the search checks itself."""
    rows, exact = np.random.default_rng(1).choice(X.shape[0], 1000, replace=False), ExactIndex(X, metric)
    truth = exact.pairs(rows[:, None], exact.neighbors(rows, 14))
    return f"{np.mean(runs[0]['map'][rows] <= truth[:, -1:] * (1 + 1e-4) + 1e-7):.3f}"


def _wide(X: Any, settings: Settings) -> Rows:
    X = datasets.sentence_like(settings.rows or 300_000)[0]
    with warm(ours("UMAP", metric="cosine"), X, settings) as fit, warm(_search("cosine"), X, settings) as search:
        fits, searches = in_turns([fit, search], settings.repeats)
    recalls = _search_recall(X, searches, "cosine"), _recall(X, fits, "cosine")
    title = f"The search over UMAP's whole fit, {_shape(X)} under cosine"
    yield _row(title, searches, fits, recalls, f"peak {fits[0]['peak']:.2f} GB")


def _growth_of_texts(X: Any, settings: Settings) -> Rows:
    n = settings.rows or 200_000
    posts = pd.DataFrame(short_texts(n), columns=["section", "text"])[["text"]]
    sizes = [TableFeatures(text="text").fit_transform(posts[:count]) for count in (n, n // 10)]
    for contender, recall in ((ours("UMAP", metric="cosine"), _recall), (_search("cosine"), _search_recall)):
        with warm(contender, sizes[0], settings) as large, warm(contender, sizes[1], settings) as small:
            many, few = in_turns([large, small], settings.repeats)
        recalls = [recall(rows, runs, "cosine") for rows, runs in zip(sizes, (many, few), strict=True)]
        yield _row(f"{contender.label} of TF-IDF, {n:,} texts over {n // 10:,}", many, few, recalls)


def _revision(X: Any, settings: Settings) -> Rows:
    """The time of the revision that --against names, over this one's."""
    if not settings.against:
        print("revision left out: name one with --against.", file=sys.stderr)
        return
    narrow, sentences = reduced(X), datasets.sentence_like(300_000)[0]
    cases = [(ours(method), rows, _recall) for rows in (X, narrow, narrow[:2000]) for method in _METHODS]
    cases.append((_search("cosine"), sentences, partial(_search_recall, metric="cosine")))
    with tempfile.TemporaryDirectory() as folder:
        check_out(settings.against, folder)
        earlier = {"PYTHONPATH": folder}
        for contender, rows, recall in cases:
            with warm(contender, rows, settings) as now, warm(contender, rows, settings, earlier) as then:
                new, old = in_turns([now, then], settings.repeats)
            title = f"{contender.label} at {settings.against} over now, {_shape(rows)}"
            yield _row(title, old, new, (recall(rows, old), recall(rows, new)))


def _one_thread(X: Any, settings: Settings) -> Rows:
    """The share of the work that runs on one thread, in two ways, both of which err on the high side.

    Amdahl's law also counts the wait for memory that threads share, and idle time that for a thread to wake.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        print("one_thread left out: it needs several threads.", file=sys.stderr)
        return
    X = reduced(X)
    for method in _METHODS:
        with (
            warm(ours(method), X, settings) as fit,
            warm(ours(method, n_jobs=1), X, settings) as fit_on_one,
            warm(ours(method), X, settings, _NO_SPINNING) as fit_sleeping,
        ):
            on_all, on_one = in_turns([fit, fit_on_one], settings.repeats)
            run = fit_sleeping(0)
        by_law = (threads / median(ratios(on_one, on_all)) - 1) / (threads - 1)
        by_idling = (threads * run["seconds"] / run["cpu"] - 1) / (threads - 1)
        share = f"on one thread: {by_law:.0%} by Amdahl's law, {by_idling:.0%} by idle time"
        yield _row(f"{method} on one thread over {threads}, {_shape(X)}", on_one, on_all, also=share)


_UMAPS = (ours("UMAP"), c.UMAP_LEARN_FAST, c.MANIFOLDS_UMAP)
_TSNES = (ours("TSNE"), ours("MAPIT"), c.MANIFOLDS_TSNE, c.MANIFOLDS_QD, c.H2PACK)
PARTS = {
    "umap": partial(_side_by_side, _UMAPS),
    "umap_50": partial(_side_by_side, _UMAPS, reduce=True),
    "tsne": partial(_side_by_side, _TSNES),
    "tsne_50": partial(_side_by_side, (*_TSNES, c.OPENTSNE), reduce=True),
    **{f"growth_{method.lower()}": partial(_growth, method) for method in (*_METHODS, "LaplacianEigenmaps")},
    "growth_texts": _growth_of_texts,
    "layout": partial(_side_by_side, (ours("UMAP"), ours("UMAP", global_weight=1)), reduce=True),
    "busy": _busy,
    "command": _command,
    "wide": _wide,
    "revision": _revision,
    "one_thread": _one_thread,
}
