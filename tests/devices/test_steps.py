"""Whole losses on Triton's kernels, and the optimisers' updates."""

import math

import pytest
import torch

from gpumaps.graph import Data
from gpumaps.losses import CauchySchwarz, FuzzyCrossEntropy, KLDivergence, PaCMAPPairs
from gpumaps.losses.base import graphs_of
from gpumaps.ops import use_backend
from gpumaps.ops.optimizer_steps import checksum
from gpumaps.training import Adam, Momentum, whole_batches
from gpumaps.training.batches import mini_batches

pytestmark = pytest.mark.needs("triton")


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("in_mini_batches", [False, True])
@pytest.mark.parametrize(
    "loss",
    [FuzzyCrossEntropy(), KLDivergence(5), CauchySchwarz(5, 3), CauchySchwarz(5, 3, "exact"), PaCMAPPairs(4)],
    ids=["umap", "tsne", "mapit", "mapit exact", "pacmap"],
)
def test_a_whole_loss_on_tritons_kernels_is_plain_torchs(device, loss, in_mini_batches):
    data, results = Data(random(40, 5).numpy(), device=device), []
    loss.prepare(data)
    batches = whole_batches(data, random(40, 2, seed=1).to(device))
    if in_mini_batches:
        batches = mini_batches(data, lambda rows: random(40, 2, seed=1)[rows].to(device), graphs_of(loss), 16)
    for backend in ("triton", "torch"):
        batch = batches(0)
        Z = batch.inputs.clone().requires_grad_()
        with use_backend(backend):
            value = loss(Z, batch)
            results.append((value, torch.autograd.grad(value, Z)[0]))
    for got, wanted in zip(*results, strict=True):
        assert (got - wanted).norm() <= 2e-3 * wanted.norm()


def descend(make, starts, n_steps=4):
    """Where the parameters end under random gradients. The last of several gets none in the second step."""
    parameters = [start.clone() for start in starts]
    optimizer = make(parameters)
    for step in range(n_steps):
        for place, parameter in enumerate(parameters):
            gradient = random(*parameter.shape, seed=10 * step + place).to(parameter.device)
            parameter.grad = None if step == 1 and 0 < place == len(parameters) - 1 else gradient
        optimizer.step(lambda: None)
    return [parameter.cpu() for parameter in parameters]


def torchs_adam(parameters):
    return torch.optim.Adam(parameters, lr=0.1, betas=(0.8, 0.99), eps=1e-12)


def our_adam(parameters):
    return Adam(parameters, lr=0.1, betas=(0.8, 0.99))


@pytest.mark.parametrize("start", [random(1100, 2), random(3, 4, 5), random(4, 9).T], ids=["map", "3-D", "strided"])
def test_tritons_adam_is_torchs(device, start):
    with use_backend("triton"):
        ours = descend(our_adam, [start.to(device)])
    torch.testing.assert_close(ours, descend(torchs_adam, [start]))


@pytest.mark.parametrize("shape", [(1100, 2), (7,), ()])
def test_numbas_adam_is_torchs(shape):
    start = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    with use_backend("numba"):
        ours = descend(our_adam, [start])
    torch.testing.assert_close(ours, descend(torchs_adam, [start]))


def test_adam_over_a_networks_tensors_at_once_is_torchs(simulator):
    starts = [random(5, 3), random(5), random(2, 5)]
    ours = descend(our_adam, [start.to(simulator.device) for start in starts])
    torch.testing.assert_close(ours, descend(torchs_adam, starts))


def test_a_subclass_of_adam_has_its_own_update_called():
    class Backward(Adam):
        def update(self, parameter, gradient, state, options):
            super().update(parameter, -gradient, state, options)

    starts = [torch.zeros(5, 3), torch.zeros(5)]
    torch.testing.assert_close([-end for end in descend(Backward, starts)], descend(Adam, starts))


@pytest.mark.parametrize(("n", "d"), [(1100, 2), (30, 1), (30, 3), (9, 200)])
@pytest.mark.parametrize("options", [{"gains": False, "momentum": 0, "lr": 1}, {"max_step": 1.5}])
def test_tritons_momentum_is_the_references(device, n, d, options):
    ends = []
    for backend, where in (("triton", device), ("torch", "cpu")):
        with use_backend(backend):
            ends.append(descend(lambda parameters: Momentum(parameters, **options), [random(n, d).to(where)]))
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_the_checksum_of_gradients_shows_one_bad_entry(simulator, bad):
    for device in (simulator.device, "cpu"):
        gradients = [random(5, 3), random(5), random(2, 5)]
        assert checksum([gradient.to(device) for gradient in gradients]).isfinite()
        gradients[1][3] = bad
        assert not checksum([gradient.to(device) for gradient in gradients]).isfinite()
