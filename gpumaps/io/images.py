"""A folder of images, with a sub-folder for each class."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from gpumaps.io.dataset import Dataset, as_text
from gpumaps.io.memory_check import require_room
from gpumaps.runtime.progress import progress

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
_LONGEST_SIDE = 128
_MEASURES = ("width", "height", "brightness", "contrast", "saturation")


def read_images(folder: Path) -> Dataset:
    """A row of pixels between 0 and 1 for each image, a channel at a time, in the order of their paths."""
    files = _image_files(folder)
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
    notes = (f"The images were resized to {size[0]} x {size[1]} pixels.",) if set(sizes) != {size} else ()
    return replace(_with_files(X.reshape(len(X), -1), folder, files), notes=notes, row_shape=shape)


def measure_images(folder: Path) -> Dataset:
    """A few measures of each image that a person can picture, for when its pixels are not the features."""
    files = _image_files(folder)
    X = np.empty((len(files), len(_MEASURES)))
    for row, file in enumerate(progress(files, "reading images")):
        image = _open(folder, file)
        pixels = np.asarray(_in_color(image).resize((32, 32), Image.Resampling.BOX)) / 255
        grey = pixels.mean(axis=2)
        X[row] = *image.size, grey.mean(), grey.std(), np.ptp(pixels, axis=2).mean()
    return replace(_with_files(X, folder, files), feature_names=list(_MEASURES))


def open_in_color(path: Path) -> Image.Image:
    """An image as a network takes it: upright, in 8-bit RGB, and on white where it is transparent."""
    return _in_color(_open(path.parent, Path(path.name)))


def _image_files(folder: Path) -> list[Path]:
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    files = sorted(file for file in found if not any(part.startswith(".") for part in file.parts))
    if not files:
        raise ValueError("This folder holds no images. Name a file, or a folder with a sub-folder per class.")
    return files


def _with_files(X: np.ndarray, folder: Path, files: list[Path]) -> Dataset:
    carried = {"file": as_text(file.as_posix() for file in files)}
    classes = as_text(file.parts[0] if len(file.parts) > 1 else "" for file in files)
    data = Dataset(X, carried=carried, files=as_text(folder / file for file in files))
    return replace(data, carried={"label": classes, **carried}, label_column="label") if any(classes) else data


def _open(folder: Path, file: Path) -> Image.Image:
    try:
        with Image.open(folder / file) as image:
            return ImageOps.exif_transpose(image)
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"The image {file} cannot be read ({error}). Mend or remove it.") from None


def _is_grey(mode: str) -> bool:
    return Image.getmodebase(mode) == "L"


def _describe(folder: Path, file: Path) -> tuple[tuple[int, int], str]:
    image = _open(folder, file)
    return image.size, image.mode


def _pixels(folder: Path, file: Path, size: tuple[int, int]) -> np.ndarray:
    image = _open(folder, file)
    resized = _on_white(image).convert("F" if _is_grey(image.mode) else "RGB").resize(size, Image.Resampling.BILINEAR)
    return np.atleast_3d(np.asarray(resized, dtype=np.float32)) / _brightest(image)


def _in_color(image: Image.Image) -> Image.Image:
    if (brightest := _brightest(image)) != 255:
        image = Image.fromarray(np.clip(np.asarray(image) * (255 / brightest), 0, 255).round().astype(np.uint8))
    return _on_white(image).convert("RGB")


def _brightest(image: Image.Image) -> int:
    return 65535 if image.mode.startswith("I") else 1 if image.mode == "F" else 255


def _on_white(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data or _brightest(image) != 255:
        return image
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
