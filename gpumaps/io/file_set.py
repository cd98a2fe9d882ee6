"""Replacing several files of a folder as one, whatever is killed, fails or writes there at the same time.

The folder itself cannot be swapped: it may be a mount or the working directory, and hold the user's own files. Nor
can locks be relied on, on a cluster's drives. So the new files are written to a hidden folder, and one rename of that
commits them. What remains is more renames, which any process may finish, even beside another.
"""

import errno
import os
import secrets
import shutil
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from gpumaps.io.atomic import PARTIAL, atomic_path, flush, flush_names

Writers: TypeAlias = Mapping[str, Callable[[Path], object]]

_ABANDONED_AFTER = 24 * 3600
# What a mounted cloud bucket answers, if it can rename files but not folders.
_CANNOT_RENAME = (errno.ENOTSUP, errno.ENOSYS, errno.EMFILE, errno.EXDEV)


class NotApplicable(Exception):
    """Raised by the writer of an optional file that this result does not have, which is then left out in silence."""


@dataclass(frozen=True)
class FileSet:
    """The `names` that a `kind` of result may have in a folder. Where the last is present, the set is whole."""

    kind: str
    names: tuple[str, ...]

    def write(self, folder: Path, essential: Writers, optional: Writers, overwrite: bool) -> Path:
        """Write a set, and return where it is: in a sub-folder, if `folder` has one that stays.

        An `optional` file that fails gives a warning, and costs no other.
        """
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(folder)
        token, last = secrets.token_hex(6), self.names[-1]
        staging, failures = folder / f"{PARTIAL}{token}", []
        # An earlier set gives way only to a complete one. Otherwise the essentials are made safe first.
        is_replacing = overwrite and (folder / last).exists()
        try:
            (new := staging / token).mkdir(parents=True)
            for name, write in essential.items():
                write(new / name)
                flush(new / name)
            if is_replacing:
                failures = _write_optional(new, optional, lambda: True)
            if overwrite:
                (new / "old").mkdir()
            signature = (new / last).read_bytes()
            flush_names(new)
            flush_names(staging)
            self._commit(new, folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        if ((aside := folder / f"{self.kind}-{token}") / last).exists():
            cause = f"A file in {folder} is in use or protected" if overwrite else f"Another run took {folder}"
            warnings.warn(f"{cause}, so this {self.kind} is in {aside}.", stacklevel=2)
            folder = aside
        if not is_replacing:
            failures = _write_optional(folder, optional, lambda: (folder / last).read_bytes() == signature)
        for failure in failures:
            warnings.warn(f"The map is saved, but {failure}", stacklevel=2)
        return folder

    def finish(self, folder: Path) -> None:
        """Put a committed set in its place, if one is waiting. Whatever reads or writes a set does this first."""
        if not os.path.isdir(pending := self._pending(folder)):  # noqa: PTH112 (Path.is_dir raises on a long name)
            return
        try:
            with suppress(FileNotFoundError):  # Another process has just finished.
                for new in pending.iterdir():
                    self._move_in(new, folder)
        except OSError as error:
            raise OSError(
                f"A new {self.kind} is safe in {pending}, but cannot be moved into place: {error}. "
                "The next command that is given this folder tries again."
            ) from error
        with suppress(OSError):
            pending.rmdir()

    def _pending(self, folder: Path) -> Path:
        return folder / f".new-{self.kind}"

    def _commit(self, new: Path, folder: Path) -> None:
        """A rename onto a folder that holds anything fails, so one set is pending at a time."""
        for tries_left in reversed(range(100)):
            try:
                self.finish(folder)
                new.parent.rename(self._pending(folder))
                break
            except OSError as error:
                if error.errno in _CANNOT_RENAME:
                    return self._copy_in(new, folder)
                if not tries_left:
                    raise
        try:
            flush_names(folder)
            self.finish(folder)
        except (OSError, KeyboardInterrupt) as error:  # A file may be busy for a moment, and Ctrl-C can wait for one.
            self.finish(folder)
            if isinstance(error, KeyboardInterrupt):
                raise

    def _move_in(self, new: Path, folder: Path) -> None:
        """Each step names `new`, which is unique. So a process that lags behind another finds nothing left to move."""
        if not self._make_room(new, folder):
            _move(new, folder / f"{self.kind}-{new.name}")
            return
        for name in self.names:
            _move(new / name, folder / name)
        flush_names(folder)
        _move(new, spent := folder / f"{PARTIAL}{new.name}")
        shutil.rmtree(spent, ignore_errors=True)

    def _copy_in(self, new: Path, folder: Path) -> None:
        """For drives that cannot rename folders. The new set is whole in a sub-folder before the old one is touched."""
        aside = folder / f"{self.kind}-{new.name}"
        names = [name for name in self.names if (new / name).exists()]
        try:
            aside.mkdir()
            for name in names:
                (new / name).replace(aside / name)
        except BaseException:
            shutil.rmtree(aside, ignore_errors=True)
            raise
        if (folder / self.names[-1]).exists() and not (new / "old").exists():
            return
        try:
            flush_names(aside)
            for name in reversed(self.names):
                (folder / name).unlink(missing_ok=True)
            for name in names:
                with atomic_path(folder / name) as temporary:
                    shutil.copyfile(aside / name, temporary)
            (aside / self.names[-1]).unlink()  # First, so that what is left cannot pass for a whole set.
        except BaseException:
            warnings.warn(f"The new {self.kind} could not be moved into place, and is safe in {aside}.", stacklevel=2)
            raise
        shutil.rmtree(aside, ignore_errors=True)

    def _make_room(self, new: Path, folder: Path) -> bool:
        """Whether the way is free. An earlier set is first moved to ``new/old``, if that exists to allow it."""
        if (old := new / "old").is_dir():
            try:
                for name in reversed(self.names):
                    _move(folder / name, old / name)
            except OSError:  # As on Windows, while a spreadsheet has a file open.
                for name in self.names:
                    _move(old / name, folder / name)
                old.rmdir()
                return False
            _move(old, new / "replaced")
        return not any((folder / name).exists() and (new / name).exists() for name in self.names)


def _move(source: Path, target: Path) -> None:
    with suppress(FileNotFoundError):
        source.replace(target)


def _write_optional(folder: Path, writers: Writers, is_ours: Callable[[], bool]) -> list[str]:
    """Write what can be, and say what could not."""
    failures = []
    for name, write in writers.items():
        try:
            with atomic_path(folder / name) as temporary:
                write(temporary)
                if not is_ours():
                    raise FileExistsError("another run has replaced this one")
            if not is_ours():  # It came just between the check and the rename.
                (folder / name).unlink(missing_ok=True)
        except NotApplicable:
            continue
        except Exception as error:
            failures.append(f"{name} could not be written: {str(error) or type(error).__name__}")
    return failures


def _remove_abandoned(folder: Path) -> None:
    """Remove what killed writers left. Only its age tells it from the work of one that is running elsewhere."""
    for path in folder.glob(f"{PARTIAL}{'[0-9a-f]' * 12}*"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                (shutil.rmtree if path.is_dir() else os.unlink)(path)
