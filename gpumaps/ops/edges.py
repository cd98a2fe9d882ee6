"""The sparse graph that an edge sum runs over."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

T = TypeVar("T")
_SORTED_ROWS = 1 << 13


@dataclass(frozen=True, eq=False)
class Edges:
    """Weighted edges in compressed rows. Treat the tensors as read-only: back ends keep copies.

    Attributes
    ----------
    indptr : int64 tensor of shape (n_rows + 1,)
        Row ``i`` owns the edges ``indptr[i]:indptr[i + 1]``.
    indices : int32 tensor of shape (n_edges,)
        The column of each edge.
    weights : float tensor of shape (n_edges,)
    n_columns : int
    symmetric : bool
        A promise that every edge is stored in both directions with one weight and one scale.
        It saves a pass over the edges.
    scales : float tensor of shape (n_edges,), optional
        Multiplies an edge's squared length before `f` sees it, which gives each edge a target length.
    """

    indptr: Tensor
    indices: Tensor
    weights: Tensor
    n_columns: int
    symmetric: bool = False
    scales: Tensor | None = None
    _derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for name, values in (("weights", self.weights), ("scales", self.scales)):
            if values is not None and values.shape != self.indices.shape:
                raise ValueError(f"{name} needs an entry for each of {len(self.indices)} edges, not {values.shape}.")

    @classmethod
    def from_scipy(cls, matrix: Any, symmetric: bool | None = None) -> "Edges":
        """The edges of a sparse or dense matrix of weights; its symmetry is found out unless given."""
        matrix = sparse.csr_array(matrix)
        matrix.check_format(full_check=True)
        if symmetric is None:
            symmetric = matrix.shape[0] == matrix.shape[1] and (matrix != matrix.T).nnz == 0
        return cls(
            torch.from_numpy(matrix.indptr.astype(np.int64)),
            torch.from_numpy(matrix.indices.astype(np.int32)),
            torch.from_numpy(matrix.data.astype(np.float64 if matrix.dtype == np.float64 else np.float32)),
            matrix.shape[1],
            symmetric,
        )

    @classmethod
    def from_rows(cls, indices: Tensor, weights: Tensor | None = None, n_columns: int | None = None) -> "Edges":
        """Directed edges from each row ``i`` to ``indices[i, :]``, of weight 1 unless given."""
        n_rows, k = indices.shape
        n_columns = n_rows if n_columns is None else n_columns
        if indices.device.type == "cpu" and indices.numel() and not 0 <= indices.min() <= indices.max() < n_columns:
            raise ValueError(f"indices must lie in 0..{n_columns - 1}; pass n_columns if there are more columns.")
        if weights is None:
            weights = torch.ones(indices.shape, dtype=torch.float32, device=indices.device)
        if weights.shape != indices.shape:
            raise ValueError(f"weights must have the shape of indices, {indices.shape}, not {weights.shape}.")
        indptr = torch.arange(n_rows + 1, device=indices.device) * k
        return cls(indptr, indices.reshape(-1).int(), weights.reshape(-1), n_columns)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    @property
    def rows(self) -> Tensor:
        """The row of each edge."""
        return self.derived(
            "rows", lambda: torch.repeat_interleave(self.indptr.diff().int(), output_size=len(self.indices))
        )

    @property
    def own(self) -> "Edges":
        """The rows that this process holds: all of them, unless the graph is sharded."""
        return self

    def gathered(self) -> "Edges":
        """All rows, from whichever processes hold them."""
        return self

    def pick_own(self, per_row: Tensor) -> Tensor:
        """The `own` rows' entries of a tensor that has one for every row."""
        return per_row

    def gather_rows(self, per_own_row: Tensor) -> Tensor:
        """The entries of every row, from those of the `own` rows."""
        return per_own_row

    def degrees(self) -> Tensor:
        """The sum of each row's weights."""
        if self.weights.device.type == "cpu":
            return torch.segment_reduce(self.weights, "sum", offsets=self.indptr, initial=0)
        return self.weights.new_zeros(self.n_rows).index_add_(0, self.rows, self.weights)

    def total(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """The sum of an elementwise function of the weights."""
        return f(self.weights).sum()

    def reweighted(self, f: Callable[[Tensor], Tensor]) -> "Edges":
        """The same edges, with an elementwise function of their weights."""
        return replace(self, weights=f(self.weights))

    def heaviest(self, k: int) -> "Edges":
        """The `k` heaviest edges of each row, whose weights must not be negative."""
        indptr = torch.nn.functional.pad(self.indptr.diff().clamp(max=k).cumsum(0), (1, 0))
        kept = indptr.new_empty(int(indptr[-1]))
        for first in range(0, self.n_rows, _SORTED_ROWS):
            starts = self.indptr[first : first + _SORTED_ROWS + 1]
            start, stop, rows = int(starts[0]), int(starts[-1]), torch.repeat_interleave(starts.diff())
            # A float's bits order as it does, so one sort of integers orders by row and then by falling weight.
            keys = (rows << 32) - self.weights[start:stop].float().view(torch.int32)
            ranks = torch.arange(start, stop, device=keys.device) - starts[rows]
            kept[indptr[first] : indptr[first + len(starts) - 1]] = keys.argsort(stable=True)[ranks < k] + start
        return Edges(indptr, self.indices[kept], self.weights[kept], self.n_columns)

    def transposed(self) -> "Edges":
        """The same edges, pointing the other way."""
        return self if self.symmetric else self.derived("transposed", self._transpose)

    def to(self, device: torch.device | str) -> "Edges":
        """These edges on `device`; in float32 unless that is the CPU, as not every GPU has float64."""
        dtype = None if torch.device(device).type == "cpu" else torch.float32
        weights = self.weights.to(device, dtype)
        if weights is self.weights:
            return self
        scales = None if self.scales is None else self.scales.to(device, dtype)
        return replace(
            self, indptr=self.indptr.to(device), indices=self.indices.to(device), weights=weights, scales=scales
        )

    def to_scipy(self) -> Any:
        """The weights as a SciPy CSR array, which may share their memory."""
        indptr = self.indptr.int() if len(self.indices) < 2**31 else self.indptr
        arrays = tuple(part.detach().cpu().numpy() for part in (self.weights, self.indices, indptr))
        return sparse.csr_array(arrays, shape=(self.n_rows, self.n_columns))

    def derived(self, name: str, build: Callable[[], T]) -> T:
        """Something computed once from these edges, such as a back end's own layout of them."""
        if name not in self._derived:
            self._derived[name] = build()
        return self._derived[name]

    @property
    def identity(self) -> object:
        """The same object for as long as all that `derived` has kept is still there."""
        return self.derived("identity", object)

    def forget_derived(self) -> None:
        """Free what `derived` keeps."""
        self._derived.clear()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}

    def _transpose(self) -> "Edges":
        columns, order = torch.sort(self.indices, stable=True)
        starts = torch.arange(self.n_columns + 1, dtype=columns.dtype, device=columns.device)
        scales = None if self.scales is None else self.scales[order]
        indptr = torch.searchsorted(columns, starts)
        return Edges(indptr, self.rows[order], self.weights[order], self.n_rows, scales=scales)
