"""Products with each primitive's Hessian, against dense formulas in plain torch."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd import grad, gradgradcheck
from torch.autograd.functional import hvp, vhp

from gpumaps.ops import Edges, Ring, Triplets, all_pairs_sum, combine, edge_sum, sampled_sum, triplet_sum, use_backend
from gpumaps.ops.all_pairs.gaussian import log_gaussian_sums
from gpumaps.ops.all_pairs.static_field import StaticField
from gpumaps.ops.backends import selection
from gpumaps.ops.negative_sampling import RingPositions
from gpumaps.ops.nuclear_norm import nuclear_norm
from gpumaps.ops.stress import stress_sum
from gpumaps.ops.sums import drawn_edge_sums, sampled_part
from gpumaps.runtime.memory import TooLargeError

DEVICES = runpy.run_path(str(Path(__file__).parents[1] / "devices" / "conftest.py"))
simulator, quick_interpreter = DEVICES["simulator"], DEVICES["quick_interpreter"]
remembered_types = DEVICES["remembered_types"]


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


N = 12
POINTS, FIXED, DIRECTION = (random(N, 2, seed=seed) for seed in range(3))
OTHERS = 1 - torch.eye(N)
W = random(N, N, seed=3).relu() * OTHERS
CHARGES, TARGETS = random(N, seed=4).abs(), torch.cdist(FIXED, FIXED) * OTHERS
DIRECTED, SYMMETRIC = Edges.from_scipy(W.numpy()), Edges.from_scipy((W + W.T).numpy())
SCALED = replace(DIRECTED, scales=3 * DIRECTED.weights)
EVERY_PAIR = Ring(torch.arange(N).int().flip(0), np.arange(1, N))
NEAR, FAR = ((torch.arange(N)[:, None] + torch.tensor(shifts)) % N for shifts in ([1, 2], [5, 7]))


def power(s):
    return torch.log1p(1.577 * s**0.895)


def cauchy(s):
    return 1 / (1 + s)


def steep(s):
    return -s.log()


def squares(Z, others=None):
    """A point's distance to itself counts as 1, and always has the weight 0."""
    return (Z[:, None] - (Z if others is None else others)).square().sum(2) + (torch.eye(N) if others is None else 0)


def rows(Z, weights, f, others=None):
    return (weights * f(squares(Z, others))).sum(1)


def triplet_total(Z):
    s = 1 + squares(Z)
    return (W[:, :2] * power(s.gather(1, NEAR) / s.gather(1, FAR))).sum()


def drawn_rows(Z):
    s = (Z[:3, None] - Z[3:].view(3, 3, 2)).square().sum(2) * CHARGES[:9].view(3, 3)
    return (TARGETS[:3, 3:6] * CHARGES[3:].view(3, 3) * power(s)).sum(1)


def stress_of_pairs(Z):
    """As a batch does it: each pair is met twice, and moves one end each time."""
    twice = stress_sum(Z, Z, TARGETS.to(Z), W.to(Z) + W.T.to(Z))
    return twice - twice.detach() / 2


# For each case: the kernel that serves it, the primitive, and its dense formula.
CASES = {
    "edges": ("sum_edges", lambda Z: edge_sum(Z, DIRECTED, power), lambda Z: rows(Z, W, power).sum()),
    "symmetric": ("sum_edges", lambda Z: edge_sum(Z, SYMMETRIC, power), lambda Z: rows(Z, W + W.T, power).sum()),
    "edges per row": ("sum_edges", lambda Z: edge_sum(Z, DIRECTED, power, per_row=True), lambda Z: rows(Z, W, power)),
    "scales": (
        "sum_edges",
        lambda Z: edge_sum(Z, SCALED, power),
        lambda Z: rows(Z, W, lambda s: power(s * (3 * W + (W == 0)))).sum(),
    ),
    "edges to sources": (
        "sum_edges",
        lambda Z: edge_sum(Z, DIRECTED, power, per_row=True, sources=FIXED.to(Z), charges=CHARGES),
        lambda Z: rows(Z, W * CHARGES, power, FIXED),
    ),
    "one-sided": (
        "sum_edges",
        lambda Z: edge_sum(Z, SYMMETRIC, cauchy, sources=Z.detach()),
        lambda Z: rows(Z, W + W.T, cauchy, Z.detach()).sum(),
    ),
    "drawn": (
        "sum_drawn",
        lambda Z: drawn_edge_sums(Z[:3], Z[3:], TARGETS[:3, 3:6], power, CHARGES[:9], CHARGES[3:]),
        drawn_rows,
    ),
    "sampled": (
        "sum_ring",
        lambda Z: sampled_sum(Z, EVERY_PAIR, power, weights=CHARGES),
        lambda Z: rows(Z, OTHERS * (CHARGES + CHARGES[:, None]) / 2, power).sum(),
    ),
    "sampled part": (
        "sum_ring",
        lambda Z: sampled_part(Z[:5], Z, EVERY_PAIR, RingPositions.of(EVERY_PAIR.order, slice(0, 5)), cauchy),
        lambda Z: rows(Z, OTHERS, cauchy, Z.detach())[:5].sum(),
    ),
    "all pairs": ("sum_exact", lambda Z: all_pairs_sum(Z, cauchy), lambda Z: rows(Z, OTHERS, cauchy).sum()),
    "all pairs per row": (
        "sum_exact",
        lambda Z: all_pairs_sum(Z, cauchy, per_row=True),
        lambda Z: rows(Z, OTHERS, cauchy),
    ),
    "all sources": (
        "sum_exact",
        lambda Z: all_pairs_sum(Z, cauchy, sources=FIXED.to(Z), charges=CHARGES),
        lambda Z: rows(Z, CHARGES, cauchy, FIXED).sum(),
    ),
    "gaussian": ("sum_exact", log_gaussian_sums, lambda Z: rows(Z, OTHERS, lambda s: (-s).exp()).log()),
    "triplets": (
        "sum_triplets",
        lambda Z: triplet_sum(Z, Triplets.from_pairs(NEAR, FAR, W[:, :2]), power),
        triplet_total,
    ),
    "stress": ("sum_stress", stress_of_pairs, lambda Z: rows(Z, W, lambda s: (s.sqrt() - TARGETS) ** 2).sum()),
}


@pytest.fixture
def served(monkeypatch):
    """The kernels that a test was given, so that it cannot pass on plain torch. Other tests run their self-checks."""
    monkeypatch.setattr(selection, "check_kernel", lambda *given: None)
    monkeypatch.setattr(selection, "_passed", {})
    return lambda: {key[:2] for key in selection._passed}


def product_by_hand(function, Z, direction):
    Z = Z.clone().requires_grad_()
    (gradient,) = grad(function(Z), Z, create_graph=True)
    return grad((gradient * direction).sum(), Z)[0]


def assert_close(got, wanted, tolerance=1e-3):
    assert (got.cpu() - wanted).norm() < tolerance * wanted.norm()


def assert_same_hessian(ours, dense, tolerance=1e-3, Z=POINTS):
    """Squaring the result makes the upstream gradient depend on the points too."""
    direction = DIRECTION.to(Z.device)

    def squared(function):
        return lambda Z: function(Z).square().sum()

    wanted = vhp(squared(dense), POINTS.double(), DIRECTION.double())[1]
    assert_close(vhp(squared(ours), Z, direction)[1], wanted, tolerance)
    assert_close(hvp(squared(ours), Z, direction)[1], wanted, tolerance)
    assert_close(product_by_hand(squared(ours), Z, direction), wanted, tolerance)


@pytest.mark.parametrize("backend", ["auto", "torch", pytest.param("triton", marks=pytest.mark.needs("triton"))])
@pytest.mark.parametrize("name", CASES)
def test_hessian_products(device, served, backend, name):
    if backend == "triton" and device.type == "cuda":
        pytest.skip("needs Triton's interpreter")
    kernel, ours, dense = CASES[name]
    with use_backend(backend):
        assert_same_hessian(ours, dense)
    fast = "numba" if backend == "auto" else backend
    assert served() == ({(fast, kernel)} if kernel in selection.KERNELS.get(fast, ()) else set())


@pytest.mark.needs("pykeops")
def test_hessian_products_on_keops(served):
    with use_backend("keops"):
        assert_same_hessian(*CASES["all pairs per row"][1:])
    assert served() == {("keops", "sum_rational")}


# Finite differences would also move what these detach.
@pytest.mark.parametrize("name", [name for name in CASES if name not in ("one-sided", "sampled part")])
def test_gradgradcheck(name):
    assert gradgradcheck(CASES[name][1], POINTS.double().requires_grad_())


@pytest.mark.parametrize(("method", "kernel"), [("mesh", "gather"), ("barnes_hut", "sum_by_tree")])
@pytest.mark.parametrize("per_row", [True, False])
def test_an_approximate_sum_has_the_exact_second_derivative(served, method, kernel, per_row):
    weights = CHARGES if per_row else 1
    got = vhp(lambda Z: (weights * all_pairs_sum(Z, cauchy, per_row=per_row, method=method)).sum(), POINTS, DIRECTION)
    wanted = vhp(lambda Z: (weights * rows(Z, OTHERS, cauchy)).sum(), POINTS.double(), DIRECTION.double())
    assert_close(got[1], wanted[1], 1e-5)
    assert ("numba", kernel) in served()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("ours", "weights"),
    [
        (lambda Z: edge_sum(Z, DIRECTED, steep, max_force=1.5), W + W.T),
        (lambda Z: sampled_sum(Z, EVERY_PAIR, steep, max_force=1.5), 2 * OTHERS),
    ],
)
def test_max_force_gives_the_derivative_of_the_bounded_gradient(backend, ours, weights):
    def gradient(Z):
        distances = squares(Z).sqrt()
        forces = weights * 1.5 * torch.tanh(-2 / distances / 1.5)
        return ((forces / distances)[:, :, None] * (Z[:, None] - Z)).sum(1)

    wanted = torch.autograd.functional.vjp(gradient, POINTS.double(), DIRECTION.double())[1]
    with use_backend(backend):
        assert_close(vhp(ours, POINTS, DIRECTION)[1], wanted)
        assert_close(hvp(ours, POINTS, DIRECTION)[1], wanted)
        assert gradgradcheck(ours, POINTS.double().requires_grad_())


def test_a_static_field_on_its_mesh():
    sources = 2 * FIXED
    field = StaticField(sources, cauchy, CHARGES, 0.5, None)
    assert_same_hessian(lambda Z: field(Z / 2), lambda Z: rows(Z / 2, CHARGES, cauchy, sources), 0.02)
    precise = StaticField(sources.double(), cauchy, CHARGES.double(), 0.5, None)
    assert gradgradcheck(precise, (POINTS / 2).double().requires_grad_())


def test_the_nuclear_norm(simulator):
    def dense(Z):
        return torch.linalg.eigvalsh(Z.T @ Z).sqrt().sum()

    assert_same_hessian(nuclear_norm, dense)
    assert_same_hessian(nuclear_norm, dense, Z=POINTS.to(simulator.device))
    for matrix in (POINTS, torch.eye(4, 2)):
        assert gradgradcheck(nuclear_norm, matrix.double().requires_grad_())


def test_a_third_derivative():
    def third(function, Z):
        Z = Z.clone().requires_grad_()
        value = function(Z)
        for _ in range(3):
            value = ((gradient := grad(value, Z, create_graph=True)[0]) * DIRECTION).sum()
        return gradient

    _, ours, dense = CASES["edges"]
    assert_close(third(ours, POINTS), third(dense, POINTS.double()))


def test_a_constant_function_has_no_curvature():
    assert not vhp(lambda Z: edge_sum(Z, DIRECTED, torch.ones_like), POINTS, DIRECTION)[1].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["all pairs", "gaussian", "stress"])
def test_sums_in_blocks_are_right_or_refused(monkeypatch, name, dtype):
    for module in ("reference", "all_pairs.gaussian", "stress"):
        monkeypatch.setattr(f"gpumaps.ops.{module}._BLOCK_SIZE", 100)
    _, ours, dense = CASES[name]
    Z = POINTS.to(dtype, copy=True).requires_grad_()
    assert_same_hessian(ours, dense, Z=Z)
    monkeypatch.setattr("gpumaps.ops.gradients._NUMBERS_PER_PAIR", 1 << 50)
    grad(ours(Z).sum(), Z)
    with pytest.raises(TooLargeError, match=r"second derivative .* all 144 pairs .* fewer rows"):
        grad(ours(Z).sum(), Z, create_graph=True)


@pytest.mark.parametrize(
    "primitive",
    [
        lambda Z, f: edge_sum(Z, DIRECTED, f),
        lambda Z, f: edge_sum(Z.double(), DIRECTED, f, max_force=1.0),
        lambda Z, f: sampled_sum(Z, EVERY_PAIR, f),
        lambda Z, f: all_pairs_sum(Z, f),
        lambda Z, f: triplet_sum(Z, Triplets.from_pairs(NEAR, FAR), f),
    ],
)
def test_a_function_that_has_changed_is_refused(primitive):
    Z, settings = POINTS.clone().requires_grad_(), {"a": 1.0}
    value = primitive(Z, lambda s: torch.log1p(settings["a"] * s))
    before = grad(value, Z, retain_graph=True)[0]
    settings["a"] = 2.0
    assert torch.equal(grad(value, Z, retain_graph=True)[0], before)
    with pytest.raises(RuntimeError, match="f has changed since the forward pass"):
        grad(value, Z, create_graph=True)


def test_charges_that_have_changed_are_refused():
    Z, charges = POINTS.clone().requires_grad_(), CHARGES.clone()
    value = edge_sum(Z, DIRECTED, power, sources=FIXED, charges=charges)
    charges += 1
    grad(value, Z, retain_graph=True)
    with pytest.raises(RuntimeError, match="changed in place"):
        grad(value, Z, create_graph=True)


@pytest.mark.needs("triton")
def test_a_formula_keeps_the_numbers_that_it_read(device):
    x, settings = torch.tensor(2.0, device=device, requires_grad=True), {"a": 3.0}
    with use_backend("triton" if device.type != "mps" else "auto"):
        value = combine(lambda x: settings["a"] * x.log(), x)
    settings["a"] = 5.0
    assert grad(grad(value, x, create_graph=True), x)[0].item() == pytest.approx(-3 / 4)


def test_a_learnable_function_has_mixed_derivatives_but_not_under_max_force():
    Z, a = POINTS.double().requires_grad_(), torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    assert gradgradcheck(lambda Z, a: edge_sum(Z, DIRECTED, lambda s: torch.log1p(a * s)), (Z, a))
    with pytest.raises(RuntimeError, match="max_force=None"):
        grad(edge_sum(Z, DIRECTED, lambda s: torch.log1p(a * s), max_force=1.0), Z, create_graph=True)
