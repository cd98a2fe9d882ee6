"""Rows on a GPU stay there, and an encoder's graph leaves it only if there is no room."""

import io
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist

import gpumaps
from gpumaps.graph.duplicates import find_duplicates
from gpumaps.losses import FuzzyCrossEntropy
from gpumaps.neighbors.index import Index
from gpumaps.runtime.device_rows import sum_in_double
from gpumaps.runtime.ranks import Ranks, active_ranks
from gpumaps.training.trainer import Trainer

RNG = np.random.default_rng(0)
WIDE = (RNG.standard_normal((500, 4)) @ RNG.standard_normal((4, 1000))).astype(np.float32)
X = RNG.standard_normal((130, 6), np.float32)
NETWORK = {"encoder": {"hidden": [8]}, "max_iter": 4, "random_state": 0}


def put(rows, simulator):
    """The rows on the device, at no cost in its counts."""
    tensor = torch.from_numpy(rows).to(simulator.device)
    simulator.uploaded = simulator.downloaded = 0
    return tensor


@pytest.fixture(autouse=True)
def few_steps(hurried, monkeypatch):
    monkeypatch.setattr("gpumaps.training.trainer.progress", lambda steps, *_: steps[:2])


@pytest.mark.parametrize(
    ("method", "options"),
    [(name, {}) for name in ("UMAP", "TSNE", "PaCMAP", "TriMap")]
    + [("UMAP", {"metric": metric}) for metric in ("cosine", "manhattan")],
)
def test_the_rows_of_a_neighbour_method_do_not_cross(simulator, method, options):
    rows = put(WIDE, simulator)
    model = getattr(gpumaps, method)(device=simulator.device, random_state=0, **options)
    assert model.fit_transform(rows).device == simulator.device
    assert max(simulator.downloaded, simulator.uploaded) < 0.25 * rows.nbytes  # Mostly the axes of the start.
    new = put(WIDE[:100] + 1, simulator)
    model.transform(new[:1])  # It lays out the forces on a new row.
    simulator.uploaded = simulator.downloaded = 0
    assert model.transform(new).device == simulator.device
    assert max(simulator.downloaded, simulator.uploaded) < 0.1 * new.nbytes


@pytest.mark.parametrize("metric", ["euclidean", "tanimoto", "dice"])
def test_nearest_fitted_rows_and_findings_are_those_of_the_cpu(simulator, metric):
    counts = np.random.default_rng(0).poisson(1, (130, 40)).astype(np.float32)
    expected = gpumaps.UMAP(metric=metric, device="cpu").fit(counts[:100]).kneighbors(counts[100:])[0]
    scores = gpumaps.inspect_rows(counts, metric=metric, device="cpu")["outlier"]
    for rows in (put(counts, simulator), sparse.csr_array(counts)):
        options = {"metric": metric, "device": simulator.device}
        distances, _ = gpumaps.UMAP(**options).fit(rows[:100]).kneighbors(put(counts[100:], simulator))
        assert distances.device == simulator.device
        np.testing.assert_allclose(distances.cpu(), expected, rtol=1e-4)
        np.testing.assert_allclose(gpumaps.inspect_rows(rows, **options)["outlier"], scores, rtol=0.03)  # Ties differ.
        assert gpumaps.cluster(rows, **options).labels.shape[0] == 130
        assert gpumaps.drift(rows, rows, metric=metric).p_value > 0.05


def test_the_counts_see_rows_that_cross(simulator):
    gpumaps.UMAP(device=simulator.device, metric="chebyshev").fit(put(X, simulator))
    assert simulator.downloaded >= X.nbytes
    simulator.uploaded = 0
    gpumaps.UMAP(device=simulator.device).fit(X)
    assert simulator.uploaded >= X.nbytes


@pytest.mark.parametrize(("offset", "factor", "standardize"), [(0, 1, False), (1000, 1, True), (0, 1e20, False)])
def test_pca_stays_and_finds_the_axes_of_float64(simulator, offset, factor, standardize):
    tall = (factor * (offset + RNG.standard_normal((20_000, 12)) * np.arange(1, 13) @ WIDE[:12, :12])).astype("f4")
    rows = put(tall, simulator)
    model = gpumaps.PCA(standardize=standardize, device=simulator.device).fit(rows)
    Z = model.transform(rows)
    assert simulator.downloaded + simulator.uploaded < 0.05 * rows.nbytes
    wanted = gpumaps.PCA(standardize=standardize, device="cpu").fit_transform(tall.astype(np.float64))
    np.testing.assert_allclose(Z.cpu().numpy(), wanted, atol=1e-4 * np.abs(wanted).max())


def test_an_encoder_reads_its_batches_on_the_device(simulator):
    model = gpumaps.UMAP(device=simulator.device, **NETWORK).fit(put(WIDE, simulator))
    assert simulator.uploaded < 0.5 * WIDE.nbytes
    Z = model.transform(put(WIDE, simulator))
    assert simulator.downloaded + simulator.uploaded < 0.05 * WIDE.nbytes
    np.testing.assert_array_equal(Z.cpu().numpy(), model.transform(WIDE))


@pytest.mark.parametrize("method", ["UMAP", "PCA", "SparsePCA", "MDS", "Isomap", "LLE", "Autoencoder"])
def test_rows_on_the_device_give_the_same_model_which_can_be_saved(simulator, method, tmp_path):
    make = partial(getattr(gpumaps, method), random_state=0)
    rows = put(np.vstack([X[:100], X[:20]]), simulator)
    model = make(device=simulator.device, max_iter=2).fit(rows)
    wanted = make(device=simulator.device, max_iter=2).fit(rows.cpu().numpy())
    rows.zero_()  # The model has its own copy.
    tolerance = {"atol": 1e-3 * np.abs(wanted.embedding_).max()}
    np.testing.assert_allclose(model.embedding_.cpu().numpy(), wanted.embedding_, **tolerance)
    placed = model.transform(put(X[120:], simulator)).cpu().numpy()
    np.testing.assert_allclose(placed, wanted.transform(X[120:]), **tolerance)
    if hasattr(model, "inverse_transform"):
        np.testing.assert_allclose(model.inverse_transform(placed), wanted.inverse_transform(placed), atol=1e-2)
    model.save(tmp_path / "model.safetensors")
    for copy in (
        gpumaps.load(tmp_path / "model.safetensors", device=simulator.device),
        pickle.loads(pickle.dumps(model)),
    ):
        np.testing.assert_allclose(copy.transform(X[120:]), placed, **tolerance)


@pytest.mark.parametrize(("method", "options"), [("UMAP", {}), ("UMAP", NETWORK), ("PCA", {})])
def test_a_pickle_holds_nothing_that_needs_the_device(simulator, method, options):
    model, places = getattr(gpumaps, method)(device=simulator.device, **options).fit(put(X, simulator)), set()

    class Noting(pickle.Pickler):
        def persistent_id(self, part):
            if isinstance(part, torch.Tensor):
                places.add(part.device.type)

    Noting(io.BytesIO()).dump(model)
    assert places == {"cpu"} and model.embedding_.device == simulator.device


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock", "cosine", "correlation"])
@pytest.mark.parametrize("factor", [1, 1e-15, 1e15])
def test_distances_between_rows_on_the_device_are_scipys(simulator, metric, factor):
    rows = (factor * X).astype(np.float32)
    found = gpumaps.nearest_neighbors(put(rows, simulator), 5, metric=metric, device=simulator.device)
    np.testing.assert_allclose(found.distances.cpu(), np.sort(cdist(rows, rows, metric))[:, 1:6], rtol=1e-4)


@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_zero_rows_on_the_device_are_apart_from_all_others(simulator, metric):
    rows = put(np.vstack([np.zeros((2, 6), np.float32), X[:3]]), simulator)
    table = Index(rows, metric, simulator.device).distances(rows[:1]).cpu()
    np.testing.assert_allclose(table, [[0, 0, 1, 1, 1]], atol=1e-6)


def test_equal_rows_are_found_on_the_device(simulator):
    rows = np.vstack([X[:5], X[[1, 1, 3]], -X[:1], np.zeros((1, 6)), -np.zeros((1, 6))]).astype(np.float32)
    assert find_duplicates(put(rows, simulator)).tolist() == [0, 1, 2, 3, 4, 1, 1, 3, 8, 9, 9]
    assert find_duplicates(put(rows, simulator), [np.arange(11) == 6]).tolist() == [0, 1, 2, 3, 4, 1, 6, 3, 8, 9, 9]


def test_sums_on_a_device_keep_what_float32_would_drop(simulator):
    parts = put(np.float32([[1e8], *[[1]] * 50]), simulator)
    assert sum_in_double(parts.unbind()).tolist() == [1e8 + 50]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8, torch.bool])
def test_other_types_give_the_map_of_their_values(simulator, dtype):
    rows = (10 * torch.from_numpy(X).clamp(min=0)).to(dtype)
    Z = gpumaps.PCA(device=simulator.device).fit_transform(rows.to(simulator.device))
    np.testing.assert_allclose(Z.cpu(), gpumaps.PCA(device="cpu").fit_transform(rows.float()), atol=1e-3)


def test_a_gap_on_the_device_is_named(simulator):
    rows = X.copy()
    rows[7, 2] = np.nan
    with pytest.raises(ValueError, match="NaN at row 7, column 2"):
        gpumaps.UMAP(device=simulator.device).fit(put(rows, simulator))


def test_a_users_loss_and_formula_still_get_arrays(simulator):
    seen = []

    class Reads(FuzzyCrossEntropy):
        def prepare(self, data):
            seen.append(data.X)
            super().prepare(data)

    class Places(gpumaps.Recipe, abstract=True):
        def make_loss(self):
            return Reads()

        def place(self, X, neighbors):
            seen.append(X)
            return super().place(X, neighbors)

    Places(device=simulator.device).fit(put(X, simulator)).transform(put(X, simulator))
    assert len(seen) == 2 and all(type(rows) is np.ndarray and np.array_equal(rows, X) for rows in seen)


def test_rows_without_room_for_a_copy_are_streamed(simulator, monkeypatch):
    for module in ("runtime.device_rows", "neighbors.streaming"):
        monkeypatch.setattr(f"gpumaps.{module}.free_memory", lambda device: 3 * X.nbytes)
    model = gpumaps.UMAP(device=simulator.device).fit(put(X, simulator))
    assert model._fit.data.index.points().device.type == "cpu" and model.embedding_.isfinite().all()
    found = gpumaps.nearest_neighbors(put(X, simulator), 5, device=simulator.device)
    np.testing.assert_allclose(found.distances.cpu(), np.sort(cdist(X, X))[:, 1:6], rtol=1e-4)


@pytest.fixture
def stages(monkeypatch):
    """The device of each training's parameters, by stage."""
    seen, run = {}, Trainer.run

    def watched(trainer, *given):
        seen[trainer.stage] = trainer.parameters[0].device.type
        return run(trainer, *given)

    monkeypatch.setattr(Trainer, "run", watched)
    return seen


def test_the_free_map_of_many_rows_is_drawn_on_the_device(simulator, stages):
    n = 100_001
    neighbors = (np.arange(n)[:, None] + [1, 2]) % n, np.tile(np.float32([1, 2]), (n, 1))
    gpumaps.UMAP(device=simulator.device, n_neighbors=3, **NETWORK).fit(RNG.random((n, 2), "f4"), neighbors=neighbors)
    assert stages == {"map": "meta", "warm start": "meta", "encoder": "meta"}


@pytest.mark.parametrize("backend", ["auto", "triton"])
def test_the_free_map_goes_to_the_host_if_the_device_has_no_room(simulator, stages, monkeypatch, backend):
    monkeypatch.setattr("gpumaps.graph.data.free_memory", lambda device: 1000 * len(X))
    model = gpumaps.UMAP(device=simulator.device, backend=backend, **NETWORK)
    with pytest.warns(RuntimeWarning, match="no room for the graph"):
        model.fit(put(X, simulator))
    assert stages == {"map": "cpu", "warm start": "meta", "encoder": "meta"}
    assert model.backend == backend and model.embedding_.isfinite().all()


@pytest.mark.parametrize(
    ("method", "arguments", "room_a_row", "expected"),
    [
        (gpumaps.UMAP, NETWORK, 4200, "meta"),
        (gpumaps.TSNE, NETWORK, 4200, "cpu"),
        (gpumaps.TSNE, NETWORK, 5000, "meta"),
        (gpumaps.TSNE, {}, 0, "meta"),
        (gpumaps.Autoencoder, NETWORK, 0, "meta"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no room for the graph")
def test_where_the_graph_goes_follows_from_its_size(simulator, monkeypatch, method, arguments, room_a_row, expected):
    def stop(data, device):
        raise StopIteration(data.device.type)

    monkeypatch.setattr("gpumaps.graph.data.free_memory", lambda device: room_a_row * len(X))
    monkeypatch.setattr("gpumaps.graph.Data.sharing", stop)
    with pytest.raises(StopIteration, match=expected):
        method(device=simulator.device, **arguments).fit(X)


@pytest.mark.parametrize("another_is_short", [False, True])
def test_ranks_agree_on_where_the_graph_goes(simulator, monkeypatch, another_is_short):
    class Two(Ranks):
        size = 2

        def any(self, *flags):
            return [flag or another_is_short for flag in flags]

        def sharing(self, data, device):
            raise StopIteration(data.device.type)

    monkeypatch.setattr("gpumaps.graph.data.warnings.warn", lambda *_, **__: None)
    token = active_ranks.set(Two())
    try:
        with pytest.raises(StopIteration, match="cpu" if another_is_short else "meta"):
            gpumaps.UMAP(device=simulator.device, **NETWORK).fit(X)
    finally:
        active_ranks.reset(token)


def test_maps_grow_and_line_up_on_the_device(simulator):
    model, new = gpumaps.UMAP(device=simulator.device, max_iter=2), put(X[100:] + 9, simulator)
    grown = model.fit(put(X[:100], simulator), np.arange(100) % 2).update(new).embedding_
    aligned = gpumaps.align(model, [X[:100], put(X, simulator)], [{row: row for row in range(90)}])[1]
    assert (grown.shape, grown.device) == (aligned.shape, aligned.device) == ((130, 2), simulator.device)


@pytest.mark.parametrize(("method", "options"), [("UMAP", {}), ("UMAP", NETWORK), ("PCA", {})])
def test_novelty_is_measured_where_the_rows_are(simulator, method, options):
    make = partial(getattr(gpumaps, method), **{"random_state": 0} | options)
    model = make(device=simulator.device).fit(put(WIDE[:300], simulator))
    new = put(WIDE[300:] + 0.001, simulator)
    scores = model.novelty(new)
    assert scores.device == simulator.device and simulator.downloaded < 0.05 * new.nbytes
    np.testing.assert_allclose(scores.cpu(), make(device="cpu").fit(WIDE[:300]).novelty(new.cpu()), atol=0.02)


@pytest.mark.parametrize("name", ["KLDivergence", "FuzzyCrossEntropy", "PaCMAPPairs", "Stress", "Reconstruction"])
@pytest.mark.parametrize("width", [2, 8])
def test_a_batchs_graph_is_built_on_its_device(simulator, name, width):
    def gradient(rows):
        own = {"decoder": torch.nn.ConstantPad1d((0, 1000 - width), 0.0)} if name == "Reconstruction" else {}
        points, loss = rows[:, :width].clone().requires_grad_(), getattr(gpumaps.losses, name)(**own)
        value = gpumaps.losses.WithinBatch(loss, random_state=0)(points, rows, (rows[:, 0] > 0).long())
        return torch.autograd.grad(value, points)[0]

    found = gradient(put(WIDE[:100], simulator))
    assert found.device == simulator.device
    assert simulator.downloaded < 0.05 * WIDE[:100].nbytes or name == "Reconstruction"  # It scales on the host.
    wanted = gradient(torch.from_numpy(WIDE[:100]))
    np.testing.assert_allclose(found.cpu(), wanted, atol=0.01 * wanted.abs().max().item())
