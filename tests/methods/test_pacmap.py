"""PaCMAP's pairs and loss against the paper's definitions."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import rankdata
from sklearn.neighbors import kneighbors_graph

from gpumaps import ops
from gpumaps.graph import Data
from gpumaps.losses import Batch
from gpumaps.losses.pacmap_pairs import PaCMAPPairs


class EveryPair(Batch):
    def sampled_sum(self, Z, f, n_samples=16, **options):
        return ops.sampled_sum(Z, ops.Ring(torch.arange(self.n).int(), np.arange(1, self.n)), f, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_value_and_gradient_match_the_dense_formula(dtype):
    n, rng = 50, np.random.default_rng(0)
    X, Z = rng.standard_normal((n, 5)), torch.from_numpy(3 * rng.standard_normal((n, 2))).requires_grad_()
    loss, points = PaCMAPPairs(), Z.detach().to(dtype).requires_grad_()
    loss.prepare(Data(X))
    loss.near_weight, loss.mid_near_weight = 2, 500

    D = cdist(X, X) + np.diag(np.full(n, np.inf))
    scales = np.sort(D, axis=1)[:, 3:6].mean(axis=1)
    near = torch.from_numpy(rankdata(D**2 / np.outer(scales, scales), axis=1) <= 10)
    mid_near = torch.from_numpy(loss.mid_near.to_scipy().toarray())
    assert mid_near.sum() == 5 * n
    t, far = 1 + (Z[:, None] - Z).square().sum(dim=2), 20 / (n - 1) * (1 - torch.eye(n))
    truth = (2 * near * t / (10 + t) + 500 * mid_near * t / (10000 + t) + far / (1 + t)).sum() / n
    (true_gradient,) = torch.autograd.grad(truth, Z)

    value = loss(points, EveryPair(n))
    value.backward()
    assert value.item() == pytest.approx(truth.item(), rel=1e-4)
    assert (points.grad - true_gradient).norm() < 1e-3 * true_gradient.norm()


@pytest.mark.parametrize(("only_a_graph", "tolerance"), [(False, 0.03), (True, 0.1)])
def test_a_mid_near_pair_is_the_second_closest_of_six(only_a_graph, tolerance):
    X = np.random.default_rng(0).random((600, 2))
    loss = PaCMAPPairs()
    loss.prepare(Data(kneighbors_graph(X, 15, mode="distance"), metric="precomputed") if only_a_graph else Data(X))
    D = cdist(X, X)
    second_of_six = np.sort(np.random.default_rng(1).permuted(D, axis=1).reshape(-1, 6))[:, 1].mean()
    assert np.average(D, weights=loss.mid_near.to_scipy().toarray()) == pytest.approx(second_of_six, rel=tolerance)
