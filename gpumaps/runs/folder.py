"""The run folder: checked before the fit, and filled only after it."""

import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from gpumaps.io.atomic import PARTIAL
from gpumaps.io.file_set import FileSet, Writers
from gpumaps.runs.outputs import ESSENTIAL, OPTIONAL, Run
from gpumaps.runs.steps import features, sequence

UPDATES = "updates.json"
NEEDED = (*features.FILES, UPDATES, sequence.LIST, sequence.PREPROCESSING, *ESSENTIAL)
"""The files without which a run that has them cannot be used."""

RUN_FILES = FileSet("run", (*OPTIONAL, *NEEDED))


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[Path] = (), files: FileSet = RUN_FILES) -> None:
    """Refuse a folder that cannot be written, or where writing would destroy something."""
    _check_writable(folder)
    files.finish(folder)
    existing = [folder / name for name in reversed(files.names) if (folder / name).exists()]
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
    _check_writable(path.parent)
    if not path.exists():
        return
    if not path.is_file() or any(source and source.exists() and path.samefile(source) for source in inputs):
        what = "an input or a part of the run" if path.is_file() else "not a plain file"
        raise ValueError(f"{path} is {what}, and would be replaced. Choose another output file.")
    if not overwrite:
        raise ValueError(f"{path} exists. Choose another output file, or add --overwrite to replace it.")


def write_folder(run: Run, folder: Path, overwrite: bool, more: Writers | None = None) -> Path:
    """Write the run's files and any `more`, and return where."""
    essential = {name: partial(write, run) for name, write in ESSENTIAL.items()}
    optional = {name: partial(write, run) for name, write in OPTIONAL.items()}
    return RUN_FILES.write(folder, {**essential, **run.prepared.steps.files, **(more or {})}, optional, overwrite)


def _check_writable(folder: Path) -> None:
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists() or path.is_symlink())
        if not nearest.is_dir():
            raise OSError(0, f"{nearest} is not a folder")
        with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=nearest) as trial:
            Path(trial, *(part for part in folder.relative_to(nearest).parts if part != "..")).mkdir(
                parents=True, exist_ok=True
            )
    except OSError as error:
        raise ValueError(f"Cannot write to {folder}: {error.strerror}. Choose another output folder.") from None
