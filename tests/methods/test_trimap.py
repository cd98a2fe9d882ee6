"""TriMap's triplets and loss against a dense transcription."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from gpumaps.graph import Data
from gpumaps.losses import Batch
from gpumaps.losses.trimap_triplets import TriMapTriplets


def members(loss):
    return (part.long().numpy() for part in (loss.triplets.rows, loss.triplets.indices, loss.triplets.far))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("temperature", "tempered_log"), [(0.5, lambda u: 2 * (u**0.5 - 1)), (1.0, np.log)])
def test_value_and_gradient_match_the_dense_formula(temperature, tempered_log, dtype):
    n, rng = 50, np.random.default_rng(0)
    X, Z = rng.standard_normal((n, 5)), torch.from_numpy(3 * rng.standard_normal((n, 2))).requires_grad_()
    loss, points = TriMapTriplets(5, 2, 3, temperature), Z.detach().to(dtype).requires_grad_()
    loss.prepare(Data(X))
    i, j, k = members(loss)

    D = cdist(X, X) + np.diag(np.full(n, np.inf))
    scales = np.sort(D, axis=1)[:, 3:6].mean(axis=1)
    squares = D**2 / np.outer(scales, scales)
    inliers, local = np.argsort(squares, axis=1)[:, :5].repeat(2), np.tile(np.arange(13) < 10, n)
    assert ((j[local] == inliers) | (k[local] == inliers)).all()
    gaps = squares[i, k] - squares[i, j]
    assert (gaps >= 0).all()
    weights = torch.from_numpy(tempered_log(1 + np.where(local, gaps, gaps / 10)))
    q = 1 / (1 + (Z[:, None] - Z).square().sum(dim=2))
    truth = (weights * q[i, k] / (q[i, j] + q[i, k])).sum() / weights.sum()
    (true_gradient,) = torch.autograd.grad(truth, Z)

    value = loss(points, Batch(n))
    value.backward()
    assert value.item() == pytest.approx(truth.item(), rel=1e-4)
    assert (points.grad - true_gradient).norm() < 1e-3 * true_gradient.norm()


def test_a_sparse_graph_orders_far_rows_by_its_paths():
    X = np.random.default_rng(0).random((600, 2))
    X[300:] += 5  # Two parts, with no path between them.
    loss, D = TriMapTriplets(n_random=20), cdist(X, X)
    loss.prepare(Data(kneighbors_graph(X, 15, mode="distance"), metric="precomputed"))
    i, j, k = members(loss)
    random = np.tile(np.arange(68) >= 48, len(X))
    assert np.average((D[i, j] <= D[i, k])[random], weights=loss.triplets.weights.numpy()[random]) > 0.8
