"""Losses with a function of the weight or a learnable number, in every kind of fit."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

import gpumaps
from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.losses import Batch, WithinBatch
from gpumaps.losses.wide_batch import WideBatch
from gpumaps.ops import use_backend
from gpumaps.training.batches import mini_batches

X, LABELS = load_digits(return_X_y=True)
FITTED, NEW = slice(400), slice(400, 500)


class JensenShannon(gpumaps.Loss):
    """Between the weights and q over all pairs, less a constant. Its function has no value for a w above 1."""

    def __init__(self, learns=False):
        super().__init__()
        self.log_width = torch.nn.Parameter(torch.zeros(())) if learns else None

    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(10))

    def forward(self, Z, batch):
        width = 1.0 if self.log_width is None else (0.02 * self.log_width).exp()

        def pull(s, w):
            q = 0.2 / (1 + s / width)
            return -w * torch.log1p(q / w) - q * torch.log1p(w / q) + 0 * (1 - w).sqrt()

        push = np.log(2) * batch.all_pairs_sum(Z, lambda s: 0.2 / (1 + s / width))
        return (batch.edge_sum(Z, self.edges, pull, with_weights=True) + push) / batch.n


@pytest.fixture(autouse=True)
def tables_for_a_small_map(monkeypatch):
    monkeypatch.setattr("gpumaps.ops.weight_table._FEWEST_EDGES", 4000)


def accuracy(model, points):
    return KNeighborsClassifier().fit(model.embedding_[FITTED], LABELS[FITTED]).score(points, LABELS[NEW])


def test_a_function_of_the_weight_binds_and_places_new_rows():
    bound = []
    model = gpumaps.Map(
        loss=JensenShannon(), max_iter=100, random_state=0, callbacks=[lambda t: bound.append(t._is_bound())]
    )
    placed = model.fit(X[FITTED]).transform(X[NEW])
    assert all(bound) and accuracy(model, placed) > 0.8
    np.testing.assert_allclose(model.transform(X[NEW][:7]), placed[:7], atol=1e-3)
    assert accuracy(model.update(X[NEW]), model.embedding_[NEW]) > 0.8


class Linear(JensenShannon):
    """One loss, written with weights or without."""

    def __init__(self, with_weights):
        super().__init__()
        self.with_weights = with_weights

    def forward(self, Z, batch):
        f = (lambda s, w: w * torch.log1p(s)) if self.with_weights else torch.log1p
        pull = batch.edge_sum(Z, self.edges, f, with_weights=self.with_weights)
        return pull + batch.all_pairs_sum(Z, lambda s: 1 / (1 + s))

    def link(self, edges, neighbors):
        return torch.ones_like(neighbors.distances)  # Once scaled, these lie within the graph's weights.


def test_new_rows_are_placed_as_under_the_same_sum_without_weights():
    start = gpumaps.UMAP(max_iter=30, random_state=0).fit_transform(X[FITTED])
    ours, truth = (
        gpumaps.Map(loss=Linear(flag), init=start, max_iter=0).fit(X[FITTED]).transform(X[NEW])
        for flag in (True, False)
    )
    assert np.median(np.abs(ours - truth)) < 1e-3


def test_an_encoder_is_trained_as_under_the_same_sum_without_weights():
    options = {"encoder": "linear", "distill": 0, "max_iter": 20, "random_state": 0}
    ours, truth = (gpumaps.Map(loss=Linear(flag), **options).fit(X[FITTED]) for flag in (True, False))
    np.testing.assert_allclose(ours.history_["loss"], truth.history_["loss"], rtol=1e-4)
    assert (ours.embedding_ - truth.embedding_).std(axis=0).max() < 1e-3  # No loss holds the map's centre.


def test_a_learnt_number_goes_where_autograd_takes_it_and_serves_new_rows(monkeypatch):
    monkeypatch.setattr("gpumaps.ops.coarse_table._FEWEST_PAIRS_FOR_ONE_USE", 4000)
    ours, plain = (
        gpumaps.Map(loss=JensenShannon(learns=True), max_iter=8, random_state=0, backend=name).fit(X[FITTED])
        for name in ("numba", "torch")
    )
    assert ours.loss_.log_width.item() == pytest.approx(plain.loss_.log_width.item(), rel=1e-2)
    assert abs(ours.loss_.log_width.item()) > 0.5
    assert np.isfinite(ours.transform(X[NEW])).all() and ours.loss_.log_width.grad is None
    assert np.isfinite(ours.update(X[NEW][:5]).embedding_).all()


def test_mini_batches_estimate_a_function_of_the_weight_without_bias():
    data, Z = Data(X[:128], seed=0), torch.randn(128, 2, generator=torch.Generator().manual_seed(0))
    edges = fuzzy_affinities(data.neighbors(10)).reweighted(lambda w: 0.05 + w)
    batches = mini_batches(data, lambda rows: Z[rows], [edges], batch_size=64)

    def f(s, w):
        return (w - 1 / (1 + s)) ** 2

    estimates = [batch.edge_sum(batch.inputs, edges, f, with_weights=True) for batch in map(batches, range(400))]
    truth = f((Z[edges.rows] - Z[edges.indices]).square().sum(dim=1), edges.weights).sum()
    assert np.mean(estimates) == pytest.approx(truth.item(), rel=0.02)


def test_an_encoder_learns_a_number_in_a_function_of_the_weight(network, shortened):
    options = network | {"max_iter": 400, "distill": 0.75, "learning_rate": 0.01}
    model = gpumaps.Map(loss=JensenShannon(learns=True), random_state=0, **options).fit(X[FITTED])
    assert accuracy(model, model.transform(X[NEW])) > 0.7 and abs(model.loss_.log_width.item()) > 0.05


def test_a_wide_batch_gives_the_same_sum():
    loss, Z = JensenShannon(), torch.randn(60, 5, generator=torch.Generator().manual_seed(0))
    loss.prepare(Data(X[:60]))
    with use_backend("torch"):
        truth = loss(Z, Batch(60))
    torch.testing.assert_close(loss(Z, WideBatch(60)), truth)
    assert WithinBatch(JensenShannon())(Z, X[:60]).item() == pytest.approx(truth.item(), rel=1e-2)


def test_a_function_that_reads_the_graphs_weights_itself_is_told_of_with_weights(hurried):
    class Reading(JensenShannon):
        def forward(self, Z, batch):
            return batch.edge_sum(Z, self.edges, lambda s: (self.edges.weights - 1 / (1 + s)) ** 2)

    model = gpumaps.Map(loss=Reading()).fit(X[:100])
    with pytest.raises(ValueError, match="with_weights=True"):
        model.transform(X[NEW])
    with pytest.raises(ValueError, match="with_weights=True"):
        gpumaps.Map(loss=Reading(), encoder="linear").fit(X[:100])
