"""Each path loads only the heavy libraries that it needs, and the command spends little on the garbage collector."""

import gc
import subprocess
import sys

import pytest

from gpumaps.cli import main


def printed_by(code, *arguments):
    return subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).split()


@pytest.mark.parametrize(
    ("names", "unwanted"),
    [
        ("plot", "torch sklearn scipy.stats"),
        ("nearest_neighbors explain report", "sklearn scipy.stats matplotlib numba faiss"),
        ("UMAP config.make_config runs.run", "matplotlib numba faiss sklearn.cluster sklearn.datasets"),
    ],
)
def test_a_name_loads_only_what_it_needs(names, unwanted):
    uses = "; ".join(f"gpumaps.{name}" for name in names.split())
    loaded = printed_by(
        f"import gc, os, sys, gpumaps; gc.disable(); {uses}; print(*sys.modules, flush=True); os._exit(0)"
    )
    assert "numpy" in loaded and not set(unwanted.split()) & set(loaded)


def test_the_command_collects_rarely_and_not_at_all_as_it_exits(plain_python):
    code = (
        "import atexit, gc, gpumaps.cli; atexit.register(lambda: print(gc.get_threshold()[0], gc.get_freeze_count()))"
    )
    *_, threshold, frozen = printed_by(f"{code}; gpumaps.cli.main()", "--version")
    assert int(threshold) >= 10_000 and int(frozen) >= 10_000


def test_a_program_that_calls_the_command_keeps_its_collector(capsys):
    before = gc.get_threshold()
    assert main(["--version"]) == 0 and gc.get_threshold() == before
