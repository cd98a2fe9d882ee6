"""A bound step gives what autograd does, and no loss can tell the difference."""

import pickle
from copy import deepcopy

import numpy as np
import pytest
import torch

import gpumaps
from gpumaps.graph import Data, fuzzy_affinities
from gpumaps.models import Coordinates
from gpumaps.ops import Edges, combine
from gpumaps.training import Momentum, Phase, Plan, Ramp, Trainer, whole_batches

N = 60
ROWS = np.random.default_rng(0).normal(size=(N, 5)).astype("float32")
START = torch.tensor(ROWS[:, :2])
FACTORS = torch.linspace(0.5, 2, N)


def cauchy(s):
    return 1 / (1 + s)


class Joined(gpumaps.Loss):
    """Three sums near 1, the last by rows, and `join(loss, Z, batch, *sums)`."""

    def __init__(self, join):
        super().__init__()
        self.join, self.weight, self.calls, self.log = join, 1.0, 0, []
        self.register_buffer("memory", torch.ones(N))
        self.register_buffer("mean", torch.ones(()))

    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(5))
        self.directed = Edges.from_rows(data.neighbors(3).indices)

    def forward(self, Z, batch):
        self.calls += 1
        pull = batch.edge_sum(Z, self.edges, torch.log1p) / N
        push = batch.sampled_sum(Z, cauchy, weights=self.memory) / N**2
        return self.join(self, Z, batch, pull, push, batch.edge_sum(Z, self.directed, cauchy, per_row=True))


def trainer_of(join, is_bound=None, callbacks=(), optimizer=Momentum):
    data, loss = Data(ROWS, device=torch.device("cpu"), seed=0), Joined(join)
    loss.prepare(data)
    plan = Plan([Phase(6, 0.1, loss={"weight": Ramp(0.5, 2)})], optimizer)
    trainer = Trainer(Coordinates(START), loss, plan, whole_batches(data), callbacks)
    trainer._bound.is_bound = is_bound
    return trainer


def both_ways(join, **options):
    """The trainer that may bind, once it has been seen to end where autograd does."""
    ours, plain = (trainer_of(join, is_bound, **options) for is_bound in (None, False))
    np.testing.assert_allclose(ours.run()["loss"], plain.run()["loss"], rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(ours.model.points - START, plain.model.points - START, rtol=1e-3, atol=1e-6)
    torch.testing.assert_close(ours.loss.state_dict(), plain.loss.state_dict())
    assert (ours.model.points - START).abs().max() > 1e-4 and ours.loss.calls == plain.loss.calls
    return ours


def in_place(loss, Z, batch, a, b, rows):
    total = a * 1
    total += b
    total *= loss.weight
    total -= rows.mean()
    total /= 3
    return total


def remembering(loss, Z, batch, a, b, rows):
    batch.remember(loss.memory, rows)
    charges = loss.memory / b.detach()
    return a + b + batch.edge_sum(Z, loss.directed, cauchy, one_sided=True, charges=charges) / N


def changing_what_it_gave(loss, Z, batch, a, b, rows):
    total = (a + loss.mean).log() + b
    loss.mean.mul_(2)
    loss.memory.mul_(1.5)
    return total


def logging(loss, Z, batch, a, b, rows):
    loss.log.append(a.detach())
    return a + b


def running_mean_in_a_buffer(loss, Z, batch, a, b, rows):
    loss.mean, loss.memory = 0.5 * loss.mean + b.detach(), rows.detach()
    return a + b / loss.mean + batch.edge_sum(Z, loss.directed, cauchy, one_sided=True, charges=loss.memory) / N


def without_gradient(loss, Z, batch, a, b, rows):
    with torch.no_grad():
        factor = a * b
    return factor * a + b


BOUND = {
    "scheduled": lambda loss, Z, batch, a, b, rows: (a + loss.weight * b - np.float32(3) * a * b) / 7,
    "reflected": lambda loss, Z, batch, a, b, rows: 2 / a + (1 - b) * -a + np.float64(2) ** b,
    "functions": lambda loss, Z, batch, a, b, rows: a.log() - torch.exp(b) * a.sqrt() + b.square() + a.log1p(),
    "powers": lambda loss, Z, batch, a, b, rows: a**2 + a**b + (0 * b) ** 0 + b.reciprocal(),
    "clamped": lambda loss, Z, batch, a, b, rows: (b - a).clamp(min=0).sqrt() + torch.clamp(a, 1, 9) + b.clamp(max=a),
    "detached": lambda loss, Z, batch, a, b, rows: (
        (a + b).detach() + a * b - (a * b).detach() + (0 * a).sqrt().detach()
    ),
    "by rows": lambda loss, Z, batch, a, b, rows: batch.row_sum((FACTORS * rows - a).clamp(max=b).square() / b) / N,
    "a number over rows": lambda loss, Z, batch, a, b, rows: (FACTORS * a + 2 / rows).clamp(min=2).mean() + b,
    "a sum alone": lambda loss, Z, batch, a, b, rows: batch.edge_sum(Z, loss.directed, cauchy),
    "all pairs": lambda loss, Z, batch, a, b, rows: a + batch.all_pairs_sum(Z, cauchy, per_row=True).log().mean(),
    "a changing function": lambda loss, Z, batch, a, b, rows: batch.edge_sum(Z, loss.edges, lambda s: s**loss.weight),
    "a branch on a schedule": lambda loss, Z, batch, a, b, rows: a + b if loss.weight < 1 else a * rows.sum(),
    "a count of steps": lambda loss, Z, batch, a, b, rows: a + loss.calls * b,
    "a draw": lambda loss, Z, batch, a, b, rows: a + batch.rng.random() * b,
    "combine": lambda loss, Z, batch, a, b, rows: combine(lambda x, y: x * y, a, b),
    "in place": in_place,
    "logging": logging,
    "a running mean in a buffer": running_mean_in_a_buffer,
    "a number remembered": lambda loss, Z, batch, a, b, rows: a + b / loss.mean.copy_(0.5 * b.detach() + loss.mean),
    "asking for a tensor": lambda loss, Z, batch, a, b, rows: a + b / (b.detach() if torch.is_tensor(b) else b),
    "remembering": remembering,
    "changing what it gave": changing_what_it_gave,
}


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x)
    backward = staticmethod(lambda context, upstream: -upstream)


class Doubled(Reversed):
    forward = staticmethod(lambda context, x: 2 * x)


def running_mean(loss, Z, batch, a, b, rows):
    loss.mean.data = 0.9 * loss.mean.data + 0.1 * b.detach()
    return a + b / loss.mean


def reading_what_it_remembered(loss, Z, batch, a, b, rows):
    batch.remember(loss.memory, rows)
    return a + b * loss.memory.mean()


def through_an_alias(loss, Z, batch, a, b, rows):
    loss.memory.data.copy_(rows.detach())
    return a + b * (rows / loss.memory).mean()


def changing_what_was_detached(loss, Z, batch, a, b, rows):
    detached = a.detach()
    a += (loss.calls - 1) * b
    return a / detached + b


def with_effects_before_a_read(loss, Z, batch, a, b, rows):
    loss.log.append(a.detach())
    loss.mean = 0.5 * loss.mean + b.detach()
    batch.remember(loss.memory, rows + 1)
    loss.mean += 1
    charged = batch.edge_sum(Z, loss.directed, cauchy, one_sided=True, charges=rows.detach()) / N
    return a + charged + (b / loss.mean if loss.mean > 0 else b) + batch.sampled_sum(Z, cauchy) / N**2


def printing(loss, Z, batch, a, b, rows):
    with torch.no_grad():
        assert f"{a:.3f}"[0].isdigit() and repr(b).startswith("tensor(") and torch.tensor([a, b]).all()
    return a + b


def penalised(loss, Z, batch, a, b, rows):
    return a + torch.autograd.grad(b, Z, create_graph=True)[0].square().sum()


UNBOUND = {
    "the points themselves": lambda loss, Z, batch, a, b, rows: a + b + Z.square().mean(),
    "changed points": lambda loss, Z, batch, a, b, rows: a + batch.edge_sum(2 * Z, loss.edges, cauchy),
    "another function": lambda loss, Z, batch, a, b, rows: a.sin() + torch.stack([a, b]).max(),
    "a branch on a sum": lambda loss, Z, batch, a, b, rows: a * b if b > 0 else a,
    "a number read": lambda loss, Z, batch, a, b, rows: a * b.item(),
    "float64": lambda loss, Z, batch, a, b, rows: a + (rows * FACTORS.double()).mean(),
    "an option": lambda loss, Z, batch, a, b, rows: torch.add(a, b, alpha=3),
    "a gradient reversed": lambda loss, Z, batch, a, b, rows: a + Reversed.apply(b),
    "a gradient of its own": lambda loss, Z, batch, a, b, rows: a + Doubled.apply(b),
    "a second derivative": penalised,
    "without gradient": without_gradient,
    "a running mean": running_mean,
    "through an alias": through_an_alias,
    "changing what was detached": changing_what_was_detached,
    "effects before a read": with_effects_before_a_read,
    "printing": printing,
    "reading what it remembered": reading_what_it_remembered,
}


@pytest.mark.parametrize("name", [*BOUND, *UNBOUND])
def test_a_loss_trains_as_under_autograd_and_is_called_once_a_step(name):
    trainer = both_ways((BOUND | UNBOUND)[name])
    assert trainer.state_dict()["is_bound"] == (name in BOUND)
    assert trainer.loss.calls == 6 and all(type(entry) is torch.Tensor for entry in trainer.loss.log)


# The one that is left out shows only in the first step, which is watched.
@pytest.mark.parametrize("name", sorted(UNBOUND.keys() - {"reading what it remembered"}))
def test_a_loss_may_turn_to_what_cannot_be_bound(name):
    def join(loss, Z, batch, a, b, rows):
        return a + b if loss.calls < 4 else UNBOUND[name](loss, Z, batch, a, b, rows)

    trainer = both_ways(join)
    assert trainer.state_dict()["is_bound"] is False
    assert len(trainer.loss.log) in (0, 3) and all(type(entry) is torch.Tensor for entry in trainer.loss.log)


@pytest.mark.parametrize("meddle", [lambda Z: Z.register_hook(torch.neg), lambda Z: setattr(Z, "data", Z.data / 2)])
def test_a_later_forward_may_change_the_points_or_hook_them(meddle):
    def join(loss, Z, batch, a, b, rows):
        if loss.calls == 4:
            meddle(Z)
        return batch.edge_sum(Z, loss.edges, torch.log1p) / N

    both_ways(join)


def test_a_sum_that_is_first_kept_in_a_later_step_serves_as_its_value():
    def join(loss, Z, batch, a, b, rows):
        return logging(loss, Z, batch, a, b, rows) if loss.calls > 3 else a + b

    ours, plain = both_ways(join), trainer_of(join, False)
    plain.run()
    kept, truth = ours.loss.log[0], plain.loss.log[0]
    torch.testing.assert_close(torch.stack(ours.loss.log), torch.stack(plain.loss.log))
    assert type(kept) is torch.Tensor
    copies = (
        float(kept),
        kept.item(),
        float(f"{kept:.6f}"),
        1 * kept,
        pickle.loads(pickle.dumps(kept)),
        deepcopy(kept),
    )
    assert [float(copy) for copy in copies] == pytest.approx([float(truth)] * 6, rel=1e-5)


def test_a_callback_may_change_the_loss_the_points_and_their_gradient():
    def meddle(trainer):
        trainer.loss.join = BOUND["functions" if trainer.step % 2 else "by rows"]
        trainer.model.points.data = trainer.model.points.data * 1.01
        if trainer.step == 4:
            trainer.model.points.register_hook(lambda gradient: -gradient)

    meddle.every = 1
    both_ways(BOUND["scheduled"], callbacks=[meddle])


def test_a_line_search_is_served():
    trainer = both_ways(BOUND["a sum alone"], optimizer=lambda parameters: torch.optim.LBFGS(parameters, max_iter=2))
    assert trainer.state_dict()["is_bound"]


@pytest.mark.parametrize("name", ["functions", "remembering"])
def test_a_resumed_training_has_the_same_bits(name):
    def stop(trainer):
        states.append(deepcopy(trainer.state_dict()))

    stop.every, states = 3, []
    unbroken, resumed = trainer_of(BOUND[name], callbacks=[stop]), trainer_of(BOUND[name])
    unbroken.run()
    resumed.load_state_dict(states[0])
    assert resumed.run() == unbroken.history and torch.equal(resumed.model.points, unbroken.model.points)


def test_a_fault_in_a_later_step_is_the_losss_own():
    with pytest.raises(ZeroDivisionError):
        trainer_of(lambda loss, Z, batch, a, b, rows: a + b * (1 / (loss.calls < 3))).run()
    with pytest.raises(FloatingPointError, match=r"The loss .* at step 3"):
        trainer_of(lambda loss, Z, batch, a, b, rows: a + b / (loss.calls < 3)).run()


@pytest.mark.filterwarnings("ignore:MAP IT's rule")
@pytest.mark.parametrize("terms", [{}, {"global_weight": 1, "density_weight": 1}], ids=["plain", "with terms"])
@pytest.mark.parametrize("name", ["UMAP", "TSNE", "MAPIT", "PaCMAP", "TriMap", "LargeVis"])
def test_the_methods_are_bound_to_the_end(name, terms):
    seen = []
    rows = np.random.default_rng(0).normal(size=(150, 5))
    callbacks = [lambda trainer: seen.append(trainer.state_dict()["is_bound"])]
    getattr(gpumaps, name)(max_iter=40, device="cpu", random_state=0, callbacks=callbacks, **terms).fit(rows)
    assert seen == [True] * 4
