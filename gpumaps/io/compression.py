"""Reading through whatever compression a file's first bytes show."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from gpumaps.io.extras import import_extra
from gpumaps.io.memory_check import require_room

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
"""What reading raises where a compressed file is cut short or damaged."""

_SUFFIX = re.compile(r"\.(gz|gzip|bgz|bz2|xz|zst|zstd|lz4|zip)$", re.IGNORECASE)
_BLOCK, _BLOCKS_TO_ACCEPT, _BLOCKS_TO_REFUSE = 1 << 20, 8, 128


def _through_arrow(codec: str, file: Any) -> Any:
    arrow = import_extra("pyarrow", "parquet", f"A file that {codec} has compressed")
    return io.BufferedReader(arrow.CompressedInputStream(file, codec))


def _only_member(file: Any) -> Any:
    archive = zipfile.ZipFile(file)
    return archive.open(_members(archive)[0])


_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\(\xb5/\xfd": partial(_through_arrow, "zstd"),
    rb'\x04"M\x18': partial(_through_arrow, "lz4"),
}


class _SmallReads(io.FileIO):
    """A file that is never read far ahead, so that its position tells how much has been unpacked."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size if size is None else min(size, 1024))


def bare_name(path: Path) -> Path:
    """A file's name without the suffix of its compression."""
    return Path(_SUFFIX.sub("", path.name))


def zip_members(path: Path) -> list[str]:
    """The names of the files in a zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _members(archive)
    except zipfile.BadZipFile:
        raise ValueError("It is damaged or cut short. Copy it again.") from None


def is_compressed(path: Path) -> bool:
    """Whether a file is another one, compressed."""
    return _unpacker(path) is not None


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """A file's content as a stream."""
    unpack = _unpacker(path)
    with path.open("rb") as file, unpack(file) if unpack else file as content:
        yield content


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file's content. Damage is left for its reader to meet, which can say where it is."""
    start = b""
    with open_bytes(path) as file, suppress(*DAMAGE):
        while len(start) < count and (more := file.read1(count - len(start))):
            start += more
    return start


def count_lines(path: Path) -> int:
    """About how many lines a text file has."""
    count = 0
    with open_bytes(path) as file, suppress(*DAMAGE):
        while block := file.read(_BLOCK):
            count += block.count(b"\n") or block.count(b"\r")
    return count


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary one with its content, for a reader that must move about in it."""
    if not is_compressed(path):
        yield path
        return
    require_room_to_unpack(path)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with open_bytes(path) as content, (plain := Path(folder, bare_name(path))).open("wb") as file:
            shutil.copyfileobj(content, file, _BLOCK)
        yield plain


def require_room_to_unpack(path: Path) -> None:
    """Refuse a compressed file that would swell past the free memory, judging by how its start swells."""
    unpack, size = _unpacker(path), path.stat().st_size
    if unpack is _only_member:
        require_room(zipped_size(path), "Unpacking it")
    elif unpack is not None:
        with _SmallReads(path) as file, unpack(file) as content, suppress(*DAMAGE):
            for count in range(1, _BLOCKS_TO_REFUSE + 1):
                if len(content.read(_BLOCK)) < _BLOCK:
                    return
                try:
                    require_room(count * _BLOCK * size / file.tell(), "Unpacking it")
                except ValueError:
                    if count == _BLOCKS_TO_REFUSE:
                        raise
                else:
                    if count >= _BLOCKS_TO_ACCEPT:
                        return


def zipped_size(path: Path) -> int:
    """The bytes in a zip archive. No member is ever unpacked beyond the size that it states."""
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _unpacker(path: Path) -> Callable[[Any], Any] | None:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK\x03\x04"):
        members = zip_members(path)
        return _only_member if len(members) == 1 and not members[0].endswith(".npy") else None
    return next((unpack for sign, unpack in _UNPACKERS.items() if re.match(sign, start)), None)


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
