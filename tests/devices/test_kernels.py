"""Triton and KeOps against the reference: on a card if there is one, else in Triton's interpreter and KeOps's C++."""

import mmap
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.manifold import trustworthiness

from gpumaps.graph import nearest_neighbors
from gpumaps.methods import TSNE, UMAP
from gpumaps.ops import Edges, Ring, Triplets, all_pairs_sum, edge_sum, sampled_sum, triplet_sum, use_backend
from gpumaps.ops.backends import selection
from gpumaps.ops.grid import fit_grid, plain_gather, plain_spread
from gpumaps.ops.lookup_table import tabulate
from gpumaps.ops.negative_sampling import RingPositions
from gpumaps.ops.stress import stress_sum
from gpumaps.ops.sums import drawn_edge_sums, sampled_part

pytestmark = pytest.mark.needs("triton")


@pytest.fixture(autouse=True)
def used(device, monkeypatch):
    """The back ends' kernels that a test was served, so that it cannot pass on plain torch."""
    if device.type == "mps":
        pytest.skip("Apple GPUs use plain torch")
    served, checked_kernel = set(), selection.checked_kernel

    def noting(backend, name, *rest):
        if backend == selection.chosen_backend() == "keops" and not find_spec("pykeops"):
            pytest.skip("needs pykeops")
        served.add((backend, name))
        return checked_kernel(backend, name, *rest)

    monkeypatch.setattr(selection, "checked_kernel", noting)
    return served


@pytest.fixture
def unchecked(monkeypatch):
    """No self-checks, which are slow in the interpreter when a program has few rows."""
    monkeypatch.setattr(selection, "check_kernel", lambda *given: None)
    monkeypatch.setattr(selection, "_passed", {})


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def power(s):
    return torch.log1p(1.577 * s**0.895)


def rational(s):
    return 1 / (1 + s) - 0.3 / (1 + s) ** 2


def assert_matches(backend, device, primitive, Z, tolerance=1e-3):
    """In value and gradient. `primitive` takes the points, and a function that puts its other inputs beside them."""
    results = []
    for name, where, dtype in ((backend, device, torch.float32), ("torch", "cpu", torch.float64)):
        leaf = Z.to(where, dtype, copy=True).requires_grad_()
        with use_backend(name):
            value = primitive(leaf, lambda other, where=where: other.to(where))
            upstream = (0.3 + random(*value.shape, seed=3)).to(where)
            results.append((value.detach(), torch.autograd.grad((value * upstream).sum(), leaf)[0]))
    for got, wanted in zip(*results, strict=True):
        assert (got.cpu() - wanted).norm() <= tolerance * wanted.norm()


def awkward_graph(n_rows, n_columns):
    """The first and last rows are empty, and the second is full."""
    rng = np.random.default_rng(0)
    weights = rng.random((n_rows, n_columns), dtype=np.float32) * (rng.random((n_rows, n_columns)) < 4 / n_columns)
    weights[[0, -1]], weights[1] = 0, 0.5
    np.fill_diagonal(weights, 0)
    return weights


@pytest.mark.parametrize(("n", "d"), [(131, 1), (131, 2), (37, 3), (21, 9)])
@pytest.mark.parametrize("kind", ["symmetric", "directed", "per row", "scaled"])
def test_triton_edge_sum(device, used, n, d, kind):
    weights = awkward_graph(n, n)
    edges = Edges.from_scipy(weights + weights.T if kind == "symmetric" else weights)
    if kind == "scaled":
        edges = replace(edges, scales=random(len(edges.indices)).exp())
    assert_matches(
        "triton", device, lambda Z, to: edge_sum(Z, to(edges), power, per_row=kind == "per row"), random(n, d)
    )
    assert used == {("triton", "sum_edges")}


@pytest.mark.parametrize("per_row", [False, True])
def test_triton_edge_sum_of_a_learnable_function_of_the_weight(device, used, monkeypatch, per_row):
    monkeypatch.setattr("gpumaps.ops.weight_table._FEWEST_EDGES", 1)
    monkeypatch.setattr("gpumaps.ops.coarse_table._FEWEST_PAIRS_FOR_ONE_USE", 1)
    edges = Edges.from_scipy(awkward_graph(131, 131))
    edges = replace(edges, scales=random(len(edges.indices)).exp()) if per_row else edges

    def primitive(Z, to):
        width = 1 + Z[0, 0].square()
        return edge_sum(Z, to(edges), lambda s, w: (w - width / (width + s)) ** 2, per_row=per_row, with_weights=True)

    assert_matches("triton", device, primitive, random(131, 2))
    assert used == {("triton", "sum_edges")}


def test_triton_sums_in_200_dimensions(device, used, unchecked):
    edges, ring = Edges.from_scipy(awkward_graph(9, 9)), Ring.draw(9, 2, np.random.default_rng(0))

    def primitive(Z, to):
        return edge_sum(Z, to(edges), power) + sampled_sum(Z, Ring(to(ring.order), ring.shifts), power)

    assert_matches("triton", device, primitive, random(9, 200))
    assert used == {("triton", "sum_edges"), ("triton", "sum_ring")}


def test_triton_edge_sum_with_a_very_long_row_and_charges(device, used):
    edges, sources, charges = Edges.from_scipy(awkward_graph(5, 1501)), random(1501, 2, seed=1), random(1501)

    def primitive(Z, to):
        return edge_sum(Z, to(edges), lambda s: -s.log(), per_row=True, sources=to(sources), charges=to(charges))

    assert_matches("triton", device, primitive, random(5, 2))
    assert used == {("triton", "sum_edges")}


def test_triton_edge_sum_without_edges(device):
    Z = random(5, 2).to(device).requires_grad_()
    with use_backend("triton"):
        value = edge_sum(Z, Edges.from_scipy(np.zeros((5, 5), np.float32)).to(device), power)
    value.backward()
    assert value == 0 and not Z.grad.any()


@pytest.mark.parametrize(("n", "d", "n_samples"), [(2, 2, 2), (131, 2, 38), (70, 1, 6), (37, 3, 16)])
@pytest.mark.parametrize("weighted", [False, True])
def test_triton_sampled_sum(device, used, n, d, n_samples, weighted):
    ring, weights = Ring.draw(n, n_samples, np.random.default_rng(0)), random(n).abs()

    def primitive(Z, to):
        moved = Ring(to(ring.order), ring.shifts)
        return sampled_sum(Z, moved, power, weights=to(weights) if weighted else None, max_force=0.5)

    assert_matches("triton", device, primitive, random(n, d))
    assert used == {("triton", "sum_ring")}


@pytest.mark.parametrize("backend", ["triton", "numba", "torch"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_parts_of_a_sampled_sum_make_the_whole(device, used, backend, weighted):
    where = torch.device("cpu") if backend == "numba" else device
    Z, weights = random(131, 2).to(where).requires_grad_(), random(131).abs().to(where) if weighted else None
    ring = Ring.draw(131, 6, np.random.default_rng(0), where)
    with use_backend("torch"):
        whole = sampled_sum(Z, ring, power, weights=weights, max_force=0.5)
    with use_backend(backend):
        runs = (slice(0, 1), slice(1, 1), slice(1, 70), slice(70, 131))
        parts = sum(
            sampled_part(Z[rows], Z, ring, RingPositions.of(ring.order, rows), power, weights, 0.5) for rows in runs
        )
    torch.testing.assert_close(parts, whole, rtol=1e-4, atol=0)
    torch.testing.assert_close(
        2 * torch.autograd.grad(parts, Z)[0], torch.autograd.grad(whole, Z)[0], rtol=0, atol=0.05
    )
    assert used == (set() if backend == "torch" else {(backend, "sum_ring")})


@pytest.mark.parametrize(("d", "count", "extras"), [(2, 2, False), (3, 5, True)])
def test_triton_sums_over_drawn_edges(device, used, d, count, extras):
    weights, scales, charges = random(70, count), random(70 * count).exp(), random(70 * count, seed=1)

    def primitive(Z, to):
        options = (to(scales), to(charges), 0.5) if extras else ()
        return drawn_edge_sums(Z[:70], Z[70:], to(weights), power, *options)

    assert_matches("triton", device, primitive, random(70 * (1 + count), d))
    assert used == {("triton", "sum_drawn")}


@pytest.mark.parametrize(("n", "d"), [(70, 1), (131, 2), (21, 9)])
def test_triton_triplet_sum(device, used, n, d):
    edges = Edges.from_scipy(awkward_graph(n, n))
    far = torch.randint(n, edges.indices.shape, generator=torch.Generator().manual_seed(0)).int()
    triplets = Triplets(edges.indptr, edges.indices, edges.weights, n, far=far)
    assert_matches("triton", device, lambda Z, to: triplet_sum(Z, to(triplets), lambda r: r / (1 + r)), random(n, d))
    assert used == {("triton", "sum_triplets")}


@pytest.mark.parametrize("backend", ["triton", "numba"])
@pytest.mark.parametrize(("d", "weighted"), [(1, True), (2, False), (3, True)])
def test_stress_sum(device, used, backend, d, weighted):
    Z, targets, weights = random(37, d), random(37, 75).abs(), random(37, 75, seed=2).abs()
    sources = torch.cat([Z[:3], random(67, d, seed=1)])  # Three pairs coincide.

    def primitive(Z, to):
        return stress_sum(Z, to(sources), to(targets), to(weights) if weighted else None, start=4)

    assert_matches(backend, "cpu" if backend == "numba" else device, primitive, Z)
    assert used == {(backend, "sum_stress")}


def test_a_total_is_added_up_over_many_programs_and_again(device, monkeypatch, unchecked):
    from gpumaps.ops.backends.triton import tiles

    monkeypatch.setattr(tiles, "_MOST_ROWS", 2)
    monkeypatch.setattr(tiles, "_SUBTOTALS_AT_ONCE", type(tiles._SUBTOTALS_AT_ONCE)(4))
    edges = Edges.from_rows(torch.arange(21).roll(1)[:, None])
    for seed in range(2):
        assert_matches("triton", device, lambda Z, to: edge_sum(Z, to(edges), power), random(21, 5, seed=seed))


@pytest.mark.parametrize(
    ("backend", "f", "d"), [("triton", power, 2), ("triton", rational, 2), ("triton", power, 3), ("keops", rational, 2)]
)
@pytest.mark.parametrize("kind", ["total", "per row", "sources"])
def test_exact_sum(device, used, backend, f, d, kind):
    sources, charges = random(130, d, seed=1), random(130)

    def primitive(Z, to):
        others = {"sources": to(sources), "charges": to(charges)} if kind == "sources" else {}
        return all_pairs_sum(Z, f, per_row=kind != "total", method="exact", **others)

    assert_matches(backend, device, primitive, random(67, d))
    assert used == {(backend, "sum_exact" if backend == "triton" else "sum_rational")}


@pytest.mark.parametrize("backend", ["triton", "keops"])
def test_a_far_row_keeps_its_tiny_sum(device, backend):
    Z = torch.tensor([[0.0, 0.0], [0.0, 0.0], [1e5, 0.0]], device=device)
    with use_backend(backend):
        rows = all_pairs_sum(Z, lambda s: 1 / (1 + s), per_row=True)
    assert rows.tolist() == pytest.approx([1, 1, 2e-10], rel=1e-4, abs=0)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_triton_mesh(device, used, d):
    Z, charges = 2 * random(131, d), 1e-6 * random(131)
    grid = fit_grid(Z, 0.5)
    potential = random(*grid.shape)
    with use_backend("triton"):
        spread, gather = (selection.find_kernel(name, Z.to(device)) for name in ("spread", "gather"))
    density = spread(Z.to(device), charges.to(device), grid)
    torch.testing.assert_close(density.cpu(), plain_spread(Z, charges, grid), rtol=1e-4, atol=1e-10)
    assert torch.equal(density, spread(Z.flip(0).to(device), charges.flip(0).to(device), grid))
    field = [part.cpu() for part in gather(Z.to(device), potential.to(device), grid)]
    torch.testing.assert_close(field, list(plain_gather(Z, potential, grid)), rtol=1e-3, atol=1e-3)
    assert_matches("triton", device, lambda Z, to: all_pairs_sum(Z, rational, per_row=True, method="mesh"), Z, 0.03)
    assert used == {("triton", "spread"), ("triton", "gather")}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("backend", "method"), [("triton", "mesh"), ("triton", "exact"), ("keops", "exact")])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_point_that_is_not_finite_shows_in_the_gradient(device, backend, method, bad):
    Z = random(20, 2).to(device)
    Z[7, 1] = bad
    with use_backend(backend):
        all_pairs_sum(Z.requires_grad_(), rational, method=method).backward()
    assert not Z.grad.isfinite().all()


def vast(n, dtype, device):
    """Room for `n` numbers; on the host, only the pages that are touched take memory."""
    if device.type == "cuda":
        if torch.cuda.mem_get_info(device)[0] < 1.2 * n * dtype.itemsize:
            pytest.skip("needs 30 GB free on the card")
        return torch.empty(n, dtype=dtype, device=device)
    try:
        return torch.frombuffer(mmap.mmap(-1, n * dtype.itemsize, flags=mmap.MAP_PRIVATE), dtype=dtype)
    except OSError:
        pytest.skip("needs 9 GB of address space")


def test_offsets_hold_past_two_to_the_31(device):
    first, far_rows = 2**31 + 5, [2**30 + 1, 3, 2**30 + 7]
    indices, weights = (vast(first + 3, dtype, device) for dtype in (torch.int32, torch.float32))
    sources = vast(2**31 + 32, torch.float32, device).view(-1, 2)
    Z, ends = random(2, 2).to(device), random(3, 2, seed=1).to(device)
    indices[first:], weights[first:], sources[far_rows] = torch.tensor(far_rows), 2.0, ends
    edges = Edges(torch.tensor([first, first + 1, first + 3], device=device), indices, weights, len(sources))
    values, _ = selection.checked_kernel("triton", "sum_edges", device, 2)(Z, sources, edges, tabulate(power), None)
    terms = 2 * power((Z[[0, 1, 1]] - ends).square().sum(dim=1))
    assert values.tolist() == pytest.approx([terms[0].item(), terms[1:].sum().item()], rel=1e-4)


@pytest.mark.parametrize(("metric", "p", "n"), [("euclidean", 2, 200), ("euclidean", 2, 7), ("manhattan", 1, 200)])
def test_keops_neighbours(device, used, capfd, metric, p, n):
    X = random(n, 5) + 1000
    with use_backend("keops"):
        found = nearest_neighbors(X.numpy(), 6, metric=metric, device=device)
    distances, indices = torch.cdist(X.double(), X.double(), p=p).sort()
    assert torch.equal(found.indices.cpu().long(), indices[:, 1:7])
    torch.testing.assert_close(found.distances.cpu(), distances[:, 1:7].float())
    assert used == {("keops", "nearest_rows")}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("method", "backend", "kernels"),
    [
        (UMAP(max_iter=60), "triton", {"sum_edges", "sum_ring", "adam_step"}),
        (
            TSNE(perplexity=2, max_iter=100, repulsion="mesh"),
            "triton",
            {"sum_edges", "spread", "gather", "momentum_step"},
        ),
        (TSNE(perplexity=2, max_iter=100), "keops", {"sum_rational", "nearest_rows"}),
    ],
    ids=["umap-triton", "tsne-triton", "tsne-keops"],
)
def test_a_whole_fit(device, used, method, backend, kernels):
    X = load_digits().data[:60, 18:50:4].astype(np.float32) + 0.01 * random(60, 8).numpy()
    method.set_params(init="random", random_state=0, device=device)
    ours, plain = (
        trustworthiness(X, method.set_params(backend=name).fit_transform(X), n_neighbors=3)
        for name in (backend, "torch")
    )
    assert used == {(backend, kernel) for kernel in kernels}
    assert ours > max(0.85, plain - 0.03)  # The random start scores 0.5.
