"""Flow and mass cytometry files."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from gpumaps.io.extras import import_extra
from gpumaps.io.memory_check import require_room
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.table import Table
from gpumaps.validation.names import find

# Time, scatter, and what a mass cytometer records of an event's shape.
_NO_MARKER = re.compile(
    r"(?i)(hdr-.*|time.*|(fj)?(comp-)?v?[fs]sc?\d*([-_ ].*)?|(event|cell)[_ #]?(length|count|number|#)?"
    r"|center|offset|width|residual)"
)


def open_fcs(path: Path, options: ReadOptions) -> Table:
    """The events on a linear scale, under their markers' names, and compensated unless `data.key` is "raw"."""
    flowio = import_extra("flowio", "fcs")
    require_room(5 * path.stat().st_size)
    try:
        # Many instruments count one byte too many, and some append further data sets.
        file = flowio.FlowData(path, ignore_offset_error=True, nextdata_offset=0)
        events, notes = file.as_array(), []
    except (flowio.exceptions.FlowIOException, EOFError, ValueError) as error:
        raise ValueError(
            f"It is damaged, cut short or of a kind that FlowIO does not read ({error}). Export it again as FCS 3.1."
        ) from None
    if int(file.text.get("nextdata", 0)):
        notes.append("It holds several data sets, of which the first was read.")
    if options.key is None or find(options.key, ["compensated", "raw"], "data.key", "kind of values") == 0:
        notes += _compensate(events, file)
    names = [marker.strip() or channel for channel, marker in zip(file.pnn_labels, file.pns_labels, strict=True)]
    carried = [place for place, channel in enumerate(file.pnn_labels) if _NO_MARKER.fullmatch(channel.strip())]
    # Carried values become text, in which float64 would show digits that the instrument never had.
    columns = [column.astype(np.float32) if place in carried else column for place, column in enumerate(events.T)]
    return Table.of(names, columns, carried, notes)


def _compensate(events: np.ndarray, file: Any) -> list[str]:
    """Undo the spillover between channels that the file states, and say so."""
    count, *cells = map(str.strip, (file.text.get("spillover") or file.text.get("spill") or "0").split(","))
    n = int(count or 0)
    if len(cells) <= n:  # Some instruments name the channels and give no matrix.
        return []
    channels, known = cells[:n], [channel.strip() for channel in file.pnn_labels]
    try:
        spillover = np.array(cells[n : n + n * n], dtype=np.float64).reshape(n, n)
        if (spillover == np.eye(n)).all():
            return []
        places = [int(name) - 1 if name.isdecimal() and name not in known else known.index(name) for name in channels]
        events[:, places] = np.linalg.solve(spillover.T, events[:, places].T).T
    except (ValueError, IndexError):
        return ["Its spillover matrix does not fit its channels, so the values are taken as compensated already."]
    return [f"Compensated {n} channels by the file's spillover matrix. To leave that out, set data.key=raw."]
