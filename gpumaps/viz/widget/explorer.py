"""The widget's Python half. A set of rows travels as one bit a row, which any server's message limit allows."""

import json
from collections.abc import Mapping
from importlib import resources
from types import MappingProxyType
from typing import Any

import anywidget
import numpy as np
import traitlets

from gpumaps.analysis.groups import from_selection
from gpumaps.validation.columns import as_column
from gpumaps.viz.html_report.layers import read_labels
from gpumaps.viz.widget.selection_maps import SelectionMapper


def _as_rows(selection: Any, n_rows: int, name: str) -> np.ndarray:
    """The positions of the rows that `explain` would take, which here may also be none or all."""
    if selection is None or np.shape(selection) == (0,) or np.array_equal(selection, np.zeros(n_rows)):
        rows = np.arange(0)
    elif np.array_equal(selection, np.arange(n_rows)) or np.array_equal(selection, np.ones(n_rows)):
        rows = np.arange(n_rows)
    else:
        rows = np.flatnonzero(from_selection(selection, n_rows, name) == 0)
    rows.flags.writeable = False  # A change in place would not reach the page.
    return rows


class _Rows(traitlets.TraitType):
    def validate(self, widget: "Explorer", selection: Any) -> np.ndarray:
        return _as_rows(selection, widget._n_rows, "selection")


class _NamedRows(traitlets.TraitType):
    def validate(self, widget: "Explorer", given: Any) -> Mapping[Any, np.ndarray]:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{self.name} must be a dict from names to rows, such as {{'odd': [3, 17]}}.")
        found = {name: _as_rows(rows, widget._n_rows, f"{self.name}[{name!r}]") for name, rows in (given or {}).items()}
        if self.name == "new_labels" and found:
            if widget._labels is None:
                raise ValueError("new_labels needs labels that are classes. Give those to explore, or use tags.")
            if np.bincount(np.concatenate(list(found.values()))).max(initial=0) > 1:
                raise ValueError("new_labels gives a row two labels. List each row under one.")
        return MappingProxyType({name: rows for name, rows in found.items() if len(rows)})


def _to_bits(rows: np.ndarray, widget: "Explorer") -> bytes:
    mask = np.zeros(widget._n_rows, dtype=bool)
    mask[rows] = True
    return np.packbits(mask, bitorder="little").tobytes()


def _from_bits(bits: memoryview, widget: "Explorer") -> np.ndarray:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=widget._n_rows, bitorder="little").astype(bool)


def _to_pairs(named: Mapping[Any, np.ndarray], widget: "Explorer") -> list[list[Any]]:
    return [[str(name), _to_bits(rows, widget)] for name, rows in named.items()]


def _labels_to_pairs(named: Mapping[Any, np.ndarray], widget: "Explorer") -> list[list[Any]]:
    texts = {value: text for text, value in (widget._labels or {}).items()}
    return _to_pairs({texts.get(label, label): rows for label, rows in named.items()}, widget)


def _tags_from_pairs(pairs: list[list[Any]], widget: "Explorer") -> dict[str, np.ndarray]:
    return {name: _from_bits(bits, widget) for name, bits in pairs}


def _labels_from_pairs(pairs: list[list[Any]], widget: "Explorer") -> dict[Any, np.ndarray]:
    return {(widget._labels or {}).get(name, name): rows for name, rows in _tags_from_pairs(pairs, widget).items()}


def _labels_by_text(labels: Any, n_rows: int) -> dict[str, Any] | None:
    """The caller's own value of each class, by its name on the page. None unless the labels are classes."""
    if labels is None or (classes := read_labels(labels, n_rows).classes) is None:
        return None
    codes, firsts = np.unique(classes.codes, return_index=True)
    values = as_column(labels, n_rows, "labels").iloc[firsts].tolist()
    return {classes.names[code]: value for code, value in zip(codes, values, strict=True) if code >= 0}


class Explorer(anywidget.AnyWidget):
    """A report in a notebook, as `gpumaps.explore` makes it.

    ``observe(function, "selection")`` calls a function whenever that attribute changes, and so for the others.

    Attributes
    ----------
    selection : array of int
        The positions of the selected rows, from 0 and rising. Set it to positions, a boolean mask or None.
    tags : mapping from str to array of int
        The rows that have each tag. To change it, set it to a whole new dict.
    new_labels : mapping from label to array of int
        Likewise, the rows that have been given each label in place of their own.
    height : int
        In pixels.
    """

    _esm = (resources.files("gpumaps.viz.widget") / "explorer.js").read_text(encoding="utf-8")
    _page = traitlets.Bytes().tag(sync=True)
    _n_rows = traitlets.Int().tag(sync=True)
    height = traitlets.CInt(min=1).tag(sync=True)
    selection = _Rows([]).tag(sync=True, to_json=_to_bits, from_json=_from_bits)
    tags = _NamedRows({}).tag(sync=True, to_json=_to_pairs, from_json=_tags_from_pairs)
    new_labels = _NamedRows({}).tag(sync=True, to_json=_labels_to_pairs, from_json=_labels_from_pairs)
    _maps = traitlets.Unicode("[]").tag(sync=True)

    def __init__(self, page: str, mapper: SelectionMapper, labels: Any, height: int) -> None:
        self._mapper, self._labels = mapper, _labels_by_text(labels, mapper.n_rows)
        super().__init__(_page=page.encode(), _n_rows=mapper.n_rows, height=height)
        self.on_msg(self._answer)

    def map_selection(self) -> np.ndarray:
        """Map the selected rows by themselves, as the button **Map these rows** does, and add that map to the page.

        Returns
        -------
        array of shape (len(selection), n_components)
        """
        return self._map(self.selection)

    def _map(self, rows: np.ndarray) -> np.ndarray:
        points = self._mapper.add(rows)
        self._maps = json.dumps(self._mapper.packed, allow_nan=False)
        return points

    def _answer(self, _: Any, message: Any, buffers: list[memoryview]) -> None:
        """The request has its own rows, as the selection may reach Python after it."""
        if message != "map":
            return
        complaint = None
        try:
            self._map(np.flatnonzero(_from_bits(buffers[0], self)))
        except Exception as error:  # The user's estimator may raise anything, and only the page can show it.
            complaint = str(error)
        self.send({"gpumaps": "mapped", "complaint": complaint})

    def __repr__(self) -> str:
        return f"Explorer({len(self.selection):,} of {self._n_rows:,} rows selected)"
