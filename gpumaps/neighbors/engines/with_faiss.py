"""Neighbour search on faiss."""

from typing import Any

import faiss
import numpy as np
import torch
from faiss.contrib.ivf_tools import add_preassigned, search_preassigned
from torch import Tensor

from gpumaps.neighbors.engines.with_torch import rerank, smallest
from gpumaps.runtime.devices import median

__all__ = ["Scanner", "rerank", "smallest"]
FROM_PRODUCTS = True


class Scanner:
    """See `gpumaps.neighbors.engines`."""

    def __init__(
        self, points: Tensor, power: int, cells: Tensor | None = None, n_cells: int = 1, rough: bool = False
    ) -> None:
        d, metric = points.shape[1], faiss.METRIC_L1 if power == 1 else faiss.METRIC_L2
        self.power, self.centre = power, median(points[:1024])
        centred = (points - self.centre).numpy()
        self.index: Any
        if cells is None:
            self.index = faiss.IndexFlat(d, metric)
            self.index.add(centred)
        else:
            # The caller assigns points and queries to cells, so faiss needs no centroids of its own.
            unused = faiss.IndexFlat(d, metric)
            unused.add(np.zeros((n_cells, d), np.float32))
            self.index = faiss.IndexIVFFlat(unused, d, n_cells, metric)
            add_preassigned(self.index, centred, cells.long().numpy())

    def takes_products(self, n_queries: int, k: int) -> bool:
        """See `gpumaps.neighbors.engines`."""
        return self.power == 2

    def nearest(self, queries: Tensor, k: int, probes: Tensor | None = None) -> Tensor:
        """See `gpumaps.neighbors.engines`."""
        k = int(k)
        centred, threads = (queries - self.centre).numpy(), faiss.omp_get_max_threads()
        faiss.omp_set_num_threads(torch.get_num_threads())
        try:
            if probes is None:
                _, found = self.index.search(centred, k)
            else:
                self.index.nprobe = probes.shape[1]
                _, found = search_preassigned(self.index, centred, k, probes.long().contiguous().numpy())
        finally:
            faiss.omp_set_num_threads(threads)
        return torch.from_numpy(found).int()
