"""The run folder: checked before the fit, and filled only after it."""

import json
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gpumaps.io.atomic import atomic_path
from gpumaps.runs import features
from gpumaps.runs.outputs import ESSENTIAL, OPTIONAL, Run

UPDATES = "updates.json"
NEEDED = (*ESSENTIAL, *features.FILES, UPDATES)
"""The files without which a run that has them cannot be used."""


def read_versioned(path: Path) -> Any:
    """The content of one of a run's JSON files, unless its format is of a later version."""
    stored = json.loads(path.read_bytes())
    if stored["version"] != 1:
        raise ValueError(f"It has format version {stored['version']}. Upgrade gpumaps.")
    return stored


def check_folder(
    folder: Path, overwrite: bool, inputs: Iterable[Path] = (), names: Iterable[str] = (*NEEDED, *OPTIONAL)
) -> None:
    """Refuse a folder that cannot be written, or where writing would destroy something. Leaves no trace."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists() or path.is_symlink())
        if not nearest.is_dir():
            raise OSError(0, f"{nearest} is not a folder")
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=nearest) as trial:
            Path(trial, *(part for part in folder.relative_to(nearest).parts if part != "..")).mkdir(
                parents=True, exist_ok=True
            )
    except OSError as error:
        raise ValueError(f"Cannot write to {folder}: {error.strerror}. Choose another output folder.") from None
    existing = [folder / name for name in names if (folder / name).exists()]
    sources = [source for source in inputs if source.exists()]
    for path in existing:
        if path.is_dir() or any(map(path.samefile, sources)):
            what = "a folder" if path.is_dir() else "this run's input"
            raise ValueError(f"{path} is {what}, and would be replaced. Choose another output folder.")
    if existing and not overwrite:
        raise ValueError(
            f"{folder} already holds a run ({existing[0].name}). Choose another output folder, "
            "or add --overwrite to replace it."
        )


def check_file(path: Path, overwrite: bool, inputs: Iterable[Path | None]) -> None:
    """As `check_folder`, for one file."""
    check_folder(path.parent, overwrite, names=())
    if not path.exists():
        return
    if not path.is_file() or any(source and source.exists() and path.samefile(source) for source in inputs):
        what = "an input or a part of the run" if path.is_file() else "not a plain file"
        raise ValueError(f"{path} is {what}, and would be replaced. Choose another output file.")
    if not overwrite:
        raise ValueError(f"{path} exists. Choose another output file, or add --overwrite to replace it.")


def write_folder(run: Run, folder: Path, overwrite: bool, more: Mapping[str, Callable[[Path], object]] = {}) -> Path:
    """Write the run's files and any `more`, and return where. An earlier run stays until the new map is on disk."""
    folder.mkdir(parents=True, exist_ok=True)
    if not overwrite and any((folder / name).exists() for name in ESSENTIAL):
        taken, folder = folder, Path(tempfile.mkdtemp(prefix="run-", dir=folder))
        warnings.warn(f"Another run took {taken} during the fit, so this one is in {folder}.", stacklevel=2)
    with ExitStack() as staged:
        for name, write in ESSENTIAL.items():
            write(run, staged.enter_context(atomic_path(folder / name)))
        for name, write_part in {**run.prepared.features.writers, **more}.items():
            write_part(staged.enter_context(atomic_path(folder / name)))
        # No file of an earlier run may pass for one of this run.
        for name in (*OPTIONAL, *NEEDED):
            (folder / name).unlink(missing_ok=True)
    for name, write in OPTIONAL.items():
        try:
            with atomic_path(folder / name) as temporary:
                write(run, temporary)
        except Exception as error:
            cause = str(error) or type(error).__name__
            warnings.warn(f"The map is saved, but {name} could not be written: {cause}", stacklevel=2)
    return folder
