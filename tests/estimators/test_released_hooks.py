"""What released subclasses and callbacks rely on, beyond the names in public_names.json. Never take from it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris
from torch import nn

import gpumaps
from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.losses import FuzzyCrossEntropy
from gpumaps.training import Phase, Plan, Trainer, whole_batches

X = np.unique(load_iris().data, axis=0).astype(np.float32)
COPIES = np.r_[np.arange(60), np.zeros(20, int), np.arange(60, 80)]
PICKLES = Path(__file__).parents[1] / "formats" / "pickle-1"


@pytest.fixture(autouse=True)
def _own_methods_are_forgotten(monkeypatch):
    monkeypatch.setattr("gpumaps.methods.core.estimator.METHODS", {})


class Springs(gpumaps.Loss):
    def prepare(self, data):
        self.n, self.edges = data.n, fuzzy_affinities(data.neighbors(5))

    def forward(self, Z, batch):
        push = batch.sampled_sum(Z, lambda s: 1 / (1 + s)) / batch.n
        return (batch.edge_sum(Z, self.edges, torch.log1p) + 30 * push) / batch.n


class MergingSprings(Springs):
    merges_repeats = True


def test_hooks_come_in_order_see_the_prepared_loss_and_leave_their_attributes():
    class Mine(gpumaps.Recipe):
        def make_loss(self):
            return Springs()

        def solve(self, data):
            self.calls_ = [("solve", self.loss_.n, self.twins_, self.n_features_in_)]

        def make_start(self, data):
            self.calls_.append("make_start")
            self._shift = 7.0
            return torch.tensor(data.X[:, :2])

        def make_plan(self, data):
            self.calls_.append("make_plan")
            return Plan([Phase(3, 0.0)])

        @property
        def n_links(self):
            return 4

        def place(self, X, neighbors):
            assert isinstance(X, np.ndarray) and neighbors.k == 4
            return torch.from_numpy(self.embedding_[neighbors.indices[:, 0]]) + self._shift

    model = Mine().fit(X)
    assert model.calls_ == [("solve", len(X), None, 4), "make_start", "make_plan"]
    assert model.n_iter_ == 3 and np.array_equal(model.embedding_, X[:, :2])
    assert {"embedding_", "history_", "model_", "twins_", "calls_"} <= set(vars(model))
    far = X[:1] - 2
    nearest = np.linalg.norm(X - far, axis=1).argmin()
    np.testing.assert_allclose(model.transform(far), X[[nearest], :2] + 7)


def test_what_solve_gives_is_the_map_and_what_it_sets_is_saved(tmp_path, monkeypatch):
    class Columns(gpumaps.Recipe):
        def make_loss(self):
            return Springs()

        def solve(self, data):
            self.columns_ = np.array([1, 3])
            return torch.tensor(data.X[:, self.columns_])

    monkeypatch.setitem(gpumaps.methods.core.registry.METHODS, "columns", Columns)
    Columns().fit(X).save(tmp_path / "model")
    loaded = gpumaps.load(tmp_path / "model")
    assert np.array_equal(loaded.embedding_, X[:, loaded.columns_]) and loaded.history_["step"] == []


def test_a_subclass_may_wrap_fit():
    class Doubling(gpumaps.UMAP):
        def fit(self, X, y=None, *, neighbors=None):
            super().fit(X, y, neighbors=neighbors)
            self.embedding_, self.width_ = 2 * self.embedding_, np.ptp(self.embedding_)
            return self

    model = Doubling(max_iter=5, random_state=0)
    assert np.array_equal(model.fit_transform(X), 2 * gpumaps.UMAP(max_iter=5, random_state=0).fit_transform(X))
    assert np.ptp(model.embedding_) == 2 * model.width_


def test_link_weighs_the_edges_of_a_new_row():
    class ToTheThird(Springs):
        n_links = 3

        def link(self, edges, neighbors):
            assert edges is self.edges and neighbors.k == 3
            self.third = neighbors.indices[:, 2]
            return torch.eye(3)[[2] * len(self.third)]

    model = gpumaps.Map(loss=ToTheThird(), max_iter=100, random_state=0).fit(X[::2])
    placed = model.transform(X[1::2] + 0.05)
    nearest = np.linalg.norm(X[1::2, None] + 0.05 - X[::2], axis=2).argmin(axis=1)
    gaps = [np.linalg.norm(placed - model.embedding_[rows], axis=1) for rows in (model.loss_.third, nearest)]
    assert np.median(gaps[0]) < np.median(gaps[1])


@pytest.mark.parametrize("loss", [Springs, MergingSprings, type("Heir", (MergingSprings,), {})])
def test_only_a_loss_that_says_so_itself_is_prepared_without_duplicates(loss):
    model = gpumaps.Map(loss=loss(), max_iter=5).fit(X[COPIES])
    if loss is MergingSprings:
        assert model.loss_.n == 80 and np.array_equal(model.twins_, np.r_[:60, [0] * 20, 80:100])
    else:
        assert model.loss_.n == 100 and model.twins_ is None
    assert (model.embedding_[60:80] == model.embedding_[0]).all()


@pytest.mark.parametrize("grows", [False, True])
def test_a_callback_sees_the_points_in_the_callers_order(grows):
    seen = []
    model = gpumaps.UMAP(max_iter=20, callbacks=[lambda trainer: seen.append(trainer.model().detach().clone())])
    model = model.fit(X[COPIES[:85]]).update(X[COPIES[85:]]) if grows else model.fit(X[COPIES])
    assert model.twins_ is not None and np.array_equal(seen[-1], model.embedding_)


def test_a_callback_reads_the_fit_in_progress_from_the_estimator_and_may_write_to_it(hurried):
    def look(trainer):
        assert model.loss_ is trainer.loss and model.model_ is trainer.model and len(model.twins_) == len(rows)
        model.looked_ = len(rows)

    model = gpumaps.UMAP(encoder="linear", max_iter=8, callbacks=[look])
    for rows in (X[COPIES], X[COPIES[:90]]):
        assert model.fit(rows).looked_ == len(rows)


def test_a_callback_sees_what_hooks_have_set_and_what_it_sets_lasts_through_refits():
    class Logging(gpumaps.UMAP):
        def make_plan(self, data):
            self.log = []
            return super().make_plan(data)

    def note(trainer):
        model.log.append(model.n_features_in_)
        model.stopped_ = True

    model = Logging(max_iter=5, callbacks=[note])
    for width in (4, 3, 2):
        assert model.fit(X[:, :width]).log == [width] and model.stopped_


def test_charges_weigh_the_far_end_of_each_edge():
    data, loss, Z, charges = Data(X), Springs(), torch.tensor(X[:, :2]), torch.tensor(X[:, 2])
    loss.prepare(data)
    weights = torch.tensor(loss.edges.to_scipy().toarray())
    expected = (weights * charges * torch.cdist(Z, Z).square().log1p()).sum()
    found = whole_batches(data)(0).edge_sum(Z, loss.edges, torch.log1p, charges=charges)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


def test_a_models_constrain_follows_each_step_and_is_given_its_rate():
    class Boxed(gpumaps.models.Coordinates):
        def constrain(self, learning_rate):
            rates.append(learning_rate)
            self.points.clamp_(-1, 1)

    data, loss, model, rates = Data(X), FuzzyCrossEntropy(), Boxed(torch.tensor(X[:, :2])), []
    loss.prepare(data)
    Trainer(model, loss, Plan([Phase(2, 0.5), Phase(1, 0.25)]), whole_batches(data)).run()
    assert rates == [0.5, 0.5, 0.25] and model().abs().max() == 1


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (gpumaps.UMAP(), ["map"]),
        (gpumaps.UMAP(n_init=2), ["map (start 1 of 2)", "map (start 2 of 2)"]),
        (gpumaps.UMAP(encoder="linear"), ["map", "warm start", "encoder"]),
        (gpumaps.UMAP(encoder=nn.Linear(4, 2), distill=0), ["encoder"]),
        (gpumaps.PCA(solver="gradient", max_iter=3), ["map"]),
        (gpumaps.SparsePCA(max_iter=3), ["map"]),
    ],
)
def test_stages_keep_the_names_by_which_a_checkpoint_finds_them(model, expected, hurried, monkeypatch):
    stages, run = [], Trainer.run
    monkeypatch.setattr(Trainer, "run", lambda trainer, *given: stages.append(trainer.stage) or run(trainer, *given))
    model.fit(X)
    assert stages == expected


def test_modules_and_prepared_losses_that_the_second_release_pickled_still_work():
    """Each was kept with what it gave. Never write the file again."""
    kept = pickle.loads((PICKLES / "modules_and_losses.pickle").read_bytes())
    assert len(kept["modules"]) == 5 and len(kept["losses"]) == 14
    for module, rows, points in kept["modules"]:
        torch.testing.assert_close(module(rows), points, rtol=1e-4, atol=1e-4)
    pinned = pickle.loads((PICKLES / "pinned_coordinates.pickle").read_bytes())
    with torch.no_grad():
        pinned.points += 1
        pinned.constrain(0.1)
    assert pinned()[:, 0].tolist() == [1, 0, 1]
    for loss, Z, value in kept["losses"]:
        assert loss(Z, whole_batches(Data(Z))(0)).item() == pytest.approx(value, rel=1e-3)
