"""Setting the maps of a graph's parts side by side."""

import numpy as np

_GAP = 1.2


def side_by_side(maps: list[np.ndarray]) -> np.ndarray:
    """An offset for each map that keeps them apart: in rows on the first two axes, or in a line."""
    lows, highs = (np.array([bound(part, axis=0) for part in maps]) for bound in (np.min, np.max))
    offsets, axes = np.zeros_like(lows), min(2, lows.shape[1])
    if len(maps) == 1:
        return offsets
    sizes = _GAP * np.maximum((highs - lows)[:, :axes].max(axis=1), 1e-3)
    width = np.inf if axes == 1 else 1.3 * np.sqrt(np.square(sizes).sum())
    x = y = height = 0.0
    for part, size in enumerate(sizes):
        if x + size > width:
            x, y, height = 0.0, y + height, 0.0
        offsets[part, :axes] = np.array([x + size / 2, -y - size / 2])[:axes] - (lows + highs)[part, :axes] / 2
        x, height = x + size, max(height, size)
    return offsets - np.average(offsets, axis=0, weights=[len(part) for part in maps])
