"""SNE's loss against the paper's formulas."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import entropy

from gpumaps.graph import Data
from gpumaps.losses import Batch
from gpumaps.losses.gaussian_kl_divergence import GaussianKLDivergence
from gpumaps.methods.sne import SNE

N, PERPLEXITY = 31, 10  # Three perplexities are every other row, so the graph is the dense one.


def conditional_probabilities(X):
    squares = cdist(X, X, "sqeuclidean") + np.diag(np.full(len(X), np.inf))

    def calibrated(row):
        return softmax(-row * brentq(lambda rate: entropy(softmax(-rate * row)) - np.log(PERPLEXITY), 1e-6, 100))

    return torch.from_numpy(np.stack([calibrated(row) for row in squares]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("outlier", [1.0, 30.0])
@pytest.mark.parametrize("symmetric", [False, True])
def test_value_and_gradient_match_the_dense_formula(symmetric, outlier, dtype):
    rng = np.random.default_rng(0)
    X, Z = rng.standard_normal((N, 5)), torch.from_numpy(rng.standard_normal((N, 2)))
    Z[0] = outlier
    P = conditional_probabilities(X)
    exponents = -(Z[:, None] - Z).square().sum(dim=2) - 1e9 * torch.eye(N)
    if symmetric:
        P, log_Q = (P + P.T) / (2 * N), exponents - exponents.logsumexp(dim=(0, 1))
    else:
        P, log_Q = P / N, exponents.log_softmax(dim=1) - np.log(N)
    excess = P - log_Q.exp()
    true_gradient = 2 * ((excess + excess.T)[:, :, None] * (Z[:, None] - Z)).sum(dim=1)

    loss, points = GaussianKLDivergence(PERPLEXITY, symmetric), Z.to(dtype).requires_grad_()
    loss.prepare(Data(X))
    value = loss(points, Batch(N))
    value.backward()
    assert value.item() == pytest.approx(float((torch.xlogy(P, P) - P * log_Q).sum()), rel=1e-3)
    assert (points.grad - true_gradient).norm() < 2e-3 * true_gradient.norm()


def test_an_encoder_does_not_inflate_a_map_whose_batches_hold_no_neighbours():
    X = np.random.default_rng(0).random((2000, 2))
    free = SNE(perplexity=5, max_iter=100, random_state=0).fit(X)
    encoded = SNE(perplexity=5, encoder="linear", batch_size=16, max_iter=400, random_state=0).fit(X)
    assert min(encoded.history_["loss"]) >= 0
    assert encoded.embedding_.std() < 5 * free.embedding_.std()
