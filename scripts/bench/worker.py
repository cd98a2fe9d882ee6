"""Times one contender in a process of its own.

Given a folder, it reads job.pickle there and writes result.pickle. Given none, it fits when asked: see `serve`.
"""

import os
import pickle
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

# Enough rows to take every library down the path, and through the compiling, that large data needs.
WARM_UP_ROWS = 5000
LONGEST_REPEATED_PEER = 20  # seconds


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not count the parent's memory.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = function(*arguments)
    result = np.asarray(result)  # Waits for a device, too.
    return result, time.perf_counter() - start


def warm_up(contender: Any, X: Any, y: Any, device: str) -> float:
    """Import and fit a few rows, and return the seconds that it took."""
    start = time.perf_counter()
    few = slice(WARM_UP_ROWS if contender.warm_up or X.shape[0] > 4 * WARM_UP_ROWS else min(X.shape[0], 1500))
    model = contender.build(0, device, **contender.warm_up)
    if contender.is_ours and getattr(model, "encoder", None):
        model.set_params(max_iter=20)
    model.fit_transform(X[few], *([] if y is None else [y[few]]))
    return time.perf_counter() - start


def work(job: dict[str, Any], folder: Path) -> dict[str, Any]:
    contender, X, new = job["contender"], job["X"], job["new"]
    y = job["labels"] if contender.supervised else None
    result: dict[str, Any] = {"first": warm_up(contender, X, y, job["device"]), "maps": [], "seconds": []}
    (folder / "started").touch()
    for seed in range(job["repeats"]):
        model = contender.build(seed, job["device"])
        Z, seconds = timed(model.fit_transform, X, *([] if y is None else [y]))
        result["maps"].append(Z)
        result["seconds"].append(seconds)
        if seconds > LONGEST_REPEATED_PEER and not contender.is_ours:
            break
    result["peak"] = peak_gigabytes()
    if new is not None:
        model.transform(new[:1000])
        result["placed"], result["transform"] = min((timed(model.transform, new) for _ in range(2)), key=lambda r: r[1])
        if contender.path.endswith(("Autoencoder", "VAE", "PCA")):
            result["error"] = float(np.mean((model.inverse_transform(result["placed"]) - new) ** 2))
        if hasattr(model, "sample"):
            result["samples"] = model.sample(64, random_state=0)
    return result


def serve() -> None:
    """Read a contender, its rows and a device from standard input, warm up, and then answer each seed with a fit."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.

    def answer(value: Any) -> None:
        pickle.dump(value, answers)
        answers.flush()

    contender, X, device = pickle.load(requests)
    answer(warm_up(contender, X, None, device))
    while requests.peek(1):
        model, cpu = contender.build(pickle.load(requests), device), time.process_time()
        Z, seconds = timed(model.fit_transform, X)
        answer({"map": Z, "seconds": seconds, "cpu": time.process_time() - cpu, "peak": peak_gigabytes()})


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    if len(sys.argv) == 1:
        serve()
    else:
        folder = Path(sys.argv[1])
        with (folder / "job.pickle").open("rb") as file:
            job = pickle.load(file)
        (folder / "result.pickle").write_bytes(pickle.dumps(work(job, folder)))
