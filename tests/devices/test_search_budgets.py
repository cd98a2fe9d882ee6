"""What the search and the affinities ask of a GPU, counted on the simulated device, and that they stay right."""

import runpy
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.datasets import make_swiss_roll
from torch.multiprocessing.reductions import StorageWeakRef

from gpumaps.graph import Neighbors, fuzzy_affinities, nearest_neighbors, perplexity_affinities
from gpumaps.graph.affinities import fuzzy_weights, perplexity_weights, without_tail
from gpumaps.neighbors import index
from gpumaps.neighbors.dense_search import PointSearch
from gpumaps.neighbors.distances import point_table
from gpumaps.neighbors.engines import with_keops, with_torch
from gpumaps.ops import use_backend
from gpumaps.ops.backends.selection import checked_kernel
from gpumaps.runtime import memory

COUNTING = runpy.run_path(str(Path(__file__).with_name("count_launches.py")))
# A 16 GB card that already holds the rows and their neighbours.
FREE_BYTES = 12e9
with_triton = pytest.mark.needs("triton")


class Card(COUNTING["Recorder"]):
    """It also counts the distances that are ranked, and the values that are made by subtracting."""

    ranked = subtracted = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = super().__torch_dispatch__(func, types, args, kwargs), func.overloadpacket.__name__
        if name == "topk":
            self.ranked += args[0].numel()
        elif name in ("sub", "sub_"):
            self.subtracted += result.numel()
        return result


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device: int(FREE_BYTES))
    with Card() as counted, COUNTING["SIMULATION"]["Conversions"](counted):
        yield counted


@pytest.fixture
def interpreted(device):
    if not find_spec("triton") or device.type == "cuda":
        pytest.skip("needs Triton's interpreter")
    with COUNTING["recording"]() as recorder, use_backend("triton"):
        yield recorder


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def clusters(n, d, n_clusters):
    return 1e4 * normal(n_clusters, d, seed=1)[torch.arange(n) % n_clusters] + normal(n, d)


def true_squares(points, k):
    return KDTree(points.double()).query(points.double(), k + 1)[0][:, 1:] ** 2


@pytest.mark.parametrize(
    ("k", "affinities"), [(90, perplexity_affinities), (14, fuzzy_affinities)], ids=["tsne", "umap"]
)
def test_affinities_of_a_million_rows(card, monkeypatch, k, affinities):
    """Rows, free memory and the largest block shrink alike, which two sizes show to leave the counts as they are."""
    counts, largest_block = [], memory._LARGEST_BLOCK
    for n in (250, 1000):
        free = int(FREE_BYTES * n / 1e6)
        monkeypatch.setattr(memory, "free_memory", lambda device, free=free: free)
        monkeypatch.setattr(memory, "_LARGEST_BLOCK", int(largest_block * n / 1e6))
        distances, indices = torch.cdist(*[normal(n, 5)] * 2).sort()
        found = Neighbors(indices[:, 1 : k + 1].int(), distances[:, 1 : k + 1])
        moved = found.to(card.device)
        card.launches, card.waits = [], []
        edges = affinities(moved)
        counts.append((len(card.launches), len(card.waits)))
    assert counts[0] == counts[1] and counts[0][0] <= 2000 and counts[0][1] <= 20
    assert card.largest <= free / 4
    np.testing.assert_allclose(edges.to("cpu").to_scipy().toarray(), affinities(found).to_scipy().toarray(), rtol=1e-3)


def test_the_fixed_rounds_are_enough_for_distances_of_any_spread(card):
    distances = (6 * normal(500, 30)).exp().sort().values
    for weigh in (fuzzy_weights, lambda rows: without_tail(perplexity_weights(rows, 4), 0.01)):
        torch.testing.assert_close(weigh(distances.to(card.device)).cpu(), weigh(distances), rtol=0, atol=1e-3)


def test_affinities_go_in_blocks_when_memory_is_short(card, monkeypatch):
    found = nearest_neighbors(normal(200, 5).numpy(), 14, device="cpu")
    monkeypatch.setattr(memory, "free_memory", lambda device: 100_000)
    edges = fuzzy_affinities(found.to(card.device))
    n_bands = sum("unique" in wait for wait in card.waits)  # The size of each band of the join must be waited for.
    assert card.launches.count("exp_") > 40 and n_bands > 10 and len(card.waits) - 3 * n_bands <= 10
    assert card.largest <= 100_000 / 4
    torch.testing.assert_close(edges.weights.cpu(), fuzzy_affinities(found).weights)


def test_a_graph_is_joined_within_the_memory_that_the_check_allows(card, monkeypatch):
    """Hardly any edge is mutual, which makes the graph as large as it can be."""
    n, k, alive, peaks, place = 20_000, 14, {}, [], card._place

    def watched(held):
        storage = held.untyped_storage()
        alive[storage.data_ptr()] = StorageWeakRef(storage), storage.nbytes()
        peaks.append(sum(size for reference, size in alive.values() if not reference.expired()))
        return place(held)

    allowed = index._BYTES_PER_EDGE * n * k
    monkeypatch.setattr(card, "_place", watched)
    monkeypatch.setattr(memory, "free_memory", lambda device: allowed - 12 * n * k)
    indices = torch.from_numpy(np.random.default_rng(0).integers(n, size=(n, k), dtype=np.int32))
    edges = fuzzy_affinities(Neighbors(indices, normal(n, k).abs().sort().values).to(card.device))
    assert len(edges.indices) > 1.9 * n * k and 16 * n * k < max(peaks) <= allowed


def swiss_roll():
    """Patches of a roll of 700,000 rows, at its full density."""
    roll = make_swiss_roll(700_000, random_state=0)[0].astype(np.float32)
    return torch.from_numpy(roll[np.argsort(np.abs(roll[:, None] - roll[:3]).max(axis=2).min(axis=1))[:3000]])


@pytest.mark.parametrize(
    ("make", "most_scans"),
    [
        pytest.param(swiss_roll, 1.1, id="roll"),
        pytest.param(lambda: clusters(3000, 32, 2), 3, id="2 clusters"),
        pytest.param(lambda: clusters(3000, 32, 10), 3, id="10 clusters"),
        pytest.param(lambda: clusters(3000, 32, 100), 3, id="100 clusters"),
        pytest.param(lambda: clusters(3000, 32, 4) / 100 + 1e5 * (torch.arange(3000) % 2)[:, None], 3, id="nested"),
    ],
)
def test_rounding_costs_a_bounded_amount_and_loses_no_neighbour(card, make, most_scans):
    points = make()
    (n, d), search = points.shape, PointSearch(points.to(card.device), 2, "exact")
    card.subtracted = 0
    squares = search.nearest(15)[1].cpu()
    assert card.ranked <= most_scans * n * n
    assert card.subtracted <= 0.25 * n * n * d  # Measuring every row against all would be 1.
    assert len(card.launches) <= 150 and len(card.waits) <= 6
    np.testing.assert_allclose(squares, true_squares(points, 15), rtol=1e-4)


@pytest.mark.parametrize("engine", ["faiss", "torch"])
def test_queries_that_get_no_near_centre_are_still_exact(engine):
    queries, points = clusters(2020, 8, 4).split([20, 2000])
    squares = PointSearch(points, 2, "exact", engine).nearest(10, queries)[1]
    np.testing.assert_allclose(squares, np.sort(cdist(queries, points, "sqeuclidean"))[:, :10], rtol=1e-5)


@pytest.mark.parametrize("d", [2, 30, 500])
@pytest.mark.parametrize("gap", [10, 100, 1000])
def test_no_neighbour_is_lost_where_rounding_begins_to_matter(d, gap):
    points = normal(800, d) + gap * (torch.arange(800) % 2)[:, None]
    squares = PointSearch(points, 2, "exact", "torch").nearest(60)[1]
    np.testing.assert_allclose(squares, np.sort(torch.cdist(*[points.double()] * 2))[:, 1:61] ** 2, rtol=1e-4)


def test_a_scan_by_keops_is_not_checked_and_not_centred(card, monkeypatch):
    def nearest_rows(points, queries, k, power):
        return torch.from_numpy(cdist(queries.cpu(), points.cpu()).argsort()[:, :k]).int().to(card.device)

    monkeypatch.setattr(with_keops, "find_kernel", lambda *_: nearest_rows)
    points = normal(600, 3) * 1e-4 + 1e4 * (torch.arange(600) % 3 > 0)[:, None] * (1 + normal(600, 1).abs())
    with use_backend("keops"):
        squares = PointSearch(points.to(card.device), 2, "exact").nearest(5)[1].cpu()
    assert "nonzero" not in card.launches and card.ranked < 600 * 30
    np.testing.assert_allclose(squares, true_squares(points, 5), rtol=1e-5)


def check_cells(found, points, queries, homes, probes, power):
    table = cdist(queries, points, "minkowski", p=power)
    table[~(homes[None, :, None] == probes[:, None]).any(dim=2)] = np.inf
    measured = np.where(found < 0, np.inf, np.take_along_axis(table, found.numpy(), 1))
    np.testing.assert_allclose(np.sort(measured), np.sort(table)[:, : found.shape[1]], rtol=1e-4)
    assert np.isfinite(measured[found >= 0]).all()


def scan_cells(device, n, n_cells, power, k=10):
    """Cells of very uneven sizes, some of them empty."""
    rng, (points, queries) = np.random.default_rng(0), normal(n + n // 4, 6).split(n)
    homes = torch.from_numpy(rng.choice(n_cells, n, p=rng.dirichlet(np.ones(n_cells))))
    probes = torch.from_numpy(rng.random((len(queries), n_cells)).argsort()[:, :3])
    scanner = with_torch.Scanner(points.to(device), power, homes.to(device), n_cells)
    found = scanner.nearest(queries.to(device), k, probes.to(device)).cpu()
    check_cells(found, points, queries, homes, probes, power)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("n_cells", [10, 100, 1000])
def test_the_cost_of_a_scan_does_not_grow_with_its_cells(card, n_cells, power):
    scan_cells(card.device, 2000, n_cells, power)
    assert len(card.launches) <= 150 and len(card.waits) <= 7


@pytest.mark.parametrize("power", [1, 2])
def test_cells_are_scanned_in_blocks_when_memory_is_short(card, monkeypatch, power):
    monkeypatch.setattr(memory, "free_memory", lambda device: 200_000)
    scan_cells(card.device, 600, 12, power)
    assert card.largest <= 200_000 / 4


@pytest.mark.parametrize("n", [1000, 9000])
def test_a_whole_approximate_search_of_far_apart_clusters(card, n):
    points = clusters(n, 4, 3)
    search = PointSearch(points.to(card.device), 2, "approximate")
    _, squares, recall = search.nearest(10)
    assert len(card.launches) <= 1000 and len(card.waits) <= 35
    assert search._efforts[10].n_probes <= 8
    right = (squares.cpu().numpy() <= 1.0001 * true_squares(points, 10)[:, -1:]).mean()
    assert right >= 0.95 and recall == pytest.approx(right, abs=0.03)


@with_triton
@pytest.mark.parametrize(("b", "m", "n", "d"), [(1, 1, 1, 1), (3, 70, 129, 5), (1, 64, 3, 40), (2, 0, 4, 3)])
@pytest.mark.parametrize("power", [1, 2])
def test_the_table_kernel(device, b, m, n, d, power):
    queries, points = normal(b, m, d) + 1000, normal(b, n, 2 * d, seed=1)[:, :, ::2] + 1000
    tables = checked_kernel("triton", "difference_tables", device, 1)(queries.to(device), points.to(device), power)
    truth = (queries.double()[:, :, None] - points[:, None]).abs().pow(power).sum(dim=3)
    torch.testing.assert_close(tables.cpu(), truth.float())


@pytest.mark.parametrize("power", [1, 2])
def test_cells_are_scanned_by_the_kernel(interpreted, power):
    scan_cells(interpreted.device, 200, 5, power)
    assert "triton _difference_tables" in interpreted.launches and "baddbmm" not in interpreted.launches


def test_manhattan_distances_come_from_the_kernel(interpreted):
    points = normal(100, 7)
    truth = cdist(points, points, "cityblock")
    found = nearest_neighbors(points.numpy(), 5, metric="manhattan", device=interpreted.device)
    np.testing.assert_allclose(found.distances.cpu(), np.sort(truth)[:, 1:6], rtol=1e-5)
    assert "triton _difference_tables" in interpreted.launches and "_cdist_forward" not in interpreted.launches
    moved = points.to(interpreted.device)
    interpreted.launches.clear()
    np.testing.assert_allclose(point_table(moved, moved, 1).cpu(), truth, rtol=1e-5)
    assert interpreted.launches.count("triton _difference_tables") == 1
