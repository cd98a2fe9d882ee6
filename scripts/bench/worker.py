"""One contender's process. It reads its task from standard input, warms up, and answers each seed with a run."""

import os
import pickle
import resource
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jobs


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not count the parent's memory.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def serve() -> None:
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.

    def answer(value: Any) -> None:
        pickle.dump(value, answers, protocol=5)
        answers.flush()

    contender, X, y, n_first, device = pickle.load(requests)
    job, n = getattr(jobs, contender.job), X.shape[0]
    few = min(n, contender.warm_up_rows * n // n_first)
    hurried = replace(contender, arguments=contender.arguments | contender.warm_up)
    job(hurried.build(0, device), X[:few], None if y is None else y[:few], few * n_first // n)
    answer(None)
    while requests.peek(1):
        run = job(contender.build(pickle.load(requests), device), X, y, n_first)
        answer(run | {"peak": peak_gigabytes()})


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    serve()
