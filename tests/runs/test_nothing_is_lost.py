"""A run folder under kills, full disks, rivals and spreadsheets."""

import errno
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpumaps import runs
from gpumaps.cli import main
from gpumaps.config import make_config
from gpumaps.io.file_set import FileSet
from gpumaps.runs import finished, outputs
from gpumaps.runs.folder import RUN_FILES

OLD = ["embed", "t.csv", "--method", "pca", "--out", "run", "data.categorical=[kind]"]
NEW = ["embed", "t.csv", "--method", "pca", "--out", "run", "method.n_components=1", "--overwrite"]
# Python announces these to audit hooks before it does them. A sync is announced by the fixture below.
WRITES = {"open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.chmod", "os.fsync"}
watchers = []


@pytest.fixture(scope="module", autouse=True)
def _hook():
    """Not at import, as a hook cannot be removed, and slows every test after it."""
    sys.addaudithook(lambda event, arguments: [watch(event, arguments) for watch in watchers if event in WRITES])


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda descriptor: sys.audit("os.fsync", descriptor))
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(30, 3)), columns=list("abc")).assign(kind=["x", "y", "z"] * 10)
    table.to_csv("t.csv", index=False)
    return table


@pytest.fixture
def quick_outputs(monkeypatch):
    """The optional files, with little in them, and the same bytes each time."""
    for name in outputs.OPTIONAL:
        monkeypatch.setitem(outputs.OPTIONAL, name, lambda run, path: path.write_text(str(run.Z.shape)))


def files(folder):
    found = {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name in RUN_FILES.names}
    # safetensors writes its metadata in any order.
    return {name: sorted(content) if name.endswith(".safetensors") else content for name, content in found.items()}


@contextmanager
def before_each_write(act):
    def watch(event, arguments):
        if event != "open" or (arguments[2] & (os.O_WRONLY | os.O_RDWR) and "run" in Path(str(arguments[0])).parts):
            watchers.clear()  # What `act` itself writes does not count.
            try:
                act()
            finally:
                watchers.append(watch)

    watchers.append(watch)
    try:
        yield
    finally:
        watchers.clear()


@pytest.fixture
def versions(quick_outputs):
    """The files of the old run and of the new. The old one is in place, and has a copy in `start`."""
    assert main(NEW) == 0
    new = files("run")
    assert main([*OLD, "--overwrite"]) == 0
    Path("run/notes.txt").write_text("mine")
    shutil.copytree("run", "start")
    old = files("run")
    assert all(old[name] != new[name] for name in new) and old.keys() > new.keys()
    return old, new


def test_a_kill_before_any_write_leaves_one_whole_run(versions):
    """A kill leaves the folder as it is at that moment, so a copy made then stands for one."""
    (old, new), moments = versions, count()
    with before_each_write(lambda: shutil.copytree("run", f"killed-{next(moments)}")):
        assert main(NEW) == 0
    outcomes = []
    for folder in map("killed-{}".format, range(next(moments))):
        seen = files(folder)
        assert any(all(run.get(name) == seen[name] for name in seen) for run in versions), "Two runs are mixed."
        assert "config.yaml" not in seen or seen in versions
        assert main(["transform", folder, "t.csv", "--out", f"{folder}.csv"]) == 0
        assert Path(folder, "notes.txt").read_text() == "mine"
        outcomes.append([old, new].index(files(folder)))
    assert outcomes == sorted(outcomes) and min(outcomes.count(0), outcomes.count(1)) > 20


@pytest.mark.parametrize("mishap", ["once", "from then on", "Ctrl-C"])
def test_a_failure_of_any_write_leaves_one_whole_run(versions, mishap):
    (old, new), statuses = versions, set()

    def fail(turn, moments):
        if (moment := next(moments)) == turn or (moment > turn and mishap == "from then on"):
            raise KeyboardInterrupt if mishap == "Ctrl-C" else OSError(errno.ENOSPC, "No space left on device")

    for turn in count():
        shutil.rmtree("run")
        shutil.copytree("start", "run")
        with before_each_write(partial(fail, turn, moments := count())):
            statuses.add(status := main(NEW))
        if mishap == "from then on":  # Nothing could be moved any more, so that is left to the next command.
            finished.open_run(Path("run"))
        if (seen := files("run")) == old:
            assert status != 0 or [files(aside) for aside in Path("run").glob("run-*")] == [new]
        else:
            lacking = new.keys() - seen.keys()
            assert seen == {name: new[name] for name in seen} and lacking <= outputs.OPTIONAL.keys()
            assert len(lacking) <= (mishap == "once")
        if next(moments) <= turn:
            break
    assert turn > 40 and len(statuses) > 1


def test_a_first_run_that_is_killed_anywhere_is_finished_by_resume(quick_outputs):
    moments = count()
    Path("run").mkdir()
    with before_each_write(lambda: shutil.copytree("run", f"killed-{next(moments)}")):
        assert main(OLD) == 0
    whole = files("run")
    for folder in map("killed-{}".format, range(next(moments))):
        shutil.rmtree("run")
        Path(folder).rename("run")
        assert main([*OLD, "--resume"]) == 0
        assert files("run") == whole, folder


def test_a_file_that_is_in_use_keeps_the_old_run_and_the_new_goes_beside_it(versions, monkeypatch, capsys):
    replace = Path.replace

    def as_on_windows(source, target):
        if source == Path("run/embedding.csv"):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert main(NEW) == 0
    (aside,) = Path("run").glob("run-*")
    assert (files("run"), files(aside)) == versions
    assert f"in use or protected, so this run is in {aside}" in capsys.readouterr().err


@pytest.fixture
def bucket(monkeypatch):
    """A drive that can rename files, but not folders."""

    def files_only(rename, source, target):
        if Path(source).is_dir():
            raise OSError(errno.ENOTSUP, "Operation not supported")
        return rename(source, target)

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, partial(files_only, getattr(os, name)))


def test_a_bucket_that_cannot_rename_folders_still_takes_a_run(versions, bucket):
    assert main(NEW) == 0
    assert files("run") == versions[1] and not list(Path("run").glob(".*"))
    with pytest.warns(UserWarning, match="Another run took"):
        aside = RUN_FILES.write(Path("run"), {"config.yaml": Path.touch}, {}, overwrite=False)
    assert files("run") == versions[1] and files(aside) == {"config.yaml": b""}


@pytest.mark.parametrize("mishap", ["once", "from then on", "Ctrl-C"])
def test_a_bucket_keeps_a_whole_run_through_a_failure_or_a_kill_at_any_write(bucket, mishap, recwarn):
    pair, outcomes = FileSet("pair", ("first", "last")), set()

    def write(folder, text):
        return pair.write(folder, dict.fromkeys(pair.names, partial(Path.write_text, data=text)), {}, overwrite=True)

    def whole_sets(folder):
        homes = [home for home in (folder, *folder.glob("pair-*")) if (home / "last").exists()]
        return {"".join((home / name).read_text() for name in pair.names): home for home in homes}

    def fail(turn, moments, folder):
        assert set() < whole_sets(folder).keys() <= {"oldold", "newnew"}, "A kill would leave no whole set."
        if (moment := next(moments)) == turn or (moment > turn and mishap == "from then on"):
            raise KeyboardInterrupt if mishap == "Ctrl-C" else OSError(errno.EIO, "Input/output error")

    for turn in count():
        write(folder := Path(str(turn), "run"), "old")
        with before_each_write(partial(fail, turn, moments := count(), folder)), suppress(OSError, KeyboardInterrupt):
            write(folder, "new")
        found = whole_sets(folder)
        assert set() < found.keys() <= {"oldold", "newnew"}
        if folder not in found.values():
            assert f"safe in {found['newnew']}" in str(recwarn[-1].message)
        outcomes |= {(text, home == folder) for text, home in found.items()}
        if next(moments) <= turn:
            break
    assert outcomes == {("oldold", True), ("newnew", False), ("newnew", True)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_rival_that_writes_at_any_moment_is_never_mixed_in(overwrite):
    pair = FileSet("pair", ("extra", "first", "last"))

    def write(folder, text):
        writer = partial(Path.write_text, data=text)
        return pair.write(folder, {"first": writer, "last": writer}, {"extra": writer}, overwrite)

    def texts(folder):
        return {name: (folder / name).read_text() for name in pair.names if (folder / name).exists()}

    def rival(turn, moments, folder, homes):
        if next(moments) == turn:
            homes["theirs"] = write(folder, "theirs")

    for turn in count():
        folder, homes = Path(str(turn), "run"), {}
        with before_each_write(partial(rival, turn, count(), folder, homes)):
            homes["ours"] = write(folder, "ours")
        if "theirs" not in homes:
            break
        if overwrite:
            assert len(set(texts(folder).values())) == 1 and {"first", "last"} <= texts(folder).keys()
        else:
            assert [texts(home) for home in homes.values()] == [dict.fromkeys(pair.names, text) for text in homes]
        assert not list(folder.glob(".*"))
    assert turn > 15


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_runs_that_end_together_keep_both_maps(quick_outputs, monkeypatch):
    gate, write = threading.Barrier(2), outputs.ESSENTIAL["embedding.csv"]
    monkeypatch.setitem(outputs.ESSENTIAL, "embedding.csv", lambda *given: (gate.wait(60), write(*given)))
    configs = [make_config({"data": {"name": name}, "method": "pca", "output": "run"}) for name in ("iris", "wine")]
    with ThreadPoolExecutor(2) as pool:
        folders = list(pool.map(runs.run, configs))
    assert [len(pd.read_csv(folder / "embedding.csv")) for folder in folders] == [150, 178]
    assert not Path("run/checkpoint").exists()


def test_a_run_leaves_the_checkpoint_of_a_rival_alone(quick_outputs):
    def rival_saves(line):
        with suppress(FileExistsError):
            Path("run/checkpoint").mkdir(parents=True)
            Path("run/checkpoint/state.safetensors").write_text("theirs")

    with pytest.warns(UserWarning, match="another run keeps its own"):
        runs.run(make_config({"data": {"name": "iris"}, "method": "pca", "output": "run"}), say=rival_saves)
    assert Path("run/checkpoint/state.safetensors").read_text() == "theirs"


def test_a_file_that_appears_during_a_transform_is_not_replaced(quick_outputs, monkeypatch, capsys):
    assert main(OLD) == 0
    write = finished.write_csv
    monkeypatch.setattr(finished, "write_csv", lambda *a, **k: (Path("map.csv").write_text("theirs"), write(*a, **k)))
    assert main(["transform", "run", "t.csv", "--out", "map.csv"]) == 1
    (ours,) = Path().glob("map-*.csv")
    assert Path("map.csv").read_text() == "theirs" and len(pd.read_csv(ours)) == 30
    assert ours.name in capsys.readouterr().err


def test_a_failed_comparison_keeps_the_earlier_one(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    command = ["compare", "t.csv", "--methods", "pca", "--out", "out", "--overwrite"]
    assert main(command) == 0
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    monkeypatch.setattr(os, "fsync", full)
    assert main([*command, "method.n_components=1"]) == 1
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before and len(before) > 5


def test_only_old_leftovers_are_cleared_away(quick_outputs):
    stale, live, mine = (
        Path("run", name) for name in (f".partial-{'a' * 12}", f".partial-{'b' * 12}", ".partial-mine")
    )
    for path in (stale, live, mine):
        (path / "inner").mkdir(parents=True)
    for path in (stale, mine):
        os.utime(path, (0, 0))
    assert main(OLD) == 0
    assert set(Path("run").glob(".*")) == {live, mine}


@pytest.mark.parametrize(
    "edit", [lambda table: table.sort_values("z1"), lambda table: table[5:]], ids=["sort", "filter"]
)
def test_the_report_does_not_depend_on_what_a_spreadsheet_did_to_the_embedding(quick_outputs, edit):
    assert main(OLD) == main(["report", "run", "--out", "before.html"]) == 0
    edit(pd.read_csv("run/embedding.csv")).to_csv("run/embedding.csv", index=False)
    assert main(["report", "run", "--out", "after.html"]) == 0
    assert Path("after.html").read_bytes() == Path("before.html").read_bytes()


def test_a_model_of_other_rows_is_not_reported(quick_outputs, capsys):
    assert main(OLD) == main(["embed", "iris", "--method", "pca", "--out", "other"]) == 0
    shutil.copy("other/model.safetensors", "run")
    assert main(["report", "run"]) == 2
    assert "other rows" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The map may differ")
@pytest.mark.parametrize("folder", ["plan_2", "plan_3"])
def test_a_grown_run_and_a_checkpoint_of_each_plan_open(folder):
    """Those of plan 2 have no checksums. The files are kept for good: never write them again."""

    def assert_same_map(found, kept):
        found, kept = (pd.read_csv(path)[["z1", "z2"]].to_numpy() for path in (found, kept))
        assert np.abs(found - kept).max() < 0.02 * np.ptp(kept)

    shutil.copytree(Path(__file__).with_name(folder), ".", dirs_exist_ok=True)
    assert main(["transform", "run", "new.csv", "--out", "map.csv"]) == 0
    assert_same_map("map.csv", "placed.csv")
    assert main(["report", "run"]) == main(["update", "run", "new.csv", "--out", "run", "--overwrite"]) == 0
    assert len(pd.read_csv("run/embedding.csv")) == 42
    assert main(["run", "run/config.yaml", "output=stopped", "--resume"]) == 0
    assert_same_map("stopped/embedding.csv", "unbroken.csv")
