"""The terms of a sum of losses: their names, schedules, learnt weights and latest values."""

import pickle
from copy import deepcopy
from itertools import pairwise

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

import gpumaps
from gpumaps.graph import Data
from gpumaps.losses import Batch, Density, KLDivergence, Reconstruction, Stress
from gpumaps.losses.decoders import without_decoders
from gpumaps.models import Coordinates
from gpumaps.training import Phase, Plan, Ramp, Trainer, whole_batches

X = load_iris().data[::2] + np.random.default_rng(0).normal(0, 0.01, (75, 4))
START = torch.randn(75, 2, generator=torch.Generator().manual_seed(0))


def trainer_of(loss, plan, callbacks=()):
    data = Data(X, seed=0)
    loss.prepare(data)
    return Trainer(Coordinates(START), loss, plan, whole_batches(data), callbacks)


def test_a_schedule_reaches_only_the_term_that_it_names():
    loss = KLDivergence(5) + 0.5 * KLDivergence(10) + 2 * Density()
    assert loss.names == ["KLDivergence_1", "KLDivergence_2", "Density"]
    schedules = {"KLDivergence_2.exaggeration": 3.0, "kl_divergence_1.weight": Ramp(0, 1)}
    trainer_of(loss, Plan([Phase(4, 0.1, loss=schedules)])).run()
    assert [term.exaggeration for term in loss.terms[:2]] == [1, 3] and loss.weights == [0.75, 0.5, 2]


@pytest.mark.parametrize(
    ("loss", "name", "message"),
    [
        (KLDivergence(5) + Stress(), "Stres.weight", "Unknown term 'Stres'.*Stress"),
        (KLDivergence(5) + Stress(), "Stress.exaggeration", "Stress has no number"),
        (KLDivergence(5), "KLDivergence.weight", "not a sum of losses"),
    ],
)
def test_a_schedule_for_what_is_not_there_is_refused(loss, name, message):
    with pytest.raises(ValueError, match=message):
        gpumaps.Map(loss=loss, plan=Plan([Phase(1, 0.1, loss={name: 1.0})])).fit(X)


def test_a_scheduled_weight_is_that_weight_in_fitting_saving_and_updating(tmp_path):
    def fitted(weight, **schedules):
        loss, plan = KLDivergence(5) + weight * KLDivergence(15), Plan([Phase(20, 0.3, loss=schedules)])
        return gpumaps.Map(loss=loss, plan=plan, init="random", n_init=2, random_state=0).fit(X[:65])

    fixed, scheduled = fitted(4), fitted(1, **{"KLDivergence_2.weight": 4.0})
    scheduled.save(tmp_path / "model")
    loaded = gpumaps.load(tmp_path / "model", loss=scheduled.loss)
    assert np.array_equal(scheduled.embedding_, fixed.embedding_)
    np.testing.assert_allclose(loaded.transform(X[65:]), fixed.transform(X[65:]), atol=1e-4)
    assert np.array_equal(scheduled.update(X[65:]).embedding_, fixed.update(X[65:]).embedding_)


def test_a_parameter_weighs_a_term_through_any_further_arithmetic():
    weight, first, second = torch.nn.Parameter(torch.tensor(0.5)), KLDivergence(5), Stress()
    loss = 3 * (first + weight * second * weight) + Reconstruction()
    loss = without_decoders(loss)
    loss.prepare(Data(X))
    a, b = first(START, Batch(75)), second(START, Batch(75))
    for _ in range(2):
        value = loss(START, Batch(75))
        torch.testing.assert_close(value, 3 * a + 3 * weight**2 * b)
        torch.testing.assert_close(torch.autograd.grad(value, weight)[0], 6 * weight * b)
        weight.data += 1
    assert [parameter is weight for parameter in loss.parameters()] == [True]


def test_a_learnt_weight_is_trained_and_saved(tmp_path):
    loss = KLDivergence(5) + torch.nn.Parameter(torch.tensor(2.0)) * Density()
    model = gpumaps.Map(loss=loss, max_iter=5, learning_rate=0.1, random_state=0).fit(X[:65])
    (learnt,) = model.loss_.parameters()
    assert 1.5 < learnt.item() < 1.9 and next(loss.parameters()).item() == 2
    model.save(tmp_path / "model")
    loaded = gpumaps.load(tmp_path / "model", loss=loss)
    np.testing.assert_allclose(loaded.transform(X[65:]), model.transform(X[65:]), atol=1e-4)
    assert next(loaded.loss_.parameters()).item() == learnt.item()


@pytest.mark.parametrize("weight", [torch.nn.Parameter(torch.zeros(())).exp(), torch.nn.Parameter(torch.ones(2))])
def test_a_weight_that_could_not_be_trained_is_refused(weight):
    with pytest.raises(TypeError, match="Parameter of shape"):
        weight * Stress()


def test_a_bound_step_keeps_each_terms_latest_value():
    loss, seen = KLDivergence(5) + 0.5 * KLDivergence(10), []
    assert loss.latest_terms() == KLDivergence().latest_terms() == {}

    def note(trainer):
        seen.append((trainer.model.points.detach().clone(), loss.latest_terms()))

    note.every = 1
    trainer = trainer_of(loss, Plan([Phase(4, 0.1)]), [note])
    trainer.run()
    assert trainer._is_bound()
    for (before, _), (_, values) in pairwise(seen):
        assert list(values) == loss.names and not any(value.requires_grad for value in values.values())
        torch.testing.assert_close(list(values.values()), [term(before, Batch(75)) for term in loss.terms])
    assert pickle.loads(pickle.dumps(deepcopy(loss))).latest_terms() == seen[-1][1]


def test_the_terms_are_known_in_the_step_in_which_a_loss_stops_binding():
    class Wavering(KLDivergence):
        def forward(self, Z, batch):
            value = super().forward(Z, batch)
            return value.abs() if self.exaggeration > 1 else value

    loss = KLDivergence(5) + Wavering(10)
    trainer = trainer_of(loss, Plan([Phase(2, 0.1), Phase(1, 0.1, loss={"Wavering.exaggeration": 2.0})]))
    last, values = trainer.run()["loss"][-1], loss.latest_terms().values()
    assert trainer._is_bound() is False and sum(values).item() == pytest.approx(last)
    assert not any(value.requires_grad for value in values)


def test_an_update_reports_the_terms_within_its_tethered_loss():
    seen = []
    model = gpumaps.Map(loss=KLDivergence(5) + Density(), max_iter=10, random_state=0).fit(X[:65])
    model.set_params(callbacks=[lambda trainer: seen.append(list(trainer.loss.latest_terms()))]).update(X[65:])
    assert seen[-1] == ["KLDivergence", "Density"]


def test_the_log_has_each_term():
    model = gpumaps.Map(loss=KLDivergence(perplexity=5) + 0.25 * Stress(), max_iter=25, random_state=0).fit(X)
    log = model.log_.pivot(index="step", columns="name", values="value").dropna()
    assert list(log.index) == [10, 20, 25]
    np.testing.assert_allclose(log["KLDivergence"] + 0.25 * log["Stress"], log["loss"], rtol=1e-5)
