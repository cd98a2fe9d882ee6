"""Products with the Hessians of whole losses, against textbook formulas and against differences of gradients."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import hvp, jacobian, vhp

from gpumaps import losses
from gpumaps.graph import Data
from gpumaps.losses import Batch, FuzzyCrossEntropy, KLDivergence, Stress, WithinBatch
from gpumaps.losses.registry import named_losses
from gpumaps.ops import Ring

N = 25
RNG = np.random.default_rng(0)
X = torch.from_numpy(RNG.standard_normal((N, 6)))
OTHERS = ~torch.eye(N, dtype=torch.bool)
GRAPH_LOSSES = {name: kind for name, kind in named_losses().items() if not issubclass(kind, losses.Reconstruction)}
ARGUMENTS = {
    "CauchySchwarz": {"gradient": "exact"},  # The paper's rule holds some sums constant.
    "Spectral": {"n_neighbors": 4},
}


def squares(Z):
    return (Z[:, None] - Z).square().sum(dim=2)[OTHERS]


def dense(edges):
    return torch.from_numpy(edges.to_scipy().toarray()).double()


def kl_divergence(loss, Z):
    p, q = dense(loss.affinities)[OTHERS], 1 / (1 + squares(Z))
    return (torch.xlogy(p, p) - p * (q / q.sum()).log()).sum()


def cross_entropy(loss, Z):
    w, v = dense(loss.affinities), 1 / (1 + loss.a * squares(Z) ** loss.b)
    degrees = (w.sum(dim=1) + w.sum(dim=1)[:, None])[OTHERS] / 2
    return -(w[OTHERS] * v.log() + 7 / (N - 1) * degrees * (1 - v).log()).sum() / N


def stress(loss, Z):
    return (squares(X).sqrt() - squares(Z).sqrt()).square().mean() / loss.targets.unit**2


def points_and_direction(width):
    return torch.from_numpy(np.random.default_rng(1).standard_normal((2, N, width)))


def assert_products(function, Z, direction, wanted):
    for product in (vhp, hvp):
        got = product(function, Z.float(), direction.float())[1]
        assert (got - wanted).norm() < 1e-3 * wanted.norm()


@pytest.mark.parametrize(
    ("loss", "textbook"),
    [(KLDivergence(5), kl_divergence), (FuzzyCrossEntropy(5, max_force=None), cross_entropy), (Stress(), stress)],
)
def test_the_textbook_hessian(monkeypatch, loss, textbook):
    every_pair = Ring(torch.arange(N).int(), np.arange(1, N))
    monkeypatch.setattr(Ring, "draw", lambda *given: every_pair)
    Z, direction = points_and_direction(2)
    loss.prepare(Data(X.numpy()))
    wanted = vhp(lambda Z: textbook(loss, Z), Z, direction)[1]
    assert_products(lambda Z: loss(Z, Batch(N)), Z, direction, wanted)


@pytest.mark.parametrize("width", [2, 5])
@pytest.mark.parametrize("name", GRAPH_LOSSES)
def test_within_a_batch_it_is_the_change_of_the_gradient(name, width):
    loss, (Z, direction) = GRAPH_LOSSES[name](**ARGUMENTS.get(name, {})), points_and_direction(width)

    def value(Z):
        return WithinBatch(loss, random_state=0)(Z, X)

    wanted = (jacobian(value, Z + 1e-5 * direction) - jacobian(value, Z - 1e-5 * direction)) / 2e-5
    assert_products(value, Z, direction, wanted)
