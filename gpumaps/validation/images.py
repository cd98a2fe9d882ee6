"""Rows that are images: whether they are, and where their channels lie."""

from typing import Any

_CHANNELS = (1, 3, 4)
_LEAST_SIDE = 5  # An array of shape (n, 100, 3) holds series or points, not images.


def is_image(shape: tuple[int, ...]) -> bool:
    """Whether a row of this shape can be shown as a picture."""
    if len(shape) == 2:
        return min(shape) >= _LEAST_SIDE
    return len(shape) == 3 and (shape[0] in _CHANNELS or shape[2] in _CHANNELS)


def flat_rows(X: Any) -> Any:
    """`X` with each image, or other row of several axes, made flat. Anything else is left as it is."""
    return X.reshape(len(X), -1) if getattr(X, "ndim", 0) > 2 else X


def has_channels_last(shape: tuple[int, ...]) -> bool:
    """Whether an image's shape is (height, width, channels), as in Pillow and Keras, and not torch's."""
    return len(shape) == 3 and shape[2] in _CHANNELS and shape[2] < min(shape[:2])
