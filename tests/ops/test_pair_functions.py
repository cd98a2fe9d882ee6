"""Pair functions of an edge's weight, and those with learnable numbers, against dense formulas."""

import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck

from gpumaps.ops import Edges, Ring, Triplets, all_pairs_sum, edge_sum, sampled_sum, triplet_sum
from gpumaps.ops.all_pairs.mesh import kernel_spectrum
from gpumaps.ops.factored_spectrum import factored_spectrum
from gpumaps.ops.lookup_table import TOLERANCE, tabulate
from gpumaps.ops.weight_table import WeightTables

N = 90
POINTS = 2 * torch.randn(N, 2, generator=torch.Generator().manual_seed(0))
OTHERS = 1 - torch.eye(N, dtype=torch.float64)


def jensen_shannon(s, w):
    def entropy(p, rest):
        return -torch.xlogy(p, p) - torch.xlogy(rest, rest)

    q = 1 / (1 + s)
    return entropy((w + q) / 2, (1 - w + s * q) / 2) - (entropy(q, s * q) + entropy(w, 1 - w)) / 2


OF_WEIGHT = {
    "squared": lambda s, w: (w - 1 / (1 + s)) ** 2,
    "hellinger": lambda s, w: (w.sqrt() - (1 + s) ** -0.5) ** 2,
    "jensen-shannon": jensen_shannon,
}


def graph(symmetric, n=N):
    """Weights over many decades, some of them 1, and an empty row."""
    rng = np.random.default_rng(0)
    W = np.minimum(1.1 * rng.random((n, n)) ** 4, 1) * (rng.random((n, n)) < 0.4)
    W = np.maximum(W, W.T) if symmetric else W
    W[0] = W[:, 0] = 0
    np.fill_diagonal(W, 0)
    return torch.from_numpy(W.astype(np.float32))


def squares(Z):
    return (Z[:, None] - Z).square().sum(dim=2) + torch.eye(len(Z))


def dense_with_weights(Z, W, f):
    return ((W != 0) * f(squares(Z), torch.where(W != 0, W, 0.5).double())).sum(dim=1)


def assert_same(ours, truth, *numbers, tolerance=1e-3):
    """In value, and in the gradient of the points and of each number, under a random upstream gradient."""
    results = []
    for function, dtype in ((ours, torch.float32), (truth, torch.float64)):
        leaves = [torch.as_tensor(part).to(dtype, copy=True).requires_grad_() for part in (POINTS, *numbers)]
        value = function(*leaves)
        upstream = 1 + torch.rand(value.shape, generator=torch.Generator().manual_seed(3))
        results.append((value, *grad((value * upstream).sum(), leaves)))
    for got, wanted in zip(*results, strict=True):
        assert (got - wanted).norm() <= tolerance * wanted.norm()


@pytest.fixture
def any_size(monkeypatch):
    """Sums get tables however small they are."""
    monkeypatch.setattr("gpumaps.ops.weight_table._FEWEST_EDGES", 1)
    monkeypatch.setattr("gpumaps.ops.coarse_table._FEWEST_PAIRS_FOR_ONE_USE", 1)


@pytest.fixture
def kernels_only(any_size, monkeypatch):
    """A sum that goes without a table fails the test, as all warnings here do."""
    monkeypatch.setattr("gpumaps.ops.lookup_table._FEWEST_WARNED_PAIRS", 1)


pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("name", OF_WEIGHT)
@pytest.mark.parametrize(("symmetric", "per_row"), [(True, False), (False, False), (False, True)])
def test_a_function_of_the_weight(kernels_only, name, symmetric, per_row):
    W, f, reduce = graph(symmetric), OF_WEIGHT[name], (lambda rows: rows) if per_row else torch.sum
    assert_same(
        lambda Z: edge_sum(Z, Edges.from_scipy(W.numpy()), f, per_row=per_row, with_weights=True),
        lambda Z: reduce(dense_with_weights(Z, W, f)),
    )


@pytest.mark.parametrize("weights", [[1.0], [0.5, 1.0], [-2.0, 0.0, 3.0]])
def test_a_few_distinct_weights_may_have_any_function(kernels_only, weights):
    ends = (torch.arange(N)[:, None] + torch.arange(1, 7)) % N
    w = torch.tensor(weights).repeat(N, 6 // len(weights))

    def f(s, w):
        return torch.where(w > 0.7, torch.log1p(s), (1 + w) / (1 + s))

    assert_same(
        lambda Z: edge_sum(Z, Edges.from_rows(ends, w), f, with_weights=True),
        lambda Z: f(squares(Z).gather(1, ends), w.double()).sum(),
    )


def test_scales_charges_and_a_bounded_force_go_with_the_weight(kernels_only):
    plain, charges = Edges.from_scipy(graph(False).numpy()), torch.linspace(-1, 2, N)
    edges = Edges(plain.indptr, plain.indices, plain.weights, N, scales=torch.linspace(0.5, 2, len(plain.indices)))

    def total(Z, f, **options):
        return edge_sum(Z, edges, f, sources=POINTS.to(Z.dtype), charges=charges, **options)

    assert_same(lambda Z: total(Z, lambda s, w: w * torch.log1p(s), with_weights=True), lambda Z: total(Z, torch.log1p))
    bounded = [lambda Z, m=m: total(Z, jensen_shannon, with_weights=True, max_force=m) for m in (0.1, None)]
    assert_same(bounded[0], bounded[0])
    with pytest.raises(AssertionError):
        assert_same(*bounded)


@pytest.mark.parametrize("f", [lambda s, w: torch.sin(300 * w) / (1 + s), lambda s, w: w * (2.1 - s).relu()])
def test_a_function_that_is_rough_in_either_argument_is_summed_exactly(any_size, f):
    W = graph(True)
    edges = Edges.from_scipy(W.numpy())
    assert WeightTables(edges).tabulate(f, None) is None
    assert_same(
        lambda Z: edge_sum(Z, edges, f, with_weights=True), lambda Z: dense_with_weights(Z, W, f).sum(), tolerance=1e-4
    )


def test_on_a_small_graph_a_changed_function_gets_a_table_once_it_has_come_twice():
    tables = WeightTables(Edges.from_scipy(graph(True).numpy()))
    first, changed, again, back = (tables.tabulate(lambda s, w, a=a: w / (a + s), None) for a in (1, 2, 2, 1))
    assert changed is None and back is first is not None
    assert again.entries[1:-1, 0, 0] == pytest.approx(first.entries[1:-1, 0, 0] / 2)


def test_gradcheck_of_weights_and_numbers():
    W, Z = graph(False, 12).double(), POINTS[:12].double().requires_grad_()
    edges, a = Edges.from_scipy(W.numpy()), torch.tensor(1.5, dtype=torch.float64, requires_grad=True)

    def ours(Z, a):
        return edge_sum(Z, edges, lambda s, w: jensen_shannon(a * s, w), per_row=True, with_weights=True)

    torch.testing.assert_close(ours(Z, a), dense_with_weights(Z, W, lambda s, w: jensen_shannon(a * s, w)))
    assert gradcheck(ours, (Z, a))
    assert gradcheck(lambda Z, a: all_pairs_sum(Z, lambda s: (1 + s / a) ** -a), (Z, a))


DIRECTED, NEAR = graph(False), (torch.arange(N)[:, None] + torch.arange(1, 4)) % N
EDGES, EVERY_SHIFT = Edges.from_scipy(DIRECTED.numpy()), Ring(torch.arange(N).int(), np.arange(1, N))


def dense_rows(Z, f):
    return (OTHERS * f(squares(Z))).sum(dim=1)


def dense_total(Z, f):
    return dense_rows(Z, f).sum()


SUMS = {
    "edges": (lambda Z, f: edge_sum(Z, EDGES, f), lambda Z, f: (DIRECTED * f(squares(Z))).sum()),
    "edges by row": (lambda Z, f: edge_sum(Z, EDGES, f, per_row=True), lambda Z, f: (DIRECTED * f(squares(Z))).sum(1)),
    "with weights": (
        lambda Z, f: edge_sum(Z, EDGES, lambda s, w: (w - f(s)) ** 2, with_weights=True),
        lambda Z, f: dense_with_weights(Z, DIRECTED, lambda s, w: (w - f(s)) ** 2).sum(),
    ),
    "sampled": (lambda Z, f: sampled_sum(Z, EVERY_SHIFT, f), dense_total),
    "exact": (lambda Z, f: all_pairs_sum(Z, f, per_row=True), dense_rows),
    "mesh": (
        lambda Z, f: all_pairs_sum(Z, f, method="mesh", spacing=0.07),
        dense_total,
    ),
    "mesh by row": (
        lambda Z, f: all_pairs_sum(Z, f, per_row=True, method="mesh", spacing=0.2),
        dense_rows,
    ),
    "tree": (lambda Z, f: all_pairs_sum(Z, f, method="barnes_hut"), dense_total),
    "triplets": (
        lambda Z, f: triplet_sum(Z, Triplets.from_pairs(NEAR, (NEAR + 9) % N), f),
        lambda Z, f: f((1 + squares(Z).gather(1, NEAR)) / (1 + squares(Z).gather(1, (NEAR + 9) % N))).sum(),
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_learnable_numbers_in_every_sum(kernels_only, name):
    """One number is read twice, and a vector is both indexed within the function and worked on outside it."""

    def given(total):
        def of_numbers(Z, dof, others):
            height = others[0].exp()
            return total(Z, lambda s: height * (1 + others[1] * s / dof) ** -dof)

        return of_numbers

    assert_same(*map(given, SUMS[name]), 1.5, [0.2, 0.7], tolerance=3e-2 if name == "tree" else 1e-3)


def test_a_callers_autocast_does_not_round_the_tables(kernels_only):
    ours, truth = (lambda Z, a, total=total: total(Z, lambda s: 1 / (a + s)) for total in SUMS["mesh"])
    with torch.autocast("cpu"):
        assert_same(ours, truth, 1.5)


def test_a_function_may_read_another_sum_of_the_points(kernels_only):
    def divergence(rows, total):
        def of_points(Z):
            normaliser = total(Z, lambda s: 1 / (1 + s)) / 500
            return rows(Z, lambda s, w: (w - 1 / (1 + s) / normaliser) ** 2).sum()

        return of_points

    ours = divergence(lambda Z, f: edge_sum(Z, EDGES, f, with_weights=True), all_pairs_sum)
    assert_same(ours, divergence(lambda Z, f: dense_with_weights(Z, DIRECTED, f), dense_total))


def test_a_bounded_force_leaves_the_gradient_of_a_number_as_it_is(kernels_only):
    def total(Z, a):
        return edge_sum(Z, EDGES, lambda s: torch.log1p(a * s), max_force=0.3)

    assert_same(total, total, 1.5)


@pytest.mark.parametrize("name", ["edges", "with weights", "mesh"])
def test_second_derivatives_in_points_and_numbers(kernels_only, name):
    def slopes(total):
        def of_numbers(Z, a):
            b = 2 * a  # It comes from the other number, and must not be counted twice.
            in_points, in_number = grad(total(Z, lambda s: a / (b + s)), (Z, a), create_graph=True)
            return in_points.square().sum() + in_number

        return of_numbers

    assert_same(*map(slopes, SUMS[name]), 1.5)


def test_a_learnable_function_that_has_changed_has_no_second_derivative(kernels_only):
    a, settings = torch.tensor(1.5, requires_grad=True), {"b": 1.0}
    total = edge_sum(POINTS, EDGES, lambda s: a / (settings["b"] + s))
    settings["b"] = 2.0
    with pytest.raises(RuntimeError, match="f has changed"):
        grad(total, a, create_graph=True)


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, s, a):
        ctx.save_for_backward(s, a)
        return a * s

    @staticmethod
    def backward(ctx, upstream):
        s, a = ctx.saved_tensors
        return upstream * a, (upstream * s).sum()


@pytest.mark.parametrize(
    ("f", "numbers"),
    [
        (lambda s, a: torch.log1p(Scaled.apply(s, a)), 1.5),
        (lambda s, a: (a - s).relu(), 2.1),
        (lambda s, a: (1 / (a + s[..., None])).sum(dim=-1), list(range(1, 18))),
    ],
)
def test_what_tables_cannot_learn_is_left_to_autograd(kernels_only, f, numbers):
    ours, truth = (lambda Z, a, total=total: total(Z, lambda s: f(s, a)) for total in SUMS["edges"])
    with pytest.warns(RuntimeWarning, match="runs in plain torch"):
        assert_same(ours, truth, numbers, tolerance=1e-5)


@pytest.mark.parametrize("f", [lambda s: 1 / (1 + s), lambda s: torch.exp(-s / 50), lambda s: s / (1 + s) ** 2])
def test_a_factored_spectrum_is_the_whole_one(f):
    table, shape = tabulate(f), (160, 448)
    ours, whole = torch.mm(*factored_spectrum(table, shape, 0.5)), kernel_spectrum(table, shape, 0.5, POINTS.device)
    assert (ours - whole).abs().max() < TOLERANCE * whole.abs().max()
