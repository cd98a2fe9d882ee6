"""What a step does beside its sums: the formula that joins them, and the optimiser's update."""

import math

import numpy as np
import pytest
import torch

from gpumaps.graph import Data
from gpumaps.losses import CauchySchwarz, FuzzyCrossEntropy, KLDivergence, PaCMAPPairs
from gpumaps.losses.base import graphs_of
from gpumaps.ops import combine, use_backend
from gpumaps.ops.backends.tracing import trace
from gpumaps.ops.optimizer_steps import checksum
from gpumaps.training import Adam, Momentum, whole_batches
from gpumaps.training.batches import mini_batches

pytestmark = pytest.mark.needs("triton")


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def outcome(function, numbers, device="cpu"):
    """The value, and the gradients of three times it. NaN stands for no gradient."""
    sums = [torch.tensor(number, device=device, requires_grad=True) for number in numbers]
    value = function(*sums)
    gradients = torch.autograd.grad(3 * value, sums, allow_unused=True)
    return [value.item(), *(math.nan if gradient is None else gradient.item() for gradient in gradients)]


def left_over(a, b, c):
    kept = a * b
    kept + c.log()
    return kept


TRACED = {
    "linear": lambda a, b, c: (a + b * 0.25 - np.float32(3) * c) / 7,
    "reflected": lambda a, b, c: 2 / a + (1 - b) * -c,
    "functions": lambda a, b, c: a.log() / 2 - b.exp() * c.sqrt() + a.square(),
    "clamped": lambda a, b, c: (a - b).clamp(min=0) + (b - a).clamp(min=0) + c.clamp(max=0.1) + a.clamp(c, b),
    "detached": lambda a, b, c: (a + c).detach() + (a * b - (a * b).detach()),
    "infinite where detached": lambda a, b, c: a + (0 * b).sqrt().detach() + b,
    "work left over": left_over,
}
UNTRACED = {
    "a torch function": lambda a, b, c: torch.log(a) + b.sin() * c,
    "a branch": lambda a, b, c: a * b if c > 0 else a,
    "an equality": lambda a, b, c: a * b if c == 0.5 else a * c,
    "a truth value": lambda a, b, c: a * b if c - 0.5 else a * c,
    "a tensor": lambda a, b, c: torch.tensor(2.0) * a + b * c,
    "a conversion": lambda a, b, c: torch.as_tensor(a) * b + c,
    "many constants": lambda a, b, c: sum(k * a for k in range(1, 11)) + b + c,
    "many instructions": lambda a, b, c: sum([a * b] * 60, c),
    "an input itself": lambda a, b, c: b,
}


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("name", [*TRACED, *UNTRACED])
def test_a_formula_gives_what_torch_does(device, name):
    formula, numbers = (TRACED | UNTRACED)[name], (0.7, 1.3, 0.5)
    assert (trace(formula, 3) is not None) == (name in TRACED)
    with use_backend("triton"):
        ours = outcome(lambda *sums: combine(formula, *sums), numbers, device)
    assert ours == pytest.approx(outcome(formula, numbers), rel=1e-5, nan_ok=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_formula_does_not_hide_a_sum_that_is_not_finite(device, bad):
    with use_backend("triton"):
        value = outcome(lambda *sums: combine(lambda a, b: a.clamp(min=0) + b, *sums), (bad, 1.0), device)[0]
    assert not math.isfinite(value)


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
