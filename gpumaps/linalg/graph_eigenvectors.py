"""The slowest modes of a graph: solutions of ``L v = λ diag(masses) v``, with `L` the Laplacian of its weights."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu

from gpumaps.runtime.memory import require_memory

_MOST_DENSE_ROWS = 300
_QUICK_FACTOR_WORK, _LANCZOS_WORK_A_ROW = 2e9, 1e5
_MOST_RESTARTS = 150


def random_walk(weights: Any) -> Any:
    """Each node's edges as shares of its weight. A node without any has none."""
    return sparse.csr_array(sparse.diags_array(1 / weights.sum(axis=1).clip(min=1e-30)) @ weights)


def laplacian(weights: Any) -> Any:
    """The float64 Laplacian of symmetric weights, which may be negative."""
    weights = weights.astype(np.float64)
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


def connected_parts(weights: Any) -> np.ndarray:
    """The part that each row is in, numbered from the largest."""
    parts = connected_components(weights, directed=False)[1]
    return np.argsort(np.argsort(-np.bincount(parts), kind="stable"))[parts]


def split_parts(weights: Any, parts: np.ndarray) -> list[tuple[np.ndarray, Any]]:
    """The rows of each part, and the weights among them."""
    order, stops = np.argsort(parts, kind="stable"), np.cumsum(np.bincount(parts))
    blocks = weights if len(stops) == 1 else weights[order][:, order]
    return [(order[a:b], blocks[a:b, a:b]) for a, b in zip([0, *stops], stops, strict=False)]


def slowest_modes(
    weights: Any, masses: np.ndarray, k: int, rng: np.random.Generator, tolerance: float = 1e-8
) -> tuple[np.ndarray, np.ndarray]:
    """The `k` smallest eigenvalues of a connected graph, or all it has, and their modes, without the constant one.

    Each mode has mean 0 and variance 1 under the masses.
    """
    n, roots = len(masses), np.sqrt(masses.astype(np.float64))
    scaling, constant = sparse.diags_array(1 / roots), roots / np.linalg.norm(roots)
    matrix = sparse.csr_array(scaling @ laplacian(weights) @ scaling)
    if n <= max(_MOST_DENSE_ROWS, 3 * k):
        lifted = matrix.toarray() + (2 * abs(matrix).sum(axis=1).max() + 1) * np.outer(constant, constant)
        vectors = np.linalg.eigh(lifted)[1][:, : min(k, n - 1)]
    else:
        vectors = _sparse_vectors(matrix, constant, k, rng, tolerance, signed=weights.data.min() < 0)
    return best_modes(weights, masses, vectors / roots[:, None])


def best_modes(weights: Any, masses: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same within the span of some columns (Rayleigh-Ritz). The largest entry of each mode is positive."""
    roots = np.sqrt(masses.astype(np.float64))[:, None]
    basis = linalg.qr(np.hstack([roots, roots * span]), mode="economic")[0][:, 1:] / roots
    values, turns = np.linalg.eigh(basis.T @ (laplacian(weights) @ basis))
    modes = basis @ turns * np.linalg.norm(roots)
    return values.clip(0), modes * np.sign(modes[np.abs(modes).argmax(axis=0), np.arange(modes.shape[1])])


def factorise(matrix: Any, shift: float = 1e-11) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplication by the inverse of a positive semi-definite matrix, plus `shift` of its mean diagonal."""
    n = matrix.shape[0]
    cure = "Map a sample of the rows and transform the rest, or use LaplacianEigenmaps on a wider graph."
    require_memory(12.0 * _band_widths(matrix).sum(), f"Factorising the graph of {n:,} rows", cure)
    shifted = sparse.csc_array(matrix + sparse.eye_array(n) * (shift * (matrix.diagonal().mean() or 1)))
    return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def _sparse_vectors(
    matrix: Any, constant: np.ndarray, k: int, rng: np.random.Generator, tolerance: float, signed: bool
) -> np.ndarray:
    """Lanczos suits graphs of many dimensions. Those of few have close eigenvalues, but are cheap to factorise."""

    def largest(multiply: Callable[[np.ndarray], np.ndarray], **options: Any) -> np.ndarray:
        def deflated(vector: np.ndarray) -> np.ndarray:
            image = multiply(vector - constant * (constant @ vector))
            return image - constant * (constant @ image)

        if "rng" in inspect.signature(eigsh).parameters:  # Newer SciPy draws restarts from this.
            options["rng"] = rng
        operator, start = LinearOperator(matrix.shape, deflated, dtype=np.float64), rng.standard_normal(len(constant))
        return eigsh(operator, k, which="LA", v0=start, ncv=max(40, 2 * k + 1), tol=tolerance, **options)[1]

    if signed or _is_quick_to_factorise(matrix):
        return largest(factorise(matrix))
    ceiling = 2 * matrix.diagonal().max()
    try:
        return largest(lambda vector: ceiling * vector - matrix @ vector, maxiter=_MOST_RESTARTS)
    except ArpackNoConvergence:
        return largest(factorise(matrix))


def _is_quick_to_factorise(matrix: Any) -> bool:
    """In a good order the work is about the cube of the band's width, which for a long sheet is far less than n w²."""
    widths = _band_widths(matrix)
    return np.square(widths).sum() <= _QUICK_FACTOR_WORK or widths.mean() ** 3 <= _LANCZOS_WORK_A_ROW * len(widths)


def _band_widths(matrix: Any) -> np.ndarray:
    """How far each row reaches back in a banded order: a generous guess at its entries in a factor."""
    pattern = sparse.csr_array(abs(matrix) + sparse.eye_array(matrix.shape[0]))
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return (places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])).astype(np.float64)
