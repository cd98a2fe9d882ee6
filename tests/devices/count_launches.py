"""Count what one training step would launch on a GPU, and print it as JSON.

    python tests/devices/count_launches.py           # a count for each method
    python tests/devices/count_launches.py UMAP      # the launches of that method's step, by name

A launch is one Triton kernel, one CUDA graph, or one torch operation that involves a tensor of the simulated device.
Taking a view and reserving memory launch nothing.
"""

import json
import os
import runpy
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path
from statistics import median
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import _disable_current_modes

import gpumaps
from gpumaps.ops.backends import selection
from gpumaps.training import Trainer

SIMULATION = runpy.run_path(str(Path(__file__).with_name("conftest.py")))
each_tensor = SIMULATION["each_tensor"]
NO_LAUNCH = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "lift_fresh"}
NO_LAUNCH |= {"is_set_to"}
ROWS = np.random.default_rng(0).normal(size=(120, 8)).astype("float32")
CASES = {
    "UMAP": (gpumaps.UMAP, {}),
    "TSNE": (gpumaps.TSNE, {"repulsion": "mesh"}),
    "MAPIT": (gpumaps.MAPIT, {"repulsion": "mesh"}),
    "PaCMAP": (gpumaps.PaCMAP, {}),
    "TriMap": (gpumaps.TriMap, {}),
    "UMAP with an encoder": (gpumaps.UMAP, {"encoder": "mlp", "batch_size": 64}),
}


def held(nested):
    return each_tensor(lambda tensor: getattr(tensor, "held", tensor), nested)


def tensors_in(nested):
    found = []
    each_tensor(found.append, nested)
    return found


class Recorder(SIMULATION["Simulator"]):
    """The simulated device, with the name of each launch in `launches`, and each `Graph` that was made in `graphs`."""

    def __init__(self):
        super().__init__()
        self.launches, self.graphs, self.capturing = [], [], None

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = super().__torch_dispatch__(func, types, args, kwargs), func.overloadpacket.__name__
        if not func.is_view and name not in NO_LAUNCH and any(t.is_meta for t in tensors_in((args, result))):
            kwargs = {key: "cpu" if key == "device" else value for key, value in (kwargs or {}).items()}
            self.note(name, func, args, kwargs, () if func._schema.is_mutable else result)
        return result

    def note(self, name, function, args, kwargs, results=()):
        if self.capturing is None:
            self.launches.append(name)
            return
        if not all(tensor.is_meta for tensor in tensors_in((args, kwargs))):
            raise RuntimeError(f"{name} reads the host's memory in a capture")
        self.capturing.calls.append((name, function, *held((args, kwargs, tensors_in(results)))))


class Graph:
    """As `torch.cuda.CUDAGraph`: a replay makes the same launches, with the same numbers, on the same memory."""

    def __init__(self, recorder):
        self.recorder, self.calls = recorder, []
        recorder.graphs.append(self)

    def capture_begin(self, pool, capture_error_mode):
        self.recorder.capturing, self._n_waits = self, len(self.recorder.waits)

    def capture_end(self):
        self.recorder.capturing = None
        if waits := self.recorder.waits[self._n_waits :]:
            raise RuntimeError(f"operation not permitted when stream is capturing: {waits}")
        with _disable_current_modes():  # A capture computes nothing.
            for *_, results in self.calls:
                for result in results:
                    result.fill_(torch.nan if result.is_floating_point() else 0)

    def replay(self):
        self.recorder.launches.append("graph")
        with _disable_current_modes():
            for _, function, args, kwargs, results in self.calls:
                for result, value in zip(results, tensors_in(function(*args, **kwargs)), strict=False):
                    result.copy_(value)

    def pool(self):
        return None


@contextmanager
def recording():
    """A `Recorder` on whose device the back end "triton" runs, in Triton's interpreter."""
    from triton.runtime.interpreter import GridExecutor

    recorder, interpret = Recorder(), GridExecutor.__call__

    def on_host(executor, *args, **kwargs):
        recorder.note(f"triton {executor.fn.__name__}", interpret, (executor, *args), kwargs)
        return interpret(executor, *held(args), **held(kwargs))

    def stream(device):
        return SimpleNamespace(wait_stream=lambda other: None)

    cuda = {"CUDAGraph": lambda: Graph(recorder), "Stream": stream, "current_stream": stream, "stream": nullcontext}
    with (
        patch.object(GridExecutor, "__call__", on_host),
        patch.dict(selection._DEVICE_TYPES, triton=("meta",)),
        patch.multiple(torch.cuda, **cuda),
        recorder,
        SIMULATION["Conversions"](recorder),
    ):
        yield recorder


def record_steps(method, arguments, n_steps=7):
    """The launches and the waits of each step of a fit whose trainings are all cut to `n_steps`."""
    steps, take_step = [], Trainer._take_step

    def recorded(trainer):
        n_launches, n_waits = len(recorder.launches), len(recorder.waits)
        take_step(trainer)
        steps.append(SimpleNamespace(launches=recorder.launches[n_launches:], waits=recorder.waits[n_waits:]))

    with (
        recording() as recorder,
        patch.object(Trainer, "_take_step", recorded),
        patch("gpumaps.training.trainer.progress", lambda steps, *_: steps[:n_steps]),
    ):
        method(device=recorder.device, backend="triton", random_state=0, **arguments).fit(ROWS)
    return steps


def launches_per_step(method, arguments):
    """The median over the last three steps, as the first ones also lay out graphs and check kernels."""
    return median(len(step.launches) for step in record_steps(method, arguments)[-3:])


if __name__ == "__main__":
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is imported.
    if len(sys.argv) > 1:
        sys.stdout.write("\n".join(record_steps(*CASES[sys.argv[1]])[-1].launches) + "\n")
    else:
        sys.stdout.write(json.dumps({name: launches_per_step(*case) for name, case in CASES.items()}) + "\n")
