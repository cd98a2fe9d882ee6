"""How much a step asks of a GPU: launches on the simulated device, and lanes at work in Triton's interpreter."""

import math
import runpy
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import gpumaps
from gpumaps.graph import fuzzy_affinities, nearest_neighbors, perplexity_affinities
from gpumaps.ops import all_pairs_sum, use_backend
from gpumaps.ops.all_pairs.gaussian import log_gaussian_sums
from gpumaps.ops.backends.selection import checked_kernel
from gpumaps.ops.grid import fit_grid
from gpumaps.ops.lookup_table import tabulate

COUNTING = runpy.run_path(str(Path(__file__).with_name("count_launches.py")))
BUDGETS = {"UMAP": 7, "TSNE": 6, "MAPIT": 9, "PaCMAP": 6, "TriMap": 6, "UMAP with an encoder": 89}


@pytest.fixture(autouse=True)
def interpreted(device):
    if not find_spec("triton") or device.type == "cuda":
        pytest.skip("needs Triton's interpreter")


@pytest.mark.parametrize("name", BUDGETS)
def test_a_step_keeps_to_its_launches_and_never_waits(name):
    for step in COUNTING["record_steps"](*COUNTING["CASES"][name], n_steps=6)[-2:]:
        assert 0 < len(step.launches) <= BUDGETS[name], step.launches
        assert step.waits == []


def test_stress_is_summed_on_the_card_and_new_rows_are_placed_on_the_host():
    rows = COUNTING["ROWS"]
    with COUNTING["recording"]() as recorder:
        model = gpumaps.MDS(max_iter=3, device=recorder.device, backend="triton", random_state=0).fit(rows[:40])
        placed = model.transform(rows[40:45])
    assert "triton _sum_stress" in recorder.launches
    truth = gpumaps.MDS(max_iter=3, device="cpu", backend="torch", random_state=0).fit(rows[:40]).transform(rows[40:45])
    np.testing.assert_allclose(placed, truth, atol=1e-2)


class Springs(gpumaps.Loss):
    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(5))

    def forward(self, Z, batch):
        pull = batch.edge_sum(Z, self.edges, torch.log1p)
        push = batch.sampled_sum(Z, lambda s: 1 / (1 + s))
        return (pull + 30 * push / batch.n) / batch.n


class Fails(Springs):
    """In its third step."""

    def __init__(self, what):
        super().__init__()
        self.what, self.steps = what, 0

    def forward(self, Z, batch):
        self.steps += 1
        value = batch.edge_sum(Z, self.edges, torch.log1p)
        if self.steps != 3:
            return value
        return value + (math.inf if self.what == "loss" else (0 * Z[0, 0]).abs().sqrt())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("what", ["loss", "gradient"])
def test_the_first_step_that_is_not_finite_is_named(what):
    with COUNTING["recording"]() as recorder, pytest.raises(FloatingPointError, match=f"The {what} .* at step 3"):
        gpumaps.Map(loss=Fails(what), max_iter=5, device=recorder.device, backend="triton").fit(COUNTING["ROWS"][:40])


@pytest.mark.parametrize(("d", "growth"), [(1, 50), (2, 4), (3, 1.5)])
def test_the_triton_mesh_follows_a_map_that_outgrows_it(d, growth):
    def field(Z, method="mesh"):
        leaf = Z.detach().requires_grad_()
        value = all_pairs_sum(leaf, lambda s: 1 / (1 + s), method=method)
        return value.detach().cpu(), torch.autograd.grad(value, leaf)[0].cpu()

    def errors(ours, truth):
        return [float((got - wanted).norm() / wanted.norm()) for got, wanted in zip(ours, truth, strict=True)]

    start = torch.randn(2048 // 4**d, d, generator=torch.Generator().manual_seed(0))
    with COUNTING["recording"]() as recorder, use_backend("triton"):
        Z = start.to(recorder.device)
        field(Z)
        recorder.waits.clear()
        moved = field(Z.mul_(growth).add_(100))  # Still at the spacing that was asked for.
        coarser = field(Z.mul_(2))
        with use_backend("torch"):
            plain = field(Z)
    assert not any("device_mesh" in wait for wait in recorder.waits)
    assert max(errors(moved, field(start.double() * growth, "exact"))) < 0.05
    assert errors(coarser, field(start.double() * growth * 2, "exact"))[0] < 0.1
    assert max(errors(coarser, plain)) < 1e-3


@pytest.mark.parametrize(
    ("k", "affinities"),
    [(14, fuzzy_affinities), (90, lambda found: perplexity_affinities(found, 30))],
    ids=["umap", "tsne"],
)
def test_most_lanes_of_the_edge_kernel_have_work(monkeypatch, k, affinities):
    from triton.runtime.interpreter import InterpreterBuilder

    edges = affinities(nearest_neighbors(load_digits().data, k, device="cpu"))
    kernel, load = checked_kernel("triton", "sum_edges", torch.device("cpu"), 2), InterpreterBuilder.create_masked_load
    first, masks = edges.indices.data_ptr(), []

    def noting(builder, pointers, mask, *rest):
        if first <= pointers.data.min() < first + edges.indices.nbytes:
            masks.append(mask.data)
        return load(builder, pointers, mask, *rest)

    monkeypatch.setattr(InterpreterBuilder, "create_masked_load", noting)
    Z = torch.zeros(edges.n_rows, 2)
    kernel(Z, Z, edges, tabulate(torch.log1p), None)
    assert np.sum(masks) == len(edges.indices)
    assert np.mean(masks) >= 0.7


def test_copies_of_a_small_mesh_add_up_to_the_same_bits(monkeypatch):
    spread = checked_kernel("triton", "spread", torch.device("cpu"), 2)
    points = torch.randn(700, 2, generator=torch.Generator().manual_seed(0))
    grid = fit_grid(points, 0.5)
    single = spread(points, None, grid)
    monkeypatch.setattr("gpumaps.ops.backends.triton.mesh._ROWS_PER_COPY", 200)
    assert torch.equal(spread(points, None, grid), single) and single.sum() == pytest.approx(700, rel=1e-4)


def test_a_function_that_reads_a_tensor_on_the_device_takes_the_mesh():
    def kernel(s):
        return 1 / (1 + s / width)

    Z = 3 * torch.randn(128, 2, generator=torch.Generator().manual_seed(0))
    with COUNTING["recording"]() as recorder, use_backend("triton"):
        width = torch.tensor([2.0]).to(recorder.device)
        for _ in range(2):  # A change is noticed.
            recorder.launches.clear()
            value = all_pairs_sum(Z.to(recorder.device), kernel, method="mesh")
            assert "triton _gather" in recorder.launches
            truth = (1 / (1 + torch.cdist(Z, Z).square() / width.cpu())).sum() - len(Z)
            assert float(value) == pytest.approx(float(truth), rel=0.01)
            width *= 2


def test_snes_outlying_rows_are_summed_in_blocks_that_suit_the_device(monkeypatch):
    monkeypatch.setattr("gpumaps.ops.all_pairs.gaussian._BLOCK_SIZE", 256)
    with COUNTING["recording"]() as recorder, use_backend("triton"):
        log_gaussian_sums(torch.tensor(COUNTING["ROWS"][:, :2]).to(recorder.device), method="exact")
    assert recorder.launches.count("amax") == 1
