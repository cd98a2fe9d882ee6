"""Numba's kernels on other machines: with a damaged or full cache, and on macOS."""

import errno
import os
import runpy
import subprocess
import sys

import pytest
from numba.core.caching import IndexDataCacheFile


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes the same small kernel again, as a new process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "doubling.py"
    source.write_text("from gpumaps.ops.backends.numba.jit import serial\n@serial\ndef double(x):\n    return 2 * x\n")
    return lambda: runpy.run_path(str(source), run_name=__name__.partition(".")[0])["double"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("left", [0, 40])
def test_a_damaged_cache_is_written_again(fresh_kernel, tmp_path, suffix, left):
    assert fresh_kernel()(2) == 4
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:left])
    for hits in (0, 1):
        kernel = fresh_kernel()
        assert kernel(3) == 6 and kernel.stats.cache_hits.total() == hits


def test_a_full_disk_costs_only_the_cache(fresh_kernel, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert fresh_kernel()(2) == 4


def test_on_macos_numba_loads_no_second_openmp():
    code = """
import sys, numba, numpy, unittest.mock
from gpumaps.ops.backends.numba import jit

@jit.threaded
def fill(out):
    for i in numba.prange(len(out)):
        out[i] = i

with unittest.mock.patch.object(jit, "sys", platform="darwin"):
    fill(out := numpy.zeros(100))
print(out.sum(), numba.threading_layer() != "omp", "numba.np.ufunc.omppool" in sys.modules)
"""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_THREADING")}
    assert subprocess.check_output([sys.executable, "-c", code], env=settings, text=True) == "4950.0 True False\n"
