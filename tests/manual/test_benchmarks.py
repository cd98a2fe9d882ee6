"""The manual's figures are those of the one results file, and the harness that fills it measures what it says."""

import json
import os
import runpy
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
from sklearn.datasets import load_iris

import gpumaps

ROOT = Path(__file__).parents[2]
BENCH = ROOT / "scripts/bench"
RESULTS = json.loads((ROOT / "docs/benchmarks.json").read_text("utf-8"))
pages = SimpleNamespace(**runpy.run_path(str(BENCH / "pages.py")))


@pytest.fixture
def bench(monkeypatch):
    """Imports a module of the benchmark. Their names, such as `datasets`, must not stay for other tests."""
    names = {path.stem for path in BENCH.iterdir()}

    def forget():
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] in names}

    others = forget()
    monkeypatch.syspath_prepend(BENCH)
    yield import_module
    forget()
    sys.modules.update(others)


@pytest.mark.parametrize("path", [*pages.PAGES, pages.CHART], ids=lambda path: path.name)
def test_the_figures_are_those_of_the_results(path):
    assert path.read_text("utf-8") == pages.made_from(RESULTS)[path], "Run scripts/benchmark --record."


def test_every_suite_is_recorded_for_this_version_and_shown_once(bench):
    shown = [part[2] for page in pages.PAGES for part in pages.PART.finditer(page.read_text("utf-8"))]
    assert set(RESULTS["suites"]) == set(bench("suites").SUITES)
    assert sorted(shown) == sorted([*RESULTS["suites"], "stamp", "headline"])
    assert RESULTS["stamp"]["version"] == gpumaps.__version__


def test_a_changed_time_changes_the_page_the_headline_and_the_chart():
    changed = json.loads(json.dumps(RESULTS))
    changed["suites"]["peers"][0]["seconds"] *= 10
    before, after = pages.made_from(RESULTS), pages.made_from(changed)
    assert len(before) == 3
    assert all(before[path] != after[path] for path in before)


def test_a_table_has_two_digits_to_a_time():
    rows = [
        {"group": "A", "name": "ours", "seconds": 0.0996, "recall": 0.25},
        {"group": "A", "name": "theirs", "seconds": 153.4},
        {"group": "B", "name": "ours", "seconds": 9.96, "recall": 1},
    ]
    assert pages.table(rows).splitlines() == [
        "|  | time | recall |",
        "|---|---|---|",
        "| **A** |",
        "| ours | 0.10 s | 0.250 |",
        "| theirs | 153 s |  |",
        "| **B** |",
        "| ours | 10 s | 1.000 |",
    ]


def test_results_of_another_commit_or_cpu_are_not_kept(bench, tmp_path, monkeypatch):
    results = bench("results")
    monkeypatch.setattr(results, "FILE", tmp_path / "results.json")
    results.record("first", [{"seconds": 1.23456}], {"commit": "a", "cpu": "x"})
    results.record("second", [], {"commit": "a", "cpu": "x"})
    assert results.load()["suites"] == {"first": [{"seconds": 1.235}], "second": []}
    results.record("second", [], {"commit": "a", "cpu": "y"})
    assert results.load()["suites"] == {"second": []}


@pytest.mark.skipif(os.name == "nt", reason="the benchmark runs on Linux and macOS")
def test_a_race_scores_each_contenders_own_map_and_goes_on_without_a_missing_peer(bench, tmp_path, monkeypatch, capsys):
    harness, Contender = bench("harness"), bench("contenders").Contender
    monkeypatch.setattr(harness, "python_of", lambda contender: sys.executable)
    X, labels = load_iris(return_X_y=True)
    rivals = [Contender(f"{n} axes", "sklearn.decomposition.PCA", {"n_components": n}) for n in (2, 3)]
    absent = Contender("absent", "no_such_package.Map")
    settings = harness.Settings(repeats=2, out=tmp_path)

    def judge(run):
        return {"variance": run["map"].var(axis=0).sum() / X.var(axis=0).sum()}

    first, second = harness.with_ratios(
        harness.race("Iris", [rivals[0], absent, rivals[1]], X, labels, judge, settings)
    )
    assert [(row["name"], round(row["variance"], 3)) for row in (first, second)] == [
        ("2 axes", 0.978),
        ("3 axes", 0.995),
    ]
    assert (first["ratio"], second["ratio"]) == (1, second["seconds"] / first["seconds"])
    assert "Left out absent: ModuleNotFoundError" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="The recorded results need absent"):
        list(harness.race("Iris", [absent], X, labels, judge, harness.Settings(out=tmp_path, is_strict=True)))
