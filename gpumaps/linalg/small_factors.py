"""Differentiable factors of matrices with few columns, written out for a device on which torch has none."""

from typing import Any

import torch
from torch import Tensor

from gpumaps.runtime.devices import has_factorizations


def inverse_cholesky(matrices: Tensor) -> Tensor:
    """The inverse of each positive definite matrix's lower Cholesky factor."""
    d = matrices.shape[-1]
    identity = torch.eye(d, dtype=matrices.dtype, device=matrices.device)
    if has_factorizations(matrices.device):
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrices).L, identity, upper=False)
    # Elimination takes [A | I] to [Lᵀ | L⁻¹].
    rest, rows = torch.cat([matrices, identity.expand_as(matrices)], dim=-1), []
    for axis in range(d):
        row = rest[..., axis, :] * rest[..., axis, axis, None].rsqrt()
        rest = rest - row[..., :d, None] * row[..., None, :]
        rows.append(row[..., d:])
    return torch.stack(rows, dim=-2)


def whitener(covariances: Tensor) -> Tensor:
    """The same of covariance matrices, with a slight ridge in case one is singular."""
    return inverse_cholesky(covariances + torch.diag_embed(1e-5 * covariances.diagonal(dim1=-2, dim2=-1) + 1e-20))


def turned_to_fit(Z: Tensor, rows: Any, targets: Tensor) -> Tensor:
    """The points turned, mirrored and moved so that their `rows` best fit `targets`, which may have NaN for any."""
    centre, aim = Z[rows].mean(dim=0), targets.nanmean(dim=0).nan_to_num()
    left, _, right = torch.linalg.svd(((Z[rows] - centre).T @ (targets - aim).nan_to_num()).cpu())
    return (Z - centre) @ (left @ right).to(Z.device) + aim


def gram_schmidt(columns: Tensor) -> Tensor:
    """Orthonormal columns, each the part of the given one that the earlier ones leave."""
    if has_factorizations(columns.device):
        axes, triangle = torch.linalg.qr(columns)
        return torch.where(triangle.diagonal() < 0, -axes, axes)
    done = []
    for _ in range(columns.shape[1]):
        axis, columns = columns[:, :1] / torch.linalg.vector_norm(columns[:, 0]), columns[:, 1:]
        columns = columns - axis * (axis * columns).sum(dim=0)
        done.append(axis)
    return torch.cat(done, dim=1)
