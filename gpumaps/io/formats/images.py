"""A folder of images, with a sub-folder for each class."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from PIL import Image, ImageOps

from gpumaps.io.dataset import Dataset, as_text
from gpumaps.io.memory_check import require_room
from gpumaps.runtime.progress import progress
from gpumaps.validation.names import listed

Range: TypeAlias = tuple[float, float]

_FIRST_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
# Pillow only recognises these, or has another program run them.
_NOT_READ = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}
_LONGEST_SIDE = 128
_MEASURES = ("width", "height", "brightness", "contrast", "saturation")


def image_suffixes(rules: int) -> set[str]:
    """The suffixes of the files that are taken for images."""
    if rules < 3:
        return _FIRST_SUFFIXES
    return {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN.keys() - _NOT_READ}


def read_images(folder: Path, files: list[Path], rules: int) -> Dataset:
    """A row of pixels for each of the `files` in `folder`, a channel at a time. Whole numbers go from 0 to 1."""
    sizes, modes = zip(*(_describe(folder, file) for file in files), strict=True)
    usual = Counter(sizes).most_common(1)[0][0]
    shrink = min(1, _LONGEST_SIDE / max(usual))
    size = (max(1, round(usual[0] * shrink)), max(1, round(usual[1] * shrink)))
    in_color = not all(map(_is_grey, modes))

    shape = (3 if in_color else 1, size[1], size[0])
    require_room(4 * len(files) * math.prod(shape), f"Reading {len(files):,} images", "Use fewer or smaller images.")
    X = np.empty((len(files), *shape), dtype=np.float32)
    for row, file in enumerate(progress(files, "images")):
        X[row] = _pixels(folder, file, size).transpose(2, 0, 1)
    data = _with_files(X.reshape(len(X), -1), folder, files)
    notes = (f"The images were resized to {size[0]} x {size[1]} pixels.",) if set(sizes) != {size} else ()
    return replace(data, notes=(*notes, *data.notes), row_shape=shape)


def measure_images(folder: Path, files: list[Path], rules: int) -> Dataset:
    """A few measures of each image that a person can picture, for when its pixels are not the features."""
    X = np.empty((len(files), len(_MEASURES)))
    for row, file in enumerate(progress(files, "reading images")):
        image = _open(folder, file)
        if rules > 2 and _is_deep(image.mode):
            pixels = np.nan_to_num(_pixels(folder, file, (32, 32)), posinf=0, neginf=0)
        else:
            pixels = np.asarray(_in_color(image).resize((32, 32), Image.Resampling.BOX)) / 255
        grey = pixels.mean(axis=2)
        X[row] = *image.size, grey.mean(), grey.std(), np.ptp(pixels, axis=2).mean()
    return replace(_with_files(X, folder, files), feature_names=list(_MEASURES))


def find_range(paths: Iterable[Path]) -> Range | None:
    """The least and the greatest value in those images that have more than 8 bits, whose types do not tell."""
    low, high = np.inf, -np.inf
    for path in paths:
        with _opened(path.parent, Path(path.name)) as image:
            if _is_deep(image.mode):
                values = np.ma.masked_invalid(np.asarray(image)).compressed()
                low, high = (min(low, values.min()), max(high, values.max())) if values.size else (low, high)
    return (float(low), float(high)) if low < high else None


def open_in_color(path: Path, pixel_range: Range | None = None) -> Image.Image:
    """An image as a network takes it: upright, in 8-bit RGB, and on white where it is transparent.

    If it has more than 8 bits, `pixel_range` is its black and its white.
    """
    return _in_color(_open(path.parent, Path(path.name)), pixel_range)


def _with_files(X: np.ndarray, folder: Path, files: list[Path]) -> Dataset:
    carried = {"file": as_text(file.as_posix() for file in files)}
    classes = as_text(file.parts[0] if len(file.parts) > 1 else "" for file in files)
    data = Dataset(X, carried=carried, files=as_text(folder / file for file in files))
    if paged := [file.as_posix() for file in files if _has_pages(folder, file)]:
        data = replace(data, notes=(f"Of each image with several pages only the first was read: {listed(paged, 3)}.",))
    return replace(data, carried={"label": classes, **carried}, label_column="label") if any(classes) else data


@contextmanager
def _opened(folder: Path, file: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(folder / file) as image:
            yield image
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"The image {file} cannot be read ({error}). Mend or remove it.") from None


def _open(folder: Path, file: Path) -> Image.Image:
    with _opened(folder, file) as image:
        return ImageOps.exif_transpose(image)


def _has_pages(folder: Path, file: Path) -> bool:
    with _opened(folder, file) as image:
        return image.format != "MPO" and getattr(image, "is_animated", False)  # A camera's second frame is a preview.


def _is_deep(mode: str) -> bool:
    return mode.startswith(("I", "F"))


def _is_grey(mode: str) -> bool:
    return Image.getmodebase(mode) == "L"


def _describe(folder: Path, file: Path) -> tuple[tuple[int, int], str]:
    image = _open(folder, file)
    return image.size, image.mode


def _pixels(folder: Path, file: Path, size: tuple[int, int]) -> np.ndarray:
    image = _open(folder, file)
    resized = _on_white(image).convert("F" if _is_grey(image.mode) else "RGB").resize(size, Image.Resampling.BILINEAR)
    return np.atleast_3d(np.asarray(resized, dtype=np.float32)) / _brightest(image)


def _in_color(image: Image.Image, pixel_range: Range | None = None) -> Image.Image:
    if _is_deep(image.mode):
        low, high = pixel_range or (0, _brightest(image))
        values = np.nan_to_num((np.asarray(image) - float(low)) * (255 / (high - low)))
        image = Image.fromarray(np.clip(values, 0, 255).round().astype(np.uint8))
    return _on_white(image).convert("RGB")


def _brightest(image: Image.Image) -> int:
    return 65535 if image.mode.startswith("I") else 1 if image.mode == "F" else 255


def _on_white(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data or _is_deep(image.mode):
        return image
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
