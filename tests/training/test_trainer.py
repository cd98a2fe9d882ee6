from functools import partial

import numpy as np
import pytest
import torch

from gpumaps import Loss
from gpumaps.losses import Batch
from gpumaps.models import Coordinates
from gpumaps.ops import use_backend
from gpumaps.training import Adam, EarlyStopping, Momentum, Phase, Plan, Ramp, Trainer

START = torch.randn(20, 2, generator=torch.Generator().manual_seed(0)) * 3


class Bowl(Loss):
    def __init__(self):
        super().__init__()
        self.depth, self.seen = 1.0, []

    def forward(self, Z, batch):
        self.seen.append(self.depth)
        return 1 + self.depth * (Z - 1).square().sum()


def trainer(plan, loss=None, callbacks=()):
    return Trainer(Coordinates(START), loss or Bowl(), plan, lambda step: Batch(20, step), callbacks)


def trained(plan):
    finished = trainer(plan)
    finished.run()
    return finished.model().detach()


@pytest.mark.parametrize(
    ("optimizer", "rate"), [(Adam, 0.5), (Momentum, 0.1), (torch.optim.SGD, 0.2), (torch.optim.LBFGS, 1.0)]
)
def test_every_optimiser_finds_the_minimum(optimizer, rate):
    assert torch.allclose(trained(Plan([Phase(200, Ramp(rate, 0))], optimizer)), torch.ones(20, 2), atol=0.01)


def test_our_rules_equal_torchs():
    phases = [Phase(15, 0.05)]
    options = {"betas": (0.8, 0.9), "eps": 1e-12}
    pairs = [
        (partial(Adam, **options), partial(torch.optim.Adam, **options)),
        (partial(Momentum, gains=False), partial(torch.optim.SGD, momentum=0.8)),
    ]
    for ours, theirs in pairs:
        assert torch.allclose(trained(Plan(phases, ours)), trained(Plan(phases, theirs)), atol=1e-4)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_gains_and_the_step_limit(backend):
    points = START.double().numpy().copy()
    velocity, gains = np.zeros_like(points), np.ones_like(points)
    for _ in range(12):
        gradient = 2 * (points - 1)
        gains = np.where(gradient * velocity < 0, gains + 0.2, np.maximum(gains * 0.8, 0.01))
        velocity = 0.8 * velocity - 0.1 * gains * gradient
        velocity *= np.minimum(1, 0.5 / np.linalg.norm(velocity, axis=1, keepdims=True))
        points += velocity
    with use_backend(backend):
        assert np.allclose(trained(Plan([Phase(12, 0.1)], partial(Momentum, max_step=0.5))), points, atol=1e-4)


def test_phases_set_the_loss_and_the_history_has_every_step():
    loss = Bowl()
    plan = Plan(
        [Phase(2, 0.0, loss={"depth": 5}), Phase(0, 1.0), Phase(3, 0.0, loss={"depth": Ramp(8, 1, "geometric")})]
    )
    history = trainer(plan, 1 * loss).run()
    assert loss.seen == pytest.approx([5, 5, 8, 4, 2])
    assert history["step"] == [1, 2, 3, 4, 5]
    assert history["loss"] == pytest.approx([1 + depth * (START - 1).square().sum().item() for depth in loss.seen])
    with pytest.raises(ValueError, match="'dpeth'"):
        trainer(Plan([Phase(1, 0.1, loss={"dpeth": 1})]))


def test_a_callback_is_called_when_due_and_can_stop():
    steps = []

    def watch(running):
        steps.append((running.step, len(running.history["loss"])))
        return running.step >= 21

    watch.every = 7
    assert len(trainer(Plan([Phase(100, 0.1)]), callbacks=[watch]).run()["step"]) == 21
    assert steps == [(7, 7), (14, 14), (21, 21)]


def test_training_stops_once_the_loss_has_settled():
    history = trainer(Plan([Phase(5000, 0.1)], torch.optim.SGD, tolerance=1e-4)).run()
    assert len(history["step"]) < 200
    assert history["loss"][-1] == pytest.approx(1, abs=1e-3)


def test_early_stopping_returns_to_the_best_weights():
    scores, seen = iter([3, 1, 2, 2, 0]), []

    def score():
        seen.append(running.model().detach().clone())
        return next(scores)

    running = trainer(Plan([Phase(100, 0.1)]), callbacks=[EarlyStopping(score, every=5, patience=2)])
    assert len(running.run()["step"]) == 20
    assert torch.equal(running.model(), seen[1])


@pytest.mark.parametrize(
    ("poison", "what"), [(lambda Z: Z.sum() * torch.nan, "loss"), (lambda Z: (Z - Z.detach()).sqrt().sum(), "gradient")]
)
def test_a_non_finite_step_is_named(poison, what):
    class Poisoned(Bowl):
        def forward(self, Z, batch):
            return super().forward(Z, batch) + (poison(Z) if len(self.seen) == 13 else 0)

    with pytest.raises(FloatingPointError, match=rf"The {what} of Poisoned is not finite at step 13\."):
        trainer(Plan([Phase(50, 0.1)]), Poisoned()).run()


@pytest.mark.parametrize(
    ("result", "steps"), [(True, 10), (np.True_, 10), (torch.tensor(True), 10), (7, 30), ("x", 30), (START, 30)]
)
def test_only_true_from_a_callback_ends_training(result, steps):
    assert len(trainer(Plan([Phase(30, 0.1)]), callbacks=[lambda _: result]).run()["step"]) == steps


def test_early_stopping_starts_afresh_with_each_training():
    scores = iter([3, 2, 4, 5, 9, 8, 7, 7, 7])
    stopping = EarlyStopping(lambda: next(scores), every=10, patience=2)
    steps = [len(trainer(Plan([Phase(90, 0.1)]), callbacks=[stopping]).run()["step"]) for _ in range(2)]
    assert (steps, stopping.scores) == ([40, 50], [9, 8, 7, 7, 7])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Ramp(1, 2, "geometrik"), "shape"),
        (lambda: Ramp(1, 0, "geometric"), "meet 0"),
        (lambda: Ramp(-1, 1, "geometric"), "meet 0"),
        (lambda: Ramp(1, 2, until=0), "until"),
        (lambda: Phase(-1, 0.1), "steps"),
        (lambda: Phase(10, "fast"), "learning_rate"),
        (lambda: Plan(Phase(10, 0.1)), "phases"),
        (lambda: Plan([], patience=0), "patience"),
    ],
)
def test_a_bad_plan_is_refused_when_it_is_written(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
