"""Principal axes: exact, randomised, by power iteration, and rough ones from a sample."""

from itertools import islice

import numpy as np
import torch
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from gpumaps.linalg.centred_matrix import MOST_SQUARE_SIDE, Centred
from gpumaps.linalg.subspace_iteration import leading_subspace, orthonormal, subspace_iteration
from gpumaps.runtime.devices import gram, median
from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arrays import is_mapped, row_blocks, sample_rows

_ROUGH_SAMPLE = 4096
_MOST_ROUNDS = 5000
# Some five passes with this many vectors are quicker than forming the covariance of so many columns and values.
_PASS_WIDTH, _FEWEST_COLUMNS_FOR_PASSES, _FEWEST_VALUES_FOR_PASSES = 16, 640, 1 << 22


def exact_axes(data: Centred, k: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The `k` leading variances and axes (as columns), by whichever decomposition suits the shape."""
    many = 4 * k > min(data.n, data.d)
    if data.is_narrow or (many and data.d <= data.n):
        return best_in_span(data, None, k)
    if data.sparse and (many or data.n <= MOST_SQUARE_SIDE):
        return best_in_span(data, _row_span(data, k), k)
    if data.sparse:
        return best_in_span(data, _lanczos_span(data, k, rng), k)
    if many or data.n <= 500:
        require_memory(32 * data.n * data.d, f"{k} axes of {data.n:,} × {data.d:,} values", "Lower n_components.")
        _, singular, axes = torch.linalg.svd(data.whole().cpu().double(), full_matrices=False)
        return singular[:k].square() / (data.n - 1), axes[:k].T
    return _iterate(data, k, min(2 * k + 20, data.d), 60, rng)


def dominant_axes(data: Centred, k: int, rng: np.random.Generator) -> tuple[Tensor, Tensor] | None:
    """A few axes of long float32 data to float32's precision, in a few passes; None unless they stand well out."""
    large = data.d >= _FEWEST_COLUMNS_FOR_PASSES and data.n * data.d >= _FEWEST_VALUES_FOR_PASSES
    in_memory = not (data.sparse or is_mapped(data.X))  # A file is better read once.
    if not (large and in_memory and data.is_narrow and data.dtype == torch.float32 and 2 * k <= _PASS_WIDTH):
        return None
    rounds = subspace_iteration(data.covariance_by_rows_times, random_basis(data.d, _PASS_WIDTH, rng))
    for passes, (basis, image) in enumerate(islice(rounds, 8)):
        variances, turns = (part.flip(-1) for part in torch.linalg.eigh(basis.T @ image))
        if passes and not variances[-1] < 0.06 * variances[k - 1]:  # The share of the error that a pass leaves.
            return None
        variances, turns = variances[:k], turns[:, :k]
        if ((image @ turns - basis @ turns * variances).norm(dim=0) < 3e-5 * variances).all():
            return variances, orthonormal(image @ turns)  # One pass better than the axes just judged.
    return None


def power_axes(data: Centred, k: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The same by power iteration, each axis kept orthogonal to the earlier ones."""
    return _iterate(data, k, min(k + 2, data.d), _MOST_ROUNDS, rng)


def chosen_axes(data: Centred, share: float | None, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The fewest axes that keep more than a `share` of the variance, or with None those up to the elbow."""
    most = min(data.n, data.d)
    variances, axes = exact_axes(data, most if most <= MOST_SQUARE_SIDE else 100, rng)
    if share is None:
        line = np.linspace(float(variances[0]), float(variances[-1]), len(variances))
        k = int((line - variances.numpy()).argmax()) + 1
        return variances[:k], axes[:, :k]
    wanted = share * data.total_variance
    while len(variances) < most and variances.sum() < wanted:
        variances, axes = exact_axes(data, min(2 * len(variances), most), rng)
    k = int((variances.cumsum(0) <= wanted).sum()) + 1 if wanted else 1
    return variances[:k], axes[:, :k]


def best_in_span(data: Centred, basis: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
    """The `k` leading variances and axes within the span of orthonormal columns, or of all features."""
    variances, axes = leading_eigenpairs(
        data.covariance() if basis is None else basis.T @ data.covariance_times(basis), k
    )
    return variances.clamp(min=0), axes if basis is None else basis @ axes


def leading_eigenpairs(matrix: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The `k` largest eigenvalues of a symmetric host matrix, falling, and their vectors as columns."""
    size, values = len(matrix), np.empty(0)
    if 8 * k < size:
        values, vectors = linalg.eigh(matrix.numpy(), subset_by_index=(size - k, size - 1), check_finite=False)
    if len(values) < k:  # LAPACK returns too few of a subset that cuts through tied values.
        values, vectors = np.linalg.eigh(matrix.numpy())
    return torch.from_numpy(values).flip(0)[:k], torch.from_numpy(vectors).flip(1)[:, :k]


def rough_axes(points: Tensor, k: int, rng: np.random.Generator, rounds: int = 2) -> tuple[Tensor, Tensor]:
    """A centre and up to `k` orthonormal columns near the leading axes, from a sample of the points."""
    n, d = points.shape
    chosen = sample_rows(n, max(_ROUGH_SAMPLE, 2 * k), rng)
    sample = points.index_select(0, torch.from_numpy(chosen).to(points.device))
    centre = median(sample[:: max(1, len(sample) // 256)])
    sample -= centre
    # Far outliers are drawn in, or they would claim the axes.
    lengths = torch.linalg.vector_norm(sample, dim=1, keepdim=True).clamp(min=1e-18)
    nonzero = lengths[lengths > 1e-18].cpu()  # Torch may take a quantile in float64, which not every device has.
    typical = nonzero.quantile(0.9).to(points.device) if len(nonzero) else 1.0
    sample *= (3 * typical / lengths).clamp(max=1) / typical
    mean = sample.mean(dim=0)
    sample -= mean
    start = torch.from_numpy(rng.standard_normal((d, min(k + 8, d)), dtype=np.float32)).to(points.device)
    basis = leading_subspace(lambda columns: (_across(columns, sample) @ sample).T, start, rounds)
    turns = torch.linalg.eigh(gram(_across(basis, sample).T).cpu().double()).eigenvectors.flip(1)[:, :k]
    return centre + mean * typical, basis @ turns.float().to(points.device)


def scores_on(axes: Tensor, points: Tensor, centre: Tensor) -> Tensor:
    """``(points - centre) @ axes``, without a centred copy of all the points."""
    # Made first: small results kept between large temporaries can stop the allocator from ever reusing those.
    scores = points.new_empty((len(points), axes.shape[1]))
    for rows in row_blocks(len(points), points.shape[1], 1 << 19):
        scores[rows] = _across(axes, points[rows] - centre).T
    return scores


def random_basis(d: int, width: int, rng: np.random.Generator) -> Tensor:
    """So many orthonormal columns of length `d`."""
    return orthonormal(torch.from_numpy(rng.standard_normal((d, width))))


def with_fixed_signs(axes: Tensor) -> Tensor:
    """Columns flipped so that the largest entry of each is positive."""
    largest = axes.gather(0, axes.abs().argmax(dim=0, keepdim=True))
    return torch.where(largest < 0, -axes, axes)


def _across(axes: Tensor, rows: Tensor) -> Tensor:
    """``(rows @ axes).T``. With few axes, MKL takes several times as long over the product that way round."""
    return axes.T.contiguous() @ rows.T


def _iterate(data: Centred, k: int, width: int, most_rounds: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Iterate until `k` axes have settled. Axes beyond those speed it up."""
    require_memory(40 * data.d * width, f"{k} axes of {data.d:,} columns", "Lower n_components.")
    for basis, image in islice(
        subspace_iteration(data.covariance_times, random_basis(data.d, width, rng)), most_rounds
    ):
        variances, turns = (part[..., -k:] for part in torch.linalg.eigh(basis.T @ image))
        residuals = (image @ turns - basis @ turns * variances).norm(dim=0)
        if (residuals <= 1e-6 * variances + torch.finfo(data.dtype).eps * variances[-1]).all():
            break
    return best_in_span(data, orthonormal(image), k)


def _row_span(data: Centred, k: int) -> Tensor:
    """The span of the leading axes of few sparse rows, from their products with each other."""
    require_memory(32 * data.n**2 + 32 * data.d * k, f"{k} axes of {data.n:,} sparse rows", "Lower n_components.")
    rows = data.sparse_rows()
    products = torch.from_numpy((rows @ rows.T).toarray())
    products -= products.mean(dim=0)
    products -= products.mean(dim=1, keepdim=True)
    scores = leading_eigenpairs(products, k)[1]
    return torch.linalg.qr(torch.from_numpy(rows.T @ (scores - scores.mean(dim=0)).numpy())).Q


def _lanczos_span(data: Centred, k: int, rng: np.random.Generator) -> Tensor:
    """The same for many. The spectrum of counts is too flat for subspace iteration."""
    if data.total_variance == 0:
        return torch.eye(data.d, k, dtype=torch.float64, device="cpu")

    require_memory(8 * data.d * max(4 * k, 24), f"{k} axes of {data.d:,} columns", "Lower n_components.")

    def times(vector: np.ndarray) -> np.ndarray:
        return data.covariance_times(torch.from_numpy(vector.reshape(-1, 1))).numpy()

    covariance = LinearOperator((data.d, data.d), times, dtype=np.float64)
    return torch.from_numpy(eigsh(covariance, k, which="LA", v0=rng.standard_normal(data.d), tol=1e-9)[1])
