"""Every path of every primitive against dense formulas."""

import numpy as np
import pytest
import torch
from scipy import sparse, stats

import gpumaps
from gpumaps.ops import Edges, Ring, all_pairs_sum, edge_sum, lookup_table, sampled_sum, use_backend
from gpumaps.ops.backends.numba import jit
from gpumaps.ops.backends.numba import pairs as numba_pairs
from gpumaps.ops.grid import fit_grid
from gpumaps.ops.lookup_table import tabulate

FUNCTIONS = {
    "log": torch.log1p,
    "cauchy": lambda s: 1 / (1 + s),
    "mixed": lambda s: 0.5 * torch.log1p(s) - 2 / (1 + s) + (1 + s) ** -2,
    "power": lambda s: torch.log1p(1.577 * s**0.895),
    "gaussian": lambda s: torch.exp(-s),
    "stress": lambda s: (1 - s.sqrt()) ** 2,
}


def points(n, d, scale=2.0, seed=0):
    return scale * torch.randn(n, d, generator=torch.Generator().manual_seed(seed))


def clusters(n, d):
    return points(n, d, 1.5) + points(8, d, 8.0, seed=1)[torch.arange(n) % 8]


def graph(n, symmetric, columns=None):
    """Has an empty row and a full one."""
    rng = np.random.default_rng(0)
    W = rng.random((n, columns or n)) * (rng.random((n, columns or n)) < 0.1)
    W[1] = 0.5
    W = W + W.T if symmetric else W
    W[0] = W[:, 0] = 0
    np.fill_diagonal(W, 0)
    return W.astype(np.float32)


def dense_rows(Z, W, f, sources=None, scales=1.0):
    s = (Z[:, None] - (Z if sources is None else sources.double())).square().sum(2)
    W = torch.as_tensor(W).double()
    return (W * f(torch.where(W != 0, s * scales, 1.0))).sum(1)


def assert_same(ours, truth, Z, tolerance=1e-3):
    """Value and gradient, under a random upstream gradient."""
    results = []
    for function, dtype in ((ours, torch.float32), (truth, torch.float64)):
        leaf = Z.to(dtype).clone().requires_grad_()
        value = function(leaf)
        upstream = 0.3 + torch.randn(value.shape, generator=torch.Generator().manual_seed(3))
        results.append((value.double(), torch.autograd.grad((value * upstream).sum(), leaf)[0].double()))
    for got, wanted in zip(*results, strict=True):
        assert (got - wanted).norm() <= tolerance * wanted.norm()


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    with use_backend(request.param):
        yield


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("per_row", [True, False])
def test_edge_sum(backend, name, symmetric, per_row):
    W, f = graph(75, symmetric), FUNCTIONS[name]
    edges = Edges.from_scipy(W)
    assert edges.symmetric == symmetric
    assert tabulate(f) is not None
    reduce = (lambda rows: rows) if per_row else torch.sum
    assert_same(lambda Z: edge_sum(Z, edges, f, per_row=per_row), lambda Z: reduce(dense_rows(Z, W, f)), points(75, 2))


@pytest.mark.parametrize("d", [1, 3, 5])
def test_any_number_of_dimensions(d):
    W, f, Z = graph(50, True), FUNCTIONS["power"], points(50, d)
    assert_same(lambda Z: edge_sum(Z, Edges.from_scipy(W), f), lambda Z: dense_rows(Z, W, f).sum(), Z)
    assert_same(lambda Z: all_pairs_sum(Z, f), lambda Z: dense_rows(Z, 1 - np.eye(50), f).sum(), Z)
    every_shift = Ring(torch.arange(50).int(), np.arange(1, 50))
    assert_same(lambda Z: sampled_sum(Z, every_shift, f), lambda Z: dense_rows(Z, 1 - np.eye(50), f).sum(), Z)


def test_edges_to_fixed_sources_with_charges(backend):
    W, f, sources, charges = (
        graph(40, False, 61),
        FUNCTIONS["cauchy"],
        points(61, 2, seed=5),
        points(61, 1)[:, 0],
    )
    assert_same(
        lambda Z: edge_sum(Z, Edges.from_scipy(W), f, sources=sources, charges=charges, per_row=True),
        lambda Z: dense_rows(Z, W * charges.numpy(), f, sources),
        points(40, 2),
    )
    assert_same(
        lambda Z: all_pairs_sum(Z, f, sources=sources, charges=charges, per_row=True),
        lambda Z: dense_rows(Z, charges.expand(40, 61), f, sources),
        points(40, 2),
    )


def test_edge_scales(backend):
    W, f = graph(40, False), FUNCTIONS["stress"]
    plain = Edges.from_scipy(W)
    edges = Edges(plain.indptr, plain.indices, plain.weights, 40, scales=3 * plain.weights)
    scales = torch.tensor(3 * W)
    assert_same(lambda Z: edge_sum(Z, edges, f), lambda Z: dense_rows(Z, W, f, scales=scales).sum(), points(40, 2))


def test_a_graph_large_enough_to_be_reordered():
    n, f = 9001, FUNCTIONS["log"]
    edges = Edges.from_scipy(sparse.random_array((n, n), density=1e-3, rng=0, dtype=np.float32))

    def truth(Z):
        s = (Z[edges.rows] - Z[edges.indices]).square().sum(1)
        return torch.zeros(n, dtype=Z.dtype).index_add(0, edges.rows, edges.weights * f(s))

    assert_same(lambda Z: edge_sum(Z, edges, f, per_row=True), truth, points(n, 2), 1e-5)


@pytest.mark.parametrize("n", [2, 5, 16, 53])
def test_sampled_sum_is_unbiased(backend, n):
    """Its mean over every possible draw is the sum over all pairs."""
    f, weights = FUNCTIONS["power"], points(n, 1)[:, 0].abs()
    order = Ring.draw(n, 2, np.random.default_rng(0)).order
    W = (weights[:, None] + weights) / 2 * (1 - torch.eye(n))

    def mean(Z):
        return sum(sampled_sum(Z, Ring(order, np.array([k])), f, weights=weights) for k in range(1, n)) / (n - 1)

    assert_same(mean, lambda Z: dense_rows(Z, W, f).sum(), points(n, 2))


def test_a_long_rings_shifts_are_close_together_and_still_uniform():
    n, rng = 200_000, np.random.default_rng(0)
    order = Ring.draw(n, 2, rng).order
    shifts = np.stack([Ring.draw(n, 16, rng, order=order).shifts for _ in range(3000)])
    assert shifts.min() >= 1 and shifts.max() < n and np.median(np.ptp(shifts, axis=1)) < n / 40
    assert min(stats.kstest(column / n, "uniform").pvalue for column in shifts.T) > 0.001


def test_a_long_ring_samples_sorted_rows_as_well_as_independent_pairs_would():
    """Rows lie in order along a line, so partners that were near in the file would be near on the map."""
    n, rng = 200_000, np.random.default_rng(0)
    Z = torch.linspace(0, 1, n)[:, None].repeat(1, 2)
    (gradient,) = torch.autograd.grad(sampled_sum(Z.requires_grad_(), Ring.draw(n, 16, rng), lambda s: s), Z)
    errors = gradient[:, 0] / (4 * (n - 1)) - (Z.detach()[:, 0] - 0.5)
    assert float(errors.std()) == pytest.approx((1 / 12 / 16) ** 0.5, rel=0.03)  # Of the mean of 16 uniform draws.


def test_max_force_bounds_the_force_and_keeps_the_value(backend):
    Z = torch.tensor([[0.0, 0.0], [0.25, 0.0]], requires_grad=True)
    value = sampled_sum(Z, Ring(torch.arange(2).int(), np.array([1])), lambda s: -s.log(), max_force=5.0)
    value.backward()
    assert value.item() == pytest.approx(-2 * np.log(0.0625), rel=1e-4)
    assert Z.grad[0, 0].item() == pytest.approx(2 * 5 * np.tanh(8 / 5), rel=1e-3)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("per_row", [True, False])
def test_exact_all_pairs(backend, name, per_row):
    f, reduce = FUNCTIONS[name], (lambda rows: rows) if per_row else torch.sum
    assert_same(
        lambda Z: all_pairs_sum(Z, f, per_row=per_row, method="exact"),
        lambda Z: reduce(dense_rows(Z, 1 - np.eye(70), f)),
        points(70, 2),
    )


def test_reference_all_pairs_in_blocks(monkeypatch):
    monkeypatch.setattr("gpumaps.ops.reference._BLOCK_SIZE", 1000)
    f = FUNCTIONS["cauchy"]
    with use_backend("torch"):
        assert_same(lambda Z: all_pairs_sum(Z, f), lambda Z: dense_rows(Z, 1 - np.eye(70), f).sum(), points(70, 2))


@pytest.mark.parametrize("method", ["mesh", "barnes_hut", "auto"])
@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("per_row", [True, False])
def test_approximate_all_pairs(backend, method, d, per_row):
    f, reduce = FUNCTIONS["cauchy"], (lambda rows: rows) if per_row else torch.sum
    n = 1300 if method == "auto" else 600  # "auto" sums fewer exactly.
    assert_same(
        lambda Z: all_pairs_sum(Z, f, per_row=per_row, method=method),
        lambda Z: reduce(dense_rows(Z, 1 - np.eye(n), f)),
        clusters(n, d),
        tolerance=0.03,
    )


@pytest.mark.parametrize("method", ["mesh", "barnes_hut"])
def test_approximations_of_a_tiny_map(method):
    f = FUNCTIONS["cauchy"]
    assert_same(
        lambda Z: all_pairs_sum(Z, f, method=method),
        lambda Z: dense_rows(Z, 1 - np.eye(500), f).sum(),
        points(500, 2, scale=1e-4),
        tolerance=0.03,
    )


def test_a_far_outlier_or_a_sharp_function_does_not_get_a_coarse_mesh():
    Z = clusters(1300, 2)
    far = torch.cat([Z, torch.tensor([[1e5, 1e5]])])
    for f, where in ((FUNCTIONS["cauchy"], far), (lambda s: 1 / (0.001 + s), Z / 4)):
        assert_same(
            lambda Z, f=f: all_pairs_sum(Z, f),
            lambda Z, f=f: dense_rows(Z, 1 - np.eye(len(Z)), f).sum(),
            where,
            tolerance=0.03,
        )


@pytest.mark.parametrize("method", ["exact", "mesh", "barnes_hut"])
def test_coincident_and_non_finite_points(backend, method):
    Z = torch.ones(100, 2, requires_grad=True)
    value = all_pairs_sum(Z, FUNCTIONS["cauchy"], method=method)
    value.backward()
    assert value.item() == pytest.approx(9900, rel=1e-3)
    assert Z.grad.abs().max() < 0.05
    for bad in (np.nan, np.inf):
        broken = points(100, 2)
        broken[7, 1] = bad
        broken.requires_grad_()
        all_pairs_sum(broken, FUNCTIONS["cauchy"], method=method).backward()
        assert not broken.grad.isfinite().all()


def test_gradcheck():
    Z, f = points(12, 3).double().requires_grad_(), FUNCTIONS["power"]
    edges, ring = Edges.from_scipy(graph(12, False)), Ring.draw(12, 4, np.random.default_rng(0))
    assert torch.autograd.gradcheck(lambda Z: edge_sum(Z, edges, f, per_row=True), Z)
    assert torch.autograd.gradcheck(lambda Z: sampled_sum(Z, ring, f), Z)
    assert torch.autograd.gradcheck(lambda Z: all_pairs_sum(Z, f, per_row=True), Z)


def test_a_learnable_function_gets_its_gradient():
    W, Z, a = graph(30, True), points(30, 2), torch.tensor(1.5, requires_grad=True)

    def f(s):
        return torch.log1p(a * s)

    (got,) = torch.autograd.grad(edge_sum(Z, Edges.from_scipy(W), f), a)
    (wanted,) = torch.autograd.grad(dense_rows(Z.double(), W, f).sum(), a)
    assert got.item() == pytest.approx(wanted.item(), rel=1e-5)


@pytest.mark.parametrize("f", [lambda s: (2.1 - s).relu(), lambda s: s * (s < 3.3), lambda s: torch.sin(40 * s)])
def test_a_rough_function_is_not_tabulated(f):
    W = graph(60, True)
    assert tabulate(f) is None
    assert_same(lambda Z: edge_sum(Z, Edges.from_scipy(W), f), lambda Z: dense_rows(Z, W, f).sum(), points(60, 2))


def test_a_function_that_changes_gets_a_new_table():
    W, Z, settings = graph(30, True), points(30, 2), {}

    def f(s):
        return torch.log1p(settings["a"] * s)

    for settings["a"] in (1.0, 2.0, 1.0):
        assert_same(lambda Z: edge_sum(Z, Edges.from_scipy(W), f), lambda Z: dense_rows(Z, W, f).sum(), Z)


def test_a_function_of_plain_numbers_is_probed_once_but_follows_whatever_it_reads(monkeypatch):
    probes, fingerprint, held, module = [], lookup_table._fingerprint, torch.ones(()), {"torch": torch}
    monkeypatch.setattr(lookup_table, "_fingerprint", lambda *given: probes.append(1) or fingerprint(*given))
    from_module = eval("lambda s: torch.log1p(gamma * s)", module)
    named_as_in_torch = eval("lambda s: torch.log1p(mean * s)", module)
    for a, n_probes in ((1.375, 5), (2.375, 5), (1.375, 3)):
        module["gamma"] = module["mean"] = held.fill_(a).item()
        plain = [lambda s: torch.log1p(a * s), lambda s, b=a: (b * s).log1p()]  # noqa: B023
        probes.clear()
        for f in (*plain, from_module, named_as_in_torch, lambda s: torch.log1p(held * s)):
            assert tabulate(f).lookup(torch.ones(1))[0].item() == pytest.approx(np.log1p(a))
        assert len(probes) == n_probes


def test_mismatched_sizes_are_refused():
    edges = Edges.from_scipy(graph(30, True))
    with pytest.raises(ValueError, match="30 rows"):
        edge_sum(points(29, 2), edges, torch.log1p)
    with pytest.raises(ValueError, match="up to 3 dimensions"):
        all_pairs_sum(points(29, 4), torch.log1p, method="mesh")
    with pytest.raises(ValueError, match="indices must lie"):
        Edges.from_rows(torch.tensor([[1], [2]]))
    with pytest.raises(ValueError, match="shape of indices"):
        Edges.from_rows(torch.zeros((4, 2), dtype=torch.int64), torch.ones(4))
    with pytest.raises(ValueError, match="below n_columns"):
        edge_sum(points(30, 2), Edges(edges.indptr, edges.indices + 1, edges.weights, 30), torch.log1p)
    with pytest.raises(ValueError, match="each row number once"):
        sampled_sum(points(3, 2), Ring(torch.tensor([0, -1, 2]), np.array([1])), torch.log1p)


def test_heaviest_edges_across_blocks_of_rows(monkeypatch):
    monkeypatch.setattr("gpumaps.ops.edges._SORTED_ROWS", 7)
    rng = np.random.default_rng(0)
    weights = rng.random((30, 30), dtype=np.float32) * (rng.random((30, 30)) < rng.random((30, 1)))
    weights[7:14] = 0
    expected = weights * (weights >= np.sort(weights, axis=1)[:, [-4]])
    assert np.array_equal(Edges.from_scipy(weights).heaviest(4).to_scipy().toarray(), expected)


def test_points_that_threads_move_give_the_same_bits(monkeypatch):
    n, rng = 2 * jit.PART + 37, np.random.default_rng(0)
    Z, weights = torch.from_numpy(rng.normal(size=(n, 2))).float(), torch.from_numpy(rng.random(n)).float()
    arguments = (Z, Ring.draw(n, 4, rng), tabulate(torch.log1p), weights)
    alone = numba_pairs.sum_ring(*arguments)
    monkeypatch.setattr(jit, "FEWEST_FOR_THREADS", 0)
    assert all(map(torch.equal, numba_pairs.sum_ring(*arguments), alone))


@pytest.mark.parametrize(("method", "d"), [(gpumaps.UMAP, 2), (gpumaps.UMAP, 3), (gpumaps.TSNE, 2)])
def test_a_fit_whose_every_pass_is_threaded_gives_the_same_bits(monkeypatch, method, d):
    X = np.random.default_rng(0).normal(size=(jit.PART + 37, 5))
    model = method(d, max_iter=12, random_state=0, n_jobs=2)
    alone = model.fit_transform(X)
    monkeypatch.setattr(jit, "FEWEST_FOR_THREADS", 0)
    assert np.array_equal(model.fit_transform(X), alone)


def test_a_ring_whose_order_is_changed_in_place_is_read_again():
    rng = np.random.default_rng(0)
    Z, ring = torch.from_numpy(rng.normal(size=(40, 2))).float().requires_grad_(), Ring.draw(40, 4, rng)
    for _ in range(2):
        fast, plain = (torch.autograd.grad(sampled_sum(z, ring, torch.log1p), Z)[0] for z in (Z, Z.double()))
        torch.testing.assert_close(fast, plain, rtol=1e-3, atol=1e-3)
        rng.shuffle(ring.order.numpy())
    ring.order[0] = ring.order[1]
    with pytest.raises(ValueError, match="each row number once"):
        sampled_sum(Z, ring, torch.log1p)


def test_a_large_maps_grid_covers_its_last_rows_too():
    Z = torch.zeros(10_001, 2)
    Z[5], Z[-1] = torch.tensor([-30.0, 2]), torch.tensor([4.0, -50])
    assert fit_grid(Z, 0.5) == fit_grid(Z[[0, 5, -1]], 0.5)


def test_a_large_sum_that_cannot_be_tabulated_says_so(monkeypatch, recwarn):
    Z, width = torch.zeros(40, 2), torch.ones((), requires_grad=True)
    all_pairs_sum(Z, lambda s: 1 / (width + s))
    monkeypatch.setattr("gpumaps.ops.lookup_table._FEWEST_WARNED_PAIRS", 1600)
    all_pairs_sum(Z, lambda s: 1 / (1 + s))
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="1,600 pairs runs in plain torch.*learnable"):
        all_pairs_sum(Z, lambda s: 1 / (width + s), method="mesh")
