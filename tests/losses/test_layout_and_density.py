"""The terms for layout and density against dense transcriptions."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from gpumaps.graph import Data
from gpumaps.losses import Batch, Density, GlobalLayout
from gpumaps.losses.base import graphs_of
from gpumaps.ops import use_backend
from gpumaps.training.batches import mini_batches

N = 90
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 3)) * RNG.uniform(0.3, 2, (N, 1))
Z = torch.tensor(X[:, :2] + RNG.normal(size=(N, 2)) / 2, dtype=torch.float32)


def prepared(loss, rows=X):
    loss.prepare(Data(rows))
    return loss


def value_and_gradient(function, points=Z):
    leaf = points.clone().requires_grad_()
    value = function(leaf)
    return value.item(), torch.autograd.grad(value, leaf)[0].double().numpy()


def whole(loss, points=Z):
    return value_and_gradient(lambda leaf: loss(leaf, Batch(len(points))), points)


def assert_close(got, wanted, tolerance):
    assert got[0] == pytest.approx(wanted[0], rel=tolerance)
    assert np.linalg.norm(got[1] - wanted[1]) <= tolerance * np.linalg.norm(wanted[1])


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("n_columns", [3, 40])
def test_the_layout_term_is_its_formula(backend, n_columns):
    rows = X if n_columns == 3 else np.random.default_rng(1).normal(size=(N, n_columns))
    loss = prepared(GlobalLayout(5, n_hops=0), rows)
    counts = np.rint(np.triu(loss.pairs.to_scipy().toarray()) * 2 * 5 * N).astype(int)
    i, j = (np.repeat(ends, counts[counts > 0]) for ends in counts.nonzero())
    assert len(i) == 5 * N and (i != j).all()
    given = cdist(rows, rows)[i, j]
    given = given.clip(max=np.quantile(given, 0.97, method="inverted_cdf"))
    given /= given.std(ddof=1)
    t = torch.tensor((given - max(given.mean() - 2, 0)).clip(min=0))

    def formula(points):
        d = (points[i] - points[j]).norm(dim=1)
        return t.square().mean() - (t * d).mean() * (t.square().mean() / (d.square().mean() + 0.01)).sqrt()

    with use_backend(backend):
        assert_close(whole(loss), value_and_gradient(formula, Z.double()), 2e-3)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_density_term_is_its_formula(backend):
    table = cdist(X, X)
    nearest = table.argsort(axis=1)[:, 1:8]
    r = np.log(np.take_along_axis(table, nearest, 1).mean(axis=1))
    r = torch.tensor((r - r.mean()) / r.std(ddof=1))
    edges = torch.zeros(N, N, dtype=torch.float64).scatter_(1, torch.tensor(nearest), 1)
    edges = edges + edges.T

    def formula(points):
        q = (edges / (1 + (points[:, None] - points).square().sum(2) / 4)).sum(1) / edges.sum(1)
        e = ((1 - q) / q).log()
        return 1 - (e * r).mean() / (e.var(correction=0) + 0.1).sqrt()

    with use_backend(backend):
        assert_close(whole(prepared(Density(7, width=2))), value_and_gradient(formula, Z.double()), 3e-3)


@pytest.mark.parametrize("kind", [GlobalLayout, Density])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_the_data_do_not_count(kind, unit):
    assert_close(whole(prepared(kind(), X * unit)), whole(prepared(kind())), 1e-3)


@pytest.mark.parametrize("kind", [GlobalLayout, Density])
@pytest.mark.parametrize("rows", [np.ones((9, 2)), np.eye(9), np.eye(2), np.repeat(X[:3], 20, axis=0)])
@pytest.mark.parametrize("size", [0, 1, 1e6])
def test_degenerate_rows_and_maps_give_finite_forces(kind, rows, size):
    value, gradient = whole(prepared(kind(), rows), Z[: len(rows)] * size)
    assert np.isfinite(value) and np.isfinite(gradient).all()


@pytest.mark.parametrize("kind", [GlobalLayout, Density])
def test_small_batches_follow_the_whole_gradient_on_average(kind):
    loss, data = prepared(kind()), Data(X)
    wanted = whole(loss)
    batches = mini_batches(data, torch.from_numpy, graphs_of(loss), batch_size=6)
    with use_backend("torch"):
        draws = [value_and_gradient(lambda Z, b=b: loss(Z[b.inputs], b)) for b in map(batches, range(600))]
    gradient = np.mean([gradient for _, gradient in draws[30:]], axis=0).ravel()
    assert np.mean([value for value, _ in draws[30:]]) == pytest.approx(wanted[0], abs=0.05)
    assert gradient @ wanted[1].ravel() / np.sum(wanted[1] ** 2) == pytest.approx(1, abs=0.15)


def test_density_searches_no_further_than_an_earlier_term_did():
    data = Data(X)
    data.neighbors(6)
    Density().prepare(data)
    assert list(data.found_neighbors) == [6]
