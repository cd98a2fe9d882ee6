"""A head that places a row by choosing among anchors on the map.

A regression averages where it is unsure, and so drops rows into the gaps between clusters. A choice does not.
"""

import math
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from gpumaps.runtime.devices import ARGMAX_GROUP, row_argmax

QUERY_WIDTH = 32
"""Scoring anchors through so few numbers lets a head have thousands, for the price of one hidden layer."""

_MOST_ANCHORS, _ROWS_PER_ANCHOR = 4096, 4
_AROUND, _TARGETS = 8, 6
_KMEANS_ROUNDS, _SAMPLE_PER_ANCHOR = 6, 16
_FAR = 4  # In widths of a typical anchor, which makes twice their spacing.


def default_anchors(n_rows: int) -> int:
    """How many anchors a map of so many rows gets."""
    whole_groups = n_rows // _ROWS_PER_ANCHOR // ARGMAX_GROUP * ARGMAX_GROUP
    return min(max(whole_groups, ARGMAX_GROUP), n_rows, _MOST_ANCHORS)


class AnchorLayout:
    """Where anchors lie, with those `around` each."""

    def __init__(self, anchors: np.ndarray) -> None:
        self.tree = KDTree(anchors)
        gaps, self.around = self.tree.query(anchors, np.arange(min(_AROUND, len(anchors))) + 1)
        # At half the anchors' spacing (the mean of three gaps), the shares follow a point between anchors.
        self.widths = np.maximum(gaps[:, 1:4].sum(axis=1) / 6, 1e-9)

    def shares(self, points: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each point's nearest anchors, and its shares in them."""
        distances, nearest = self.tree.query(points, np.arange(min(_TARGETS, self.tree.n)) + 1)
        logits = -((distances / self.widths[nearest[:, :1]]) ** 2) / 2
        return torch.from_numpy(nearest), torch.from_numpy(logits).softmax(dim=1).float()


class AnchorHead(nn.Module):
    """Scores every anchor against a row's query, and gives the mean of those round the likeliest, by probability.

    The point is differentiable in the query, the keys and the anchors, so any loss can train all three.
    """

    around: Tensor

    def __init__(self, n_anchors: int, n_components: int, rng: np.random.Generator) -> None:
        super().__init__()
        zeros = partial(torch.zeros, device="cpu")
        keys = rng.uniform(-1, 1, (n_anchors, QUERY_WIDTH)) / math.sqrt(QUERY_WIDTH)
        self.keys = nn.Parameter(torch.from_numpy(keys).float())
        self.anchors = nn.Parameter(zeros((n_anchors, n_components), dtype=torch.float32))
        self.register_buffer("around", zeros((n_anchors, min(_AROUND, n_anchors)), dtype=torch.int64))

    def spread_over(self, points: np.ndarray, rng: np.random.Generator) -> AnchorLayout:
        """Put the anchors on k-means centres of a map."""
        layout = AnchorLayout(_centres(points, len(self.anchors), rng))
        with torch.no_grad():
            self.anchors.copy_(torch.tensor(layout.tree.data, device="cpu"))
            self.around.copy_(torch.from_numpy(layout.around))
        return layout

    def extend_over(self, points: np.ndarray, rng: np.random.Generator) -> AnchorLayout:
        """Keep the anchors, and add some among those of a map's points that lie far from them all."""
        old = AnchorLayout(anchors := self.anchors.detach().cpu().numpy())
        far = points[old.tree.query(points)[0] > _FAR * np.median(old.widths)]
        # As densely as the others, and if there are many in whole groups, which are quicker to search.
        count = int(len(far) * min(len(anchors) / max(len(points) - len(far), 1), 1 / _ROWS_PER_ANCHOR))
        count = min(count // ARGMAX_GROUP * ARGMAX_GROUP or count, _MOST_ANCHORS)
        layout = AnchorLayout(np.vstack([anchors, _centres(far, count, rng)])) if count else old
        # A key of 0 draws no row until it has been trained.
        self.keys = nn.Parameter(nn.functional.pad(self.keys.detach(), (0, 0, 0, count)))
        self.anchors = nn.Parameter(torch.tensor(layout.tree.data, device="cpu").float().to(self.keys.device))
        self.around = torch.from_numpy(layout.around).to(self.keys.device)
        return layout

    def scores(self, queries: Tensor) -> Tensor:
        """The logit of every anchor."""
        return queries @ self.keys.T

    def forward(self, queries: Tensor) -> Tensor:
        with torch.no_grad():
            near = self.around[row_argmax(self.scores(queries))]
        shares = torch.bmm(_rows_of(self.keys, near), queries.unsqueeze(2)).softmax(dim=1)
        return torch.bmm(shares.mT, _rows_of(self.anchors, near)).squeeze(1)


def _rows_of(table: Tensor, rows: Tensor) -> Tensor:
    """``table[rows]``, whose gradient would add up in another order from run to run."""
    return table.index_select(0, rows.flatten()).unflatten(0, (-1, rows.shape[1]))


def _centres(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Lloyd's rounds from random points, which leaves more centres where the map is dense."""
    sample = points[rng.permutation(len(points))[: count * _SAMPLE_PER_ANCHOR]]
    centres = sample[:count].astype(np.float64)
    for _ in range(_KMEANS_ROUNDS):
        homes = KDTree(centres).query(sample)[1]
        sizes = np.bincount(homes, minlength=count)[:, None]
        sums = np.stack([np.bincount(homes, axis, count) for axis in sample.T], axis=1)
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return centres
