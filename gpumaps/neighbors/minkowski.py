"""Minkowski distances of any order. Only orders 1, 2 and infinity have fast searches; these measure every pair."""

from dataclasses import dataclass

import numpy as np
import torch

from gpumaps.neighbors.neighbor_lists import Neighbors
from gpumaps.neighbors.precomputed import precomputed_neighbors
from gpumaps.runtime.progress import progress
from gpumaps.validation.arrays import Matrix, dense, row_blocks
from gpumaps.validation.magnitudes import typical_spread, unit_for


@dataclass(frozen=True)
class Minkowski:
    """The metric ``(Σ |a - b|^p)^(1/p)``, in float64 on the host."""

    p: float

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        gaps = np.abs(np.subtract(a / 2, b / 2, dtype=np.float64))
        widest = gaps.max(axis=-1, keepdims=True).clip(min=1e-300)  # Powers of the gaps themselves could overflow.
        return 2 * widest[..., 0].clip(max=1e300) * ((gaps / widest) ** self.p).sum(axis=-1) ** (1 / self.p)

    def pairs(self, X: Matrix, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The distance from row ``i[p]`` to row ``j[p]``."""
        blocks = row_blocks(len(i), X.shape[1], 1 << 18)
        return np.concatenate([np.empty(0), *(self(dense(X[i[part]]), dense(X[j[part]])) for part in blocks)])

    def table(self, left: Matrix, right: Matrix) -> np.ndarray:
        """The distance from every left row to every right one."""
        table, unit = np.empty((left.shape[0], right.shape[0])), unit_for(typical_spread(right), 100 / self.p)
        for down in row_blocks(*left.shape):
            for across in row_blocks(*right.shape):
                a, b = (torch.from_numpy(dense(block).astype(np.float64)) for block in (left[down], right[across]))
                lengths = torch.cdist((a / unit).nan_to_num(), (b / unit).nan_to_num(), self.p)
                table[down, across] = lengths.mul_(unit).nan_to_num_().numpy()
        return table

    def neighbors(self, queries: Matrix, X: Matrix, k: int, own: np.ndarray | None) -> Neighbors:
        """The `k` nearest rows of `X` to each query, other than its `own`."""
        found = [
            precomputed_neighbors(self.table(queries[rows], X), k, None if own is None else own[rows])
            for rows in progress(list(row_blocks(queries.shape[0], X.shape[0], 1 << 22)), "exact neighbours")
        ]
        return Neighbors(torch.cat([f.indices for f in found]), torch.cat([f.distances for f in found]), 1.0)
