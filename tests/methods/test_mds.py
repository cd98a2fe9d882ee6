import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn import manifold
from sklearn.datasets import load_digits
from sklearn.decomposition import KernelPCA
from sklearn.isotonic import IsotonicRegression

import gpumaps
from gpumaps.graph import Data
from gpumaps.graph.distance_matrix import GivenDistances
from gpumaps.losses import Batch
from gpumaps.losses.base import graphs_of
from gpumaps.losses.stress import Stress
from gpumaps.methods.core.serialization import load
from gpumaps.methods.mds import MDS
from gpumaps.ops import use_backend
from gpumaps.ops.stress import stress_sum
from gpumaps.runtime import memory
from gpumaps.training.batches import mini_batches

DIGITS = load_digits().data
FEW = DIGITS[:150]
PLANE = np.random.default_rng(0).random((300, 2)) * [30, 10]
ITERATIVE = ["smacof", "gradient", "stochastic"]
SOLVERS = [*ITERATIVE, "classical"]


def given(**options):
    return MDS(metric="precomputed", random_state=0, **options)


def with_gaps(X, share=0.3):
    distances = pdist(X)
    return squareform(np.where(np.random.default_rng(1).random(len(distances)) < share, np.nan, distances))


def stress(D, Z, weights="uniform"):
    distances = squareform(D, checks=False)
    return np.nansum((distances - pdist(Z)) ** 2 / (distances if weights == "sammon" else 1))


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize(("m", "start"), [(3, 0), (32, 5), (45, 2)])
@pytest.mark.parametrize("has_weights", [False, True])
def test_the_kernel_equals_the_reference(d, m, start, has_weights):
    rng = np.random.default_rng(0)
    Z, targets, weights = (torch.from_numpy(rng.random((50, width), np.float32)) for width in (d, 50, 50))
    results = []
    for backend in ("numba", "torch"):
        points = Z.clone().requires_grad_()
        with use_backend(backend):
            value = stress_sum(points, Z[:m], targets, weights if has_weights else None, start)
        results.append((value, *torch.autograd.grad(value, points)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"weights": "sammon"}, {"metric_mds": False}])
def test_gradcheck(options):
    loss = Stress(**options)
    loss.prepare(GivenDistances(with_gaps(FEW[:12])))
    Z = torch.from_numpy(np.random.default_rng(0).normal(size=(12, 2)) * 20).requires_grad_()
    assert torch.autograd.gradcheck(lambda points: loss(points, Batch(12)), Z, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"weights": "sammon"}, {"n_neighbors": 9, "n_landmarks": 100}])
def test_mini_batches_estimate_the_whole_loss(options):
    data, loss, Z = Data(FEW), Stress(**options), torch.from_numpy(PLANE[:150]).float()
    loss.prepare(data)
    batches = map(mini_batches(data, lambda rows: Z[rows], graphs_of(loss), 50), range(90))
    estimate = np.mean([float(loss(batch.inputs, batch)) for batch in batches])
    assert estimate == pytest.approx(float(loss(Z, Batch(150))), rel=0.03)


@pytest.mark.parametrize("n", [150, 700])
@pytest.mark.parametrize(("metric", "name"), [("euclidean",) * 2, ("manhattan", "cityblock"), ("cosine",) * 2])
def test_classical_scaling_equals_scikit_learn(n, metric, name):
    X, new = DIGITS[:n], DIGITS[-20:]
    model = MDS(3, solver="classical", metric=metric, random_state=0).fit(X)
    theirs = KernelPCA(3, kernel="precomputed", eigen_solver="dense")
    Z = theirs.fit_transform(-0.5 * cdist(X, X, name) ** 2)
    assert_allclose(model.embedding_, Z, atol=1e-4 * Z.max())
    assert_allclose(model.transform(new), theirs.transform(-0.5 * cdist(new, X, name) ** 2), atol=1e-4 * Z.max())


def test_smacof_takes_scikit_learns_steps():
    D, start = squareform(pdist(FEW)), PLANE[:150]
    Z = manifold.smacof(D, init=start, n_init=1, max_iter=15, eps=1e-12)[0]
    assert_allclose(
        given(solver="smacof", init=start, max_iter=15).fit_transform(D), Z - Z.mean(0) + start.mean(0), atol=0.01
    )


def test_a_weighted_step_is_the_guttman_transform():
    D, start = with_gaps(FEW), PLANE[:150] - PLANE[:150].mean(axis=0)
    W = np.nan_to_num(1 / (D + np.eye(150))) * (1 - np.eye(150))
    B = W * np.nan_to_num(D) / (cdist(start, start) + np.eye(150))
    expected = np.linalg.pinv(np.diag(W.sum(1)) - W, rtol=1e-10) @ (np.diag(B.sum(1)) - B) @ start
    assert_allclose(given(weights="sammon", init=start, max_iter=1).fit_transform(D), expected, atol=1e-3)


@pytest.mark.parametrize("weights", ["uniform", "sammon"])
@pytest.mark.parametrize("share", [0, 0.6])
@pytest.mark.parametrize("metric_mds", [True, False])
def test_smacof_never_raises_stress(weights, share, metric_mds):
    X = np.vstack([FEW, FEW[:5], FEW[5:10] + 1e-4])
    model = given(solver="smacof", weights=weights, metric_mds=metric_mds, init="random").fit(with_gaps(X, share))
    losses = np.array(model.history_["loss"])
    assert (np.diff(losses) <= 1e-6 * losses[1:]).all()
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("weights", ["uniform", "sammon"])
def test_stress_is_that_of_the_returned_map(solver, weights):
    weights = "uniform" if solver == "classical" else weights
    D = with_gaps(FEW)
    model = given(solver=solver, weights=weights, max_iter=3).fit(D)
    assert model.stress_ == pytest.approx(stress(D, model.embedding_, weights), rel=1e-5)


def test_landmarks_come_near_the_stress_of_all_pairs():
    D = squareform(pdist(DIGITS))
    sampled, exact = MDS(n_landmarks=600, random_state=0).fit(DIGITS), MDS(random_state=0).fit(DIGITS)
    assert (sampled.solver_, exact.solver_) == ("stochastic", "smacof")
    assert stress(D, sampled.embedding_) < 1.03 * stress(D, exact.embedding_)
    assert sampled.stress_ == pytest.approx(stress(D, sampled.embedding_), rel=0.02)


@pytest.mark.parametrize(("solver", "share"), [*((s, 0) for s in SOLVERS), *((s, 0.3) for s in ITERATIVE)])
def test_recovers_a_plane(solver, share):
    Z = given(solver=solver).fit_transform(with_gaps(PLANE, share))
    assert_allclose(pdist(Z), pdist(PLANE), atol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "smacof"])
def test_recovers_a_plane_from_sparse_distances(solver):
    D = np.nan_to_num(with_gaps(PLANE, 0.9))
    model = given(solver=solver).fit(sparse.csr_array(np.triu(D)))
    assert_allclose(pdist(model.embedding_), pdist(PLANE), atol=0.01)
    new = PLANE[:9] + 0.5
    placed = model.transform(sparse.csr_array(cdist(new, PLANE) * (np.arange(300) % 9 == 0)))
    assert_allclose(cdist(placed, model.embedding_), cdist(new, PLANE), atol=0.05)


def test_non_metric_recovers_a_plane_from_order_alone():
    D, new = squareform(pdist(PLANE[:200]) ** 3), PLANE[200:]
    model = given(metric_mds=False).fit(D)
    assert procrustes(PLANE[:200], given().fit_transform(D))[2] > 0.03
    assert procrustes(PLANE, np.vstack([model.embedding_, model.transform(cdist(new, PLANE[:200]) ** 3)]))[2] < 1e-3


def test_non_metric_stress_is_kruskals():
    model = MDS(metric_mds=False, max_iter=10, random_state=0).fit(FEW)
    lengths = pdist(model.embedding_)
    fitted = IsotonicRegression().fit_transform(pdist(FEW), lengths)
    assert model.stress_ == pytest.approx(np.linalg.norm(lengths - fitted) / np.linalg.norm(lengths), rel=1e-3)


def test_every_form_of_input_gives_one_map():
    Z = given().fit_transform(squareform(pdist(FEW)))
    one_triangle = squareform(pdist(FEW)) + np.tril(np.full((150, 150), np.nan))
    assert_array_equal(given().fit_transform(pdist(FEW)), Z)
    assert_array_equal(given().fit_transform(one_triangle), Z)
    for X in (FEW, sparse.csr_array(FEW), FEW + 1e6):
        assert_allclose(MDS(random_state=0).fit_transform(X), Z, atol=0.01)


@pytest.mark.parametrize("options", [*({"solver": s} for s in SOLVERS), {"weights": "sammon"}, {"n_landmarks": 40}])
def test_new_rows_of_a_plane_land_in_place_alone_or_together(options, tmp_path):
    X = PLANE @ np.linalg.qr(np.random.default_rng(0).normal(size=(5, 2))).Q.T
    MDS(random_state=0, **options).fit(X[:250]).save(tmp_path / "mds.safetensors")
    model = load(tmp_path / "mds.safetensors")
    placed = model.transform(X[250:])
    assert_allclose(cdist(placed, model.embedding_), cdist(X[250:], X[:250]), atol=0.01)
    assert_allclose(model.transform(X[260:261]), placed[10:11], atol=1e-3)


def test_new_rows_may_miss_distances_too(tmp_path):
    D = with_gaps(PLANE)
    given().fit(D[:250, :250]).save(tmp_path / "mds.safetensors")
    model = load(tmp_path / "mds.safetensors")
    assert_allclose(pdist(np.vstack([model.embedding_, model.transform(D[250:, :250])])), pdist(PLANE), atol=0.01)


def test_stress_trains_an_encoder():
    X, held_out = DIGITS[:500], DIGITS[500:800]
    model = MDS(encoder="mlp", max_iter=200, batch_size=100, random_state=0).fit(X)
    D = squareform(pdist(held_out))
    classical = MDS(solver="classical").fit(X).transform(held_out)
    assert stress(D, model.transform(held_out)) < 0.6 * stress(D, classical)
    assert model.stress_ == pytest.approx(stress(squareform(pdist(X)), model.embedding_), rel=1e-4)


def test_pins_fix_the_frame():
    Z = given(pinned=dict(enumerate(PLANE[:3]))).fit_transform(with_gaps(PLANE))
    assert_allclose(Z, PLANE, atol=0.01)


VARIANTS = [*({"solver": s} for s in SOLVERS), {"weights": "sammon"}, {"metric_mds": False}]


@pytest.mark.parametrize("options", VARIANTS)
def test_awkward_data(options, roughly_placed):
    model = MDS(random_state=0, max_iter=30, **options)
    assert_array_equal(model.fit_transform(np.ones((7, 3))), 0)
    assert_array_equal(model.transform(np.ones((1, 3))), 0)
    exact = [*(PLANE[:n] for n in range(2, 21)), PLANE[:20, :1], np.repeat(PLANE[:3], 20, axis=0)]
    for X in [*exact, PLANE[:20] * 1e-20, PLANE[:20] * 1e20, np.vstack([PLANE[:20], [[1e6, 1e6]]])]:
        distances = pdist(X)
        tolerance = 1e-3 if model.metric_mds else 0.02
        assert_allclose(pdist(model.fit_transform(X)), distances, atol=tolerance * distances.max())
        assert np.isfinite(model.transform(X[:2] * 1.5)).all()


def test_exact_mds_on_too_many_rows_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device="cpu": 16e9)
    X = np.random.default_rng(0).random((200_000, 3), np.float32)
    with pytest.raises(ValueError, match=r"200,000 × 200,000 pairs needs about 240\.0 GB.*solver='stochastic'"):
        MDS(solver="smacof").fit(X)
    with pytest.raises(ValueError, match="Non-metric MDS on 200,000 rows needs"):
        MDS(metric_mds=False).fit(X)


NAN = np.nan


@pytest.mark.parametrize(
    ("D", "message"),
    [
        (np.ones((3, 4)), "square"),
        (np.ones(4), "Condensed"),
        ([[0, -1], [-1, 0]], "Negative"),
        ([[0, -1, NAN], [-1, 0, 1], [NAN, 1, 0]], "Negative"),
        ([[0, 1], [2, 0]], "not symmetric"),
        ([[0, 1, NAN], [2, 0, 1], [NAN, 1, 0]], "not symmetric"),
        (sparse.csr_array([[0, 1], [2, 0]]), "not symmetric"),
        ([[1, 0.2], [0.2, 1]], "diagonal"),
        ([[0, np.inf], [np.inf, 0]], "infinity"),
        ([[0, 1, NAN], [1, 0, NAN], [NAN, NAN, 0]], "2 parts"),
        (sparse.csr_array((3, 3)), "3 parts"),
    ],
)
def test_bad_distances_are_named(D, message):
    with pytest.raises(ValueError, match=message):
        given().fit(D)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "classical", "weights": "sammon"},
        {"solver": "classical", "init": "random"},
        {"solver": "smacof", "n_landmarks": 10},
        {"solver": "stochastic", "metric_mds": False},
        {"n_landmarks": 3, "n_components": 3},
    ],
)
def test_contradictory_arguments_are_refused(options):
    with pytest.raises(ValueError, match=list(options)[-1].removesuffix("_components")):
        MDS(**options).check_params()


def test_a_map_under_stress_places_far_rows_far_away_or_says_that_it_cannot():
    rows, new = np.random.default_rng(0).normal(size=(80, 2)), np.array([[10.0, 0], [0, -20]])
    model = gpumaps.Map(loss="stress", random_state=0).fit(rows)
    np.testing.assert_allclose(cdist(model.transform(new), model.embedding_), cdist(new, rows), rtol=0.05)
    mixed = gpumaps.Map(loss={"stress": None, "fuzzy_cross_entropy": None}, max_iter=5).fit(rows)
    with pytest.warns(UserWarning, match="placed without Stress"):
        mixed.transform(new)
