import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits

import gpumaps
from gpumaps.cli import main
from gpumaps.config import load_config
from gpumaps.neighbors.index import Index
from gpumaps.runs import outputs
from gpumaps.runtime.signals import stopping_in_order
from gpumaps.training import Trainer

STATE = Path("out/checkpoint/state.safetensors")
SMALL = "method.encoder={name: mlp, hidden: [8]}"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("metrics.json", "map.png", "scree.png", "report.html"):
        monkeypatch.delitem(outputs.OPTIONAL, name)
    np.save("x.npy", load_digits().data[:120])


def embed(method, *more, out="out"):
    return ["embed", "x.npy", "--method", method, "--out", out, *more]


def result(folder):
    return [Path(folder, name).read_bytes() for name in ("embedding.csv", "history.csv")]


def watch_steps(monkeypatch, interrupt_at=()):
    """Count steps, and send a real SIGINT in the middle of some."""
    taken, take = [], Trainer._take_step

    def step(trainer):
        taken.append(trainer.stage)
        if len(taken) in interrupt_at:
            signal.raise_signal(signal.SIGINT)
        take(trainer)

    monkeypatch.setattr(Trainer, "_take_step", step)
    return taken


@pytest.mark.parametrize(
    "arguments",
    [
        ["tsne", "method.max_iter=60"],
        ["mapit", "method.max_iter=60"],
        ["pacmap", "method.max_iter=60"],
        ["pacmap", "method.max_iter=30", "method.n_init=3"],
        ["mapit", "method.max_iter=30", "method.n_init=3"],
        ["umap", "method.max_iter=60", "method.pinned={3: [1, 2]}"],
        ["umap", "method.max_iter=120", SMALL],
        ["tsne", "method.max_iter=80", SMALL, "method.distill=0"],
        ["vae", "method.max_iter=130", SMALL],
        ["pca", "method.max_iter=40", "method.solver=gradient"],
    ],
    ids=" ".join,
)
def test_interrupted_runs_end_at_the_same_map_and_repeat_no_work(arguments, monkeypatch, hurried):
    with monkeypatch.context() as patch:
        steps = watch_steps(patch)
        assert main(embed(*arguments, out="whole")) == 0
    stops = {7, len(steps) // 2, len(steps) - 33, len(steps) - 3, len(steps)}
    taken = watch_steps(monkeypatch, stops)
    for _ in stops:
        assert main(embed(*arguments, "--resume")) == 130
        monkeypatch.setattr(Index, "neighbors", None)
    assert main(embed(*arguments, "--resume")) == 0
    assert taken == steps
    assert result("out") == result("whole")
    assert not STATE.parent.exists()


def test_other_data_or_settings_are_refused(monkeypatch, capsys):
    command = embed("umap", "method.max_iter=20")
    watch_steps(monkeypatch, {5})
    assert main(command) == 130
    assert "--resume" in capsys.readouterr().err
    saved, X = STATE.read_bytes(), np.load("x.npy")
    np.save("changed.npy", X + (np.arange(X.size).reshape(X.shape) == 777))
    for more, cause in [
        ([], "unfinished run"),
        (["--resume", "seed=1"], "seed was 0 and is now 1"),
        (["--resume", "method.min_dist=0.7"], "method.min_dist"),
        (["--resume", "data.path=changed.npy"], "data have changed"),
    ]:
        assert main([*command, *more]) == 2
        assert cause in capsys.readouterr().err
    assert STATE.read_bytes() == saved
    STATE.write_bytes(saved[:-9])
    assert main([*command, "--resume"]) == 2
    STATE.write_bytes(saved)
    Path("x.npy").rename("moved.npy")
    assert main([*command, "--resume", "data.path=moved.npy", "checkpoint_every=3"]) == 0
    assert main([*command, "--resume"]) == 0
    assert "nothing to resume" in capsys.readouterr().out.splitlines()[-1]
    assert main([*command, "--resume", "seed=1"]) == 2


def test_a_run_stopped_while_writing_is_finished_by_resume(monkeypatch):
    command = embed("umap", "method.max_iter=20")
    with monkeypatch.context() as patch:
        patch.setitem(outputs.OPTIONAL, "history.csv", lambda run, path: signal.raise_signal(signal.SIGINT))
        assert main(command) == 130
    taken = watch_steps(monkeypatch)
    assert main([*command, "--resume"]) == 0
    assert not taken
    assert len(Path("out/history.csv").read_text().splitlines()) == 21


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_scheduler_gets_a_checkpoint_of_the_step_in_hand_however_often_it_signals(number, monkeypatch, capsys):
    def step(trainer):
        for _ in range(3 * (trainer.step == 6)):
            send(number)
        take(trainer)

    command, take, send, ended = embed("umap", "method.max_iter=20"), Trainer._take_step, signal.raise_signal, []
    assert main(embed("umap", "method.max_iter=20", out="whole")) == 0
    before = signal.signal(number, signal.SIG_DFL)
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as raised:
        patch.setattr(Trainer, "_take_step", step)
        patch.setattr(signal, "raise_signal", lambda number: ended.append((number, signal.getsignal(number))))
        main(command)
    signal.signal(number, before)
    assert ended == [(number, signal.SIG_DFL)] and raised.value.code == 128 + number
    assert "--resume" in capsys.readouterr().err
    taken = watch_steps(monkeypatch)
    assert main([*command, "--resume"]) == 0
    assert len(taken) == 13 and result("out") == result("whole")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_that_is_forked_during_a_step_can_still_be_ended():
    with stopping_in_order() as stop:
        stop.can_wait = True
        if not (worker := os.fork()):
            signal.raise_signal(signal.SIGTERM)
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1]) == -signal.SIGTERM


def test_a_programs_own_handler_is_left_to_it(monkeypatch):
    take, heard = Trainer._take_step, []
    monkeypatch.setattr(Trainer, "_take_step", lambda trainer: (signal.raise_signal(signal.SIGTERM), take(trainer)))
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    status = main(embed("umap", "method.max_iter=5"))
    signal.signal(signal.SIGTERM, before)
    assert status == 0 and len(heard) == 5


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130), (signal.SIGTERM, -signal.SIGTERM)]
)
def test_a_signalled_process_resumes(number, status, monkeypatch):
    arguments = ["tsne", "method.max_iter=150"]
    assert main(embed(*arguments, out="whole")) == 0
    with subprocess.Popen([sys.executable, "-m", "gpumaps", *embed(*arguments, "checkpoint_every=1")]) as process:
        while not STATE.with_name("graph-0.safetensors").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
    assert process.returncode == status
    taken = watch_steps(monkeypatch)
    assert main(embed(*arguments, "--resume")) == 0
    assert 0 < len(taken) < len(result("whole")[1].splitlines()) - 1
    assert result("out") == result("whole")
    assert not STATE.parent.exists()


@pytest.mark.parametrize(
    ("name", "steps_left"), [("tsne", 9), ("umap-encoder", 39), ("isomap-encoder", 9), ("umap-repeats", 9)]
)
@pytest.mark.filterwarnings("ignore:The map may differ", "ignore:The neighbour graph has")
def test_checkpoints_of_every_format_version_resume(name, steps_left, monkeypatch):
    """The files and their results are kept for good: never write them again."""
    kept = Path(__file__).parents[1] / "formats" / "checkpoint-1" / name
    shutil.copytree(kept / "checkpoint", STATE.parent)
    monkeypatch.setattr(Index, "neighbors", None)
    taken = watch_steps(monkeypatch)
    for rows in kept.glob("*.npy"):
        shutil.copy(rows, ".")
    assert main(["run", str(kept / "config.yaml"), f"output={Path('out').absolute()}", "--resume"]) == 0
    assert len(taken) == steps_left
    resumed, unbroken = (pd.read_csv(folder / "embedding.csv")[["z1", "z2"]].values for folder in (Path("out"), kept))
    assert np.abs(resumed - unbroken).max() < 0.01 * np.ptp(unbroken)
    assert load_config("out/config.yaml").plan_version == 1


def test_a_runs_config_repeats_the_head_that_it_had():
    def repeats_with_anchors():
        assert main(["run", "out/config.yaml", "output=again", "--overwrite"]) == 0
        return gpumaps.load("again/model.safetensors").model_.head is not None

    command, config = embed("umap", "method.max_iter=2", SMALL), Path("out/config.yaml")
    assert main(command) == 0
    assert repeats_with_anchors()
    config.write_text(config.read_text().replace("plan_version: 3\n", ""))  # As the first release wrote it.
    assert not repeats_with_anchors()
    assert main([*command, "--resume"]) == 0
