"""The rows' images as thumbnails of one size, stacked into strips, in a bounded size."""

import io
import math
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image, ImageOps, features
from scipy import sparse

from gpumaps.io.formats.images import Range, find_range, open_in_color
from gpumaps.validation.arrays import dense, is_tensor, row_blocks
from gpumaps.viz.html_report.packing import as_base64, pack

_MOST_BYTES = 20_000_000
_MOST_VALUES = 96_000_000  # The page keeps them all in memory, for the mean images.
_MOST_LOSSLESS_VALUES = 6_000_000
_SMALLEST_SIDE, _LARGEST_SIDE = 32, 128
_SHARP_SIDES, _MOST_SHARP_BYTES = (512, 384, 256, 192), 32_000_000  # of the picture of an open row
_STRIP_HEIGHT = 8192  # Any browser's canvas can be so high.
_N_INSPECTED = 32
_SHAPES = "(height, width), with 1, 3 or 4 channels before or after, or flat if it is square"


class Thumbnails:
    """A caller's `images`, checked. `shuffled` is the order in which rows get a place on the page."""

    def __init__(self, images: Any, shuffled: np.ndarray) -> None:
        self._images = images = _indexable(images)
        is_array = hasattr(images, "shape")
        if (count := images.shape[0] if is_array else len(images)) != len(shuffled):
            raise ValueError(f"images must hold one image for each of the map's {len(shuffled)} rows, not {count}.")
        self._is_array = is_array
        self.rows = shuffled if is_array else shuffled[[not _is_missing(images[row]) for row in shuffled.tolist()]]
        if not len(self.rows):
            raise ValueError("images holds no image. Give arrays, PIL images or paths, or leave images out.")
        inspected = [] if is_array else [images[row] for row in self.rows[: 8 * _N_INSPECTED].tolist()]
        self._pixel_range = find_range(Path(image) for image in inspected if isinstance(image, str | PathLike))
        some = self._read(self.rows[: 1000 if is_array else _N_INSPECTED])
        self._low, self._high = _range(some)
        self.height, self.width, self.n_channels = np.median([image.shape for image in some], axis=0).astype(int)

    def are(self, n_features: int) -> bool:
        """Whether so many features would be an image's pixels."""
        return n_features in (self.height * self.width, self.height * self.width * self.n_channels)

    def packed(self, n_rows: int, notes: list[str]) -> dict[str, Any]:
        """As many thumbnails as fit."""
        n_channels = 1 if self.n_channels == 1 else 3
        side = np.clip(math.isqrt(_MOST_VALUES // (len(self.rows) * n_channels)), _SMALLEST_SIDE, _LARGEST_SIDE)
        shrink = min(1, side / max(self.height, self.width))
        height, width = (max(1, round(length * shrink)) for length in (self.height, self.width))
        rows = self.rows[: _MOST_VALUES // (height * width * n_channels)]
        lossless = len(rows) * height * width * n_channels <= _MOST_LOSSLESS_VALUES
        sharp_side = self._sharp_side(len(rows)) if shrink < 1 else 0
        strips: list[str] = []
        sharp: list[str] = []
        n_bytes, n_held, in_color = 0, 0, False
        for part in row_blocks(len(rows), height, _STRIP_HEIGHT):
            strip, files = self._strip(rows[part], height, width, sharp_side)
            sharp += map(as_base64, files)
            file = io.BytesIO()
            strip.save(file, "PNG") if lossless else strip.save(file, "JPEG", quality=72, subsampling=0, optimize=True)
            if strips and n_bytes + file.tell() > _MOST_BYTES:
                break
            strips.append(as_base64(file.getvalue()))
            n_bytes, n_held, in_color = n_bytes + file.tell(), part.stop, in_color or strip.mode == "RGB"
        if shrink < 1:
            larger = f" An open row's has up to {sharp_side} a side." if sharp_side else ""
            notes.append(f"Images are shrunk to {width} × {height} pixels.{larger}")
        if n_held < len(self.rows):
            notes.append(
                f"The page holds the images of a random {n_held:,} of the {n_rows:,} rows. "
                "A selection's thumbnails and mean image come from those."
            )
        shape = {"width": width, "height": height, "nChannels": 3 if in_color else 1}
        return {"rows": pack(rows[:n_held], "i4"), "strips": strips, "sharp": sharp[:n_held], **shape}

    def _sharp_side(self, n_pictures: int) -> int:
        """The longest side at which a second picture of every row would fit, or 0."""
        if max(self.height, self.width) < min(_SHARP_SIDES) or not features.check("webp"):
            return 0
        some = [self._picture(row) for row in self.rows[:_N_INSPECTED]]
        sizes = ((side, np.mean([len(_sharp_file(picture, side)) for picture in some])) for side in _SHARP_SIDES)
        return next((side for side, size in sizes if size * n_pictures <= _MOST_SHARP_BYTES), 0)

    def _strip(self, rows: np.ndarray, height: int, width: int, sharp_side: int) -> tuple[Image.Image, list[bytes]]:
        """The rows' thumbnails, one above the other, and with a `sharp_side` each one's larger picture."""
        files = []
        if self._is_array and (height, width) == (self.height, self.width):
            pixels = self._as_bytes(self._read(rows))
        else:
            pixels = np.empty((len(rows), height, width, 3), np.uint8)
            for place, picture in enumerate(map(self._picture, rows)):  # One at a time, as photographs are large.
                pixels[place] = _fitted(picture, height, width)
                if sharp_side:
                    files.append(_sharp_file(picture, sharp_side))
        pixels = pixels.reshape(-1, width, pixels.shape[-1])
        return Image.fromarray(pixels[..., 0] if (pixels == pixels[..., :1]).all() else pixels), files

    def _picture(self, row: int) -> Image.Image:
        image = self._read(np.array([row]))[0]
        return Image.fromarray(np.broadcast_to(self._as_bytes(image), (*image.shape[:2], 3)))

    def _as_bytes(self, pixels: np.ndarray) -> np.ndarray:
        """From 0 to 255, and on white where they are transparent."""
        if pixels.dtype == np.uint8 and (self._low, self._high) == (0, 255) and pixels.shape[-1] != 4:
            return pixels
        shares = np.fmin(np.fmax((pixels.astype(np.float32) - self._low) / (self._high - self._low), 0), 1)
        if shares.shape[-1] == 4:
            shares = 1 - (1 - shares[..., :3]) * shares[..., 3:]
        return (255 * shares + 0.5).astype(np.uint8)

    def _read(self, rows: np.ndarray) -> Any:
        """Those rows' images, each of shape (height, width, channels)."""
        if self._is_array:
            return _channels_last(_as_array(self._images[rows]), "images")
        arrays = ((row, _as_array(self._images[row], self._pixel_range)) for row in rows.tolist())
        return [_channels_last(array[None], f"images[{row}]")[0] for row, array in arrays]


def _resized(picture: Image.Image, scale: float) -> Image.Image:
    return picture.resize([max(1, round(length * scale)) for length in picture.size], reducing_gap=2)


def _fitted(picture: Image.Image, height: int, width: int) -> np.ndarray:
    small = _resized(picture, min(width / picture.width, height / picture.height))
    frame = Image.new("RGB", (width, height), "white")
    frame.paste(small, ((width - small.width) // 2, (height - small.height) // 2))
    return np.asarray(frame)


def _sharp_file(picture: Image.Image, side: int) -> bytes:
    file = io.BytesIO()
    _resized(picture, min(side / max(picture.size), 1)).save(file, "WEBP", quality=75, method=2)
    return file.getvalue()


def _indexable(images: Any) -> Any:
    """An array whose rows are images, or a sequence of images."""
    if sparse.issparse(images):
        return sparse.csr_array(images)
    if hasattr(images, "to_numpy"):
        images = images.to_numpy()
    if isinstance(images, str | bytes | PathLike | dict) or not hasattr(images, "__getitem__") or _is_scalar(images):
        raise TypeError(
            f"images must be an array, or a list of arrays, PIL images or paths, not {type(images).__name__}. "
            "For a folder, list its files in the order of the rows."
        )
    return images.tolist() if isinstance(images, np.ndarray) and images.dtype.kind in "OU" else images


def _is_scalar(images: Any) -> bool:
    return getattr(images, "shape", None) == ()


def _is_missing(image: Any) -> bool:
    return pd.api.types.is_scalar(image) and (pd.isna(image) or image == "")


def _as_array(image: Any, pixel_range: Range | None = None) -> np.ndarray:
    if isinstance(image, str | PathLike):
        image = open_in_color(Path(image), pixel_range)
    if isinstance(image, Image.Image) and not image.mode.startswith(("I", "F")):
        image = ImageOps.exif_transpose(image).convert("RGBA" if image.has_transparency_data else "RGB")
    return image.detach().cpu().float().numpy() if is_tensor(image) else dense(image)


def _channels_last(images: np.ndarray, name: str) -> np.ndarray:
    shape = images.shape[1:]
    if images.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be numbers, PIL images or paths, not values of type {images.dtype}.")
    if images.size and len(shape) == 1 and (side := math.isqrt(shape[0])) ** 2 == shape[0]:
        return images.reshape(-1, side, side, 1)
    if images.size and len(shape) == 2:
        return images[..., None]
    if images.size and len(shape) == 3 and {shape[0], shape[2]} & {1, 3, 4}:
        return images if shape[2] in (1, 3, 4) else images.transpose(0, 2, 3, 1)
    raise ValueError(f"{name} has an image of shape {shape}. Reshape it: an image is {_SHAPES}.")


def _range(images: Any) -> tuple[float, float]:
    """The values that are black and white: those of the usual scales where they suit, and else the extremes."""
    finite = [values for image in images if (values := image[np.isfinite(image)]).size] or [np.zeros(1)]
    low, high = float(min(map(np.min, finite))), float(max(map(np.max, finite)))
    if low < 0:
        return low, max(high, low + 1e-6)
    return 0, 1 if 0.25 < high <= 1 else 255 if 64 < high <= 255 else high or 1
