"""Drawing a few edges for each row of a mini-batch."""

from dataclasses import dataclass

import numpy as np

from gpumaps.ops import Edges
from gpumaps.ops.triplets import Triplets


@dataclass(frozen=True)
class Drawn:
    """For each row of a batch, some edges, weighted so that they stand for all of its edges.

    For triplets, a row's `columns` are its near rows and then as many far ones. `edge_weights` are the weights
    that the edges have in the graph.
    """

    columns: np.ndarray
    weights: np.ndarray
    scales: np.ndarray | None
    edge_weights: np.ndarray


class EdgeSampler:
    """Draws edges by weight, on the host."""

    def __init__(self, edges: Edges) -> None:
        host = edges.to("cpu")
        self.indptr, self.indices, self.weights = (host.indptr.numpy(), host.indices.numpy(), host.weights.numpy())
        self.scales = None if host.scales is None else host.scales.numpy()
        self.far = host.far.numpy() if isinstance(host, Triplets) else None
        self.cumulative = np.concatenate([[0], np.cumsum(np.abs(self.weights), dtype=np.float64)])

    def draw(self, rows: np.ndarray, count: int, rng: np.random.Generator) -> Drawn:
        starts, stops = self.indptr[rows, None], self.indptr[rows + 1, None]
        below, totals = self.cumulative[starts], self.cumulative[stops] - self.cumulative[starts]
        # One draw from each equal share of the row's weight.
        marks = below + totals * (np.arange(count) + rng.random((len(rows), count))) / count
        places = np.minimum(np.searchsorted(self.cumulative, marks, side="right"), stops) - 1
        weights = (np.sign(self.weights[places]) * totals / count).astype(np.float32)
        columns = self.indices[places] if self.far is None else np.hstack([self.indices[places], self.far[places]])
        scales = None if self.scales is None else self.scales[places]
        return Drawn(columns, weights, scales, self.weights[places].astype(np.float32))
