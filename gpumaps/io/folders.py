"""The files that a folder or a pattern stands for."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from gpumaps.io.compression import bare_name
from gpumaps.io.formats.images import image_suffixes
from gpumaps.io.formats.single_cells import is_cell_ranger_matrix
from gpumaps.io.naming import fixed_part
from gpumaps.validation.names import listed

_COLUMNAR = (".parquet", ".pq", ".arrow", ".feather")
_OF_A_RUN = ({"embedding.csv", "config.yaml"}, {"comparison.csv", "maps.csv"}, {"state.safetensors"})
_NOT_DATA = re.compile(
    r"_.*|cache-.*\.arrow|(dataset_(infos?|dict)|state)\.json|(?i:(readme|licen[cs]e)(\..*)?|.*\.md|thumbs\.db)"
)


@dataclass(frozen=True)
class Listing:
    """The `files` to read, in order, from `root`, and what was passed over."""

    root: Path
    files: list[Path]
    are_images: bool = False
    notes: tuple[str, ...] = ()
    is_one_file: bool = False
    """Whether it was named as such, and so needs no column to say where each row is from."""

    @property
    def paths(self) -> list[Path]:
        """The files' whole paths."""
        return [self.root / file for file in self.files]


def list_files(path: Path, rules: int) -> Listing:
    """A file itself, the matches of a pattern, or a folder's images, Cell Ranger matrix or files of one kind."""
    root = fixed_part(path)
    if root != path:
        pattern = str(path.relative_to(root))
        matches = map(Path, glob.glob(pattern, root_dir=root, recursive=True))  # noqa: PTH207 (It skips hidden files.)
        found = {match / file for match in matches for file in _walk(root / match, rules)}
        if not found:
            raise ValueError(f"No such file, and none in {root.absolute()} matches it as a pattern.")
    elif path.is_dir():
        found = set(_walk(path, rules))
    else:
        return Listing(path.parent, [Path(path.name)], is_one_file=True)

    files, suffixes = sorted(found), image_suffixes(rules)
    images = [file for file in files if file.suffix.lower() in suffixes]
    data = [file for file in files if not any(map(_NOT_DATA.fullmatch, file.parts))]
    matrices = [file for file in data if is_cell_ranger_matrix(root / file)]
    columnar = [file for file in data if _kind(file) in _COLUMNAR]
    # One picture among several files of data is an illustration.
    is_of_images = not matrices and len(images) > len(columnar) and (len(images) > 1 or len(data) <= 2)
    if images and (rules < 3 or is_of_images):
        return Listing(root, images, True, _passed_over(data, images))
    if any("_delta_log" in file.parts for file in files):
        raise ValueError("It is a Delta table, whose folder also holds deleted rows. Export it as Parquet.")
    if len(matrices) > 1 and root == path:
        raise ValueError(
            f"It holds several Cell Ranger matrices: {_listed(matrices)}. Name one, or some by a pattern with *."
        )
    if matrices and root == path:
        return Listing(root, matrices, is_one_file=True)
    chosen = matrices or columnar or [file for file in data if file.suffix.lower() not in suffixes]
    if not chosen:
        raise ValueError("This folder holds no images and no files of data.")
    if len(kinds := sorted({_kind(file) for file in chosen})) > 1:
        raise ValueError(
            f"It holds files of several kinds: {_listed(chosen)}. "
            f"Name one file, or one kind by a pattern such as '{root / '*'}{kinds[-1]}'."
        )
    ((commonest, count),) = Counter(file.parent / bare_name(file) for file in chosen).most_common(1)
    if count > 1:
        raise ValueError(f"It holds {commonest} both as it is and compressed. Remove one, or choose by a pattern.")
    return Listing(root, sorted(chosen, key=_by_numbers), notes=() if matrices else _passed_over(data, chosen))


def _walk(path: Path, rules: int) -> Iterator[Path]:
    """The visible files under `path`. Links are followed, but not in a circle, and run folders are not data."""
    if not path.is_dir():
        yield Path()
    for place, folders, names in os.walk(path, followlinks=rules > 2):
        folder = Path(place).relative_to(path)
        above = {(path / parent).resolve() for parent in folder.parents}
        is_run = rules > 2 and bool(above) and any(marks.issubset(names) for marks in _OF_A_RUN)
        if is_run or Path(place).resolve() in above:
            folders.clear()
            continue
        folders[:] = [name for name in folders if not name.startswith(".")]
        yield from (folder / name for name in names if not name.startswith("."))


def _kind(file: Path) -> str:
    return bare_name(file).suffix.lower()


def _by_numbers(file: Path) -> list[str | int]:
    """A key that puts part-2 before part-10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", file.as_posix()))]


def _passed_over(files: list[Path], chosen: list[Path]) -> tuple[str, ...]:
    others = sorted(set(files) - set(chosen))
    return (f"Passed over {len(others):,} file(s) of other kinds: {_listed(others)}.",) if others else ()


def _listed(files: list[Path]) -> str:
    return listed([file.as_posix() for file in files], 4)
