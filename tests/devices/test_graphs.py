"""Bound steps as CUDA graphs: on the simulated device, whose replays freeze every argument, and on a real card."""

import runpy
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import gpumaps
from gpumaps.graph import fuzzy_affinities
from gpumaps.losses.base import graphs_of
from gpumaps.runs import doctor
from gpumaps.training import Phase, Plan, Ramp
from gpumaps.training.binding.replay import Replay

COUNTING = runpy.run_path(str(Path(__file__).with_name("count_launches.py")))
ROWS = COUNTING["ROWS"][:40]

pytestmark = [
    pytest.mark.skipif(not find_spec("triton"), reason="needs Triton"),
    pytest.mark.filterwarnings("ignore:MAP IT's rule", "ignore:.*collapsed"),
]


class Springs(gpumaps.Loss):
    repulsion = 1.0

    def prepare(self, data):
        self.edges = fuzzy_affinities(data.neighbors(5))

    def forward(self, Z, batch):
        pull = batch.edge_sum(Z, self.edges, torch.log1p)
        push = batch.sampled_sum(Z, lambda s: 1 / (1 + s))
        return (pull + self.repulsion * torch.log(push)) / batch.n


class Ramped(gpumaps.Map):
    def make_plan(self, data):
        return Plan([Phase(self.max_iter, Ramp(0.5, 0.1), loss={"repulsion": Ramp(0.5, 1.5)})])


METHODS = {
    "UMAP": gpumaps.UMAP,
    "t-SNE": lambda: gpumaps.TSNE(perplexity=3, repulsion="mesh"),
    "MAP IT": lambda: gpumaps.MAPIT(perplexity=3, n_neighbors=3, repulsion="mesh"),
    "PaCMAP": lambda: gpumaps.PaCMAP(n_neighbors=4),
    "one's own": lambda: Ramped(loss=Springs()),
}


@pytest.fixture
def card(device):
    real = nullcontext(SimpleNamespace(device=device))
    with real if device.type == "cuda" else COUNTING["recording"]() as recorder:
        yield recorder


@pytest.fixture
def simulated(device):
    if device.type == "cuda":
        pytest.skip("needs Triton's interpreter")
    with COUNTING["recording"]() as recorder:
        yield recorder


def fit(name, card, steps=7, after_each=lambda trainer: None):
    replays = []

    def callback(trainer):
        replays.append(trainer._bound.replay)
        after_each(trainer)

    callback.every = 1
    model = METHODS[name]().set_params(max_iter=steps, callbacks=[callback], random_state=0)
    return model.set_params(device=card.device, backend="triton").fit(ROWS), replays[-1]


@pytest.mark.parametrize("name", METHODS)
def test_replays_follow_schedules_and_draws_as_launches_do(card, monkeypatch, name):
    model, replay = fit(name, card, steps=8)
    assert replay.n_replays and replay.fault is None
    monkeypatch.setattr(Replay, "run", lambda self, tape, result: tape.run(result))
    launched, _ = fit(name, card, steps=8)
    np.testing.assert_allclose(model.embedding_, launched.embedding_, rtol=1e-5)
    np.testing.assert_allclose(model.history_["loss"], launched.history_["loss"], rtol=1e-5)


def test_a_loss_of_ones_own_takes_one_graph_and_never_waits(simulated):
    steps = COUNTING["record_steps"](Ramped, {"loss": Springs(), "max_iter": 6})
    assert [step.launches for step in steps[-2:]] == [
        ["copy_", "graph", "clone", "clone", "sum", "triton _adam_step"]
    ] * 2
    assert steps[-1].waits == []


def test_a_graph_is_dropped_with_the_layouts_that_it_reads(simulated):
    def forget(trainer):
        if trainer.step == 5:
            graphs_of(trainer.loss)[0].forget_derived()

    _, replay = fit("one's own", simulated, steps=9, after_each=forget)
    assert (len(simulated.graphs), replay.n_replays) == (2, 2)


def refuse(*arguments, **options):
    raise RuntimeError("the driver refuses")


def frozen(graph):
    """A replay that gives what the capture's own step would."""
    for *_, results in graph.calls:
        for result in results:
            result.fill_(1)


@pytest.mark.parametrize(
    ("part", "fault", "reason"), [("capture_begin", refuse, "the driver refuses"), ("replay", frozen, "differs")]
)
def test_a_fit_goes_on_without_a_graph_that_fails_and_the_doctor_says_why(simulated, monkeypatch, part, fault, reason):
    sound, _ = fit("one's own", simulated)
    monkeypatch.setattr(type(simulated.graphs[0]), part, fault)
    with pytest.warns(RuntimeWarning, match=f"CUDA graph .*{reason}") as caught:
        model, replay = fit("one's own", simulated)
    assert len(caught) == 1 and not replay.n_replays
    np.testing.assert_array_equal(model.embedding_, sound.embedding_)
    verdict = doctor._graph_verdict(simulated.device)
    assert verdict.startswith("FAILED") and reason in verdict


def test_the_doctor_passes_graphs_that_work(card):
    assert doctor._graph_verdict(card.device) == "ok"
