"""The one neighbour search that clusters and suspect rows are found from, and the vote of a row's neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.graph.duplicates import merge_duplicates
from gpumaps.neighbors.metrics import Metric
from gpumaps.out_of_sample.growing_neighbors import measure_lists
from gpumaps.runtime.checkpointing import NO_CHECKPOINTS, Checkpointer
from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arrays import row_blocks
from gpumaps.validation.images import flat_rows

N_NEIGHBORS = 14  # UMAP's 15, which count the row itself
_ONE_SIDED = 0.25


class FittedLists(Checkpointer):
    """Answers a search from the `neighbor_lists` of a fit of the same rows, if any is long enough."""

    def __init__(self, lists: Sequence[np.ndarray]) -> None:
        self.lists = lists

    def search(self, index: Any, k: int) -> Any:
        usable = [lists for lists in self.lists if len(lists) == index.n and lists.shape[1] >= k]
        return measure_lists(index, usable[-1][:, :k]) if usable else index.neighbors(k)


class Neighborhoods:
    """The nearest others of each distinct row. Duplicates are merged as in a fit, or they would crowd those out.

    An `earlier` search spares this one. It is the caller's ``neighbors``, or a `Checkpointer` that has kept searches.

    Attributes
    ----------
    data : Data
        The distinct rows.
    lists, distances : arrays of shape (data.n, k)
        Among those, on the host; -1 and infinity where a row has fewer.
    rows : array of shape (data.n,)
        Their positions among all rows.
    places : array of shape (n,)
        Which of them stands for each of all rows.
    """

    @own_settings()
    def __init__(self, X: Any, metric: Metric, device: Any = "auto", earlier: Any = None) -> None:
        given, searches = (None, earlier) if isinstance(earlier, Checkpointer) else (earlier, NO_CHECKPOINTS)
        whole = Data(flat_rows(X), metric=metric, neighbors=given, device=resolve_device(device))
        whole.checkpointer = searches
        if whole.n < 2:
            raise ValueError("X has 1 sample, which has no neighbours. Pass at least 2 rows.")
        self.n, self.data = whole.n, (data := merge_duplicates(whole))
        self.rows, self.places = np.arange(self.n)[data.rows], data.to_all_rows(np.arange(data.n))
        self._found = data.neighbors(N_NEIGHBORS, at_least=1)
        self.lists = self._found.lists().cpu().numpy().astype(np.intp)
        self.distances = self._found.distances.cpu().numpy().astype(np.float64)

    @property
    def recall(self) -> float:
        """The share of the true neighbours that the search has found, as far as that is known."""
        return self._found.recall or 1.0

    def of_all_rows(self) -> np.ndarray:
        """The `lists` of each of all rows, by positions among all rows."""
        return np.append(self.rows, -1)[self.lists][self.places]

    @own_settings()
    def graph(self) -> sparse.csr_array:
        """The caller's own graph of the distinct rows, or UMAP's with less weight where only one end lists the other.

        Such edges tie a small group to the many rows for which it is merely the nearest thing.
        """
        if (own := self.data.index.affinities()) is not None:
            return sparse.csr_array(own, dtype=np.float64)
        graph = sparse.csr_array(fuzzy_affinities(self._found).to_scipy(), dtype=np.float64)
        known = self.lists >= 0
        listed = sparse.csr_array((known[known], self.lists[known], np.append(0, known.sum(1).cumsum())), graph.shape)
        return _ONE_SIDED * graph + (1 - _ONE_SIDED) * graph.multiply(listed.multiply(listed.T))


def vote(classes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The likeliest class of rows whose neighbours, nearest first, have these `classes`; -1 marks none.

    Also returns that class's share of the vote, and each neighbour's. Nearer neighbours count for more.
    """
    known = classes >= 0
    weights = known / np.sqrt(np.maximum(known.cumsum(axis=1), 1))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    shares = np.empty(classes.shape)
    for part in row_blocks(len(classes), classes.shape[1] ** 2):
        shares[part] = np.einsum("ijk,ik->ij", classes[part, :, None] == classes[part, None, :], weights[part])
    best = np.arange(len(classes)), shares.argmax(axis=1)
    return classes[best], shares[best].clip(max=1), weights
