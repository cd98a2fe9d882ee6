"""A user's own classes, and plans, in a config."""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_iris

import gpumaps
from gpumaps.cli import main
from gpumaps.config import load_config, make_config
from gpumaps.config.method import build_estimator
from gpumaps.config.own_code import made
from gpumaps.losses import FuzzyCrossEntropy, KLDivergence
from gpumaps.runs import run
from gpumaps.training import Momentum, Phase, Plan, Ramp

MODULE = """
import os, signal
from pathlib import Path
import torch
from torch import nn
import gpumaps
from gpumaps.models import Constraint

Path("imported").touch()

class Small(nn.Sequential):
    def __init__(self, width=4, n_outputs=2):
        super().__init__(nn.Conv2d(1, width, 3), nn.ReLU(), nn.Flatten(), nn.Linear(36 * width, n_outputs))

class Back(nn.Linear):
    def __init__(self):
        super().__init__(2, 64)

class Near(gpumaps.Loss):
    def __init__(self, power=1):
        super().__init__()
        self.power = power

    def forward(self, Z, batch):
        return Z.square().sum(dim=1).pow(self.power).mean()

class Strip(Constraint):
    def project(self, Z):
        return Z.clamp(-3, 3)

class Stop:
    def __call__(self, trainer):
        if trainer.step == 20 and Path("stop").exists():
            Path("stop").unlink()
            os.kill(os.getpid(), signal.SIGINT)

class Mine(gpumaps.Recipe):
    reach: int = 5

    def make_loss(self):
        return gpumaps.losses.FuzzyCrossEntropy(n_neighbors=self.reach)

class UMAP(Mine):
    pass

def apart(a, b):
    return abs(a - b).sum()
"""
CONFIG = """
data: {path: rows.npy, image_shape: [8, 8]}
method:
  name: map
  encoder: {class: own.Small, width: 3}
  loss: {fuzzy_cross_entropy: {}, near: {class: own.Near, power: 1, weight: 0.001}}
  constraint: {class: own.Strip}
  callbacks: [{class: own.Stop}]
  optimizer: {class: torch.optim.AdamW, weight_decay: 0.1}
  max_iter: 80
  distill: 0.5
output: run
"""
X = load_digits().data[:150].astype(np.float32) / 16


@pytest.fixture(autouse=True)
def _own_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})
    Path("own.py").write_text(MODULE)
    Path("c.yaml").write_text(CONFIG)
    np.save("rows.npy", X)
    yield
    sys.modules.pop("own", None)


def points(path):
    return pd.read_csv(path)[["z1", "z2"]].to_numpy()


def test_a_run_of_own_classes_is_stopped_resumed_exported_and_grown(capsys):
    assert main(["run", "c.yaml", "output=whole", "--trust-code"]) == 0
    Path("stop").touch()
    torch.manual_seed(1)
    assert main(["run", "c.yaml", "--trust-code"]) == 130
    assert main(["run", "c.yaml", "--trust-code", "--resume"]) == 0
    assert "after step 20" in capsys.readouterr().out
    assert_array_equal(Z := points("run/embedding.csv"), points("whole/embedding.csv"))
    assert np.abs(Z).max() <= 3

    assert main(["transform", "run", "rows.npy", "--out", "placed.csv", "--trust-code"]) == 0
    assert_allclose(points("placed.csv"), Z, atol=1e-4)
    assert main(["export", "run", "m.onnx", "--trust-code"]) == 0
    assert_allclose(onnxruntime.InferenceSession("m.onnx").run(None, {"rows": X})[0], Z, atol=1e-4)
    np.save("more.npy", load_digits().data[150:200] / 16)
    assert main(["update", "run", "more.npy", "--out", "grown", "--trust-code"]) == 0
    assert len(points("grown/embedding.csv")) == 200

    del sys.modules["own"]
    Path("imported").unlink()
    capsys.readouterr()
    for command in (
        ["run", "c.yaml", "output=other"],
        ["run", "run/config.yaml", "--resume"],
        ["compare", "c.yaml"],
        ["transform", "run", "rows.npy", "--out", "other.csv"],
        ["update", "run", "more.npy", "--out", "other"],
        ["export", "run", "other.onnx"],
    ):
        assert main(command) == 2
        said = capsys.readouterr().err
        assert all(word in said for word in ("own.Small", "own.Near", "own.Strip", "--trust-code")), said
    assert main(["report", "run"]) == 0
    assert main(["embed", "rows.npy", "--out", "run", "--resume", "--trust-code"]) == 2  # It is another run.
    assert not Path("imported").exists()


def test_a_module_that_is_loaded_already_needs_trust_too(capsys):
    assert main(["embed", "iris", "method.callbacks=[{class: os.mkdir, path: made}]"]) == 2
    assert "os.mkdir" in capsys.readouterr().err
    assert not Path("made").exists()


@pytest.mark.parametrize(
    "keys",
    [
        ["method={class: own.Mine, reach: 4}"],
        ["method.name=own:Mine"],
        ["method.metric={function: own.apart}"],
        ["method.encoder={class: torch.nn.Linear, in_features: 64, out_features: 2}"],
        ["method.encoder={class: own.Small, n_outputs: 16, head: anchors}"],
        ["method.name=autoencoder", "method.decoder={class: own.Back}"],
    ],
)
def test_each_kind_places_rows_and_is_reported(keys):
    np.save("rows.npy", X[:40].reshape(-1, 8, 8))
    assert main(["embed", "rows.npy", "--out", "run", "--trust-code", *keys, "method.max_iter=20"]) == 0
    assert main(["transform", "run", "rows.npy", "--out", "placed.csv", "--trust-code"]) == 0
    assert_allclose(points("placed.csv"), points("run/embedding.csv"), atol=1e-3)
    assert main(["report", "run", "--trust-code"]) == 0


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("encoder={class: absent.Net}", "Cannot import absent.Net"),
        ("encoder={class: own.Small, depth: 3}", "own.Small cannot take.*depth"),
        ("encoder={class: Small}", "no import path"),
        ("name=own.Small", "subclass of gpumaps.Recipe"),
        ("name=own.UMAP", "no built-in method"),
        ("optimizer=adan", "adam"),
        ("plan={phases: [{steps: 5}]}", "needs the keys steps and learning_rate"),
        ("plan={phases: [{steps: 5, learning_rate: {start: 1, stopp: 0}}]}", "stop"),
    ],
)
def test_faults_are_named(key, message):
    with pytest.raises(ValueError, match=message):
        build_estimator(load_config("c.yaml", [f"method.{key}"]), trust_code=True)


def test_a_written_plan_is_the_plan_of_python():
    Path("p.yaml").write_text("""
data: {name: iris}
method:
  name: map
  loss: kl_divergence
  plan:
    optimizer: {name: momentum, gains: false}
    phases:
      - {steps: 10, learning_rate: 20, loss: {exaggeration: 12}, optimizer: {momentum: 0.5}}
      - {steps: 20, learning_rate: {start: 20, stop: 1, shape: cosine}, loss: {exaggeration: {start: 4, stop: 1}}}
""")
    assert (
        main(["run", "p.yaml", "method.plan.phases.0.loss.exaggeration=6", "method.loss.kl_divergence.perplexity=9"])
        == 0
    )
    phases = [
        Phase(10, 20, {"exaggeration": 6}, {"momentum": 0.5}),
        Phase(20, Ramp(20, 1, "cosine"), {"exaggeration": Ramp(4, 1)}),
    ]
    plan = Plan(phases, lambda parameters: Momentum(parameters, gains=False))
    expected = gpumaps.Map(loss=KLDivergence(perplexity=9), plan=plan, random_state=0).fit_transform(load_iris().data)
    assert_allclose(points("runs/p/embedding.csv"), expected, atol=1e-5)
    np.save("more.npy", load_iris().data[:5] + 0.01)
    assert main(["update", "runs/p", "more.npy", "--out", "grown"]) == 0


def test_a_loss_object_is_written_or_refused_before_the_fit():
    def config(loss):
        return make_config(
            {"data": {"name": "iris"}, "method": {"name": "map", "loss": loss, "max_iter": 9}, "output": "a"}
        )

    class Own(FuzzyCrossEntropy):
        def prepare(self, data):
            raise AssertionError

    with pytest.raises(ValueError, match=r"method\.loss is an object"):
        run(config(Own()))
    run(config(0.5 * FuzzyCrossEntropy(n_neighbors=7)))
    assert main(["run", "a/config.yaml", "output=again"]) == 0
    assert_array_equal(points("again/embedding.csv"), points("a/embedding.csv"))


def test_a_compiled_function_without_a_signature_is_taken():
    assert made({"function": "torch.dist", "p": 1})(torch.ones(3), torch.zeros(3)) == 3
