"""The maps of a report: their points, their quality, and what changes from one to the next."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from gpumaps.analysis.quality import N_NEIGHBORS
from gpumaps.neighbors.exact import other_rows
from gpumaps.validation.arrays import as_map, row_blocks
from gpumaps.validation.names import distinct
from gpumaps.viz.html_report.packing import pack
from gpumaps.viz.html_report.wording import MEASURES, caveats

N_AXES = 3
_NEAR_SHARE = 0.01
_WORTH_TURNING = 0.8  # of the points' movement without the turn


def read_maps(Z: Any, n_rows: int) -> dict[str, np.ndarray]:
    """A caller's map, under an empty name, or maps."""
    if not isinstance(Z, Mapping):
        return {"": as_map(Z, n_rows)}
    if not Z:
        raise ValueError("Z holds no map. Give an array, or a dict such as {'epoch 1': Z1, 'epoch 5': Z2}.")
    maps = {}
    for name, points in zip(distinct(map(str, Z)), Z.values(), strict=True):
        try:
            maps[name] = as_map(points, n_rows)
        except ValueError as error:
            raise ValueError(f"In the map {name!r}: {error}") from None
    return maps


def packed_map(
    name: str, points: np.ndarray, scores: Mapping[str, float], method: str | None, turn: np.ndarray | None = None
) -> dict[str, Any]:
    """A map for the page, as yet without layers and lists. A row that is not on it has NaN for its point."""
    n_drawn = int(np.count_nonzero(~np.isnan(points[:, 0])))
    return {
        "name": name,
        "axes": [pack(axis, "f4") for axis in points[:, :N_AXES].T],
        "turn": None if turn is None else turn.T.tolist(),
        "isPartial": n_drawn < len(points),
        "layers": [],
        "lists": [],
        "quality": [
            {"name": measure, "value": float(scores[measure]), "meaning": meaning}
            for measure, meaning in MEASURES.items()
            if pd.notna(scores.get(measure))
        ],
        "caveats": caveats(method, n_drawn, scores),
    }


def turns(maps: list[np.ndarray]) -> list[np.ndarray | None]:
    """For each map, the rotation or reflection that brings it much closer to the one before, if there is one."""
    found: list[np.ndarray | None] = []
    last = np.empty(0)
    for points in maps:
        centred = points[:, :N_AXES] - points[:, :N_AXES].mean(axis=0, dtype=np.float64)
        centred /= np.linalg.norm(centred) or 1
        turn = orthogonal_procrustes(centred, last)[0] if centred.shape == last.shape else None
        if (
            turn is not None
            and np.linalg.norm(centred @ turn - last) >= _WORTH_TURNING * np.linalg.norm(centred - last) - 1e-9
        ):
            turn = None
        found.append(turn)
        last = centred if turn is None else centred @ turn
    return found


class MapNeighbors:
    """Each point's nearest on one map, and the radius within which others count as near.

    On a large map the very nearest are a matter of chance, so that radius holds at least a hundredth of the points.
    """

    def __init__(self, points: np.ndarray) -> None:
        points = points[:, :N_AXES]
        n, k = len(points), min(N_NEIGHBORS, max(len(points) // 5, 1))
        distances, lists = KDTree(points).query(points, k + 1)
        self.points, self.lists, self.radii = points, other_rows(lists, np.arange(n), k), distances[:, -1]
        if k < _NEAR_SHARE * n:
            sample = np.random.default_rng(0).choice(n, round(k / _NEAR_SHARE), replace=False)
            self.radii = np.maximum(self.radii, KDTree(points[sample]).query(points, [k])[0][:, 0])

    def change_from(self, other: "MapNeighbors") -> tuple[np.ndarray, np.ndarray]:
        """Each row's share of neighbours on either map that are not near on the other, and how far off those are."""
        shares, reach = np.zeros((2, len(self.points)))
        for here, there in (self, other), (other, self):
            unit = here.radii.mean() or 1
            for part in row_blocks(len(shares), here.lists.shape[1] * here.points.shape[1]):
                gaps = np.linalg.norm(here.points[there.lists[part]] - here.points[part, None], axis=2)
                shares[part] += (gaps > 1.00001 * here.radii[part, None]).mean(axis=1) / 2
                reach[part] += gaps.mean(axis=1) / unit
        return shares, reach
