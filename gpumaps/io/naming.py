"""Errors that name the file at fault."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpumaps.validation.names import suggestion


class NoRows(ValueError):
    """A file without rows, which is a fault only if it is not one of several."""


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn any failure to read `path`, a file, a folder or a pattern, into a ValueError that names it."""
    try:
        if not path.exists() and not is_pattern(path):
            near = suggestion(path.name, [other.name for other in path.parent.glob("*")])
            where = "" if path.is_absolute() else f" Relative paths start from {Path.cwd()}."
            raise ValueError(f"No such file.{where}" + (f" {near}" if near.endswith("?") else ""))
        if path.exists() and not path.is_file() and not path.is_dir():
            raise ValueError("It is a pipe or a device, which cannot be read twice. Save it as a file.")
        yield
    except (MemoryError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = getattr(error, "strerror", None) or f"it seems damaged or of another format ({error})"
        raise ValueError(f"{path} cannot be read: {cause}.") from error


def is_pattern(path: Path) -> bool:
    """Whether a path stands for the files that match it. A file may have such marks in its name, and comes first."""
    return fixed_part(path) != path


def fixed_part(path: Path) -> Path:
    """The folder in which a pattern begins, or else the path itself."""
    while any(mark in str(path) for mark in "*?[") and not path.exists():
        path = path.parent
    return path
