"""Laplacian eigenmaps, diffusion maps and LLE against scikit-learn, dense formulas and planted structure."""

import numpy as np
import pytest
import torch
from scipy import linalg, sparse
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from sklearn.datasets import load_digits, make_s_curve
from sklearn.manifold import LocallyLinearEmbedding, SpectralEmbedding
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import gpumaps
from gpumaps.graph import Data
from gpumaps.linalg import graph_eigenvectors
from gpumaps.losses import Batch
from gpumaps.losses.base import graphs_of
from gpumaps.losses.spectral import Spectral
from gpumaps.methods.diffusion_map import DiffusionMap
from gpumaps.methods.laplacian_eigenmaps import LaplacianEigenmaps
from gpumaps.methods.lle import LLE
from gpumaps.training.batches import mini_batches

methods = pytest.mark.parametrize("method", [LaplacianEigenmaps, DiffusionMap, LLE])
solvers = pytest.mark.parametrize("solver", ["auto", "gradient"])
weightings = pytest.mark.parametrize("weights", ["connectivity", "diffusion", "reconstruction"])
CURVE = make_s_curve(700, random_state=0)[0]
DIGITS, CLASSES = load_digits(return_X_y=True)
DIGITS = DIGITS + np.random.default_rng(0).normal(size=DIGITS.shape) * 0.01  # No ties, so that there is one graph.


def angle(A, B):
    return linalg.subspace_angles(*(M.astype(float) - M.mean(axis=0) for M in (A, B))).max()


def same_axes(A, B, tolerance):
    A, B = (M / np.linalg.norm(M, axis=0) for M in (A, B))
    assert np.linalg.norm(A - B * np.sign((A * B).sum(axis=0)), axis=0).max() < tolerance


def dense_kernel(X, k, bandwidth, alpha):
    D = cdist(X, X)
    near = D.argsort().argsort() < k
    np.fill_diagonal(near, False)
    K = np.exp(-np.minimum((D / bandwidth) ** 2, 5)) * (near / 2 + near.T / 2)
    density = 1 + K.sum(axis=1)
    return K / np.outer(density, density) ** alpha, density


@pytest.mark.parametrize("X", [CURVE[:200], CURVE, DIGITS[:900]], ids=["small", "curve", "digits"])
def test_laplacian_eigenmaps_and_lle_match_scikit_learn(X):
    theirs = SpectralEmbedding(n_neighbors=15, random_state=0).fit_transform(X)
    same_axes(LaplacianEigenmaps(random_state=0).fit_transform(X), theirs, 1e-4)
    peer, model = LocallyLinearEmbedding(n_neighbors=15, eigen_solver="dense").fit(X), LLE(random_state=0).fit(X)
    same_axes(model.embedding_, peer.embedding_, 1e-2)
    assert model.eigenvalues_.sum() == pytest.approx(peer.reconstruction_error_, rel=1e-2)


@pytest.mark.parametrize(("alpha", "t"), [(0.0, 0.0), (0.5, 30.0), (1.0, 1.0)])
def test_diffusion_map_and_its_nystrom_formula_match_dense_ones(alpha, t):
    X, new = CURVE[:400], CURVE[400:450]
    model = DiffusionMap(3, alpha=alpha, t=t, bandwidth=0.5, random_state=0).fit(X)
    K, density = dense_kernel(X, 15, 0.5, alpha)
    values, vectors = (part[..., ::-1][..., 1:4] for part in linalg.eigh(K, np.diag(K.sum(axis=1))))
    expected = vectors * np.sqrt(K.sum()) * values**t
    expected *= np.sign((expected * model.embedding_).sum(axis=0))
    np.testing.assert_allclose(model.embedding_, expected, atol=1e-3)
    np.testing.assert_allclose(1 - model.eigenvalues_[0], values, atol=1e-6)
    D = cdist(new, X)
    steps = np.exp(-np.minimum((D / 0.5) ** 2, 5)) * (D.argsort().argsort() < 14) / density**alpha
    placed = model.place(new, model._fit.data.index.neighbors(model.n_links, new))
    np.testing.assert_allclose(placed, steps @ expected / steps.sum(axis=1, keepdims=True) / values, atol=1e-3)


def test_lle_places_rows_as_scikit_learn_does():
    X, new = CURVE[:600], CURVE[600:]
    peer, model = LocallyLinearEmbedding(n_neighbors=15, eigen_solver="dense").fit(X), LLE(random_state=0).fit(X)
    same_axes(model.place(new, model._fit.data.index.neighbors(15, new)).numpy(), peer.transform(new), 1e-2)


@pytest.mark.parametrize(("work", "restarts"), [(0, 150), (0, 1), (np.inf, 150)], ids=["lanczos", "stalled", "factor"])
def test_every_path_of_the_eigen_solver(monkeypatch, work, restarts):
    monkeypatch.setattr(graph_eigenvectors, "_is_quick_to_factorise", lambda matrix: work > 0)
    monkeypatch.setattr(graph_eigenvectors, "_MOST_RESTARTS", restarts)
    W = sparse.csr_array(kneighbors_graph(CURVE, 10))
    W = W + W.T
    D = np.diag(W.sum(axis=1))
    values, vectors = linalg.eigh(D - W.toarray(), D, subset_by_index=(1, 4))
    found = graph_eigenvectors.slowest_modes(W, D.diagonal(), 4, np.random.default_rng(0))
    np.testing.assert_allclose(found[0], values, rtol=1e-6)
    same_axes(found[1], vectors, 1e-4)


def test_a_circle_keeps_both_of_its_tied_modes():
    turn = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    Z = LaplacianEigenmaps(random_state=0).fit_transform(np.c_[np.cos(turn), np.sin(turn)])
    np.testing.assert_allclose(np.linalg.norm(Z, axis=1), np.sqrt(2), rtol=1e-3)


@methods
@pytest.mark.parametrize("X", [CURVE[:400], DIGITS[:400]], ids=["curve", "digits"])
def test_gradient_reaches_the_closed_form(method, X):
    closed, trained = (method(solver=solver, random_state=0).fit(X) for solver in ("auto", "gradient"))
    assert angle(closed.embedding_, trained.embedding_) < 0.02
    assert trained.history_["loss"][-1] < 0.2 * trained.history_["loss"][0]


def test_too_few_steps_warn():
    with pytest.warns(UserWarning, match="max_iter"):
        LaplacianEigenmaps(solver="gradient", max_iter=5, random_state=0).fit(CURVE)


@weightings
def test_the_loss_is_the_dense_quadratic_form(weights):
    X, loss = CURVE[:120], Spectral(12, weights, bandwidth=0.8)
    loss.prepare(Data(X))
    if weights == "reconstruction":
        errors = np.eye(120)
        for i, near in enumerate(cdist(X, X).argsort()[:, 1:13]):
            gram = (X[near] - X[i]) @ (X[near] - X[i]).T
            w = np.linalg.solve(gram + 1e-3 * np.trace(gram) * np.eye(12), np.ones(12))
            errors[i, near] -= w / w.sum()
        L, masses = errors.T @ errors, np.ones(120)
    else:
        K = dense_kernel(X, 12, *((np.inf, 0) if weights == "connectivity" else (0.8, 1)))[0]
        L, masses = np.diag(K.sum(axis=1)) - K, K.sum(axis=1)
    Z = torch.tensor(np.random.default_rng(0).normal(size=(120, 2)) @ [[3, 1], [0, 2]] + 5, requires_grad=True)
    centred = Z - torch.tensor(masses / masses.sum()) @ Z
    expected = torch.linalg.solve(centred.T * torch.tensor(masses) @ centred, Z.T @ torch.tensor(L) @ Z).trace()
    value = loss(Z.float(), Batch(120))
    assert value.item() == pytest.approx(expected.item(), rel=1e-3)
    np.testing.assert_allclose(*(torch.autograd.grad(v, Z)[0] for v in (value, expected)), rtol=1e-2, atol=1e-5)


@weightings
def test_mini_batches_estimate_the_loss(weights):
    data, loss = Data(CURVE), Spectral(weights=weights)
    loss.prepare(data)
    Z = torch.tensor(CURVE[:, :2] + np.random.default_rng(0).normal(size=(700, 2)) * 0.3).float()
    batches = mini_batches(data, lambda rows: Z[rows], graphs_of(loss), 256)
    estimates = [loss(batch.inputs, batch).item() for batch in map(batches, range(200))]
    assert np.mean(estimates) == pytest.approx(loss(Z, Batch(700)).item(), rel=0.05)


@methods
def test_an_encoder_learns_the_map(method):
    free = method(random_state=0).fit(CURVE[:600])
    model = method(encoder={"hidden": [96] * 3}, max_iter=400, batch_size=128, random_state=0).fit(CURVE[:600])
    assert angle(model.transform(CURVE[600:]), free.transform(CURVE[600:])) < 0.25


@methods
def test_independent_axes_follow_length_and_width(method):
    X = np.random.default_rng(0).random((4000, 2)) * [4.5, 1]
    Z = method(independent=True, random_state=0).fit_transform(X)
    assert min(abs(spearmanr(Z[:, axis], X[:, axis])[0]) for axis in range(2)) >= 0.9
    if method is not LLE:
        assert abs(spearmanr(method(random_state=0).fit_transform(X)[:, 1], X[:, 1])[0]) < 0.2


@pytest.mark.parametrize(
    ("method", "length", "seed"),
    [(DiffusionMap, 10, 0), (DiffusionMap, 10, 1), (DiffusionMap, 20, 2), (LaplacianEigenmaps, 10, 3), (LLE, 20, 4)],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_short_side_of_a_long_strip_is_found_for_old_and_new_rows(method, length, seed):
    X, new = np.split(np.random.default_rng(seed).random((1200, 2)) * [length, 1], [1000])
    model = method(independent=True, random_state=0).fit(X)
    Z, placed = model.embedding_, model.transform(new)
    for rows, points in ((X, Z), (new, placed)):
        assert min(abs(spearmanr(points[:, axis], rows[:, axis])[0]) for axis in range(2)) > 0.85
    assert placed[:, 1].std() == pytest.approx(Z[:, 1].std(), rel=0.15)


def test_the_third_independent_axis_of_a_band_is_its_height():
    turn, height = np.random.default_rng(0).random((2, 1000)) * [[2 * np.pi], [0.6]]
    Z = DiffusionMap(3, independent=True, random_state=0).fit_transform(np.c_[np.cos(turn), np.sin(turn), height])
    assert angle(Z[:, :2], np.c_[np.cos(turn), np.sin(turn)]) < 0.25
    assert abs(spearmanr(Z[:, 2], height)[0]) > 0.85


@methods
def test_a_curve_has_no_second_independent_axis(method):
    turn = np.random.default_rng(0).random(300) * 5
    with pytest.warns(UserWarning, match="No independent axis"):
        method(independent=True, random_state=0).fit(np.c_[np.cos(turn), np.sin(turn), turn])


@methods
@solvers
def test_each_part_gets_its_own_map_and_its_own_room(method, solver):
    pieces = [CURVE[:400], CURVE[400:] + 100]
    with pytest.warns(UserWarning, match="2 separate parts"):
        model = method(solver=solver, random_state=0).fit(np.vstack(pieces))
    maps = np.split(model.embedding_, [400])
    for piece, Z in zip(pieces, maps, strict=True):
        options = {"bandwidth": model.bandwidth_} if method is DiffusionMap else {}
        assert angle(Z, method(random_state=0, **options).fit_transform(piece)) < 0.02
        assert np.abs(model.transform(piece + 0.03) - Z).mean() < 0.05 * np.ptp(Z)
    assert ((maps[0].max(axis=0) < maps[1].min(axis=0)) | (maps[1].max(axis=0) < maps[0].min(axis=0))).any()


@methods
def test_new_rows(method, tmp_path):
    order = np.random.default_rng(0).permutation(len(DIGITS))
    (X, new), (y, new_y) = np.split(DIGITS[order], [1200]), np.split(CLASSES[order], [1200])
    model = method(random_state=0).fit(X)
    placed, judge = model.transform(new), KNeighborsClassifier(15).fit(model.embedding_, y)
    assert judge.score(placed, new_y) > judge.score(model.embedding_, y) - 0.05
    np.testing.assert_allclose(model.transform(X), model.embedding_, atol=1e-6)
    np.testing.assert_allclose(model.transform(new[7:8]), placed[7:8], atol=1e-4)
    model.save(tmp_path / "model.safetensors")
    np.testing.assert_array_equal(gpumaps.load(tmp_path / "model.safetensors").transform(new), placed)


@methods
def test_sparse_rows_and_distances_give_the_same_map(method):
    X = DIGITS[:400] * (DIGITS[:400] > 0.5)
    Z = method(random_state=0).fit_transform(X)
    assert angle(method(random_state=0).fit_transform(sparse.csr_array(X)), Z) < 0.01
    assert angle(method(metric="precomputed", random_state=0).fit_transform(cdist(X, X)), Z) < 0.01


@methods
@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e6)])
def test_units_do_not_matter(method, scale, offset):
    X = CURVE[:250]
    assert angle(method(random_state=0).fit_transform(X * scale + offset), method().fit_transform(X)) < 0.01


@methods
@solvers
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_awkward_data_gives_a_finite_map(method, solver):
    outlying = np.vstack([CURVE[:100], [[1e9, 0, 0]]])
    tables = [CURVE[:n] for n in range(2, 21)]
    for X in [*tables, CURVE[:50, :1], np.ones((350, 3)), np.repeat(CURVE[:12], 30, axis=0), outlying]:
        model = method(solver=solver, max_iter=8, independent=len(X) % 2 == 0, random_state=0).fit(X)
        assert model.embedding_.shape == (len(X), 2) and np.abs(model.embedding_).max() < 100
        assert np.isfinite(model.transform(X + 0.1)).all()


@methods
@solvers
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_seed_gives_one_map(method, solver):
    first, second = (method(solver=solver, max_iter=10, random_state=3).fit_transform(CURVE) for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_refusals():
    with pytest.raises(ValueError, match="pinned"):
        DiffusionMap(solver="gradient", pinned={0: [0, 0]}).fit(CURVE)
    with pytest.raises(ValueError, match="gaps"):
        LLE(metric="precomputed").fit(kneighbors_graph(CURVE, 15, mode="distance"))


@pytest.mark.parametrize(("d", "expected"), [(2, True), (8, False)])
def test_a_large_sheet_is_factorised_at_once_and_a_cloud_is_not(d, expected):
    """Lanczos would run out of rounds on the sheet, and the cloud's factor would be nearly dense."""
    near = gpumaps.nearest_neighbors(np.random.default_rng(0).random((30_000, d)), 14, device="cpu").indices
    weights = gpumaps.ops.Edges.from_rows(near).to_scipy()
    assert graph_eigenvectors._is_quick_to_factorise(weights + weights.T) == expected
