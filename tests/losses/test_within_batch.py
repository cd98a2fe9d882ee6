"""Our losses as terms in a training step of the user's own."""

import pickle
import platform
import random

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import brentq
from scipy.spatial.distance import cdist, pdist
from scipy.stats import entropy
from sklearn.datasets import load_digits
from torch import nn

import gpumaps
from gpumaps import losses
from gpumaps.graph import fuzzy_affinities
from gpumaps.losses import FuzzyCrossEntropy, InfoNCE, KLDivergence, Stress, WithinBatch
from gpumaps.losses.registry import named_losses
from gpumaps.ops import use_backend

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X, Z = (torch.from_numpy(RNG.standard_normal((25, width))) for width in (12, 2))
LABELS = torch.arange(25) % 3
# Three of them follow a rule that is not their value's derivative, unless told otherwise.
EXACT = {
    "FuzzyCrossEntropy": {"max_force": None},
    "PerplexityCrossEntropy": {"max_force": None},
    "CauchySchwarz": {"gradient": "exact"},
    "Spectral": {"n_neighbors": 4},  # On a complete graph it is constant.
}
GRAPH_LOSSES = {name: kind for name, kind in named_losses().items() if not issubclass(kind, losses.Reconstruction)}


class Springs(gpumaps.Loss):
    def __init__(self):
        super().__init__()
        self.stiffness, self.graphs = nn.Parameter(torch.ones(())), []

    def prepare(self, data):
        self.graphs.append(fuzzy_affinities(data.neighbors(5)))

    def forward(self, Z, batch):
        return self.stiffness * batch.edge_sum(Z, self.graphs[0], torch.log1p) / batch.n


def value_and_gradient(loss, points, *given, **options):
    points = points.detach().requires_grad_()
    value = WithinBatch(loss, random_state=0, **options)(points, *given)
    return value.detach(), torch.autograd.grad(value, points)[0]


def test_a_plain_loop_of_400_steps_maps_the_digits():
    digits, labels = load_digits(return_X_y=True)
    rows, loss = torch.tensor(digits / 16, dtype=torch.float32), WithinBatch(KLDivergence())
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 2))
        optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
        for _ in range(400):
            batch = rows[torch.randperm(len(rows))[:128]]
            optimizer.zero_grad()
            loss(network(batch), batch).backward()
            optimizer.step()
    points = network(rows).detach().numpy()
    assert (labels[cdist(points, points).argsort()[:, 1:16]] == labels[:, None]).mean() > 0.8


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "precomputed"])
@pytest.mark.parametrize("width", [2, 200])
def test_it_is_the_textbook_kl_divergence(metric, width):
    """At a perplexity of 8, each of 25 rows attends to all others."""
    distances = cdist(X, X, "cosine" if metric == "cosine" else "euclidean")
    others, P = ~np.eye(25, dtype=bool), np.zeros((25, 25))
    for row, squares in enumerate(distances[others].reshape(25, 24) ** 2):
        gaps = squares - squares.min()
        rate = brentq(lambda rate, gaps=gaps: entropy(np.exp(-rate * gaps)) - np.log(8), 1e-6, 1e3)
        P[row, others[row]] = np.exp(-rate * gaps) / np.exp(-rate * gaps).sum()
    p = torch.from_numpy((P + P.T)[others] / 50)
    points = torch.from_numpy(np.random.default_rng(1).standard_normal((25, width))).requires_grad_()
    q = 1 / (1 + (points[:, None] - points).square().sum(dim=2))[others]
    wanted = (p * (p / (q / q.sum())).log()).sum()
    slope = torch.autograd.grad(wanted, points)[0]
    rows = distances if metric == "precomputed" else X
    for dtype in (torch.float64, torch.float32):
        value, gradient = value_and_gradient(KLDivergence(8), points.to(dtype), rows, metric=metric)
        assert value.shape == () and value.dtype == gradient.dtype == dtype
        torch.testing.assert_close(value.double(), wanted.detach(), rtol=1e-3, atol=0)
        torch.testing.assert_close(gradient.double(), slope, rtol=0, atol=1e-3 * slope.abs().max().item())


def test_it_is_the_textbook_stress_and_sums_add_up():
    wanted = np.square(pdist(X) - pdist(Z)).mean() / np.square(cdist(X, X)).mean()
    stress, divergence = (WithinBatch(loss)(Z, X) for loss in (Stress(), KLDivergence()))
    assert stress.item() == pytest.approx(wanted, rel=1e-5)
    torch.testing.assert_close(WithinBatch(Stress() + 0.5 * KLDivergence())(Z, X), stress + 0.5 * divergence)


@pytest.mark.parametrize("name", GRAPH_LOSSES)
def test_gradcheck(name):
    loss = GRAPH_LOSSES[name](**EXACT.get(name, {}))
    points = Z[:10].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda z: WithinBatch(loss, random_state=0)(z, X[:10]), points, fast_mode=True)
    assert value_and_gradient(loss, points, X[:10])[1].abs().max() > 1e-4


@pytest.mark.parametrize(
    "loss",
    [kind() for kind in GRAPH_LOSSES.values()]
    + [Stress("sammon"), Stress(metric_mds=False), Stress(n_neighbors=10), Stress(n_landmarks=5)],
    ids=lambda loss: type(loss).__name__,
)
def test_wide_points_give_what_the_primitives_do(loss, monkeypatch):
    points = 1000 + torch.from_numpy(np.random.default_rng(1).standard_normal((25, 6)))
    double, single = (value_and_gradient(loss, rows, X) for rows in (points, (points - 1000).float()))
    monkeypatch.setattr("gpumaps.losses.within_batch.WideBatch", losses.Batch)
    wanted = value_and_gradient(loss, points, X)
    torch.testing.assert_close(double, wanted, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(single, wanted, rtol=1e-3, atol=1e-5, check_dtype=False)


@pytest.mark.parametrize("name", GRAPH_LOSSES)
def test_short_batches_wide_points_and_repeats_give_finite_gradients_and_no_warning(name):
    wide = torch.from_numpy(np.random.default_rng(1).standard_normal((25, 128), np.float32))
    cases = [(Z[:n], X[:n], labels) for n in (0, 1, 2, 3) for labels in (None, torch.zeros(n, dtype=torch.int64))]
    for points, *given in [
        *cases,
        (wide, X, LABELS),
        (wide[[0, 0, 1]], X[:3]),
        (0 * wide, X),
        (Z[[0] * 5], X[[0] * 5]),
        (Z[:, 0], X[:, 0]),
    ]:
        value, gradient = value_and_gradient(GRAPH_LOSSES[name](), points, *given)
        assert value.isfinite() and gradient.isfinite().all() and (len(points) > 1 or value == 0), points.shape


def test_rows_may_be_images_of_any_type_and_get_no_gradient():
    rows = (10 * X).round().clamp(min=0)
    wanted, images = WithinBatch(KLDivergence())(Z, rows), rows.reshape(25, 3, 2, 2).float().requires_grad_()
    kinds = (images, images.half(), images.bfloat16(), images.byte(), rows.to_sparse(), sparse.csr_array(rows))
    for given in (*kinds, rows.numpy(), rows.tolist()):
        value = WithinBatch(KLDivergence())(Z.reshape(25, 2, 1, 1), given)
        assert not value.requires_grad and value.item() == pytest.approx(wanted.item(), rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("kind", [KLDivergence, FuzzyCrossEntropy, losses.Spectral])
def test_half_precision_and_autocast_change_nothing_but_the_points(dtype, kind):
    points = (200 * Z).to(dtype)  # Their squares overflow float16.
    wanted = value_and_gradient(kind(), points.float(), X.float())
    with torch.autocast("cpu", dtype):
        leaf = points.clone().requires_grad_()
        value = WithinBatch(kind(), random_state=0)(leaf, X.float())
        assert torch.is_autocast_enabled("cpu")
    assert value.dtype == torch.float32 and value == wanted[0]
    assert torch.equal(torch.autograd.grad(value, leaf)[0], wanted[1].to(dtype))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_validation_gives_the_same_value(mode, dtype):
    loss = FuzzyCrossEntropy() + Springs()
    with mode():
        value = WithinBatch(loss, random_state=0)(Z.to(dtype) + 0, X + 0, LABELS + 0)
    assert not value.requires_grad and value == value_and_gradient(loss, Z.to(dtype), X, LABELS)[0]


@pytest.mark.skipif(platform.python_version() == "3.13.0", reason="torch.compile warns of this Python")
def test_a_compiled_step_leaves_it_untraced():
    term = WithinBatch(KLDivergence())
    assert torch.compile(lambda points: term(2 * points, X), backend="eager")(Z) == term(2 * Z, X)


def test_labels_choose_the_positives():
    by_class = 10.0 * nn.functional.one_hot(LABELS).double()

    def value(labels):
        return WithinBatch(InfoNCE(), random_state=0)(by_class, X, labels)

    similarity = 1 / (1 + torch.cdist(by_class, by_class).square())
    assert value(LABELS).item() == pytest.approx(
        torch.log1p(16 * (similarity.sum(dim=1) - 1) / 24).mean().item(), rel=1e-5
    )
    assert value(LABELS) == value(LABELS.tolist()) == value(np.array(list("abc"))[LABELS]) < value(None) - 1
    # In other batches there may be other classes, so -1 is not one even beside 1 alone.
    assert value(torch.where(LABELS == 1, 1, -1)) == value(torch.where(LABELS == 1, 2, -1))


def test_every_call_draws_anew_and_a_seed_repeats_the_sequence():
    loss = FuzzyCrossEntropy()
    first, second = (
        [term(Z, X).item() for _ in range(3)] for term in (WithinBatch(loss, random_state=1) for _ in "ab")
    )
    assert first == second and len(set(first)) == 3
    assert len({WithinBatch(loss)(Z, X).item() for _ in range(3)}) == 3


def test_the_users_loss_random_state_and_settings_are_left_alone(torch_settings):
    def state():
        generators = torch.get_rng_state().tolist(), random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002
        return generators, torch.get_float32_matmul_precision(), torch.get_num_threads(), torch.get_default_dtype()

    torch.set_float32_matmul_precision("medium")
    torch.set_default_dtype(torch.float64)
    loss = sum([kind() for kind in GRAPH_LOSSES.values()], Springs())
    before, names = state(), [(set(vars(part)), list(part.state_dict())) for part in loss.modules()]
    with use_backend("torch"):
        value_and_gradient(loss, Z.float(), X, LABELS)
    assert state() == before and not loss.terms[0].graphs
    assert names == [(set(vars(part)), list(part.state_dict())) for part in loss.modules()]


def test_a_losss_parameters_learn_and_its_settings_are_read_at_each_call():
    springs, divergence = Springs(), KLDivergence()
    term = WithinBatch(springs + divergence)
    assert [id(parameter) for parameter in term.parameters()] == [id(springs.stiffness)]
    term(Z, X).backward()
    assert springs.stiffness.grad.item() == pytest.approx(WithinBatch(springs)(Z, X).item())
    before, divergence.exaggeration = term(Z, X), 4.0
    assert term(Z, X) > before + 1


def test_a_decoder_of_ones_own_learns_and_a_built_in_one_is_refused():
    decoder, rows = nn.Linear(2, 12).double(), (X - X.mean(dim=0)) / X.var(dim=0, correction=0).mean().sqrt()
    value = WithinBatch(losses.Reconstruction(decoder=decoder))(Z, X)
    wanted = nn.functional.mse_loss(decoder(Z), rows)
    torch.testing.assert_close(*(torch.autograd.grad(v, decoder.weight) for v in (value, wanted)), rtol=0, atol=1e-6)
    for loss in (losses.Reconstruction(), losses.ELBO(decoder=decoder) + KLDivergence()):
        with pytest.raises(ValueError, match="none would learn"):
            WithinBatch(loss)(Z, X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WithinBatch(KLDivergence), "an instance"),
        (lambda: WithinBatch(KLDivergence(), metric="near"), "metric"),
        (lambda: WithinBatch(KLDivergence())(Z.numpy(), X), "tensor of floats"),
        (lambda: WithinBatch(KLDivergence())(Z, X[:5]), "25 points"),
        (lambda: WithinBatch(KLDivergence())(Z, X * torch.nan), "NaN"),
        (lambda: WithinBatch(InfoNCE())(Z, X, LABELS[:5]), "25 rows"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
