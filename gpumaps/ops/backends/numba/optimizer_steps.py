"""The optimisers' steps, each in one pass over memory."""

from functools import partial
from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from gpumaps.ops.backends.numba.jit import PART, axes_of, in_parts, or_empty, serial, threaded
from gpumaps.ops.reference import GAIN_FALL, GAIN_RISE, LEAST_GAIN, NUDGE


def momentum_step(
    points: Tensor,
    gradient: Tensor,
    velocity: Tensor,
    gains: Tensor | None,
    rate: float,
    momentum: float,
    max_step: float,
) -> None:
    """See `gpumaps.ops.optimizer_steps`."""
    arrays = (or_empty(None if part is None else part.view(-1)) for part in (points, gradient, velocity, gains))
    settings = np.array([rate, momentum, max_step], np.float32)
    in_parts(_momentum_step, _momentum_step_in_threads, len(points), tuple(arrays), settings, axes_of(points))


def adam_step(
    parameter: Tensor,
    gradient: Tensor,
    mean: Tensor,
    square: Tensor,
    rate: float,
    betas: tuple[float, float],
    eps: float,
) -> None:
    """See `gpumaps.ops.optimizer_steps`."""
    arrays = (part.numpy().reshape(-1) for part in (parameter, gradient, mean, square))
    settings = np.array([rate, 1 - betas[0], betas[1], 1 - betas[1], eps], np.float32)
    in_parts(_adam_step, _adam_step_in_threads, parameter.numel(), tuple(arrays), settings)


@threaded
def _adam_step_in_threads(start: int, stop: int, arrays: Any, settings: np.ndarray) -> None:
    for part in prange((stop - start + PART - 1) // PART):
        first: Any = start + np.int64(part) * PART
        _adam_step(first, min(first + PART, stop), arrays, settings)


@threaded
def _momentum_step_in_threads(start: int, stop: int, arrays: Any, settings: np.ndarray, axes: Any) -> None:
    for part in prange((stop - start + PART - 1) // PART):
        first: Any = start + np.int64(part) * PART
        _momentum_step(first, min(first + PART, stop), arrays, settings, axes)


@partial(serial, fastmath=False)  # So that an entry's bits do not depend on its place in a vector.
def _adam_step(start: int, stop: int, arrays: Any, settings: np.ndarray) -> None:
    parameter, gradient, mean, square = _slices(arrays, start, stop)
    rate, into_mean, kept, into_square, eps = settings[0], settings[1], settings[2], settings[3], settings[4]
    for i in range(len(parameter)):
        slope = gradient[i] + np.float32(NUDGE)
        average = mean[i] + into_mean * (slope - mean[i])
        size = kept * square[i] + into_square * slope * slope
        mean[i], square[i] = average, size
        parameter[i] -= rate * average / (np.sqrt(size) + eps)


@serial
def _momentum_step(start: int, stop: int, arrays: Any, settings: np.ndarray, axes: Any) -> None:
    d, rate, momentum, max_step = len(axes), settings[0], settings[1], settings[2]
    points, gradient, velocity, gains = _slices(arrays, start * d, stop * d)
    for i in range(len(gains)):
        lowered = max(gains[i] * np.float32(GAIN_FALL), np.float32(LEAST_GAIN))
        gains[i] = gains[i] + np.float32(GAIN_RISE) if gradient[i] * velocity[i] < 0 else lowered
    for i in range(len(points)):
        velocity[i] = momentum * velocity[i] - rate * gradient[i] * (gains[i] if len(gains) else np.float32(1))
    for row in range(len(points) // d):
        length = np.float32(0)
        for axis in range(d):
            length += velocity[row * d + axis] * velocity[row * d + axis]
        shrink = max_step / np.sqrt(length) if length > max_step * max_step else np.float32(1)
        for axis in range(d):
            velocity[row * d + axis] *= shrink
            points[row * d + axis] += velocity[row * d + axis]


@serial
def _slices(arrays: Any, start: int, stop: int) -> tuple[np.ndarray, ...]:
    return arrays[0][start:stop], arrays[1][start:stop], arrays[2][start:stop], arrays[3][start:stop]
