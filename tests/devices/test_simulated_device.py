"""Every method keeps its tensors on the device, and its steps do not make the host wait."""

import warnings
from dataclasses import fields

import numpy as np
import pytest
import torch
from sklearn.datasets import make_blobs
from torch.utils.data import TensorDataset

from gpumaps.graph import fuzzy_affinities, nearest_neighbors
from gpumaps.losses import KLDivergence, Loss
from gpumaps.methods import Map
from gpumaps.methods.core.registry import METHODS
from gpumaps.neighbors.streaming import on_device_if_room, open_search
from gpumaps.ops import all_pairs_sum
from gpumaps.ops.all_pairs import device_mesh, summation
from gpumaps.ops.all_pairs.gaussian import log_gaussian_sums
from gpumaps.ops.nuclear_norm import nuclear_norm
from gpumaps.training.trainer import READING_INTERVAL, Trainer

X = make_blobs(130, 6, centers=3, cluster_std=3.0, random_state=0)[0].astype(np.float32)
NAMES = sorted(name for name, method in METHODS.items() if method.__module__.startswith("gpumaps."))


def takes(name, argument):
    return argument in {field.name for field in fields(METHODS[name])}


CASES = [pytest.param(name, {}, id=name) for name in NAMES]
NETWORKS = [name for name in NAMES if takes(name, "encoder") and not name.endswith("pca")]
CASES += [pytest.param(name, {"encoder": {"hidden": [16] * 3}}, id=f"{name}-mlp") for name in NETWORKS]
CASES += [pytest.param(name, {"repulsion": "mesh"}, id=f"{name}-mesh") for name in NAMES if takes(name, "repulsion")]
CASES += [pytest.param("tsne", {"repulsion": "barnes_hut", "n_components": 3}, id="tsne-3d")]
TERMS = {"global_weight": 1, "density_weight": 1}
CASES += [pytest.param(name, TERMS, id=f"{name}-terms") for name in ("umap", "tsne", "pacmap")]
CASES += [pytest.param("umap", TERMS | {"encoder": "mlp"}, id="umap-mlp-terms")]
CASES += [pytest.param("tsne", {"encoder": "mlp", "distill": 0}, id="tsne-mlp-alone")]


def small(name, steps, **options):
    wanted = {"max_iter": steps, "random_state": 0, "loss": KLDivergence() if name == "map" else None}
    return METHODS[name](**{k: v for k, v in wanted.items() if takes(name, k) and v is not None}, **options)


@pytest.fixture
def steps(monkeypatch):
    """Cuts every training short. Call it with a growing list of waits, for a list that gets those of each step."""

    def watch(waits):
        taken, take_step = [], Trainer._take_step

        def watched(trainer):
            before = len(waits)
            take_step(trainer)
            if trainer.step > 1:  # The first lays out graphs and reads the map's bounds.
                taken.append(waits[before:])

        monkeypatch.setattr(Trainer, "_take_step", watched)
        monkeypatch.setattr("gpumaps.ops.all_pairs.static_field._CELLS_A_SIDE", {1: 64, 2: 32, 3: 16})
        monkeypatch.setattr("gpumaps.training.trainer.progress", lambda steps, *_: steps[:4])
        return taken

    return watch


@pytest.mark.parametrize(("name", "options"), CASES)
def test_no_stray_tensor_and_no_wait_in_a_step(simulator, torch_settings, steps, name, options):
    """Under a caller's deterministic mode and default of float64, which a device has least room for."""
    torch.set_deterministic_debug_mode("error")
    torch.set_default_dtype(torch.float64)
    taken = steps(simulator.waits)
    model = small(name, 4, device=simulator.device, backend="torch", **options).fit(X[:120])
    assert model.embedding_.shape[0] == 120 and np.isfinite(model.embedding_).all()
    placed = model.transform(X[120:])
    assert placed.shape == (10, model.n_components) and np.isfinite(placed).all()
    assert simulator.largest > 0
    assert [wait for step in taken for wait in step] == []


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pca", {"solver": "gradient"}),
        ("laplacianeigenmaps", {"solver": "gradient"}),
        ("lle", {"solver": "gradient", "n_neighbors": 2}),
        ("umap", {"pinned": {0: [0, 1], 5: [3, 2]}, "init": "spectral", "metric": "cosine"}),
        ("mds", {"weights": "sammon"}),
        ("mds", {"metric_mds": False}),
        ("mds", {"solver": "stochastic", "metric": "manhattan"}),
        ("autoencoder", {"encoder": {"name": "conv", "shape": [1, 2, 3]}}),
    ],
)
def test_other_solvers_and_starts_use_only_what_every_device_has(simulator, torch_settings, steps, name, options):
    steps(simulator.waits)
    torch.set_deterministic_debug_mode("error")
    rows = torch.from_numpy(X[:120]).to(simulator.device)
    model = small(name, 4, device=simulator.device, **options).fit(rows, np.arange(120) % 3)
    assert model.embedding_.isfinite().all() and np.isfinite(model.transform(X[120:])).all()


class OfWeights(Loss):
    def __init__(self, learns):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(1.5)) if learns else 1.5

    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(8))

    def forward(self, Z, batch):
        pull = batch.edge_sum(Z, self.edges, lambda s, w: (w - 1 / (self.width + s)) ** 2, with_weights=True)
        return pull + batch.all_pairs_sum(Z, lambda s: 1 / (self.width + s), method="mesh").log()


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("encoder", [None, "linear"])
def test_weights_numbers_and_terms_make_no_step_wait(simulator, steps, learns, encoder):
    taken, weight = steps(simulator.waits), torch.nn.Parameter(torch.tensor(2.0)) if learns else 2.0
    loss = OfWeights(learns) + weight * KLDivergence(5)
    model = Map(loss=loss, max_iter=4, encoder=encoder, device=simulator.device, random_state=0).fit(X[:120])
    assert np.isfinite(model.transform(X[120:])).all()
    assert {part.device for part in (*model.loss_.parameters(), *model.loss_.latest_terms().values())} == {
        simulator.device
    }
    assert [wait for step in taken for wait in step] == []


def test_a_large_sum_reads_a_learnable_number_from_the_device_once(simulator, monkeypatch):
    monkeypatch.setattr("gpumaps.ops.coarse_table._TIMES_ON_A_GPU", 1)
    results = []
    for device, method in ((simulator.device, "mesh"), ("cpu", "exact")):
        Z, width = cloud(400, 2, 2.0).to(device), torch.tensor(1.5).to(device).requires_grad_()
        for _ in range(2):  # The first reads the map's bounds.
            simulator.waits.clear()
            (slope,) = torch.autograd.grad(all_pairs_sum(Z, lambda s, a=width: a / (a + s), method=method), width)
        results.append((len(simulator.waits), slope.item()))
    assert results == [(1, pytest.approx(results[1][1], rel=5e-3)), (0, results[1][1])]


class Stray(Loss):
    def forward(self, Z, batch):
        return (Z * torch.ones(2)).square().sum()


class Reads(Loss):
    def forward(self, Z, batch):
        return Z[Z[:, 0] > 0].square().sum() / Z.detach().abs().max().item()


def test_the_check_sees_a_stray_tensor(simulator):
    assert np.isfinite(Map(loss=Stray(), max_iter=2, device="cpu").fit_transform(X)).all()
    with pytest.raises(RuntimeError, match="all tensors on one device"):
        Map(loss=Stray(), max_iter=2, device=simulator.device).fit(X)


def test_the_check_sees_a_wait(simulator, steps):
    taken = steps(simulator.waits)
    Map(loss=Reads(), max_iter=3, device=simulator.device).fit(X)
    assert len(taken) == 2 and all(len(step) >= 2 for step in taken)


def test_a_longer_fit_waits_only_to_log_and_to_resize(simulator):
    counts = []
    for n_steps in (10, 40):
        simulator.waits.clear()
        small("tsne", n_steps, device=simulator.device, repulsion="mesh").fit(X)
        counts.append(len(simulator.waits))
    assert counts[1] - counts[0] == 30 // READING_INTERVAL + 30 // device_mesh.RESIZE_INTERVAL


@pytest.mark.parametrize(("name", "options"), CASES)
def test_every_method_on_the_chosen_device(device, steps, name, options):
    """On a real card, with the kernels of "auto", and with torch's own count of waits. The CPU rehearses it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        taken = steps(caught)
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("warn")
        try:
            model = small(name, 4, device=device, **options).fit(X[:120])
        finally:
            if device.type == "cuda":
                torch.cuda.set_sync_debug_mode("default")
        waits = [f"{w.filename}:{w.lineno}" for step in taken for w in step if "synchroniz" in str(w.message)]
    assert np.isfinite(model.embedding_).all() and np.isfinite(model.transform(X[120:])).all()
    assert [str(w.message) for w in caught if "back end" in str(w.message)] == []
    assert waits == []


def cauchy(s):
    return 1 / (1 + s)


def force_error(Z, **options):
    """Of the per-row sum on the device, against the exact one in float64."""
    gradients, upstream = [], torch.linspace(0.5, 1.5, len(Z))
    for points, settings in ((Z.detach(), options), (Z.detach().cpu().double(), {"method": "exact"})):
        rows = all_pairs_sum(points.requires_grad_(), cauchy, per_row=True, **settings)
        gradients.append(torch.autograd.grad((rows * upstream.to(rows.device)).sum(), points)[0].cpu())
    return float((gradients[0] - gradients[1]).norm() / gradients[1].norm())


def assert_as_good_as_a_fresh_grid(Z):
    """The host fits a grid for every sum. Where the nodes happen to fall moves the error a little."""
    assert force_error(Z, method="mesh") < min(1.2 * force_error(Z.cpu(), method="mesh"), 0.05)


def cloud(n, d, scale):
    return scale * torch.randn(n, d, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("scale", [1e-3, 2.0])
def test_the_mesh_on_a_device(simulator, d, scale):
    assert force_error(cloud(300, d, scale).to(simulator.device), method="mesh") < 0.03


def test_the_mesh_follows_a_map_between_readings(simulator):
    Z = cloud(300, 2, 5.0).to(simulator.device)
    first = device_mesh.held_grid(Z, 0.5)
    Z.mul_(1.2).add_(100)  # Within the room to grow, but far from where it was.
    assert_as_good_as_a_fresh_grid(Z)
    Z[0] += 30  # Beyond it: coarser, but still every point's field.
    assert force_error(Z, method="mesh") < 0.25
    assert device_mesh.held_grid(Z, 0.5) is first
    for _ in range(device_mesh.RESIZE_INTERVAL):
        device_mesh.held_grid(Z, 0.5)
    assert_as_good_as_a_fresh_grid(Z)


def test_other_points_do_not_inherit_a_grid(simulator):
    maps = [cloud(300, 2, scale).to(simulator.device) for scale in (0.1, 15.0)]
    for Z in maps:
        assert_as_good_as_a_fresh_grid(Z)


def test_a_map_too_wide_for_the_mesh_is_summed_exactly_or_warned_of(simulator, monkeypatch):
    monkeypatch.setitem(device_mesh._LONGEST_SIDE, 2, 64)
    Z = cloud(1300, 2, 40.0).to(simulator.device)
    assert force_error(Z) < 1e-4
    monkeypatch.setitem(summation._MOST_RESCUED_ROWS, False, 1000)
    with pytest.warns(RuntimeWarning, match="too wide for the mesh"):
        all_pairs_sum(Z, cauchy)


def test_gaussian_sums_of_outlying_rows_on_a_device(simulator):
    Z = torch.cat([cloud(600, 2, 1.0), cloud(60, 2, 15.0)])
    truth = (-torch.cdist(Z.double(), Z.double()).square()).fill_diagonal_(-torch.inf).logsumexp(dim=1)
    assert truth.min() < -50
    assert (log_gaussian_sums(Z.to(simulator.device), method="mesh").cpu() - truth).abs().max() < 0.05


@pytest.mark.parametrize("smallest", [1.0, 1e-2, 1e-4])
def test_the_nuclear_norm_on_a_device(simulator, smallest):
    left, _, right = torch.linalg.svd(cloud(30, 4, 1.0), full_matrices=False)
    singular = 1e3 * smallest ** torch.linspace(0, 1, 4)
    matrix = (left * singular @ right).to(simulator.device).requires_grad_()
    value = nuclear_norm(matrix)
    assert float(value.detach()) == pytest.approx(float(singular.sum()), rel=1e-5)
    assert (torch.autograd.grad(value, matrix)[0].cpu() - left @ right).abs().max() < 1e-3
    assert float(nuclear_norm(0 * matrix.detach())) == 0


def true_distances(queries, points, k, skip=0):
    return torch.cdist(queries.double(), points.double()).sort().values[:, skip : k + skip].float()


def test_cells_are_searched_on_the_device(simulator):
    points = cloud(1500, 4, 1.0) @ cloud(4, 200, 1.0)
    found = nearest_neighbors(points.numpy(), 10, search="approximate", device=simulator.device)
    assert found.indices.device == simulator.device
    assert (found.distances.cpu() <= 1.0001 * true_distances(points, points, 10, skip=1)[:, -1:]).float().mean() > 0.93


@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_data_larger_than_the_device_is_streamed(simulator, monkeypatch, search):
    points, queries = (cloud(1000, 3, 1.0) @ cloud(3, 100, 1.0)).split(900)
    points = points[points[:, 0].argsort()]
    free = points.nbytes * 3 // 2
    for module in ("neighbors.streaming", "runtime.memory"):
        monkeypatch.setattr(f"gpumaps.{module}.free_memory", lambda device: free)
    monkeypatch.setattr("gpumaps.runtime.device_rows._STAGED_VALUES", 3000)  # Each buffer is filled several times.
    assert on_device_if_room(points, simulator.device) is points
    assert on_device_if_room(points[:10], simulator.device).device == simulator.device
    streamed = open_search(points, 2, simulator.device, search)
    for asking, skip in ((None, 1), (queries, 0)):
        indices, squares, recall = streamed.nearest(5, asking)
        rows = points if asking is None else asking
        measured = (rows[:, None] - points[indices.cpu()]).norm(dim=2)
        torch.testing.assert_close(squares.cpu().sqrt(), measured)
        right = torch.isclose(measured, true_distances(rows, points, 5, skip), rtol=1e-4).float().mean()
        assert (right, recall) == (1, 1) if search == "exact" else min(right, recall) > 0.95
    assert simulator.largest <= points.nbytes / 3


def test_queries_larger_than_the_device_are_streamed(simulator, monkeypatch):
    queries, points = cloud(420, 20, 1.0).split(400)
    monkeypatch.setattr("gpumaps.runtime.memory.free_memory", lambda device: 4 * queries.nbytes)
    squares = open_search(points.to(simulator.device), 2, simulator.device).nearest(3, queries)[1]
    assert simulator.largest < queries.nbytes
    torch.testing.assert_close(squares.cpu().sqrt(), true_distances(queries, points, 3))


@pytest.mark.parametrize("name", ["umap", "trimap", "isomap"])
def test_a_whole_fit_of_data_larger_than_the_device(simulator, steps, monkeypatch, name):
    steps(simulator.waits)
    monkeypatch.setattr("gpumaps.neighbors.streaming.free_memory", lambda device: 3 * X.nbytes)
    model = small(name, 4, device=simulator.device).fit(X[:120])
    assert model._fit.data.index.points().device.type == "cpu"
    assert np.isfinite(model.embedding_).all() and np.isfinite(model.transform(X)).all()


@pytest.mark.parametrize(("name", "own"), [("umap", False), ("tsne", True), ("vae", False)])
def test_streams_validation_and_fine_tuning_leave_no_stray_tensor(simulator, steps, monkeypatch, name, own):
    steps([])
    monkeypatch.setattr("gpumaps.out_of_sample.row_summary._FEWEST_STAND_INS", 100)
    encoder = {"module": torch.nn.Linear(6, 8), "head": "anchors"} if own else {"hidden": [16]}
    options = {"encoder": encoder, "max_map_rows": 110, "validation_fraction": 0.1}
    model = small(name, 4, device=simulator.device, backend="torch", **options).fit(TensorDataset(torch.from_numpy(X)))
    assert "validation" in set(model.log_.name)
    model.update(X[:40] + 30)
    assert model.embedding_.shape == (150, 2) and np.isfinite(model.score(X))
