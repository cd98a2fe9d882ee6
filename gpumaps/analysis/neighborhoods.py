"""The one neighbour search that clusters and suspect rows are found from, and the vote of a row's neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.graph.duplicates import merge_duplicates
from gpumaps.neighbors.metrics import Metric
from gpumaps.out_of_sample.growing_neighbors import measure_lists
from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arrays import row_blocks

N_NEIGHBORS = 14  # UMAP's 15, which count the row itself
_ONE_SIDED = 0.25


class Neighborhoods:
    """The nearest others of each distinct row. Duplicates are merged as in a fit, or they would crowd those out.

    `known` are the lists of a fit of these rows, which spare the search if any is long enough.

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
    def __init__(
        self, X: Any, metric: Metric, device: Any = "auto", neighbors: Any = None, known: Sequence[np.ndarray] = ()
    ) -> None:
        X = X.reshape(len(X), -1) if getattr(X, "ndim", 0) > 2 else X  # Images, as an encoder takes them.
        whole = Data(X, metric=metric, neighbors=neighbors, device=resolve_device(device))
        if whole.n < 2:
            raise ValueError("X has 1 sample, which has no neighbours. Pass at least 2 rows.")
        self.n, self.data = whole.n, (data := merge_duplicates(whole))
        self.rows, self.places = np.arange(self.n)[data.rows], data.to_all_rows(np.arange(data.n))
        k = min(N_NEIGHBORS, data.n - 1)
        for lists in known:
            if len(lists) == data.n and lists.shape[1] >= k:
                data.found_neighbors = {k: measure_lists(data.index, lists[:, :k])}
        self._found = data.neighbors(k, at_least=1)
        self.lists = self._found.lists().cpu().numpy().astype(np.intp)
        self.distances = self._found.distances.cpu().numpy().astype(np.float64)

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
