"""Running a tape on CUDA as one graph, which must first give what the launches do one by one.

A step's kernels are so short that the card would otherwise wait for Python. A new shape of the mesh needs a new graph.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpumaps.training.binding.tape import Tape, as_tensor

Outcome: TypeAlias = tuple[list[Any], Tensor]

_TOLERANCE = 1e-3


def agree(outcome: Outcome, result: int, value: Any, gradient: Tensor) -> bool:
    """Whether a tape that was run has this value at the place `result`, and this gradient."""
    pairs = ((as_tensor(outcome[0][result]), value), (outcome[1], gradient))
    return all((ours - truth).abs().max() <= _TOLERANCE * truth.abs().max() + 1e-30 for ours, truth in pairs)


class Replay:
    """Runs the tapes of a fit. One that comes twice in a row is captured, and checked when it comes a third time.

    Attributes
    ----------
    fault : str or None
        Why the fit goes on without graphs.
    n_replays : int
        The steps that a checked graph has served.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.n_replays = device, 0
        self.fault: str | None = None
        self._signature: Any = None
        self._graph: Any = None
        self._stream: Any = None
        self._captured: Outcome | None = None
        self._is_checked = False

    def run(self, tape: Tape, result: int) -> Outcome:
        """As `Tape.run`. The next call may overwrite the values, but not the gradient."""
        # The signature has the calls, and so keeps alive all that the graph reads.
        if self.fault or (tape.signature, result) != self._signature:
            self._signature, self._captured, self._is_checked = (tape.signature, result), None, False
            return tape.run(result)
        if self._captured is not None and self._is_checked:
            self._graph.replay()
            self.n_replays += 1
            return self._captured[0], self._captured[1].clone()
        values, gradient = tape.run(result)
        try:
            if self._captured is None:
                self._signature, self._captured = (tape.signature, result), self._capture(lambda: tape.run(result))
            else:  # A step later, so that a number which was frozen into the graph shows.
                self._graph.replay()
                self._is_checked = agree(self._captured, result, values[result], gradient)
                if not self._is_checked and values[result].isfinite() and gradient.isfinite().all():
                    raise ArithmeticError("its result differs from that of an ordinary step")
        except Exception as error:  # Drivers raise errors of every kind.
            self.fault, self._graph, self._captured = f"{type(error).__name__}: {error}", None, None
            warnings.warn(
                f"A step does not work as a CUDA graph on {self.device} ({self.fault}). Going on without, which may "
                "be slower. Run `gpumaps doctor` to check the card.",
                RuntimeWarning,
                stacklevel=2,
            )
        return values, gradient

    def _capture(self, run: Callable[[], Outcome]) -> Outcome:
        """Not through ``torch.cuda.graph``, which waits for the card and empties its cache each time."""
        graph, current = torch.cuda.CUDAGraph(), torch.cuda.current_stream(self.device)
        self._stream = self._stream or torch.cuda.Stream(self.device)
        self._stream.wait_stream(current)
        with ExitStack() as stack:
            stack.callback(current.wait_stream, self._stream)
            stack.enter_context(torch.cuda.stream(self._stream))
            run()  # What kernels keep for each stream is made now, outside the graph.
            # The graph before is never replayed again, so this one can have its memory.
            pool = None if self._graph is None else self._graph.pool()
            graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            stack.callback(graph.capture_end)
            outcome = run()
        self._graph = graph
        return outcome
