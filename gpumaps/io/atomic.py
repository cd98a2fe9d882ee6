"""Writing a file so that it is either whole or absent."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial-"
"""How the name of anything that is still being written begins."""


@contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block ends well, and is removed if it does not.

    It lies beside `path` and has the same suffix, so a writer that goes by the suffix still works.
    """
    target, token = Path(path), secrets.token_hex(6)
    temporary = target.with_name(f"{PARTIAL}{token}{target.suffix}")
    try:
        yield temporary
        flush(temporary)
        if not overwrite and target.exists():
            beside = temporary.replace(target.with_stem(f"{target.stem}-{token}"))
            raise FileExistsError(f"Another program wrote {target} in the meantime, so this result is in {beside}.")
        temporary.replace(target)
        flush_names(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until a file is on the disk. Network drives and quotas may say only now that there is no room."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def flush_names(folder: Path) -> None:
    """Have a folder's new and renamed entries outlast a power cut. Windows and some network drives cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
