"""The pictures of a table's rows, from the column of paths that `data.images` names."""

import os
from pathlib import Path

from gpumaps.config.schema import Source
from gpumaps.io import Dataset
from gpumaps.io.dataset import UNLABELLED
from gpumaps.runs.steps.features import column
from gpumaps.validation.names import listed


def picture_paths(rows: Dataset, source: Source) -> tuple[list[str | None], list[str]]:
    """Each row's file, or None; and a note on any that are missing. Paths start from the table's folder."""
    table = Path(str(source.path))
    folder = table if table.is_dir() else table.parent
    names = column(rows, str(source.images), "data.images")
    paths = {name: os.path.join(folder, name.strip()) for name in names if name.strip() not in UNLABELLED}  # noqa: PTH118
    missing = [name for name, path in paths.items() if not os.path.isfile(path)]  # noqa: PTH113 (Path raises on a long name)
    if len(missing) == len(paths):
        example = f", such as {missing[0]!r}," if missing else ""
        raise ValueError(
            f"data.images: the column {source.images!r} names no file. Its paths{example} must be absolute, "
            f"or start from {folder.absolute()}."
        )
    for name in missing:
        del paths[name]
    notes = [f"{len(missing):,} picture(s) were not found: {listed(missing, 3)}."] if missing else []
    return [paths.get(name) for name in names], notes
