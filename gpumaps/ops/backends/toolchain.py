"""What the compilers of Triton and KeOps need from the machine, and taking turns at KeOps's cache."""

import errno
import os
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from ctypes.util import find_library
from importlib.util import find_spec
from json import JSONDecodeError
from pathlib import Path

import torch

_CUDA_FOLDERS = ("/usr/local/cuda", "/opt/cuda", "/usr")
_CANNOT_WRITE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.ENOTDIR, errno.EEXIST)


def cures(backend: str, device: torch.device, error: Exception | None = None) -> list[str]:
    """What to do about each thing that `backend` needs on `device` and this machine lacks, given its `error`."""
    if backend == "triton":
        return _triton_cures(device) + _cache_cures("TRITON_CACHE_DIR", error)
    return _keops_cures(device) + _cache_cures("KEOPS_CACHE_FOLDER", error) if backend == "keops" else []


@contextmanager
def turn_to_compile(backend: str) -> Iterator[None]:
    """A block that one process of a user on a machine is in at a time, if the back end's cache is not safe to share.

    The first rank to come compiles, and the others find its work. No rank waits for one that never asks.
    """
    with ExitStack() as stack:
        if backend == "keops" and sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # Without a lock, one process alone still works.
                path = Path(tempfile.gettempdir(), f"gpumaps-keops-{os.getuid()}.lock")
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
                stack.callback(os.close, descriptor)
                if os.fstat(descriptor).st_uid == os.getuid():
                    fcntl.lockf(descriptor, fcntl.LOCK_EX)
        yield


def _triton_cures(device: torch.device) -> list[str]:
    if find_spec("triton") is None:
        return ["install Triton, which a CUDA build of torch brings on Linux"]
    if device.type == "cpu":
        interpreted = os.environ.get("TRITON_INTERPRET") == "1"
        return [] if interpreted else ["use a CUDA device, or set TRITON_INTERPRET=1 before Python starts"]
    found = [] if _has_program("CC", "gcc", "clang") else ["install a C compiler (apt install gcc), or name one in CC"]
    return found + _python_header_cures()


def _keops_cures(device: torch.device) -> list[str]:
    if find_spec("pykeops") is None:
        return ["install pykeops, which does not run on Windows"]
    found = [] if _has_program("CXX", "g++") else ["install a C++ compiler (apt install g++), or name one in CXX"]
    if device.type == "cuda":
        if find_library("nvrtc") is None:
            found.append(
                "install NVIDIA's CUDA toolkit and put its lib64 folder in LD_LIBRARY_PATH, as KeOps does not find "
                "the nvrtc that pip installs with torch"
            )
        roots = [*filter(None, map(os.environ.get, ("CUDA_PATH", "CUDA_HOME", "CONDA_PREFIX"))), *_CUDA_FOLDERS]
        if not any(all(Path(root, "include", name).is_file() for name in ("cuda.h", "nvrtc.h")) for root in roots):
            found.append("set CUDA_PATH to a CUDA toolkit that has include/cuda.h and include/nvrtc.h")
    return found + _python_header_cures()


def _cache_cures(variable: str, error: BaseException | None) -> list[str]:
    """A cache that cannot be written, as in a read-only home, or that holds a file which was cut short."""
    while error is not None:
        if isinstance(error, EOFError | JSONDecodeError) or getattr(error, "errno", None) in _CANNOT_WRITE:
            return [f"set {variable} to an empty folder that can be written, and has room"]
        error = error.__cause__ or error.__context__
    return []


def _has_program(variable: str, *names: str) -> bool:
    return any(shutil.which(name) for name in os.environ.get(variable, "").split()[:1] or names)


def _python_headers() -> Path:
    return Path(sysconfig.get_path("include"))


def _python_header_cures() -> list[str]:
    if (_python_headers() / "Python.h").is_file():
        return []
    return [f"install Python.h (apt install python{sysconfig.get_python_version()}-dev)"]
