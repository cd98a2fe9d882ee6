"""Data sets that are known by name."""

import hashlib
import os
import shutil
from collections.abc import Callable
from functools import partial
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import numpy as np

from gpumaps.io.atomic import atomic_path
from gpumaps.io.dataset import Dataset, as_text
from gpumaps.io.formats.arrays import read_idx
from gpumaps.io.naming import naming
from gpumaps.validation.names import suggestion

# The address, checksums and classes are those in Fashion-MNIST's README (Zalando Research).
_FASHION_URL = "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com"
_FASHION_MD5 = {
    "train-images-idx3-ubyte.gz": "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
    "train-labels-idx1-ubyte.gz": "25c81989df183df01b3e8a0aad5dffbe",
    "t10k-images-idx3-ubyte.gz": "bef4ecab320f06d8554ea6380940ec79",
    "t10k-labels-idx1-ubyte.gz": "bb300cfdad3c16e7a12a480ee83cd310",
}
_FASHION_CLASSES = np.array(
    ["T-shirt/top", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"],
    dtype=object,
)
_DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")


def load_named(name: str, folder: str | os.PathLike[str] | None = None) -> Dataset:
    """Load a data set by name.

    Parameters
    ----------
    name : {"digits", "iris", "wine", "s_curve", "fashion_mnist"}
    folder : path, optional
        Where Fashion-MNIST's four IDX files are. By default they come from Debian's package, or else are
        downloaded once to the user's cache.

    Returns
    -------
    Dataset
        With `X` and `labels`. Fashion-MNIST has all 70,000 images, with pixels divided by 255.
    """
    name = known_name(name)
    if folder is None:
        return _LOADERS[name]()
    if name != "fashion_mnist":
        raise ValueError(f"The data set {name} needs no files: give data.name or data.path, not both.")
    return _fashion_mnist(Path(folder))


def known_name(name: str) -> str:
    """The standard spelling of a data set's name."""
    standard = name.strip().lower().replace("-", "_")
    if standard not in _LOADERS:
        raise ValueError(f"Unknown data set {name!r}. {suggestion(name, _LOADERS)} For a file, use data.path.")
    return standard


def _from_sklearn(name: str) -> Dataset:
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{name}")()
    labels = as_text(bunch.target_names[bunch.target])
    return Dataset(
        bunch.data,
        list(bunch.feature_names),
        {"label": labels},
        "label",
        row_shape=(8, 8) if name == "digits" else None,
    )


def _s_curve() -> Dataset:
    from sklearn.datasets import make_s_curve

    X, position = make_s_curve(2000, random_state=0)
    return Dataset(X, ["x", "y", "z"], {"position": as_text(position)}, "position")


def _fashion_mnist(folder: Path | None = None) -> Dataset:
    if folder is None:
        is_installed = all((_DEBIAN_FOLDER / name).is_file() for name in _FASHION_MD5)
        folder = _DEBIAN_FOLDER if is_installed else _downloaded_fashion()
    parts = []
    for name in _FASHION_MD5:
        path = folder / name if (folder / name).is_file() else folder / name.removesuffix(".gz")
        if not path.is_file():
            raise ValueError(f"{folder} must hold Fashion-MNIST's four files, but has no {name}.")
        with naming(path):
            parts.append(read_idx(path)["X"])
    pixels, classes = np.concatenate(parts[::2]), np.concatenate(parts[1::2])
    if len(pixels) != len(classes) or classes.max() >= len(_FASHION_CLASSES):
        raise ValueError(f"The labels in {folder} are not those of Fashion-MNIST's images.")
    X = np.divide(pixels.reshape(len(pixels), -1), 255, dtype=np.float32)
    return Dataset(X, carried={"label": _FASHION_CLASSES[classes]}, label_column="label", row_shape=pixels.shape[1:])


def _downloaded_fashion() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpumaps" / "fashion-mnist"
    for name, checksum in _FASHION_MD5.items():
        path, url = folder / name, f"{_FASHION_URL}/{name}"
        if path.is_file() and _md5(path) == checksum:
            continue
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as temporary:
                with urlopen(url, timeout=30) as response, temporary.open("wb") as file:
                    shutil.copyfileobj(response, file)
                if _md5(temporary) != checksum:
                    raise OSError("its checksum is wrong")
        except (OSError, HTTPException) as error:
            raise ValueError(
                f"Could not download {url} to {folder}, which XDG_CACHE_HOME moves: {error}. Put Fashion-MNIST's four "
                "files in a folder and set data.path to it, or install Debian's dataset-fashion-mnist."
            ) from error
    return folder


def _md5(path: Path) -> str:
    return hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest()


_LOADERS: dict[str, Callable[[], Dataset]] = {
    **{name: partial(_from_sklearn, name) for name in ("digits", "iris", "wine")},
    "s_curve": _s_curve,
    "fashion_mnist": _fashion_mnist,
}
