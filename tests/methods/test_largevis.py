"""LargeVis's loss against a dense transcription."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, squareform
from sklearn.manifold._t_sne import _joint_probabilities

from gpumaps import ops
from gpumaps.graph import Data
from gpumaps.losses import Batch
from gpumaps.losses.perplexity_cross_entropy import PerplexityCrossEntropy


class EveryPair(Batch):
    def sampled_sum(self, Z, f, n_samples=16, **options):
        return ops.sampled_sum(Z, ops.Ring(torch.arange(self.n).int(), np.arange(1, self.n)), f, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_value_and_gradient_match_the_dense_formula(dtype):
    n, gamma, rng = 31, 3.0, np.random.default_rng(0)
    X, Z = rng.standard_normal((n, 5)), torch.from_numpy(rng.standard_normal((n, 2))).requires_grad_()
    W = n * torch.from_numpy(squareform(_joint_probabilities(cdist(X, X, "sqeuclidean"), 10, 0)))
    degrees, others = W.sum(dim=1), ~torch.eye(n, dtype=torch.bool)
    q = 1 / (1 + (Z[:, None] - Z).square().sum(dim=2)[others])
    negatives = 5 * gamma / (n - 1) * (degrees[:, None] + degrees)[others] / 2
    truth = -(W[others] * q.log() + negatives * (1 - q).log()).sum() / n
    (true_gradient,) = torch.autograd.grad(truth, Z)

    loss, points = PerplexityCrossEntropy(10, gamma, max_force=None), Z.detach().to(dtype).requires_grad_()
    loss.prepare(Data(X))
    value = loss(points, EveryPair(n))
    value.backward()
    assert value.item() == pytest.approx(truth.item(), rel=1e-3)
    assert (points.grad - true_gradient).norm() < 1e-3 * true_gradient.norm()
