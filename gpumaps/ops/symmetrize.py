"""Joining a directed graph with its reverse."""

import torch
from torch import Tensor

from gpumaps.ops.backends.selection import chosen_backend
from gpumaps.ops.edges import Edges

# Fewer edges are sorted before a kernel could be loaded.
_FEWEST_COUNTED = 1 << 17


def symmetrize(indices: Tensor, weights: Tensor, overlap: float = 0.0) -> Edges:
    """The symmetric graph of weights ``a + b - overlap * a * b``, where ``a`` and ``b`` are the two directions.

    Row ``i`` has an edge of weight ``weights[i, r]`` to ``indices[i, r]``. Weightless edges are dropped.
    """
    suits_kernel = indices.device.type == "cpu" and weights.dtype == torch.float32 and chosen_backend() != "torch"
    if suits_kernel and indices.numel() >= _FEWEST_COUNTED:
        from gpumaps.ops.backends.numba.sorting import join_with_reverse  # Numba is slow to import.

        return Edges(*join_with_reverse(indices, weights, overlap), len(indices), symmetric=True)
    kept = weights != 0
    indptr = torch.nn.functional.pad(kept.sum(dim=1).cumsum(0), (1, 0))
    return _by_sorting(Edges(indptr, indices[kept].int(), weights[kept], len(indices)), overlap)


def _by_sorting(edges: Edges, overlap: float) -> Edges:
    n, rows, columns = edges.n_rows, edges.rows.long(), edges.indices.long()
    keys = torch.cat([rows * n + columns, columns * n + rows])
    return Edges(*join_directions(keys, edges.weights, edges.weights, overlap, n, n), n, symmetric=True)


def join_directions(
    keys: Tensor, forward: Tensor, backward: Tensor, overlap: float, n_rows: int, n: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Compressed rows, from the keys ``row * n + column`` of the `forward` weights and then the `backward` ones."""
    keys, places = torch.unique(keys, return_inverse=True)
    a = forward.new_zeros(len(keys)).index_add_(0, places[: len(forward)], forward)
    b = forward.new_zeros(len(keys)).index_add_(0, places[len(forward) :], backward)
    indptr = torch.searchsorted(keys, torch.arange(n_rows + 1, device=keys.device) * n)
    return indptr, (keys % n).int(), a + b - overlap * (a * b)
