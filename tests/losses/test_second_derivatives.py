"""Products with the Hessians of whole losses, against textbook formulas and against differences of gradients."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import hvp, jacobian, vhp

from gpumaps import losses
from gpumaps.graph import Data
from gpumaps.losses import (
    Batch,
    CauchySchwarz,
    FuzzyCrossEntropy,
    KLDivergence,
    PerplexityCrossEntropy,
    Stress,
    WithinBatch,
)
from gpumaps.losses.registry import named_losses
from gpumaps.ops import Ring
from gpumaps.training import whole_batches
from gpumaps.training.encoder_choices import check_loss_alone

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


@pytest.mark.parametrize(
    "loss",
    [
        FuzzyCrossEntropy(5),
        FuzzyCrossEntropy(5, max_force=None),
        PerplexityCrossEntropy(5),
        PerplexityCrossEntropy(5, max_force=None),
        CauchySchwarz(5, 3),
        CauchySchwarz(5, 3, "exact"),
        KLDivergence(5),
        Stress(),
        Stress(n_landmarks=10),
    ],
)
def test_a_loss_claims_a_true_gradient_exactly_if_it_has_one(loss):
    rows = torch.randn(40, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    loss.prepare(data := Data(rows))
    batches, points = whole_batches(data), (0.5 * rows[:, :2]).requires_grad_()
    is_true = torch.autograd.gradcheck(lambda Z: loss(Z, batches(0)), points, raise_exception=False, atol=1e-5)
    assert loss.has_true_gradient == is_true


@pytest.mark.parametrize("is_instances", [False, True])
def test_a_bounded_force_is_no_bar_to_distill_0_but_a_users_own_denial_is(is_instances):
    check_loss_alone(FuzzyCrossEntropy(), has_init=False)
    loss = FuzzyCrossEntropy() if is_instances else type("Mine", (FuzzyCrossEntropy,), {"has_true_gradient": False})()
    if is_instances:
        loss.has_true_gradient = False
    with pytest.raises(ValueError, match="needs a true gradient"):
        check_loss_alone(loss, has_init=False)
