"""An encoder's run on shards, of which only a sample is in memory, and its log."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_blobs
from sklearn.neighbors import KNeighborsClassifier
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpumaps.cli import main
from gpumaps.runs import outputs, streaming
from gpumaps.training import Trainer

X, KIND = make_blobs(600, 8, centers=3, shuffle=False, random_state=0)
FRAME = pd.DataFrame({"id": range(600), "kind": KIND, "v": list(np.float32(X))})
EMBED = ["embed", "set/*.parquet", "--labels", "kind", "method.encoder=mlp", "method.max_iter=60"]
EMBED += ["method.max_map_rows=150", "data.standardize=true", "--out"]


@pytest.fixture(autouse=True)
def _shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {"log.csv": outputs.OPTIONAL["log.csv"]})
    Path("set").mkdir()
    for part in range(6):
        FRAME[100 * part :][:100].to_parquet(f"set/{part}.parquet")


def points(path):
    return pd.read_csv(path)[["z1", "z2"]].to_numpy()


def at_step(monkeypatch, step, act):
    take = Trainer._take_step

    def take_and_act(self):
        take(self)
        if (self.stage, self.step) == ("warm start", step):
            act()

    monkeypatch.setattr(Trainer, "_take_step", take_and_act)


@pytest.mark.parametrize("more", [[], ["data.supervised=true"]])
def test_every_row_is_placed_and_the_files_are_never_read_whole(more, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr("gpumaps.runs.sources.read_whole", None)
        assert main([*EMBED, "run", *more]) == 0
        assert "a sample of 600 rows" in capsys.readouterr().out
        assert main(["report", "run"]) == 0
    assert list(pd.read_csv("run/embedding.csv")["id"]) == list(range(600))
    Z = points("run/embedding.csv")
    assert KNeighborsClassifier().fit(Z[::2], KIND[::2]).score(Z[1::2], KIND[1::2]) > 0.99
    assert main(["transform", "run", "set/5.parquet", "--out", "placed.csv"]) == 0
    assert_allclose(points("placed.csv"), Z[500:], atol=1e-4)


def test_a_streamed_run_grows(capsys):
    assert main([*EMBED, "run"]) == 0
    FRAME[:40].assign(v=list(np.float32(X[:40] + 9)), id=range(600, 640)).to_parquet("more.parquet")
    assert main(["update", "run", "more.parquet", "--out", "grown"]) == 0
    assert list(pd.read_csv("grown/embedding.csv")["id"]) == list(range(640))
    assert "only its sample is counted" in capsys.readouterr().out
    assert main(["report", "grown"]) == 0


def test_a_shard_that_is_damaged_midway_is_named_and_the_run_resumes(monkeypatch, capsys):
    assert main([*EMBED, "whole"]) == 0
    content = (shard := Path("set/4.parquet")).read_bytes()
    with monkeypatch.context() as patch:
        at_step(patch, 11, lambda: shard.write_bytes(content[:-99]))
        assert main([*EMBED, "run", "checkpoint_every=10"]) == 2
    assert "4.parquet" in capsys.readouterr().err
    shard.write_bytes(content)
    assert main([*EMBED, "run", "--resume"]) == 0
    assert "Resuming the warm start" in capsys.readouterr().out
    assert_array_equal(points("run/embedding.csv"), points("whole/embedding.csv"))


def test_a_shard_with_other_columns_and_an_empty_stream(capsys):
    FRAME.assign(v=list(X[:, :5])).to_parquet("set/3.parquet")
    assert main([*EMBED, "run"]) == 2
    assert "3.parquet: It has 5 columns" in capsys.readouterr().err
    for path in Path("set").iterdir():
        FRAME[:0].to_parquet(path)
    assert main([*EMBED, "run"]) == 2
    assert "no rows" in capsys.readouterr().err


def test_shards_that_fit_are_read_whole(monkeypatch):
    monkeypatch.setattr(streaming, "Stream", None)
    assert main([*EMBED, "run", "method.max_map_rows=600"]) == 0


def test_tensorboard_has_every_stage_and_does_not_change_the_map(monkeypatch):
    assert main([*EMBED, "plain", "method.validation_fraction=0.2"]) == 0
    command = [*EMBED, "run", "method.validation_fraction=0.2", "logger=tensorboard"]
    with monkeypatch.context() as patch:
        at_step(patch, 20, lambda: signal.raise_signal(signal.SIGINT))
        assert main(command) == 130
    assert main([*command, "--resume"]) == 0
    assert_array_equal(points("run/embedding.csv"), points("plain/embedding.csv"))
    events = EventAccumulator("run/tensorboard", purge_orphaned_data=False).Reload()
    log = pd.read_csv("run/log.csv")
    assert set(log["stage"]) == {"map", "warm start", "encoder"}
    for (stage, name), rows in log.groupby(["stage", "name"]):
        assert_allclose([event.value for event in events.Scalars(f"{stage}/{name}")], rows["value"], rtol=1e-5)
    assert set(events.Tags()["images"]) == {"map/map", "warm start/map", "encoder/map"}


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_added_rows_are_numbered_on_from_the_stream_and_not_from_its_sample(missing, monkeypatch, hurried):
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {"rows.csv": outputs.OPTIONAL["rows.csv"]})
    frame = pd.DataFrame(X).add_prefix("x").assign(id=range(1, 601))
    for name, part in {"old": frame[:300], "more": frame[300:580], "last": frame[580:]}.items():
        gap = part[-1:].assign(x0=np.nan) if missing == "drop" else None
        pd.concat([part, gap]).to_csv(f"{name}.csv", index=False)
    settings = ["method.encoder=mlp", "method.max_iter=4", "method.max_map_rows=30", f"data.missing={missing}"]
    assert main(["embed", "old.csv", "--out", "run", "data.id=id", *settings]) == 0
    assert main(["update", "run", "more.csv", "--out", "grown"]) == 0
    assert main(["update", "grown", "last.csv", "--out", "again"]) == 0
    rows = pd.read_csv("again/rows.csv")
    assert len(rows) < 100 and list(rows["row"]) == list(rows["id"])
