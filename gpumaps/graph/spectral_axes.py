"""Axes that do not repeat each other, as mixtures of a graph's slowest modes.

On a long shape the slowest modes are all waves along its length. Each further axis is therefore a smooth mixture of
modes that regression cannot predict from the axes before it, after Blau and Michaeli (2017).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial import KDTree

MODES_PER_AXIS = 10
_MOST_MODES = 160
_SAMPLE, _REGRESSION_ROWS, _MOST_LINKS = 5000, 10, 60
# The share of a mixture's variance that regression leaves: about 1 for a new direction, and near 0 for a wave.
_NEW, _PARTLY_NEW = 0.25, 0.1
_MOST_ROUGHENED = 2.5  # Mixing modes may raise the mean eigenvalue by this factor, or they were not tied.


def independent_axes(
    solve: Callable[[int], tuple[np.ndarray, np.ndarray]], n_rows: int, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, int]:
    """The mean eigenvalues of `k` axes, the axes, and how many are independent. The others are the smoothest left.

    ``solve(count)`` gives up to so many eigenvalues, and their modes of variance 1.
    """
    most = max(min(max(_MOST_MODES, MODES_PER_AXIS * k), n_rows // _REGRESSION_ROWS), k)
    count, sample = min(MODES_PER_AXIS * k, most), rng.permutation(n_rows)[:_SAMPLE]
    while True:
        values, modes = solve(count)
        mixtures = np.eye(len(values))[:, :1]
        while mixtures.shape[1] < k and (found := _next_axis(values, modes[sample], mixtures)) is not None:
            mixtures = np.column_stack([mixtures, found])
        n_found, n_slower = mixtures.shape[1], (values < (values @ mixtures**2).max()).sum()
        # Evening an axis out takes the modes that are a little quicker than it too.
        if count == most or len(values) < count or (n_found == k and 3 * n_slower <= count):
            break
        count = min(2 * count, most)
    mixtures = np.hstack([mixtures, _smoothest_first(values, linalg.null_space(mixtures.T))[:, : k - n_found]])
    axes = modes @ mixtures
    return values @ mixtures**2, axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(k)]), n_found


def _next_axis(values: np.ndarray, modes: np.ndarray, earlier: np.ndarray) -> np.ndarray | None:
    """The weights of the modes in an axis that is independent of the `earlier` mixtures, if there is one."""
    known, others = modes @ earlier, linalg.null_space(earlier.T)
    errors, targets = modes - _predicted(known, modes), modes @ others
    squares = others.T @ (errors.T @ errors) @ others
    left, directions = linalg.eigh(squares, targets.T @ targets + 1e-6 * np.eye(len(squares)))
    new, partly_new = (_smoothest_first(values, others @ directions[:, left >= least]) for least in (_NEW, _PARTLY_NEW))
    if not new.size:
        return None
    smoothest = new[:, 0]
    lowest = values @ smoothest**2
    n_passed = (values < lowest).sum() - earlier.shape[1] - 1  # Less the mixture's own main mode.
    if n_passed < 1:
        return smoothest
    if 2 * (n_passed + 1) > len(values):  # Among the quickest modes, it may be a wave that regression cannot follow.
        return None
    # For each wave that was passed over, a mixture or two are nearly as smooth. The smoothest of them lies where rows
    # happen to be scarce, and fades away elsewhere.
    tied = partly_new[:, : 2 * (n_passed + 1)]
    tied = tied * np.sqrt(lowest / np.maximum(values @ tied**2, lowest))
    even = tied @ ((modes @ tied).T @ _sides(known, modes @ tied))
    even /= np.linalg.norm(even)
    is_new = np.square(errors @ even).sum() > _NEW * np.square(modes @ even).sum()
    return even if is_new and values @ even**2 < _MOST_ROUGHENED * lowest else smoothest


def _smoothest_first(values: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Orthonormal mixtures with this span, by rising mean eigenvalue."""
    basis = np.linalg.qr(span)[0]
    return basis @ np.linalg.eigh(basis.T * values @ basis)[1]


def _sides(known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """1 or -1 for each row: the side that it is on, across the shape whose length the `known` axes run along.

    Rows that are level are on one side if the `columns` agree at them, and else on opposite ones. Sides are handed on
    along the surest of those edges, as any mixture's own signs may flip where it fades.
    """
    count = min((len(known) - 1) // columns.shape[1], _MOST_LINKS)
    near = KDTree(known).query(known, count + 1)[1][:, 1:]
    sureness = np.abs(np.column_stack([np.einsum("ij,ij->i", columns, columns[rows]) for rows in near.T]))
    # Rows that no edge reaches keep the side that the smoothest column gives them.
    sides, root = np.sign(columns[:, 0]), np.abs(columns[:, 0]).argmax()
    order, parents = breadth_first_order(minimum_spanning_tree(_edges_to(near, -sureness)), root, directed=False)
    for row in order[1:]:
        sides[row] = sides[parents[row]] * np.copysign(1, columns[row] @ columns[parents[row]])
    return sides


def _predicted(known: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each row's targets, by linear regression among the other rows that are nearest in the `known` columns."""
    count = min(_REGRESSION_ROWS * known.shape[1], len(known) - 1)
    near = KDTree(known).query(known, count + 1)[1][:, 1:]
    steps = known[near] - known[:, None]
    steps /= np.abs(steps).max(axis=(1, 2), keepdims=True) + 1e-300
    design = np.concatenate([np.ones((*near.shape, 1)), steps], axis=2)
    # Where the known axes draw a curve, its slight thickness is not something that a reader could see.
    mixing = np.linalg.pinv(design, rcond=0.25)[:, 0]
    return _edges_to(near, mixing) @ targets


def _edges_to(near: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    n, count = near.shape
    indices = near.ravel().astype(np.int32), count * np.arange(n + 1, dtype=np.int32)  # As older SciPy's graphs need.
    return sparse.csr_array((weights.ravel(), *indices), shape=(n, n))
