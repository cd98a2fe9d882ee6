"""The widget's Python half. The selection travels as one bit a row, which any server's message limit allows."""

from importlib import resources
from typing import Any

import anywidget
import numpy as np
import traitlets

from gpumaps.analysis.groups import from_selection


class _Rows(traitlets.TraitType):
    """The positions of the rows that `explain` would take, which here may also be none or all."""

    def validate(self, widget: "Explorer", selection: Any) -> np.ndarray:
        n_rows = widget._n_rows
        if selection is None or np.shape(selection) == (0,) or np.array_equal(selection, np.zeros(n_rows)):
            rows = np.arange(0)
        elif np.array_equal(selection, np.arange(n_rows)) or np.array_equal(selection, np.ones(n_rows)):
            rows = np.arange(n_rows)
        else:
            rows = np.flatnonzero(from_selection(selection, n_rows) == 0)
        rows.flags.writeable = False  # A change in place would not reach the page.
        return rows


def _to_bits(rows: np.ndarray, widget: "Explorer") -> bytes:
    mask = np.zeros(widget._n_rows, dtype=bool)
    mask[rows] = True
    return np.packbits(mask, bitorder="little").tobytes()


def _from_bits(bits: memoryview, widget: "Explorer") -> np.ndarray:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=widget._n_rows, bitorder="little").astype(bool)


class Explorer(anywidget.AnyWidget):
    """A report in a notebook, as `gpumaps.explore` makes it.

    Attributes
    ----------
    selection : array of int
        The positions of the selected rows, from 0 and rising. Set it to positions, a boolean mask or None.
        ``observe(function, "selection")`` calls a function whenever it changes.
    height : int
        In pixels.
    """

    _esm = (resources.files("gpumaps.viz.widget") / "explorer.js").read_text(encoding="utf-8")
    _page = traitlets.Bytes().tag(sync=True)
    _n_rows = traitlets.Int().tag(sync=True)
    height = traitlets.CInt(min=1).tag(sync=True)
    selection = _Rows([]).tag(sync=True, to_json=_to_bits, from_json=_from_bits)

    def __init__(self, page: str, n_rows: int, height: int) -> None:
        super().__init__(_page=page.encode(), _n_rows=n_rows, height=height)

    def __repr__(self) -> str:
        return f"Explorer({len(self.selection):,} of {self._n_rows:,} rows selected)"
