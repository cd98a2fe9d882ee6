"""Two gloo ranks on loopback, against one process."""

import os
import pickle
import runpy
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import yaml
from sklearn.base import clone

import gpumaps
from gpumaps.cli import main
from gpumaps.distributed.process_group import _fresh_prefix
from gpumaps.training import use_ranks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")

SCRIPT = Path(__file__).with_name("fits.py")
fits = runpy.run_path(str(SCRIPT), run_name="fits")
X, SMALL, fit = fits["X"], fits["SMALL"], fits["fit"]
PATIENCE = 300
RESTARTED = """
import os, pathlib, runpy, torch.distributed
if os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
    torch.distributed.init_process_group("gloo")
    pathlib.Path(__file__).with_name("died").touch()
    os._exit(1)
import gpumaps.runs
gpumaps.runs.outputs.OPTIONAL.clear()
runpy.run_module("gpumaps", run_name="__main__")
"""


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        return fits[name] if module == "__main__" else super().find_class(module, name)


def torchrun(*command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    job = subprocess.Popen(
        [sys.executable, "-m", "torch.distributed.run", *options, *map(str, command)],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    try:
        output = job.communicate(timeout=PATIENCE)[0]
    finally:
        if job.poll() is None:
            for worker in psutil.Process(job.pid).children():
                with suppress(psutil.NoSuchProcess):
                    worker.kill()
            job.kill()
            job.communicate()
    assert job.returncode == 0, output
    return output


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun(SCRIPT, folder)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    found = []
    for rank in range(2):
        with (folder / f"found-{rank}.pickle").open("rb") as file:
            found.append(Unpickler(file).load())
    return found


@pytest.mark.parametrize("name", fits["GRADIENTS"])
def test_the_loss_and_its_gradient_are_those_of_one_process(ranks, name):
    value, (in_points, *in_parameters) = fits["gradient"](name)
    shards = [found["gradients"][name] for found in ranks]
    joined = np.vstack([gradients[0] for _, gradients in shards])
    np.testing.assert_allclose(joined, in_points, atol=1e-3 * np.abs(in_points).max())
    for shard_value, gradients in shards:
        assert shard_value == pytest.approx(value, rel=1e-4)
        np.testing.assert_allclose(gradients[1:], in_parameters, rtol=1e-4)


@pytest.mark.parametrize(("name", "kernel"), [("umap", "sum_ring"), ("tsne mesh", "spread"), ("tsne mesh", "gather")])
def test_each_rank_works_out_the_repulsion_of_its_own_rows_only(ranks, name, kernel):
    assert fits["rows_served"](name)[kernel] == [151, 151]  # One process checks its first step against a bound one.
    assert [found["served"][name][kernel] for found in ranks] == [[75], [76]]


def test_tables_of_weights_and_of_learnable_numbers_serve_shards(ranks):
    value, (in_points, in_width) = fits["gradient"]("of weights")
    shards, served = zip(*(found["tables"] for found in ranks), strict=True)
    assert [counts["sum_edges"] for counts in served] == [[75] * 3, [76] * 3]
    joined = np.vstack([gradients[0] for _, gradients in shards])
    np.testing.assert_allclose(joined, in_points, atol=1e-2 * np.abs(in_points).max())
    for shard_value, gradients in shards:
        np.testing.assert_allclose([shard_value, gradients[1]], [value, in_width], rtol=2e-3)


def test_a_mini_batch_knows_the_weights_of_edges_that_another_rank_holds(ranks):
    for found in ranks:
        np.testing.assert_array_equal(*found["drawn weights"])


def test_ranks_whose_meshes_differ_each_use_their_own(ranks):
    value, (in_points,) = fits["gradient"]("tsne mesh")
    shards, served = zip(*(found["unlike meshes"] for found in ranks), strict=True)
    assert [counts["spread"] for counts in served] == [[151], [151]]
    assert shards[0][0] == pytest.approx(value, rel=1e-4)
    joined = np.vstack([gradients[0] for _, gradients in shards])
    np.testing.assert_allclose(joined, in_points, atol=1e-3 * np.abs(in_points).max())


@pytest.mark.parametrize("name", fits["MAPS"])
def test_two_ranks_hold_half_the_edges_each_and_lose_no_quality(ranks, name):
    # Each rank takes a batch, so one process sees as many rows with batches twice the size.
    alone, (first, second) = fit(fits["MAPS"][name](batch_size=512), X), (found["maps"][name] for found in ranks)
    np.testing.assert_array_equal(first["model"].embedding_, second["model"].embedding_)
    recalls = [gpumaps.evaluate(X, one["model"].embedding_)["recall"] for one in (alone, first)]
    assert recalls[0] > 0.3
    assert recalls[1] == pytest.approx(recalls[0], abs=0.01)
    assert first["edges"] + second["edges"] == pytest.approx(alone["edges"], rel=1e-3)
    assert first["edges"] / alone["edges"] == pytest.approx(0.5, abs=0.03)
    assert first["warnings"] == []  # Gathering a whole graph would warn.


@pytest.mark.parametrize("name", fits["SHORT"])
def test_a_short_fit_is_that_of_one_process_and_warns_once_if_not_sharded(ranks, name):
    alone = fit(clone(fits["SHORT"][name]), SMALL)["model"].embedding_
    for found in ranks:
        np.testing.assert_allclose(found["short"][name]["model"].embedding_, alone, atol=5e-3 * np.abs(alone).max())
    counts = [sum("not fully sharded" in text for text in found["short"][name]["warnings"]) for found in ranks]
    assert counts == [name in ("pacmap", "isomap", "spectral start"), 0]


@pytest.mark.parametrize("name", ["vae", "own encoder", "faithful encoder", "unseeded", "stream"])
def test_ranks_end_with_one_model(ranks, name):
    first, second = (found[name]["model"] for found in ranks)
    torch.testing.assert_close(first.model_.state_dict(), second.model_.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(first.loss_.state_dict(), second.loss_.state_dict(), rtol=0, atol=0)


def test_ranks_learn_a_stream_as_well_as_one_process(ranks):
    shared = ranks[0]["stream"]["model"]
    alone = fit(fits["streamed"](batch_size=128), fits["STREAM"], random_state=shared._fit.seed)["model"]
    assert np.array_equal(shared.map_rows_, alone.map_rows_) and len(alone.map_rows_) == 300
    assert shared.score(X) > alone.score(X) - 0.06 > 0.25


def test_one_process_places_rows_on_a_map_that_ranks_made(ranks, folder):
    encoder = gpumaps.load(folder / "encoder-0.safetensors", device="cpu")
    np.testing.assert_allclose(encoder.transform(X), ranks[0]["maps"]["encoder"]["model"].embedding_, atol=1e-4)
    free = ranks[0]["maps"]["umap"]["model"]
    free.save(folder / "free.safetensors")
    placed = free.transform(X[::20] + 1)
    np.testing.assert_allclose(gpumaps.load(folder / "free.safetensors", device="cpu").transform(X[::20] + 1), placed)
    assert np.median(np.linalg.norm(placed - free.embedding_[::20], axis=1)) < 0.05 * free.embedding_.std()


def test_what_a_loss_learnt_survives_preparing_it_again(ranks):
    alone = fit(clone(fits["SHORT"]["own loss"]), SMALL)["model"].loss_.width.item()
    assert ranks[0]["short"]["own loss"]["model"].loss_.width.item() == pytest.approx(alone, rel=1e-3) != 1.5


def test_equal_rows_on_different_ranks_share_a_point(ranks):
    np.testing.assert_array_equal(*np.split(ranks[0]["twins"]["model"].embedding_, 2))


def test_one_ranks_callback_stops_them_all(ranks):
    assert [found["stopped"]["model"].n_iter_ for found in ranks] == [10, 10]


def test_a_refusal_reaches_every_rank(ranks):
    for found in ranks:
        assert "different rows" in found["unlike rows"]
        assert "already holds a run" in found["taken folder"]


def test_sharding_needs_both_the_request_and_ranks(ranks):
    with use_ranks():
        alone = fit(gpumaps.UMAP(max_iter=2), SMALL)
    assert ranks[0]["alone"]["edges"] == alone["edges"]


def test_ctrl_c_on_one_rank_leaves_a_checkpoint_for_all(ranks, folder):
    assert "Resuming the encoder after step 10." in ranks[0]["said"]
    assert ranks[1]["said"] == []
    assert (folder / "interrupted" / "embedding.csv").read_text() == (folder / "whole" / "embedding.csv").read_text()


def test_a_dead_rank_is_an_error_and_the_command_resumes_to_the_unbroken_map(ranks, folder, capsys):
    config, output = folder / "config.yaml", folder / "abandoned"
    config.write_text(yaml.safe_dump(fits["config"](output)))
    assert "may have died" in ranks[0]["left alone"]
    assert not (output / "embedding.csv").exists()

    assert main(["run", str(config), "--resume"]) == 2
    assert "ranks was 2 and is now 1" in capsys.readouterr().err

    # The ranks meet and die once, as under a scheduler, and torchrun starts them again.
    (script := folder / "restarted.py").write_text(RESTARTED)
    said = torchrun("--max-restarts=1", script, "run", config, "--resume")
    assert (folder / "died").exists()
    assert [said.count(words) for words in ("Resuming the map after step 20.", "on 2 ranks", "Wrote")] == [1, 1, 1]
    assert (output / "embedding.csv").read_text() == (folder / "unbroken" / "embedding.csv").read_text()
    assert not [path for path in output.iterdir() if path.is_dir()]


def test_other_commands_are_refused_under_torchrun(monkeypatch, capsys):
    for name, value in {"TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "2", "RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    assert main(["compare", "iris"]) == 2
    assert "without torchrun" in capsys.readouterr().err


def test_ranks_that_torchrun_did_not_start_share_a_fit_if_asked_and_else_say_so(monkeypatch, capsys):
    asked, command = [], ["embed", "iris"]
    monkeypatch.setattr("gpumaps.runs.run", lambda config, distributed, **more: asked.append(distributed))
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    assert main(command) == 0 and "set GPUMAPS_DISTRIBUTED=1" in capsys.readouterr().err
    monkeypatch.setenv("GPUMAPS_DISTRIBUTED", "1")
    assert main(command) == 0 and capsys.readouterr().err == ""
    assert asked == [False, True]


@pytest.mark.parametrize("late", range(3))
def test_restarted_ranks_meet_under_new_keys_whichever_comes_late(late):
    """The store outlives each attempt, as torchrun's does. In the second, rank 2 dies once it has asked."""
    store = torch.distributed.HashStore()

    def meet(rank):
        time.sleep(0.1 * (rank == late))
        return _fresh_prefix(store, rank, 3)

    with ThreadPoolExecutor(3) as pool:
        first = set(pool.map(meet, range(3)))
        store.set("question/2", "of a dead rank")
        second = set(pool.map(meet, range(3)))
    assert len(first) == len(second) == 1 and first != second
