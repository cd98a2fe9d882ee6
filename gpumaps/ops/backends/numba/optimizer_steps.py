"""The optimisers' steps, each in one pass over memory."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from gpumaps.ops.backends.numba.jit import axes_of, or_empty, serial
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
    _momentum_step(*arrays, np.float32(rate), np.float32(momentum), np.float32(max_step), axes_of(points))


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
    _adam_step(*arrays, np.array([rate, 1 - betas[0], betas[1], 1 - betas[1], eps], np.float32))


@partial(serial, fastmath=False)  # So that an entry's bits do not depend on its place in a vector.
def _adam_step(
    parameter: np.ndarray, gradient: np.ndarray, mean: np.ndarray, square: np.ndarray, settings: np.ndarray
) -> None:
    rate, into_mean, kept, into_square, eps = settings[0], settings[1], settings[2], settings[3], settings[4]
    for i in range(len(parameter)):
        slope = gradient[i] + np.float32(NUDGE)
        average = mean[i] + into_mean * (slope - mean[i])
        size = kept * square[i] + into_square * slope * slope
        mean[i], square[i] = average, size
        parameter[i] -= rate * average / (np.sqrt(size) + eps)


@serial
def _momentum_step(
    points: np.ndarray,
    gradient: np.ndarray,
    velocity: np.ndarray,
    gains: np.ndarray,
    rate: np.float32,
    momentum: np.float32,
    max_step: np.float32,
    axes: Any,
) -> None:
    for i in range(len(gains)):
        lowered = max(gains[i] * np.float32(GAIN_FALL), np.float32(LEAST_GAIN))
        gains[i] = gains[i] + np.float32(GAIN_RISE) if gradient[i] * velocity[i] < 0 else lowered
    for i in range(len(points)):
        velocity[i] = momentum * velocity[i] - rate * gradient[i] * (gains[i] if len(gains) else np.float32(1))
    d = len(axes)
    for row in range(len(points) // d):
        length = np.float32(0)
        for axis in range(d):
            length += velocity[row * d + axis] * velocity[row * d + axis]
        shrink = max_step / np.sqrt(length) if length > max_step * max_step else np.float32(1)
        for axis in range(d):
            velocity[row * d + axis] *= shrink
            points[row * d + axis] += velocity[row * d + axis]
