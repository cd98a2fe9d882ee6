"""Triton's kernels compile for real cards, which needs none."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpumaps.ops.backends import selection

pytestmark = pytest.mark.needs("triton")


def test_kernels_compile_for_ampere_and_hopper_with_wide_offsets():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_kernels.py")
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    names = (*selection.KERNELS["triton"], "permute")
    wanted = {f"_{name} sm_{sm} cubin offsets=i64" for name in names for sm in (80, 90)}
    assert set(done.stdout.splitlines()) == wanted
