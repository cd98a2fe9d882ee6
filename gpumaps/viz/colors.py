"""How a column of values becomes colours, the same in figures and in the report."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from gpumaps.validation.columns import as_texts
from gpumaps.validation.labels import are_continuous

# Four of Petroff's colours (arXiv:2107.02270), and sixteen found by a search for the largest least distance (CIEDE2000)
# among colours that are not grey and show on white and on black. The first ten stay apart for colour-blind readers.
PALETTE = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#832db6", "#00d6f5", "#006652", "#cc99c2", "#eb1470", "#99cca3", "#858f1f"),
    *("#009952", "#3d5ca3", "#cccc1f", "#854752", "#adb8ff", "#b87033", "#a370f5", "#0a8f99", "#ffa38f", "#705c14"),
)
MISSING_COLOR = "#d4d4d4"
COLORMAP = "viridis"
_MOST_NUMBERED_CLASSES = 40  # A legend holds no more.
_MOST_CLASSES_KEPT_APART = 5000  # The largest ones; further classes are specks.
_N_NEAR_PATCHES = 24


@dataclass(frozen=True)
class Classes:
    """Each row's place in `names`, or -1 where its value is missing.

    Classes with `numbers` of their own are coloured by those, so that each keeps its colour when another is absent.
    """

    codes: np.ndarray
    names: list[str]
    numbers: np.ndarray | None = None

    def colors(self, points: np.ndarray, palette: Sequence[str] = PALETTE) -> list[str]:
        """One colour a class, then the colour of missing values, so that code -1 finds it.

        Where colours must repeat, classes that touch among the drawn `points` get different ones.
        """
        places = np.arange(len(self.names)) % len(palette)
        if self.numbers is not None and len(set(self.numbers % len(palette))) == len(places):
            places = self.numbers % len(palette)
        elif len(self.names) > len(palette):
            order = self.largest(_MOST_CLASSES_KEPT_APART)
            rows = np.isin(self.codes, order)
            touch = partial(_contacts, points[rows], self.codes[rows], len(self.names))
            contacts = touch(100) + 1e-5 * touch(12)  # The coarse grid also parts classes that are merely near.
            _keep_apart(places, contacts, order, len(palette))
        return [*(palette[place] for place in places.tolist()), MISSING_COLOR]

    def largest(self, most: int) -> np.ndarray:
        """The codes of up to `most` classes that have rows, the largest first."""
        sizes = np.bincount(self.codes[self.codes >= 0])
        return np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))]


def read_colors(column: pd.Series, categorical: bool | None = None) -> Classes | np.ndarray:
    """Classes, or numbers for a colour scale (NaN where missing or infinite)."""
    numeric = column.dtype.kind in "iuf"
    if categorical is False and not (numeric or column.dtype.kind == "b"):
        raise ValueError(
            "A colour scale needs numbers, and color holds other values. Drop categorical=False, cmap, vmin and vmax."
        )
    if categorical is None:
        categorical = not numeric or not (are_continuous(column) or column.nunique() > _MOST_NUMBERED_CLASSES)
    if not categorical:
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.where(np.isfinite(numbers), numbers, np.nan)
    try:
        codes, names = pd.factorize(column, sort=True)
    except TypeError:  # values that cannot be compared keep their order of appearance
        codes, names = pd.factorize(column)
    texts = as_texts(pd.Series(names))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Classes(codes, texts, np.asarray(names.codes))
    if column.dtype.kind != "O":
        is_numbered = column.dtype.kind in "biuf" and names.astype(float).isin(range(-1, len(PALETTE))).all()
        return Classes(codes, texts, np.asarray(names, dtype=int) if is_numbered else None)
    order = sorted(range(len(texts)), key=lambda code: _natural_key(texts[code]))
    return Classes(np.append(np.argsort(order), -1)[codes], [texts[code] for code in order])


def _contacts(points: np.ndarray, codes: np.ndarray, n_classes: int, cells_a_side: int) -> sparse.csr_array:
    """How much each two classes touch: nearby pairs of their patches, counted for less as the gap grows."""
    if len(points) < 2:
        return sparse.csr_array((n_classes, n_classes))
    # A patch is a class's part of a grid cell, so that dense clusters see beyond their own rows.
    low, high = np.quantile(points[:: len(points) // 10_000 + 1], [0.01, 0.99], axis=0)
    cells = np.floor((points - low) / ((high - low).max() or 1) * cells_a_side)
    patches = pd.DataFrame(np.column_stack([cells, codes])).drop_duplicates().to_numpy()
    if len(patches) > 100_000:
        patches = np.random.default_rng(0).choice(patches, 100_000, replace=False)
    cells, owners = patches[:, :-1], patches[:, -1].astype(np.int64)
    gaps, near = KDTree(cells).query(cells, k=np.arange(min(_N_NEAR_PATCHES, len(cells))) + 1)
    pairs = np.repeat(owners, near.shape[1]), owners[near.ravel()]
    contacts = sparse.csr_array(((1 + gaps.ravel()) ** -4.0, pairs), shape=(n_classes, n_classes))
    return contacts + contacts.T


def _keep_apart(places: np.ndarray, contacts: sparse.csr_array, order: np.ndarray, n_colors: int) -> None:
    """Give each class in `order` the place in the palette that it touches least, and of those the least used."""
    is_settled, uses = np.zeros(len(places), dtype=bool), np.zeros(n_colors)
    for code in order:
        entries = slice(*contacts.indptr[code : code + 2])
        others = contacts.indices[entries]
        clashes = np.bincount(places[others], contacts.data[entries] * is_settled[others], n_colors)
        places[code], is_settled[code] = np.lexsort((uses, clashes))[0], True
        uses[places[code]] += 1


def _natural_key(text: str) -> str:
    """Sorts "type 2" before "type 10"."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), text)
