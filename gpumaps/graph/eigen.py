"""Eigenvectors of sparse graphs."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

_MOST_DENSE_ROWS = 500


def walk_eigenvectors(weights: Any, k: int, rng: np.random.Generator, tolerance: float = 1e-4) -> np.ndarray:
    """The `k` slowest modes of a random walk on a connected symmetric graph, without the constant one."""
    n = weights.shape[0]
    scaling = sparse.diags_array(1 / np.sqrt(weights.sum(axis=1, dtype=np.float64)))
    normalised = scaling @ weights @ scaling
    if n <= max(_MOST_DENSE_ROWS, 2 * k + 2):
        vectors = np.linalg.eigh(normalised.toarray())[1]
    else:
        start = rng.standard_normal(n)
        vectors = eigsh(normalised, k + 1, which="LA", v0=start, ncv=max(40, 2 * k + 3), tol=tolerance)[1]
    return scaling @ vectors[:, ::-1][:, 1 : k + 1]
