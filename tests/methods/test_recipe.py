"""What a recipe and a loss of a user's own may rely on."""

import inspect

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

import gpumaps
from gpumaps.graph import Data
from gpumaps.losses import FuzzyCrossEntropy, Stress
from gpumaps.losses.registry import named_losses
from gpumaps.training import Phase, Plan, Trainer

X = load_iris().data


@pytest.fixture(autouse=True)
def _own_methods_are_forgotten(monkeypatch):
    monkeypatch.setattr("gpumaps.methods.core.estimator.METHODS", {})


@pytest.mark.parametrize(
    "model",
    [gpumaps.MDS(solver="classical"), gpumaps.Isomap(), gpumaps.LaplacianEigenmaps(), gpumaps.LLE(), gpumaps.PCA()],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The neighbour graph has")
def test_a_closed_form_needs_no_trainer(model, monkeypatch):
    monkeypatch.setattr(Trainer, "__init__", None)
    assert model.fit(X).history_ == {"step": [], "loss": []}


def test_a_users_closed_form_is_the_map():
    class FirstColumns(gpumaps.Recipe):
        def make_loss(self):
            return Stress()

        def solve(self, data):
            return torch.tensor(data.X[:, :2], dtype=torch.float32)

    np.testing.assert_allclose(FirstColumns().fit_transform(X), X[:, :2], rtol=1e-6)
    with pytest.raises(ValueError, match="closed-form"):
        FirstColumns(pinned={0: [0, 0]}).fit(X)


def test_an_encoders_steps_and_rate_do_not_reach_the_free_maps_plan():
    seen = []

    class Mine(gpumaps.Recipe):
        def make_loss(self):
            return FuzzyCrossEntropy()

        def make_plan(self, data):
            seen.append((self.steps(7), self.learning_rate))
            return Plan([Phase(3, 0.1)])

    for encoder in (None, "linear"):
        model = Mine(encoder=encoder, max_iter=8, learning_rate=0.01).fit(X)
    assert seen == [(8, 0.01), (7, None)]
    assert (model.max_iter, model.learning_rate, model.n_iter_) == (8, 0.01, 2)


@pytest.mark.parametrize("kind", named_losses().values())
@pytest.mark.filterwarnings("ignore:.*is too large for")
def test_preparing_on_few_rows_changes_no_argument_of_a_loss(kind):
    loss = kind()
    before = {name: getattr(loss, name) for name in inspect.signature(kind).parameters if hasattr(loss, name)}
    loss.prepare(Data(X[::19]))
    assert before and {name: getattr(loss, name) for name in before} == before


@pytest.mark.parametrize("tolerates", [True, False])
def test_a_loss_decides_on_jitter_and_is_told_to_forget_the_rows(tolerates):
    class Holding(FuzzyCrossEntropy):
        tolerates_jitter = tolerates

        def prepare(self, data):
            super().prepare(data)
            self.rows = data.X

        def forget_rows(self):
            self.rows = None

    model = gpumaps.Map(loss=2 * Holding(), encoder={"hidden": [4]}, max_iter=8).fit(X)
    assert (model.model_.jitter > 0) == tolerates
    assert model.loss_.terms[0].rows is None
