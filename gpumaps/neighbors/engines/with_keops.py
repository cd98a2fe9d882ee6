"""Exact neighbour search on KeOps, which never stores a block of distances. Cells are scanned in torch."""

import torch
from torch import Tensor

from gpumaps.neighbors.engines import with_torch
from gpumaps.neighbors.engines.with_torch import FROM_PRODUCTS, rerank, smallest
from gpumaps.ops.backends.selection import find_kernel
from gpumaps.ops.gradients import Kernel

__all__ = ["FROM_PRODUCTS", "Scanner", "rerank", "smallest"]


class Scanner(with_torch.Scanner):
    """See `gpumaps.neighbors.engines`."""

    def takes_products(self, n_queries: int, k: int) -> bool:
        """See `gpumaps.neighbors.engines`."""
        return self._kernel(n_queries, k) is None and super().takes_products(n_queries, k)

    def nearest(self, queries: Tensor, k: int, probes: Tensor | None = None) -> Tensor:
        """See `gpumaps.neighbors.engines`."""
        if probes is None and (kernel := self._kernel(len(queries), k)) is not None:
            return kernel(_padded(self.points), _padded(queries), _rounded_up(k), self.power)[:, :k]
        return super().nearest(queries, k, probes)

    def _kernel(self, n_queries: int, k: int) -> Kernel | None:
        return find_kernel("nearest_rows", _padded(self.points[:1]), _rounded_up(k), self.power) if n_queries else None


# Each width and each k is compiled apart, so both are rounded up.
def _padded(points: Tensor) -> Tensor:
    return torch.nn.functional.pad(points, (0, -points.shape[1] % 8))


def _rounded_up(k: int) -> int:
    return k + -k % 16
